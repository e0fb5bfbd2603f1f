"""Reasons to think that iterated filtering has not reached the peak. Each is a warning's text."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from feynkac.arrays import Floats
from feynkac.inference.iterated.results import EndPoint
from feynkac.inference.iterated.walks import DEFAULT_STEP, Walk

Scorer: TypeAlias = Callable[[Floats, str, int], Sequence[EndPoint]]
"""Scores unconstrained points, given a label for the random numbers and a number of filters."""
Climber: TypeAlias = Callable[[Floats], Floats]
"""The end of a short search whose swarm starts spread over some points."""

CLEARLY = 3.0
"""The standard errors by which two noisy log-likelihoods must differ."""

_FURTHER, _FEW_REPLICATES = np.array([2.0, 10.0, 50.0]), 4
# On a logarithmic scale, from a factor of e to one of 10⁹, too closely spaced to jump over a peak.
_DISTANCES = 1.0, 2.0, 3.5, *range(5, 22, 2)
_DOWNHILL = 3.0  # nats, beyond the noise, after which a direction is given up
_APART = 2.0  # nats, beyond the noise, between searches that disagree
_FOUR_DIGITS: Any = {"all": "{:.4g}".format}


def _is_clearly_above(one: EndPoint, other: EndPoint, margin: float = 1.0) -> bool:
    """Whether the log-likelihood of `one` is higher by `margin`, beyond the Monte Carlo error."""
    noise = math.hypot(one.log_likelihood_error, other.log_likelihood_error)
    return one.log_likelihood > other.log_likelihood + margin + CLEARLY * noise


def better_ahead(score: Scorer, end: EndPoint, u: Floats, way: Floats, count: int) -> str | None:
    """Look further along the `way` by which a search came to `u`, which `count` filters scored."""
    further = score(u + _FURTHER[:, None] * way, "further", _FEW_REPLICATES)
    gain = max(each.log_likelihood for each in further) - end.log_likelihood
    noise = end.log_likelihood_error * math.sqrt(1 + count / _FEW_REPLICATES)
    if not (math.isfinite(gain) and gain > 1.0 + CLEARLY * noise):
        return None
    return (
        f"The best search stopped short of the peak: further along its way the log-likelihood is "
        f"{gain:.1f} higher. Go on from its parameters, with more iterations or larger "
        "step_sizes. A large parameter needs bounds, or its own step."
    )


def better_aside(
    score: Scorer, climb: Climber, end: EndPoint, u: Floats, walk: Walk, count: int
) -> str | None:
    """Move each parameter alone, both ways, until the likelihood falls.

    Where a scale or rate is far too small, the likelihood is flat in its logarithm. All searches
    then wander there and agree, and their ways point nowhere. Leaving such a stretch may take a
    change of other parameters too, so a short search starts from the far edges.
    """
    is_bounded = np.isfinite(walk.lows) | np.isfinite(walk.highs)
    axes = np.diag(np.where(is_bounded, 1.0, walk.sizes / DEFAULT_STEP))[walk.sizes > 0]
    ways, height = np.vstack([axes, -axes]), end.log_likelihood + 1.0
    floor = end.log_likelihood - _DOWNHILL - CLEARLY * end.log_likelihood_error * math.sqrt(count)
    candidates, edges = [], []
    for last, distance in itertools.pairwise((0.0, *_DISTANCES)):
        if not len(ways):
            break
        points = u + distance * ways
        heights = np.array([each.log_likelihood for each in score(points, f"at {distance}", 1)])
        if heights.max() > height:
            candidates, height = [points[heights.argmax()]], heights.max()
        if last:
            edges.extend(u + last * ways[heights <= floor])
        ways = ways[heights > floor]
    if edges:
        candidates.append(climb(np.array(edges)))
    # The best of many noisy scores flatters its point, so that is scored anew.
    scored = score(np.array(candidates), "aside", count) if candidates else [end]
    found = max(scored, key=lambda each: each.log_likelihood)
    if not _is_clearly_above(found, end):
        return None
    changes = ", ".join(
        f"{name} = {np.array2string(np.asarray(value), separator=', ', formatter=_FOUR_DIGITS)}"
        for name, value in found.parameters.items()
        if np.any(value != end.parameters[name])
    )
    return (
        f"The best search stopped short of the peak: with {changes} the log-likelihood is "
        f"{found.log_likelihood - end.log_likelihood:.1f} higher. Start again from its "
        "parameters, changed in that way."
    )


def disagreement(winner: EndPoint, others: Sequence[EndPoint]) -> str | None:
    """Whether no other search confirms the height that the best one reached."""
    if not others or not all(_is_clearly_above(winner, other, _APART) for other in others):
        return None
    gap = winner.log_likelihood - max(other.log_likelihood for other in others)
    return (
        f"The searches disagree: the best ended {gap:.1f} above the next in log-likelihood, so it "
        "may be short of the peak too. Go on from its parameters until they agree, with more "
        "iterations or larger step_sizes if they climb slowly."
    )
