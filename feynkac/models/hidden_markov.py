"""A hidden Markov model with Gaussian observations."""

from typing import Any

import attrs
import numpy as np

from feynkac import distributions as dist
from feynkac.arrays import Array, Floats, lookup
from feynkac.errors import ModelError
from feynkac.models.base import StateSpaceModel
from feynkac.models.linear_system import finite_array, require_of

_ROUNDING = 1e-8


@attrs.frozen(init=False, eq=False)
class GaussianHMM(StateSpaceModel):
    r"""A Markov chain on the states 0, …, K − 1, each with its own mean and standard deviation.

    .. math:: \Pr(x_t = j \mid x_{t-1} = i) = P_{ij}, \qquad y_t \sim N(\mu_{x_t}, \sigma_{x_t}^2).

    `~feynkac.ForwardBackward` is exact for it.

    Parameters
    ----------
    transition_probabilities
        :math:`P`, of shape ``(K, K)``. Each row sums to 1.
    means, sds
        :math:`\mu` and :math:`\sigma`: each one number, or one for each state.
    initial_probabilities
        The law of the first state. By default all states are equally likely.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.GaussianHMM([[0.9, 0.1], [0.2, 0.8]], means=[-1, 1], sds=1)
    >>> fk.ForwardBackward(model, [1.0]).run().summaries["probabilities"].round(3)
    array([[0.119, 0.881]])
    """

    transition_probabilities: Floats
    means: Floats
    sds: Floats
    initial_probabilities: Floats

    def __init__(
        self,
        transition_probabilities: Any,
        means: Any,
        sds: Any,
        *,
        initial_probabilities: Any = None,
    ) -> None:
        matrix = finite_array("transition_probabilities", transition_probabilities)
        if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not matrix.size:
            raise ModelError(
                f"transition_probabilities must be a square matrix, but has shape {matrix.shape}."
            )
        k = len(matrix)
        first = 1 / k if initial_probabilities is None else initial_probabilities
        self.__attrs_init__(
            matrix,
            _for_each_state("means", means, k),
            _for_each_state("sds", sds, k),
            _for_each_state("initial_probabilities", first, k),
        )
        require_of(self.sds.min(), self.sds.min() > 0, "the least of sds must be positive")
        _check_probabilities("initial_probabilities", self.initial_probabilities)
        for i, row in enumerate(matrix):
            _check_probabilities(f"Row {i} of transition_probabilities", row)

    def initial(self) -> dist.Distribution:
        """The law of the first state."""
        return dist.Categorical(self.initial_probabilities)

    def transition(self, t: int, x_prev: Array) -> dist.Distribution:
        """The law of the state at `t`."""
        return dist.Categorical(lookup(self.transition_probabilities, x_prev))

    def observation(self, t: int, x: Array) -> dist.Distribution:
        """The law of the observation at `t`."""
        return dist.Normal(lookup(self.means, x), lookup(self.sds, x))


def _for_each_state(name: str, value: Any, k: int) -> Floats:
    array = finite_array(name, value)
    if array.shape not in ((), (k,)):
        raise ModelError(f"{name} has shape {array.shape}, but there are {k} states.")
    return finite_array(name, array * np.ones(k))


def _check_probabilities(name: str, probabilities: Floats) -> None:
    is_law = probabilities.min() >= 0 and abs(probabilities.sum() - 1) <= _ROUNDING
    require_of(probabilities, is_law, f"{name} must be non-negative and sum to 1")
