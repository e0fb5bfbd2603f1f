"""R-hat and effective sizes of chains, after Vehtari, Gelman, Simpson, Carpenter and Bürkner.

They are computed here because ArviZ is optional and every chain run is checked. Each function
takes the draws of one scalar, shaped ``(n_chains, n_draws)``.
"""

import math

import numpy as np
import scipy  # loads scipy.special on first use

from feynkac.arrays import Floats

_MIN_DRAWS = 8


def r_hat(draws: Floats) -> float:
    """The larger of the split R-hats of the ranks and of the ranked distances from the median."""
    if draws.shape[1] < _MIN_DRAWS:
        return math.inf
    halves = _halves(draws)
    ratios = (
        _variances(_normal_scores(each)) for each in (halves, np.abs(halves - np.median(halves)))
    )
    return max(math.sqrt(total / within) if within > 0 else math.inf for within, total in ratios)


def effective_draws(draws: Floats, *, is_ranked: bool = True) -> float:
    """The effective sample size of the bulk or the mean, by Geyer's initial monotone sequence."""
    if draws.shape[1] < _MIN_DRAWS or np.ptp(draws) == 0:
        return 1.0
    scores = _normal_scores(_halves(draws)) if is_ranked else _halves(draws / np.abs(draws).max())
    n, (within, total) = scores.shape[1], _variances(scores)
    spectrum = np.abs(np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * n)) ** 2
    autocovariance = np.fft.irfft(spectrum)[:, :n].mean(axis=0) / n
    correlation = 1 - (within - autocovariance) / total
    correlation[0] = 1
    pairs = correlation[: n // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(pairs).clip(min=0).sum() - 1
    return scores.size / max(time, 1 / math.log10(scores.size))


def spread_error(draws: Floats) -> float:
    """The standard error of the draws' sd, as a share of it. Ranks hide a long stay in a tail."""
    squares = np.square(draws - draws.mean())
    if not squares.any():
        return 0.0
    squares /= squares.mean()
    return float(squares.std() / 2 / math.sqrt(effective_draws(squares, is_ranked=False)))


def _halves(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    _, position, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = (counts.cumsum() - (counts - 1) / 2)[position].reshape(draws.shape)
    return scipy.special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def _variances(chains: Floats) -> tuple[float, float]:
    """The variance within chains, and the estimate of the whole variance."""
    n, within = chains.shape[1], chains.var(axis=1, ddof=1).mean()
    return within, within * (n - 1) / n + chains.mean(axis=1).var(ddof=1)
