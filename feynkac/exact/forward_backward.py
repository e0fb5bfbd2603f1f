"""The forward–backward recursions for a state with finitely many values."""

import contextlib
from collections.abc import Iterator

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.distributions import Bernoulli, Categorical
from feynkac.errors import DataError, ModelError
from feynkac.exact.base import ExactFilter
from feynkac.exact.results import SmoothedLabels
from feynkac.models.laws import Law, Laws, at_step
from feynkac.models.observed import ObservedModel


class ForwardBackward(ExactFilter):
    r"""The exact filter, smoother and likelihood of a hidden Markov model.

    .. math:: p(x_t = j \mid y_{0:t}) \propto g_t(y_t \mid j)
              \sum_i f_t(j \mid i)\, p(x_{t-1} = i \mid y_{0:t-1}).

    The interface is that of `Kalman`. The result's summaries are ``"log_z"``, ``"mean"``,
    ``"variance"`` and ``"probabilities"``, and ``smooth()`` also gives ``.probabilities``.

    Parameters
    ----------
    model : StateSpaceModel
        Any model whose state is a label from 0 to K − 1, with laws such as
        `~feynkac.distributions.Categorical`, `~feynkac.distributions.Bernoulli`,
        `~feynkac.distributions.Binomial` or a `~feynkac.distributions.Dirac` of integers. K is
        read from the initial law and the first transition. The observation may have any law with
        a density. The model is never called at a state of probability 0.
    data
        One row a step, with NaN for a missing value.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.GaussianHMM([[0.9, 0.1], [0.1, 0.9]], means=[0, 3], sds=1)
    >>> smoothed = fk.ForwardBackward(model, [0.2, -0.4, 2.9, 3.3]).smooth()
    >>> smoothed.probabilities.argmax(axis=1)
    array([0, 0, 1, 1])
    """

    # A belief holds log-probabilities, so that a state can come back from far below 1e-308.

    @property
    def probabilities(self) -> Floats:
        """The probability of each value of the state after the latest step."""
        return np.exp(self._state.belief)

    @property
    def covariance(self) -> Floats:
        """The state's variance after the latest step, as a 1 × 1 matrix."""
        return np.reshape(self.variance, (1, 1))

    def _prepare(self) -> Floats:
        with np.errstate(all="ignore"):
            laws = Laws(self.model)
            k = _count_labels(first := laws.initial())
            if not isinstance(
                first.distribution, Bernoulli | Categorical
            ):  # these list every label
                x = np.flatnonzero(_log_probabilities(first, 1, k)[0] > -np.inf)
                # A real fault is met again at step 1, where there is an observation before.
                with contextlib.suppress(Exception):
                    k = max(k, _count_labels(laws.state(1, x, np.float64(1))))
            return _log_probabilities(first, 1, k)[0].copy()

    def _scan(self, belief: Floats, start: int, stop: int) -> tuple[Floats, Floats]:
        log_joint, log_scale = self._log_joint(belief, start)
        log_marginal = np.logaddexp.reduce(log_joint, axis=0)
        log_total = np.logaddexp.reduce(log_marginal)
        if log_total == -np.inf:
            return np.empty((0, len(belief))), np.empty(0)
        is_missing = np.isnan(self.data[start]).all()
        return (log_marginal - log_total)[None], np.array(
            [0.0 if is_missing else log_scale + log_total]
        )

    def _log_joint(self, belief: Floats, t: int) -> tuple[Floats, float]:
        """log p(x_{t−1} = i, x_t = j, y_t | earlier data) at [i, j], less the constant returned.

        There is one row at t = 0.
        """
        k, observed = len(belief), ObservedModel(self.model, self._state.observations)
        try:
            with np.errstate(all="ignore"):
                log_prior, x_prev = belief[None], _possible(belief > -np.inf)
                if t > 0:
                    log_prior = belief[:, None] + _log_probabilities(
                        observed.state_law(t, x_prev), k, k
                    )
                is_possible = log_prior > -np.inf
                x = _possible(is_possible.max(axis=0))
                if t > 0 and observed.laws.names("observation", "x_prev"):
                    x_prev, x = np.divmod(_possible(is_possible.ravel()), k)
                scores = observed.log_likelihood(t, x_prev if t else None, x) + np.zeros(len(x))
                scores = scores.reshape(-1, k)
            if not (scores < np.inf).all():
                raise ModelError("observation() gave a log-density of NaN or +inf.")
        except (ModelError, DataError) as error:
            raise at_step(t, error) from error.__cause__
        # Beside the scores of a far outlier, the log-probabilities would be lost to rounding.
        best = np.where(is_possible, scores, -np.inf).max()
        log_scale = float(best) if best > -np.inf else 0.0
        return log_prior + (scores - log_scale), log_scale

    def _summarise(self, beliefs: Floats) -> dict[str, Floats]:
        return _describe(np.exp(beliefs))

    def _smooth(self) -> SmoothedLabels:
        probabilities = np.empty((len(self.data), len(self._prior)))
        later = np.ones(1)
        for t, kernel in self._backward_kernels(len(self.data)):
            earlier = later @ kernel
            later = probabilities[t] = earlier / earlier.sum()
        summaries = _describe(probabilities)
        covariance = summaries["variance"][:, None, None]
        return SmoothedLabels(self._state.observations, covariance=covariance, **summaries)

    def draw_states(self, belief: Floats, n: int, rng: np.random.Generator) -> Indices:
        return Categorical(np.exp(belief)).sample(rng, n)

    def _draw_paths(self, n: int, stop: int, rng: np.random.Generator) -> Indices:
        paths, later = np.empty((n, stop), dtype=np.int64), np.zeros(n, dtype=np.int64)
        for t, kernel in self._backward_kernels(stop):
            later = paths[:, t] = Categorical(kernel[later]).sample(rng, n)
        return paths

    def _backward_kernels(self, stop: int) -> Iterator[tuple[int, Floats]]:
        """From the last step back, p(x_t = i | x_{t+1} = j, data) at [j, i]; at first, one row."""
        self._require_memory(2 * stop, "Smoothing")
        beliefs, belief = np.empty((stop, len(self._prior))), self._prior
        for t in range(stop):
            belief = beliefs[t] = self._scan_some(belief, t, stop)[0][0]
        for t in reversed(range(stop)):
            logs = belief[None] if t == stop - 1 else self._log_joint(beliefs[t], t + 1)[0].T
            largest = logs.max(axis=1, keepdims=True)
            # A later state that cannot occur keeps a row of zeros.
            kernel = np.exp(logs - np.where(largest > -np.inf, largest, 0))
            yield t, kernel / np.maximum(kernel.sum(axis=1, keepdims=True), 1)


def _possible(is_possible: np.ndarray) -> Indices:
    """Each position where `is_possible` holds, and the first of them in place of the others.

    A model need not be defined at a state that cannot occur.
    """
    return np.where(is_possible, np.arange(len(is_possible)), is_possible.argmax())


def _count_labels(law: Law) -> int:
    """One more than the greatest value of `law`, which must be a law of labels."""
    distribution = law.distribution
    low, high = distribution.support
    is_of_labels = distribution.is_discrete and not distribution.event_shape
    if not (is_of_labels and np.min(low) >= 0 and np.max(high) < np.inf):
        raise ModelError(
            "ForwardBackward needs Categorical or other laws of the labels 0, 1, …, K − 1 for the "
            f"state, but {law.method}() returned a {type(distribution).__name__}. Use SMC, which "
            "serves any."
        )
    if isinstance(distribution, Categorical):
        return distribution.probabilities.shape[-1]
    return int(np.max(high)) + 1


def _log_probabilities(law: Law, n: int, k: int) -> Floats:
    """The log-probability of each of `k` labels under each of `n` particles."""
    distribution, own = law.distribution, _count_labels(law)
    law.check_batch(n)
    is_listed = isinstance(distribution, Categorical)
    if own > k or (is_listed and own < k):
        raise ModelError(
            f"{law.method}() has {own} labels, and initial() {k}. Give initial() a Categorical law "
            "of all the labels, and any Categorical transition the same ones, with probability 0 "
            "where one cannot occur."
        )
    if not isinstance(distribution, Categorical):
        return distribution.logpdf(np.arange(k)[:, None]).T
    probabilities = distribution.probabilities
    return np.log(probabilities / probabilities.sum(axis=-1, keepdims=True)).reshape(-1, k)


def _describe(probabilities: Floats) -> dict[str, Floats]:
    labels = np.arange(probabilities.shape[1])
    mean = (probabilities * labels).sum(axis=1)
    variance = (probabilities * (labels - mean[:, None]) ** 2).sum(axis=1)
    return {"mean": mean, "variance": variance, "probabilities": probabilities}
