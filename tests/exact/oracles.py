"""Independent exact answers for linear Gaussian models."""

import decimal
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

import feynkac as fk


class System(NamedTuple):
    """The arguments of LinearGaussian; all but the initial ones have a time axis."""

    transition_matrix: np.ndarray
    transition_cov: np.ndarray
    observation_matrix: np.ndarray
    observation_cov: np.ndarray
    initial_mean: np.ndarray
    initial_cov: np.ndarray
    transition_offset: np.ndarray
    observation_offset: np.ndarray

    def model(self):
        return fk.models.LinearGaussian(**self._asdict())


def random_system(rng, d, p, n_steps, *, state_rank=None, noise_rank=None, initial_rank=None):
    def covariances(k, rank):
        factors = rng.normal(size=(n_steps, k, k + 1 if rank is None else rank))
        return factors @ factors.mT

    return System(
        rng.normal(size=(n_steps, d, d)) / np.sqrt(d + 1),
        covariances(d, state_rank),
        rng.normal(size=(n_steps, p, d)),
        covariances(p, noise_rank),
        rng.normal(size=d),
        covariances(d, initial_rank)[0],
        rng.normal(size=(n_steps, d)),
        rng.normal(size=(n_steps, p)),
    )


def _root(cov):
    values, vectors = np.linalg.eigh(cov)
    return vectors * np.sqrt(np.where(values > 1e-13 * values.max(), values, 0))


class Dense:
    """All states and observations as one Gaussian vector, linear in independent noises."""

    def __init__(self, system):
        n_steps, p, d = system.observation_matrix.shape
        spread = linalg.block_diag(*map(_root, [system.initial_cov, *system.transition_cov[1:]]))
        spread, mean = spread.reshape(n_steps, d, -1), system.transition_offset.copy()
        mean[0] = system.initial_mean
        for t in range(1, n_steps):
            mean[t] += system.transition_matrix[t] @ mean[t - 1]
            spread[t] += system.transition_matrix[t] @ spread[t - 1]
        sensors = linalg.block_diag(*system.observation_matrix)
        noise = linalg.block_diag(*map(_root, system.observation_cov))
        self.x_mean = mean.ravel()
        self.x_spread = np.pad(spread.reshape(n_steps * d, -1), ((0, 0), (0, n_steps * p)))
        self.y_mean = sensors @ self.x_mean + system.observation_offset.ravel()
        self.y_spread = np.hstack([sensors @ spread.reshape(n_steps * d, -1), noise])
        self.n_steps, self.p, self.d = n_steps, p, d

    def draw_data(self, rng):
        noises = rng.normal(size=self.y_spread.shape[1])
        return (self.y_mean + self.y_spread @ noises).reshape(self.n_steps, self.p)

    def given(self, y):
        """The log-likelihood, and the mean (T, d) and covariance (T d, T d) of all states."""
        y, kept = np.ravel(y), []
        for i in np.flatnonzero(~np.isnan(y)):
            # A value that the earlier ones determine says nothing.
            if np.linalg.matrix_rank(self.y_spread[[*kept, i]], tol=1e-10) > len(kept):
                kept.append(i)
        basis, triangle = np.linalg.qr(self.y_spread[kept].T)
        z = np.linalg.solve(triangle.T, y[kept] - self.y_mean[kept])
        log_z = stats.norm.logpdf(z).sum() - np.log(np.abs(np.diag(triangle))).sum()
        mean = self.x_mean + self.x_spread @ basis @ z
        left = self.x_spread - self.x_spread @ basis @ basis.T
        return log_z, mean.reshape(self.n_steps, self.d), left @ left.T

    def blocks(self, covariance):
        """The covariance of each step's state."""
        return np.einsum("titj->tij", covariance.reshape((self.n_steps, self.d) * 2))


def assert_close(actual, expected, tolerance=1e-8):
    """Equal to within `tolerance` of the largest expected value."""
    assert np.shape(actual) == np.shape(expected)
    bound = tolerance * np.abs(expected).max() + 1e-12 * tolerance
    np.testing.assert_allclose(actual, expected, rtol=0, atol=bound, equal_nan=False)


def filter_in_decimals(matrix, shocks, sensor, noises, start, is_missing, rng):
    """Simulate and filter with 200 digits, from mean 1 and the roots of the three covariances.

    Returns, for each step: the data, the log-likelihood so far, the filtered mean and variance,
    and which observed values were not certain.
    """
    exact = np.vectorize(decimal.Decimal, otypes=[object])
    matrix, sensor, p, rows = exact(matrix), exact(sensor), len(sensor), []
    shocks, noises, start = (exact(np.pad(r, ((0, 0), (0, 1)))) for r in (shocks, noises, start))

    def draw(root):
        return root @ exact(rng.normal(size=root.shape[1]))

    with decimal.localcontext(prec=200):
        x, mean, cov, log_z = 1 + draw(start), exact(np.ones(len(start))), start @ start.T, 0.0
        for gaps in is_missing:
            y, both = sensor @ x + draw(noises), np.vstack([sensor, exact(np.eye(len(x)))])
            mean, cov, is_news = both @ mean, both @ cov @ both.T, np.zeros(p, bool)
            cov[:p, :p] += noises @ noises.T
            for j in np.flatnonzero(~gaps):
                if (variance := cov[j, j]) > 1e-100:
                    gain, gap, is_news[j] = cov[j] / variance, y[j] - mean[j], True
                    log_z -= (np.log(2 * np.pi * float(variance)) + float(gap**2 / variance)) / 2
                    mean, cov = mean + gain * gap, cov - np.outer(gain, cov[j])
            mean, cov = mean[p:], (cov + cov.T)[p:, p:] / 2
            rows.append((np.where(gaps, np.nan, y), log_z, mean, cov.diagonal(), is_news))
            x, mean = matrix @ x + draw(shocks), matrix @ mean
            cov = matrix @ cov @ matrix.T + shocks @ shocks.T
    return [np.array(column, float) for column in zip(*rows, strict=True)]
