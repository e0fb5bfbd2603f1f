"""Forecasts of models that name y_prev, against the same paths drawn one by one."""

import math

import attrs
import numpy as np
import pytest

import feynkac as fk
from feynkac import distributions as dist
from feynkac.engines import futures
from feynkac.models.simulation import simulate
from tests.support import assert_mean_matches

LEVELS, SLOPES = np.array([1.0, -1.0]), np.array([[0.5, 0.3], [-0.4, 0.2]])


@attrs.frozen
class Switching(fk.StateSpaceModel):
    law: object

    def initial(self):
        return dist.Bernoulli(0.5)

    def transition(self, t, x_prev, y_prev=None):
        return dist.Categorical(
            np.array([0.9, 0.1]) if np.sum(y_prev) > 1 else np.array([0.3, 0.7])
        )

    def observation(self, t, x, y_prev=None):
        return self.law(t, LEVELS[x], y_prev)


LAWS = {
    "guarded": lambda t, m, y: dist.Normal(m + (0 if np.isnan(y) else 0.6 * y), 1),
    "threshold": lambda t, m, y: dist.Normal(m + max(y, 0) - t / 10, 1 + abs(y) / 4),
    "counts": lambda t, m, y: dist.Poisson(np.exp(m) + y / 2),
    "vector": lambda t, m, y: dist.MultivariateNormal(
        m[:, None] + SLOPES @ y + y[0] / 4, np.eye(2)
    ),
    "untraceable": lambda t, m, y: dist.Normal(m + math.tanh(y), 1),
}


@pytest.mark.parametrize("name", LAWS)
def test_paths_drawn_together_have_the_law_of_those_drawn_one_by_one(name, monkeypatch):
    model, n = Switching(LAWS[name]), 300
    given = 3, 3, n, np.zeros(n, int), np.ones(2) if name == "vector" else np.float64(1)
    alone = simulate(model, *given, np.random.default_rng(1))
    calls = []
    monkeypatch.setattr(futures, "simulate", lambda *a: calls.append(a[2]) or simulate(*a))
    together = futures.simulate_paths(model, *given, np.random.default_rng(2))
    assert calls == ([1, 3] if name == "untraceable" else [1])
    assert [(a.shape, a.dtype) for a in together] == [(a.shape, a.dtype) for a in alone]

    def features(x, y):
        y = y.reshape(n, 3, -1)[:, :, 0]
        return np.c_[x, y, y * y, y[:, 1:] * y[:, :-1], x[:, 1:] * (y[:, :-1] > 1)]

    assert_mean_matches(features(*together) - features(*alone), 0)


def test_a_fault_of_some_paths_is_the_models_own_error():
    model = Switching(lambda t, m, y: dist.Normal(m, 1 if y is None else 3 + y))
    with pytest.raises(fk.ModelError, match=r"in observation\(\), Normal's scale"):
        fk.ForwardBackward(model, [0.5]).forecast(5, n_draws=100, rng=1)
