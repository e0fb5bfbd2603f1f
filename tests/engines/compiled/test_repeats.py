"""Loops that are compiled as loops: `arrays.repeat`."""

import functools
import math

import attrs
import numpy as np
import pytest
from scipy import stats

import feynkac as fk
from feynkac import distributions as dist
from feynkac.arrays import repeat
from feynkac.engines.choice import Engine
from feynkac.engines.tasks import Tasks
from feynkac.inference.faults import Faults
from feynkac.inference.problems import Problem

ENDS = np.array([0, 3, 3, 10, 11, 30])  # step t makes the passes from ENDS[t] to ENDS[t + 1]


@attrs.frozen(eq=False)
class Looping(fk.StateSpaceModel):
    change: object
    a: float = 0.5
    ends: np.ndarray = ENDS

    def initial(self):
        return self.transition(0, None)

    def transition(self, t, x_prev):
        def draw(rng):
            def one_pass(k, state):
                return [self.change(self.a, k, state[0], rng)]

            return repeat(one_pass, [x_prev], self.ends[t], self.ends[t + 1], rng)[0]

        return dist.Dirac(0) if x_prev is None else dist.Simulator(draw)

    def observation(self, t, x):
        return dist.Normal(x, 5)


CHANGES = {
    "arithmetic": lambda a, k, x, rng: 0.9 * x + a * np.sin(k),
    "branch": lambda a, k, x, rng: x + a if k % 7 < 3 else x / 2 - k,
    "values by branch": lambda a, k, x, rng: x + (a if k % 3 else 2.0 if k % 2 else -a),
    "plain number": lambda a, k, x, rng: x + a * math.cos(k),
    "key": lambda a, k, x, rng: x + {4: a, 12: 3.0}.get(k, 0.25),
    "interpolation": lambda a, k, x, rng: x + np.interp(k, [0, 40], [a, 1.0]),
    "integers": lambda a, k, x, rng: x + k,
    "nested": lambda a, k, x, rng: repeat(lambda j, s: [s[0] + a * j], [x], 0, k % 4, rng)[0],
}


def by_hand(change, a):
    x, path = np.zeros(1, int), [0.0]
    for first, stop in zip(ENDS[1:-1].tolist(), ENDS[2:].tolist(), strict=True):
        for k in range(first, stop):
            x = change(a, k, x, None)
        path.append(x[0])
    return np.array(path)


@pytest.mark.parametrize("change", CHANGES)
def test_every_pass_is_made_once_and_in_order(change):
    model, y = functools.partial(Looping, CHANGES[change]), np.zeros(5)
    options = {"collectors": [fk.collectors.Moments()], "engine": "compiled"}
    result = fk.SMC(fk.Bootstrap(model(), y), n_particles=3, **options).run()
    np.testing.assert_allclose(result.summaries["mean"], by_hand(CHANGES[change], 0.5), rtol=1e-12)

    prior, rng = {"a": dist.Normal()}, np.random.default_rng(1)
    problem = Problem(model, prior, y, inner=fk.Bootstrap, engine="compiled", n_threads=1)
    points = problem.prior.draw(4, rng)
    wanted = [stats.norm.logpdf(by_hand(CHANGES[change], a), 0, 5).sum() for (a,) in points.values]
    np.testing.assert_allclose(problem.run(points, 3, 5, rng, Faults()).log_likelihood, wanted)
    assert problem.engine.n_traced_alone == 0


def noisy(a, k, x, rng):
    return x + rng.normal(size=len(x)) + (rng.poisson(2, len(x)) if k % 2 else 0)


def test_each_pass_draws_afresh():
    smc = fk.SMC(
        fk.Bootstrap(Looping(noisy), [None] * 5), n_particles=20_000, engine="compiled", rng=1
    )
    smc.run()
    n_passes, n_odd = 27, 14
    variance = n_passes + 2 * n_odd
    assert abs(smc.particles.mean() - 2 * n_odd) < 4 * math.sqrt(variance / 20_000)
    assert abs(smc.particles.var() / variance - 1) < 4 * math.sqrt(2 / 20_000)


def test_the_kernel_does_not_depend_on_the_number_of_passes():
    def graphs(ends):
        bootstrap = fk.Bootstrap(Looping(noisy, ends=ends), np.zeros(5))
        program = Engine("compiled", 10).compile(bootstrap, Tasks.of(bootstrap).move, 0, 5, None)
        return [variant.graph for variant in program.variants]

    assert graphs(ENDS) == graphs(1000 * ENDS)


def test_a_check_fails_only_at_the_step_whose_pass_breaks_it(engine):
    def change(a, k, x, rng):
        return x + dist.Poisson(np.abs(x) + 20.0 - k if k > 10 else 0.0).rate * 0

    smc = fk.SMC(fk.Bootstrap(Looping(change), np.zeros(5)), n_particles=3, engine=engine)
    with pytest.raises(fk.ModelError, match=r"step 4.*rate must not be negative"):
        smc.run()
    assert smc.t == 3
