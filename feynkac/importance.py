"""Importance sampling for a target that does not change with time."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from feynkac import display
from feynkac.arrays import Array, Floats
from feynkac.distributions import Distribution, as_distribution
from feynkac.errors import DegenerateWeightsError, ModelError, whole_number
from feynkac.randomness import Seed, as_generator
from feynkac.weights import effective_size, normalise, weighted_moments


def _frozen(value: Any) -> Any:
    array = np.array(value)
    array.flags.writeable = False
    return array if array.ndim else float(array)


@attrs.frozen(eq=False, repr=False)
class WeightedSample:
    """What `importance_sample` returns.

    Attributes
    ----------
    draws : numpy.ndarray
        The draws from the proposal, shaped ``(n,)`` or ``(n, d)``.
    weights : numpy.ndarray
        Their weights, which sum to one.
    ess : float
        The effective sample size.
    log_z : float
        The logarithm of an unbiased estimate of the target's normalising constant.
    mean, variance : float or numpy.ndarray
        Estimates of the target's moments, for each component.
    """

    draws: np.ndarray = attrs.field(converter=_frozen)
    weights: Floats = attrs.field(converter=_frozen)
    ess: float
    log_z: float
    mean: Any = attrs.field(converter=_frozen)
    variance: Any = attrs.field(converter=_frozen)

    def __repr__(self) -> str:
        return display.text_table(*self._table())

    def _repr_html_(self) -> str:
        return display.html_table(*self._table())

    def _table(self) -> tuple[str, list[str], list[list[Any]]]:
        row = [len(self.draws), self.ess, self.log_z, self.mean, self.variance]
        return "WeightedSample", ["draws", "ess", "log_z", "mean", "variance"], [row]


def importance_sample(
    log_target: Callable[[np.ndarray], Array] | Distribution,
    proposal: Distribution,
    n_draws: int,
    *,
    rng: Seed = None,
) -> WeightedSample:
    r"""Draw from `proposal`, and weight the draws so that they stand for the target.

    .. math:: x_i \sim q, \qquad w_i = \gamma(x_i) / q(x_i), \qquad
              \hat Z = \frac{1}{n} \sum_i w_i.

    Parameters
    ----------
    log_target
        A distribution, or a function from all the draws at once to :math:`\log \gamma` at each.
        It need not be normalised, and is −inf outside the target's support.
    proposal
        A distribution whose support covers the target's.
    n_draws
        The number of draws.
    rng
        A seed or a generator.

    Examples
    --------
    The density 2x on (0, 1) has mean 2/3:

    >>> import numpy as np
    >>> from feynkac import distributions as dist
    >>> sample = importance_sample(lambda x: np.log(2 * x), dist.Uniform(0, 1), 200_000, rng=1)
    >>> round(sample.mean, 2), round(sample.ess / 200_000, 2)
    (0.67, 0.75)
    """
    n = whole_number("n_draws", n_draws)
    law = as_distribution(proposal, "proposal")
    if hasattr(log_target, "logpdf") or hasattr(log_target, "logpmf") or not callable(log_target):
        log_target = as_distribution(log_target, "log_target").logpdf
    if law.batch_shape not in (None, (), (1,), (n,)):
        raise ModelError(
            f"The proposal's parameters vary over shape {law.batch_shape}. For a vector, use "
            "Product or MultivariateNormal."
        )
    with np.errstate(all="ignore"):
        draws = np.asarray(law.sample(as_generator(rng), n))
        if draws.shape[:1] != (n,):
            raise ModelError(f"The proposal gave draws of shape {draws.shape}, not {n} rows.")
        target = _scores("log_target", log_target, draws)
        proposed = _scores("The proposal's logpdf", law.logpdf, draws)
        log_weights = np.where(target == -np.inf, -np.inf, target - proposed)
    if not (log_weights < np.inf).all():
        raise ModelError(
            f"The weight of the draw {draws[np.argmin(log_weights < np.inf)]} is infinite: "
            "log_target is +inf there, or the proposal gives its own draw no density."
        )
    if (log_weights == -np.inf).all():
        raise DegenerateWeightsError(
            f"The target is zero at all {n} draws. Use a proposal that covers its support."
        )
    weights, log_sum = normalise(log_weights)
    log_z = log_sum - float(np.log(n))
    moments = weighted_moments(weights, draws)
    return WeightedSample(draws, weights, effective_size(weights), log_z, *moments)


def _scores(name: str, density: Callable[[np.ndarray], Array], draws: np.ndarray) -> Floats:
    scores = np.asarray(density(draws.copy()), dtype=np.float64)
    if scores.shape != (len(draws),):
        raise ModelError(
            f"{name} gave shape {scores.shape}, not ({len(draws)},). It takes all the draws at "
            "once and returns one log-density for each; for a vector, sum over axis 1."
        )
    if np.isnan(scores).any():
        raise ModelError(
            f"{name} is NaN at {draws[np.isnan(scores).argmax()]}. Return -inf outside the "
            "support, as in np.where(x > 0, np.log(x), -np.inf)."
        )
    return scores
