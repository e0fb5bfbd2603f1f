"""Stand-ins behave as arrays do, or refuse."""

import numpy as np
import pytest

import feynkac as fk
from feynkac.arrays import iterate, lookup
from tests.engines.compiled.harness import run_kernel

X = np.random.default_rng(0).normal(size=(40, 3))
A = np.arange(9.0).reshape(3, 3) - 2
CUBE = np.arange(60.0).reshape(5, 4, 3)


def edit_through_a_view(t, x):
    x = x.copy()
    column, alias, separate = x[:, 0], x, x[:, [1]]
    column += 1
    alias *= 2
    separate -= 5
    x[:, 1:] = x[:, :2]
    x[x < 0] = 0.5
    return np.column_stack([x, column, separate])


def fill_an_empty_array(t, x):
    out = np.empty_like(x)
    out[:, 0], out[:, 1], out[:, 2] = x[:, 1], t, np.ones(len(x))
    return out


def newton_roots(t, x):
    def step(state):
        root, count = state
        better = (root + np.abs(x[:, 0]) / root) / 2
        return (better, count + 1), np.abs(better - root) < 1e-3

    return np.column_stack(iterate(step, (np.ones_like(x[:, 0]), np.zeros(len(x), int)), 5))


def labels(x):
    return (x[:, 0] > 0) + 2 * (x[:, 1] > 0)


TRACEABLE = [
    edit_through_a_view,
    fill_an_empty_array,
    newton_roots,
    lambda t, x: x @ A.T + A[0],
    lambda t, x: (A @ x.T).T,
    lambda t, x: x.dot(A[0]) + A[1] @ x.T,
    lambda t, x: (x[:, :, None] * x[:, None, :]) @ x[..., None],
    lambda t, x: np.einsum("ij,nj,nk->ni", A, x, x),
    lambda t, x: np.stack([*x.T][::-1]).T,
    lambda t, x: np.concatenate([x[:, :1], np.zeros((len(x), 2)), np.roll(x, 1, axis=1)], axis=1),
    lambda t, x: x / np.abs(x).sum(axis=1, keepdims=True) + x.mean(axis=-1)[:, None],
    lambda t, x: np.column_stack([x.max(1), x.argmin(1), (x > 0).sum(1), (x > 0).any(1)]),
    lambda t, x: np.hstack([np.cumsum(x, axis=1), np.diff(x), np.tile(x[:, :1], (1, 2))]),
    lambda t, x: np.linalg.norm(x, axis=1) + np.logaddexp.reduce(x, axis=1),
    lambda t, x: np.select([x > 1, x > 0], [x, 2], -1) + x.clip(-0.5, 0.5) + np.round(x, 1),
    lambda t, x: x**3 + 2.0**x + np.abs(x) ** 0.5 + np.abs(x) ** -1.5,
    lambda t, x: x + (t > 1) + (t > 2) + t % 2 + t // 2 + t**-1 + t**5,
    lambda t, x: x + ((t > 1) + (t > 2)) + {3: 7.0}[t] + [0, 1, 2, 9][t] + A[t - 1, 0],
    lambda t, x: x + lookup(CUBE, t)[1] + lookup(CUBE, -t)[2, 0],
    lambda t, x: lookup(CUBE, labels(x)),
    lambda t, x: x + np.sin(t) + np.full(x.shape, 2.0) + np.full(len(x), t)[:, None],
]


@pytest.mark.parametrize("function", TRACEABLE)
def test_array_code_gives_numpys_values(function):
    found = run_kernel(lambda t, x, rng: function(t, x), X, t=3)
    np.testing.assert_allclose(found, function(3, X).reshape(len(X), -1), 1e-13, 1e-13)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x - x.mean(),
        lambda x: x - x.mean(axis=0),
        lambda x: x[::-1],
        lambda x: x - x[0],
        lambda x: np.roll(x, 1, axis=0),
        lambda x: np.roll(x, 1),
        lambda x: np.cumsum(x, axis=0),
        lambda x: np.sort(x, axis=0),
        lambda x: x.T.reshape(x.shape),
        lambda x: (x @ x.T).sum(axis=1),
        lambda x: x[:, 0] + np.arange(len(x)),
        lambda x: x[x[:, 0] > 0],
        lambda x: x.astype(np.float32),
        lambda x: np.array([row[0] for row in x]),
    ],
)
def test_what_mixes_particles_or_changes_precision_is_refused(function):
    with pytest.raises(fk.CannotCompileError, match=r"test_arrays\.py, line"):
        run_kernel(lambda t, x, rng: function(x), X)
