"""Models with no hidden state, such as regressions."""

import inspect
from abc import ABC, abstractmethod

import numpy as np

from feynkac.arrays import Array, call_for_step
from feynkac.distributions import Dirac, Distribution
from feynkac.errors import ModelError
from feynkac.models.base import StateSpaceModel
from feynkac.randomness import Seed


class StaticModel(ABC):
    r"""A model that gives each observation's law directly, with no hidden state.

    .. math:: p(y_{0:T} \mid \theta) = \prod_t g_t(y_t \mid y_{t-1}, \theta).

    The likelihood is exact, so the samplers and `maximize_likelihood` need neither ``inner`` nor
    ``n_x``. `SMC2` is then Chopin's IBIS, `TemperedSMC` the usual SMC sampler, and `PMMH` plain
    Metropolis–Hastings. The compiled engine scores many parameter values side by side.

    `observation` may also name ``y_prev=None``, which is `None` at t = 0 and NaN after a missing
    value.

    Examples
    --------
    >>> import attrs
    >>> import numpy as np
    >>> import feynkac as fk
    >>> from feynkac import distributions as dist
    >>> @attrs.frozen
    ... class Regression(fk.StaticModel):
    ...     z: np.ndarray
    ...     slope: float
    ...     def observation(self, t):
    ...         return dist.Normal(self.slope * self.z[t], 0.1)
    >>> z = np.linspace(-1, 1, 50)
    >>> y = Regression(z, slope=2).simulate(50, rng=1)
    >>> fit = fk.TemperedSMC(Regression, {"z": z, "slope": dist.Normal(0, 10)}, y, rng=2).run()
    >>> round(fit.posterior.mean["slope"], 1)
    2.0
    """

    __slots__ = ()

    @abstractmethod
    def observation(self, t: int) -> Distribution:
        """The law of row `t` of the data."""

    def simulate(self, n_steps: int, *, rng: Seed = None) -> np.ndarray:
        """Draw `n_steps` observations."""
        return with_idle_state(self).simulate(n_steps, rng=rng)[1]


class Stateless(StateSpaceModel):
    """A `StaticModel` with a state that is always 0, so that every method can take it."""

    def __init__(self, model: StaticModel) -> None:
        self.model = model

    def initial(self) -> Distribution:
        """0."""
        return Dirac(0.0)

    def transition(self, t: int, x_prev: Array) -> Distribution:
        """0 again."""
        return Dirac(x_prev)

    def observation(self, t: int, x: Array) -> Distribution:
        """The static model's law."""
        return call_for_step(self.model.observation, t)


class StatelessWithLag(Stateless):
    """`Stateless` for a model that names ``y_prev``."""

    def observation(self, t: int, x: Array, y_prev: Array = None) -> Distribution:
        """The static model's law."""
        return call_for_step(self.model.observation, t, y_prev=y_prev)


def with_idle_state(model: StaticModel) -> Stateless:
    """`model` as a state-space model."""
    names = list(inspect.signature(model.observation).parameters)
    if not names or {"x", "x_prev"} & set(names[1:]):
        raise ModelError(
            f"{type(model).__name__} is a StaticModel, which has no state, so its method must be "
            "observation(self, t) or observation(self, t, y_prev=None)."
        )
    return StatelessWithLag(model) if "y_prev" in names else Stateless(model)
