"""The checked arrays of a linear Gaussian model."""

import math
from typing import Any, NamedTuple

import attrs
import numpy as np

from feynkac import distributions as dist
from feynkac.arrays import Array, Floats, as_numpy, is_traced, lookup
from feynkac.distributions.base import Size
from feynkac.errors import DataError, ModelError

# How far rounding may take a correlation matrix from symmetry or from semi-definiteness.
_ROUNDING = 1e-10


@attrs.frozen(eq=False)
class AffineGaussian:
    """The law N(offset + matrix @ x, cov), given x.

    Each array is a stack: one entry if it is constant, else one for each step.
    """

    name: str
    offset: Floats
    cov: Floats
    matrix: Floats
    is_scalar: bool
    varying: tuple[str, ...] = ()

    def law(self, t: int, x: Array) -> dist.Distribution:
        """The law at step `t` given the particles `x`, or given nothing if `x` is `None`."""
        mean, cov = self._at("offset", t), self._at("cov", t)
        if x is not None:
            matrix = self._at("matrix", t)
            mean = mean + (x[:, None] if x.ndim == 1 else x) @ matrix.T
        if not self.is_scalar:
            return dist.MultivariateNormal(mean, cov)
        return dist.Normal(mean[..., 0], np.sqrt(cov[0, 0]))

    def check_covers(self, n_steps: int) -> None:
        """Raise a `DataError` if an array that varies has fewer than `n_steps` entries."""
        for part in self.varying:
            if (length := len(getattr(self, part))) < n_steps:
                raise DataError(
                    f"{self.name}_{part} varies in time and has {length} rows, but {n_steps} are "
                    "needed. Covariates need one row for every step of the data and of any "
                    "forecast."
                )

    def _at(self, part: str, t: int) -> Array:
        stack = getattr(self, part)
        return lookup(stack, t) if part in self.varying else stack[0]


class LinearSystem(NamedTuple):
    """The three laws of a linear Gaussian model."""

    initial: AffineGaussian
    transition: AffineGaussian
    observation: AffineGaussian

    @classmethod
    def of(
        cls,
        transition_matrix: Any,
        transition_cov: Any,
        observation_matrix: Any,
        observation_cov: Any,
        initial_mean: Any,
        initial_cov: Any,
        transition_offset: Any = 0.0,
        observation_offset: Any = 0.0,
        *,
        from_factors: bool = False,
    ) -> "LinearSystem":
        """Check and copy the arguments of `~feynkac.models.LinearGaussian`.

        Covariances that were made `from_factors`, as F Fᵀ, need no check of their eigenvalues.
        """
        start = _parts("initial", mean=initial_mean, cov=initial_cov)
        move = _parts(
            "transition", offset=transition_offset, cov=transition_cov, matrix=transition_matrix
        )
        sensor = _parts(
            "observation", offset=observation_offset, cov=observation_cov, matrix=observation_matrix
        )
        is_scalar = all(part.ndim == 0 for part in start.values()) and all(
            part.ndim < 2 for part in (*move.values(), *sensor.values())
        )
        d = p = 1
        if not is_scalar:
            d = move["matrix"].shape[-1] if move["matrix"].ndim > 1 else 1
            if sensor["matrix"].shape == (d,):
                sensor["matrix"] = sensor["matrix"][None]
            p = sensor["matrix"].shape[-2] if sensor["matrix"].ndim > 1 else 1
        transition = _affine("transition", move, d, d, is_scalar, from_factors)
        observation = _affine("observation", sensor, p, d, p == 1, from_factors)
        mean, _ = _stack("initial_mean", start["mean"], (d,), may_vary=False)
        cov, _ = _stack("initial_cov", start["cov"], (d, d), may_vary=False)
        cov = cov if from_factors else _covariances("initial_cov", cov)
        initial = AffineGaussian("initial", mean, cov, _frozen(np.empty((1, d, 0))), is_scalar)
        return cls(initial, transition, observation)


class Noiseless(dist.Distribution):
    """A Gaussian observation with no noise: it can be simulated, but cannot weigh particles."""

    def __init__(self, law: dist.Distribution) -> None:
        self._law = law

    def sample(self, rng: np.random.Generator, size: Size = None) -> Array:
        """The observation itself."""
        return self._law.sample(rng, size)

    def logpdf(self, x: Array) -> Array:
        """Raise a `ModelError`."""
        raise ModelError(
            "the model has no observation noise, so no particle could ever match the data. Use "
            "Kalman or GuidedOptimal, or give it a positive observation_sd (observation_cov for "
            "LinearGaussian)."
        )

    observed_logpdf = logpdf  # type: ignore[assignment]

    @property
    def event_shape(self) -> tuple[int, ...] | None:
        """The shape of one value."""
        return self._law.event_shape

    @property
    def batch_shape(self) -> tuple[int, ...] | None:
        """The shape over which the parameters vary."""
        return self._law.batch_shape

    def gaussian_moments(self) -> tuple[Array, Array] | None:
        """The mean, and a variance of zero."""
        return self._law.gaussian_moments()


def finite_array(name: str, value: Any) -> Floats:
    """A read-only float copy of the parameter `name`, or a `ModelError` that names it."""
    if type(value) in (float, int) and math.isfinite(value):
        return _frozen(np.array(value, dtype=float))
    try:
        array = as_numpy(value)
        if not is_traced(array):
            array = np.asarray(array)
        if array.dtype.kind not in "biufO" or value is None:
            raise TypeError
        array = array.astype(float, order="C")
    except (TypeError, ValueError):
        raise ModelError(
            f"{name} must be a number or an array of numbers, not {value!r}."
        ) from None
    if isinstance(value, np.ma.MaskedArray):
        array[np.ma.getmaskarray(value)] = np.nan
    if not np.isfinite(array).all():
        if is_traced(array):
            raise ModelError(f"{name} must be finite.")
        place = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ModelError(f"{name} must be finite, but {name}{place or ''} is {array[*place]}.")
    return _frozen(array)


def require_of(value: Any, holds: bool, rule: str) -> None:
    """Raise a `ModelError` unless the `rule` holds for a parameter, and quote its `value`."""
    if not holds:
        raise ModelError(f"{rule}." if is_traced(value) else f"{rule}, but is {value}.")


def _frozen(array: Floats) -> Floats:
    array.setflags(write=False)
    return array


def _parts(name: str, **values: Any) -> dict[str, Floats]:
    return {part: finite_array(f"{name}_{part}", value) for part, value in values.items()}


def _affine(
    name: str, parts: dict[str, Floats], k: int, j: int, is_scalar: bool, from_factors: bool
) -> AffineGaussian:
    stacks, varying = {}, []
    for part, shape in (("matrix", (k, j)), ("cov", (k, k)), ("offset", (k,))):
        stacks[part], varies = _stack(f"{name}_{part}", parts[part], shape)
        if varies:
            varying.append(part)
    cov = stacks["cov"] if from_factors else _covariances(f"{name}_cov", stacks["cov"])
    return AffineGaussian(name, stacks["offset"], cov, stacks["matrix"], is_scalar, tuple(varying))


def _stack(
    name: str, array: Floats, shape: tuple[int, ...], may_vary: bool = True
) -> tuple[Floats, bool]:
    """`array` with a leading time axis, and whether it was given one."""
    is_single = shape[0] == shape[-1] == 1
    if shape[0] and (array.shape == shape or (is_single and array.shape in ((), (1,)))):
        return array.reshape((1, *shape)), False
    if array.ndim == 0 and len(shape) == 1:
        return _frozen(array * np.ones((1, *shape))), False
    if may_vary and array.size and (array.shape[1:] == shape or (is_single and array.ndim == 1)):
        return array.reshape((-1, *shape)), True
    in_time = f", or (n_steps, {', '.join(map(str, shape))}) to vary in time" if may_vary else ""
    raise ModelError(
        f"{name} has shape {array.shape}, but must have shape {shape}{in_time}. The state has one "
        "component for each column of transition_matrix, and the observation one for each row of "
        "observation_matrix."
    )


def _covariances(name: str, stack: Floats) -> Floats:
    """The stack made exactly symmetric, or a `ModelError` unless it holds covariance matrices."""
    if stack.size == 1 and stack.item() >= 0:
        return stack

    def refuse_where(is_bad: np.ndarray, rule: str) -> None:
        if is_bad.any():
            step = f" at step {np.argwhere(is_bad)[0, 0]}" if len(stack) > 1 else ""
            raise ModelError(f"{name} {rule}{step}.")

    variances = stack.diagonal(axis1=1, axis2=2)
    refuse_where(variances < 0, "must be positive semi-definite, but has a negative variance")
    if not np.any(stack * (1 - np.eye(stack.shape[1]))):
        return stack
    # Judging correlations keeps the verdict free of the components' units.
    sds = np.sqrt(variances)
    bounds = sds[:, :, None] * sds[:, None, :]
    refuse_where(np.abs(stack - stack.mT) > _ROUNDING * bounds, "must be symmetric, but is not")
    indefinite = "must be positive semi-definite, but is not"
    refuse_where(np.abs(stack) > (1 + _ROUNDING) * bounds, indefinite)
    correlations = stack / np.where(bounds > 0, bounds, 1)
    refuse_where(np.linalg.eigvalsh(correlations) < -_ROUNDING, indefinite)
    return _frozen((stack + stack.mT) / 2)
