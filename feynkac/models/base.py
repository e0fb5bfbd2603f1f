"""The state-space model that users subclass."""

from abc import ABC, abstractmethod

import numpy as np

from feynkac.arrays import Array
from feynkac.distributions import Distribution
from feynkac.errors import ModelError, whole_number
from feynkac.models.simulation import simulate
from feynkac.observations import Observations
from feynkac.randomness import Seed, as_generator


class StateSpaceModel(ABC):
    r"""A hidden Markov chain :math:`x_t` seen through observations :math:`y_t`.

    .. math:: x_0 \sim p_0, \qquad x_t \sim f_t(\cdot \mid x_{t-1}), \qquad
              y_t \sim g_t(\cdot \mid x_t).

    Each method takes all particles at once, shaped ``(n,)`` or ``(n, d)``, and returns a
    distribution. `observation` may also name ``x_prev=None``, and `transition` or `observation`
    ``y_prev=None``; these are `None` at t = 0, and ``y_prev`` is NaN after a missing value.

    Some filters use further methods: ``initial_proposal(y)`` and ``proposal(t, x_prev, y)``
    (`~feynkac.Guided`), ``independent_proposal(t, y)`` (`~feynkac.Independent`) and
    ``log_look_ahead(t, x, y_next)`` (`~feynkac.Auxiliary`).

    Examples
    --------
    >>> import attrs
    >>> import feynkac as fk
    >>> from feynkac import distributions as dist
    >>> @attrs.frozen
    ... class Walk(fk.StateSpaceModel):
    ...     step: float
    ...     def initial(self):
    ...         return dist.Normal(0, 1)
    ...     def transition(self, t, x_prev):
    ...         return dist.Normal(x_prev, self.step)
    ...     def observation(self, t, x):
    ...         return dist.Normal(x, 1)
    >>> states, observations = Walk(step=0.5).simulate(20, rng=1)
    >>> observations.shape
    (20,)
    """

    __slots__ = ()

    @abstractmethod
    def initial(self) -> Distribution:
        """The law of the state at t = 0, of which ``data[0]`` is an observation."""

    @abstractmethod
    def transition(self, t: int, x_prev: Array) -> Distribution:
        """The law of the state at `t`, given the particles `x_prev` at t − 1."""

    @abstractmethod
    def observation(self, t: int, x: Array) -> Distribution:
        """The law of the observation at `t`, given the particles `x` at `t`."""

    def simulate(self, n_steps: int, *, rng: Seed = None) -> tuple[np.ndarray, np.ndarray]:
        """Draw one path: the states and the observations, each with `n_steps` rows."""
        n_steps = whole_number("n_steps", n_steps)
        states, observations = simulate(self, 0, n_steps, 1, None, None, as_generator(rng))
        return states[0], observations[0]

    def accept(self, observations: Observations) -> Observations:
        """`observations`, under the labels that results should have, if they fit the model.

        :meta private:
        """
        return observations

    def describe_step(self, t: int) -> str:
        """What an error from a kernel should add about step `t`.

        :meta private:
        """
        return ""


def require_model(model: object, data: object) -> None:
    """Raise a `ModelError` unless a filter's first argument is a model."""
    from feynkac.models.static import StaticModel  # which imports this module

    if isinstance(model, StaticModel):
        raise ModelError(
            f"{type(model).__name__} is a StaticModel, which has no hidden state to filter. To "
            "learn its parameters, pass the class itself to a sampler such as TemperedSMC, or to "
            "maximize_likelihood."
        )
    if not isinstance(model, StateSpaceModel):
        advice = " Call the class with its parameters." if isinstance(model, type) else ""
        advice = (
            " Pass the model first, then the data." if isinstance(data, StateSpaceModel) else advice
        )
        raise ModelError(f"model must be a StateSpaceModel instance, not {model!r:.80}.{advice}")
