"""A change of coordinates that straightens a funnel: one parameter that sets the others' spread.

A noise level does this to a regression's coefficients, and a group variance to its effects. Given
that parameter, the neck, each other coordinate is regressed on it and on those before. The log of
the residual sd is piecewise linear in the neck. The new coordinate is the standardised residual.
"""

from typing import NamedTuple

import numpy as np

from feynkac.arrays import Floats
from feynkac.inference.clusters import PENALTY
from feynkac.native import native
from feynkac.weights import effective_size, weighted_quantiles

_KNOT_LEVELS = (0.0, 0.25, 0.75, 1.0)
_N_ITERATIONS = 3
_MIN_POINTS_PER_TERM, _MIN_CHI_SQUARE = 5, 15
_MILD = 2.0  # a range of log-variances over which unweighted least squares loses little


class Funnel(NamedTuple):
    """The neck's column, its knots, and one row of coefficients for each coordinate.

    `slopes` multiply the neck and the earlier coordinates. `log_sds` are values at the knots, and
    stay constant beyond them. The neck's own rows are zero, so it is left as it is.
    """

    neck: int
    knots: Floats
    intercepts: Floats
    slopes: Floats
    log_sds: Floats

    def straighten(self, u: Floats) -> tuple[Floats, Floats]:
        """The new coordinates z of the points `u`, and log |dz/du|."""
        return self._apply(u, True)

    def restore(self, z: Floats) -> tuple[Floats, Floats]:
        """The points u whose new coordinates are `z`, and log |dz/du|."""
        return self._apply(z, False)

    def _apply(self, given: Floats, is_forward: bool) -> tuple[Floats, Floats]:
        result, log_jacobian = np.array(given, order="C"), np.empty(len(given))
        _transform(*self, is_forward, result, log_jacobian)
        return result, log_jacobian


def fit_funnel(u: Floats, weights: Floats) -> tuple[Funnel, float] | None:
    """The funnel that fits the distinct points `u` and its penalty, if they show signs of one."""
    size, count, n = u.shape[1], len(_KNOT_LEVELS), effective_size(weights)
    if size < 2 or n < _MIN_POINTS_PER_TERM * (size + count):
        return None
    centre = np.einsum("i,ia->a", weights, u)
    x = np.ascontiguousarray((u - centre).T)
    neck = _likeliest_neck(x, weights, n)
    if neck is None:
        return None
    knots = weighted_quantiles(weights, u[:, neck], _KNOT_LEVELS)
    if not np.all(np.diff(knots) > 0):
        return None
    hats = np.array([np.interp(u[:, neck], knots, row) for row in np.eye(count)])
    others = np.flatnonzero(np.arange(size) != neck)
    terms = np.vstack([np.ones(len(u)), x[neck], x[others]])
    coefficients, log_variances, n_parameters = _regress(terms, hats, weights, n)
    slopes, intercepts, log_sds = np.zeros((size, size)), np.zeros(size), np.zeros((size, count))
    slopes[np.ix_(others, np.append(neck, others))] = coefficients[:, 1:]
    intercepts[others] = coefficients[:, 0] + (centre - (slopes * centre).sum(axis=1))[others]
    log_sds[others] = log_variances / 2
    # The trend goes on for as far again on either side, so that proposals can lead the cloud there.
    ends = np.vstack([knots, log_sds])
    rise = ends[:, -1:] - ends[:, :1]
    ends = np.hstack([ends[:, :1] - rise, ends, ends[:, -1:] + rise])
    return Funnel(neck, ends[0], intercepts, slopes, ends[1:]), PENALTY * n_parameters / n


def _likeliest_neck(x: Floats, weights: Floats, n: float) -> int | None:
    """The row of `x` that best predicts the sizes of the others, if any does beyond chance."""
    sds = np.sqrt(np.einsum("i,ai,ai->a", weights, x, x))
    x = x / sds[:, None]
    correlations = np.einsum("ai,bi->ab", x * weights, x) + 1e-12 * np.eye(len(x))
    residuals = np.einsum("ab,bi->ai", np.linalg.inv(correlations), x)  # each given all the others
    sizes = np.sqrt(np.abs(residuals))
    sizes -= np.einsum("ai,i->a", sizes, weights)[:, None]
    sizes /= np.sqrt(np.einsum("i,ai,ai->a", weights, sizes, sizes))[:, None]
    links, count = np.einsum("ai,bi->ab", x * weights, sizes), len(x) - 1
    np.fill_diagonal(links, 0.0)
    apart = n * np.square(links).sum(axis=1) - 3 * count
    together = n * links.sum(axis=1) ** 2 / count
    surprises = np.maximum(apart, together)
    return int(surprises.argmax()) if surprises.max() > _MIN_CHI_SQUARE else None


def _regress(
    terms: Floats, hats: Floats, weights: Floats, n: float
) -> tuple[Floats, Floats, float]:
    """Regress each row of `terms` after the first two on the rows before it.

    The log of the residual variance is linear in `hats`. Weighted least squares alternates with
    Fisher scoring. Returns both sets of coefficients, and how many of the second are free.
    """
    size = len(terms) - 2
    smoother = _solve(np.einsum("ai,bi->ab", hats * weights, hats), hats * weights)
    coefficients, precisions = np.zeros((size, len(terms))), np.ones((size, len(weights)))
    for _ in range(_N_ITERATIONS):
        for j, stop in enumerate(range(2, len(terms))):
            weighted = terms[:stop] * (weights * precisions[j])
            products = np.einsum("ai,bi->ab", weighted, terms[: stop + 1])
            coefficients[j, :stop] = _solve(products[:, :stop], products[:, stop:])[:, 0]
        squares = np.square(terms[2:] - np.einsum("ja,ai->ji", coefficients, terms))
        # The log of a chi-square has the mean −1.27, which gives a start that is never far off.
        log_variances = np.einsum("ai,ji->ja", smoother, np.log(squares + 1e-300)) + 1.27
        for _ in range(2):
            scaled = squares * np.exp(-np.einsum("ja,ai->ji", log_variances, hats))
            log_variances += np.einsum("ai,ji->ja", smoother, scaled - 1).clip(-1, 1)
        log_variances, n_parameters = _pooled(log_variances, hats, weights, n)
        curves = np.einsum("ja,ai->ji", log_variances, hats)
        if np.ptp(curves, axis=1).max() < _MILD:
            break
        precisions = np.exp(-curves)
    return coefficients, log_variances, n_parameters


def _pooled(curves: Floats, hats: Floats, weights: Floats, n: float) -> tuple[Floats, float]:
    """Shrink the curves' shapes towards their mean shape, by James and Stein's rule."""
    shapes = curves - np.einsum("ja,ai,i->j", curves, hats, weights)[:, None]
    deviations, n_each = shapes - shapes.mean(axis=0), len(hats) - 1
    chi_square = n / 2 * (np.square(np.einsum("ja,ai->ji", deviations, hats)) * weights).sum()
    n_free = n_each * (len(curves) - 1)
    kept = max(0.0, 1 - PENALTY * n_free / (chi_square + 1e-300))
    return curves - (1 - kept) * deviations, n_each + kept * n_free


def _solve(gram: Floats, right: Floats) -> Floats:
    """Solve normal equations whose terms may differ vastly in scale."""
    scales = 1 / np.sqrt(gram.diagonal() + 1e-300)
    outer = scales[:, None] * scales
    inverse = np.linalg.inv(gram * outer + 1e-12 * np.eye(len(gram))) * outer
    return np.einsum("ab,bi->ai", inverse, right)


@native
def _transform(
    neck: int,
    knots: Floats,
    intercepts: Floats,
    slopes: Floats,
    log_sds: Floats,
    is_forward: bool,
    x: Floats,
    log_jacobian: Floats,
) -> None:
    """Straighten or restore the rows of `x` in place."""
    n, size = x.shape
    for i in range(n):
        k = 0
        while k < len(knots) - 2 and x[i, neck] > knots[k + 1]:
            k += 1
        along = min(max((x[i, neck] - knots[k]) / (knots[k + 1] - knots[k]), 0.0), 1.0)
        log_jacobian[i] = 0.0
        for turn in range(size):
            a = size - 1 - turn if is_forward else turn  # so that the earlier ones are still u's
            mean = intercepts[a] + (slopes[a, neck] * x[i, neck] if neck > a else 0.0)
            log_sd = (1 - along) * log_sds[a, k] + along * log_sds[a, k + 1]
            for b in range(a):
                mean += slopes[a, b] * x[i, b]
            sd = np.exp(log_sd)
            x[i, a] = (x[i, a] - mean) / sd if is_forward else mean + sd * x[i, a]
            log_jacobian[i] -= log_sd
