"""The linear Gaussian state-space model."""

import functools
from abc import abstractmethod
from typing import Any

import numpy as np

from feynkac.arrays import Array
from feynkac.distributions import Distribution
from feynkac.models.base import StateSpaceModel
from feynkac.models.linear_system import LinearSystem, Noiseless


class _Array:
    """An attribute that shows one of the system's arrays, shaped as the user gave it."""

    def __init__(self, law: str, part: str) -> None:
        self._law, self._part = law, part

    def __get__(self, model: "LinearGaussian | None", owner: type) -> Any:
        if model is None:
            return self
        affine = getattr(model.as_system(), self._law)
        stack = getattr(affine, self._part)
        if model.as_system().initial.is_scalar:
            stack = stack.reshape(-1)
        return stack if self._part in affine.varying else stack[0]


class LinearGaussian(StateSpaceModel):
    r"""A model whose laws are Gaussian and linear in the state, for which `Kalman` is exact.

    .. math:: x_0 \sim N(m_0, P_0), \qquad x_t \sim N(c_t + A_t x_{t-1}, Q_t), \qquad
              y_t \sim N(o_t + C_t x_t, R_t).

    If every argument is a number the state is a scalar; with matrices, even 1 × 1, it is a vector.
    One observed component gives scalar observations. Covariances may be singular.

    Any argument but the initial ones varies in time if it has an extra leading axis, with one
    entry for every step of the data and of any forecast. Entry t of a transition array moves the
    state into step t, so its entry 0 is not used.

    Parameters
    ----------
    transition_matrix, transition_cov
        :math:`A` and :math:`Q`, each ``(d, d)``.
    observation_matrix, observation_cov
        :math:`C`, ``(p, d)`` or a single row ``(d,)``, and :math:`R`, ``(p, p)``.
    initial_mean, initial_cov
        :math:`m_0`, ``(d,)``, and :math:`P_0`, ``(d, d)``.
    transition_offset, observation_offset
        :math:`c`, ``(d,)``, and :math:`o`, ``(p,)``. One number serves for every component.

    Examples
    --------
    A position and its velocity, of which the position is observed:

    >>> import numpy as np
    >>> import feynkac as fk
    >>> model = fk.models.LinearGaussian(
    ...     transition_matrix=[[1, 1], [0, 1]],
    ...     transition_cov=np.diag([0, 0.01]),
    ...     observation_matrix=[[1, 0]],
    ...     observation_cov=0.25,
    ...     initial_mean=[0, 0],
    ...     initial_cov=np.eye(2),
    ... )
    >>> states, observations = model.simulate(50, rng=1)
    >>> states.shape, observations.shape
    ((50, 2), (50,))
    """

    transition_matrix = _Array("transition", "matrix")
    transition_cov = _Array("transition", "cov")
    transition_offset = _Array("transition", "offset")
    observation_matrix = _Array("observation", "matrix")
    observation_cov = _Array("observation", "cov")
    observation_offset = _Array("observation", "offset")
    initial_mean = _Array("initial", "offset")
    initial_cov = _Array("initial", "cov")

    def __init__(
        self,
        transition_matrix: Any,
        transition_cov: Any,
        observation_matrix: Any,
        observation_cov: Any,
        initial_mean: Any,
        initial_cov: Any,
        *,
        transition_offset: Any = 0.0,
        observation_offset: Any = 0.0,
    ) -> None:
        self._system = LinearSystem.of(
            transition_matrix,
            transition_cov,
            observation_matrix,
            observation_cov,
            initial_mean,
            initial_cov,
            transition_offset,
            observation_offset,
        )
        # Checkpoints tell models apart by the public attributes that they store.
        vars(self).update(
            {name: array.__get__(self, type(self)) for name, array in _ARRAYS.items()}
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _ARRAYS and "_system" in vars(self):
            raise AttributeError(f"{name} cannot be changed. Build a new model instead.")
        super().__setattr__(name, value)

    def initial(self) -> Distribution:
        """The law of the first state."""
        return self._system.initial.law(0, None)

    def transition(self, t: int, x_prev: Array) -> Distribution:
        """The law of the state at `t`."""
        return self._system.transition.law(t, x_prev)

    def observation(self, t: int, x: Array) -> Distribution:
        """The law of the observation at `t`."""
        sensor = self._system.observation
        law = sensor.law(t, x)
        return law if np.any(sensor.cov) else Noiseless(law)

    def as_system(self) -> LinearSystem:
        """The three laws as checked arrays.

        :meta private:
        """
        return self._system

    def __repr__(self) -> str:
        _, p, d = self._system.observation.matrix.shape
        return f"<{type(self).__name__}: {d} state and {p} observed component(s)>"


_ARRAYS = {name: item for name, item in vars(LinearGaussian).items() if isinstance(item, _Array)}


class NamedLinearGaussian(LinearGaussian):
    """Base of the attrs classes that derive their matrices from parameters of their own."""

    def __attrs_post_init__(self) -> None:
        _ = self._system  # invalid parameters are refused at once

    @functools.cached_property
    def _system(self) -> LinearSystem:  # type: ignore[override]
        # attrs copies and pickles only the fields, so a copy builds its system afresh.
        return self._build()

    @abstractmethod
    def _build(self) -> LinearSystem:
        """The system for this model's parameters."""
