"""A user's prior, as a density on the unconstrained space in which samplers move."""

import inspect
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from feynkac.arrays import Array, Floats
from feynkac.distributions import Dirac, Distribution, as_distribution
from feynkac.distributions.circular import exceeds_a_period
from feynkac.errors import ModelError
from feynkac.inference.filter_bank import Rows
from feynkac.inference.prior_laws import DependentLaw, FixedLaw, Slot, bounds_of
from feynkac.inference.tails import Tail, tails_of
from feynkac.inference.transforms import constrain, unconstrain

_FAR_OUT, _MAX_CUT_SHARE = 25.0, 0.01


class Points(NamedTuple):
    """Parameter vectors, one a row: unconstrained, as the model takes them, and the log prior.

    The prior's density is that of `u`, so it includes the Jacobian.
    """

    u: Floats
    values: Floats
    log_prior: Floats

    def take(self, rows: Rows) -> "Points":
        """These rows."""
        return Points(self.u[rows], self.values[rows], self.log_prior[rows])

    def replaced(self, mask: np.ndarray, other: "Points") -> "Points":
        """The rows of `other` where `mask` holds, and otherwise these."""
        column = mask[:, None]
        return Points(
            np.where(column, other.u, self.u),
            np.where(column, other.values, self.values),
            np.where(mask, other.log_prior, self.log_prior),
        )


class _Parameter(NamedTuple):
    name: str
    shape: tuple[int, ...]
    columns: slice
    is_whole: bool
    law: FixedLaw | DependentLaw
    tails: list[Tail]


class Prior:
    """A mapping from names to laws, to functions of other names that give laws, or to values."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        if not isinstance(given, Mapping):
            raise ModelError(f"The prior must map parameter names to distributions, not {given!r}.")
        self.given = dict(given)
        self.fixed: dict[str, Any] = {}
        self._learned: dict[str, _Parameter] = {}
        self.size = 0
        example: dict[str, Any] = {}
        for name in self.given:
            self._add(name, example, ())

    @property
    def names(self) -> list[str]:
        """The learned parameters, in the user's order."""
        return [name for name in self.given if name in self._learned]

    @property
    def is_whole(self) -> np.ndarray:
        """A mask of the columns that hold whole numbers."""
        mask = np.zeros(self.size, bool)
        for parameter in self._learned.values():
            mask[parameter.columns] = parameter.is_whole
        return mask

    def parameter(self, name: str) -> _Parameter:
        """The law and shape of one learned parameter."""
        return self._learned[name]

    def draw(self, n: int, rng: np.random.Generator) -> Points:
        """`n` independent draws."""
        values = np.zeros((n, self.size))
        with np.errstate(all="ignore"):  # a very vague law overflows
            for parameter in self._learned.values():
                values[:, parameter.columns] = parameter.law.draw(values, rng)
            u = self.locate(values, rng)
        for parameter in self._learned.values():
            for tail in parameter.tails:
                u[:, parameter.columns] = tail.spread(u[:, parameter.columns], rng)
        return self.at(u)

    def locate(self, values: Floats, rng: np.random.Generator) -> Floats:
        """The unconstrained points for `values`. A whole number k lands anywhere in k ± ½."""
        u = np.empty_like(values)
        for parameter in self._learned.values():
            own = values[:, parameter.columns]
            u[:, parameter.columns] = (
                own + rng.uniform(-0.5, 0.5, own.shape)
                if parameter.is_whole
                else parameter.law.locate(values)
            )
        return u

    def at(self, u: Floats) -> Points:
        """The values and the log prior at the unconstrained points `u`."""
        values, log_prior = u.copy(), np.zeros(len(u))
        with np.errstate(all="ignore"):
            for parameter in self._learned.values():
                for tail in parameter.tails:
                    values[:, parameter.columns], fall = tail.folded(values[:, parameter.columns])
                    log_prior -= fall
                values[:, parameter.columns], log_density = parameter.law.place(values, log_prior)
                log_prior += log_density
        return Points(u, values, np.where(np.isfinite(log_prior), log_prior, -np.inf))

    def rounding_warning(self, values: Floats, weights: Floats) -> str | None:
        """What to tell the user if these posterior draws reach where a law is lost to rounding.

        That can befall a law that depends on other parameters, since it has no `Tail`.
        """
        for p in self._learned.values():
            if p.is_whole or isinstance(p.law, FixedLaw):
                continue
            with np.errstate(all="ignore"):
                u, further = p.law.locate(values), values.copy()
                is_far = (np.abs(u) > _FAR_OUT) & (u != values[:, p.columns])
                if not is_far.any():
                    continue
                further[:, p.columns] = np.where(is_far, 1.5 * u, u)
                is_cut = ~(p.law.place(further, np.zeros(len(u)))[1] < np.inf)
            if weights[is_cut].sum() > _MAX_CUT_SHARE:
                return (
                    f"The fit is unreliable: the posterior of {p.name} reaches values that round "
                    "to a bound of its prior, whose mass there is left out. Learn its logarithm "
                    "or logit instead, or keep its prior's shape parameters further from 0."
                )
        return None

    def arguments(self, row: Array) -> dict[str, Any]:
        """The keyword arguments for the model at one row of values, or at a stand-in for one."""
        return self.fixed | {name: p.law.slot.read(row) for name, p in self._learned.items()}

    def by_name(self, values: Floats) -> dict[str, np.ndarray]:
        """Split the last axis of `values` into the learned parameters."""
        parameters = (self._learned[name] for name in self.names)
        return {
            p.name: values[..., p.columns].reshape(values.shape[:-1] + p.shape) for p in parameters
        }

    def row_of(self, named: Mapping[str, Any], row: Floats) -> Floats:
        """A copy of `row` in which the parameters that are `named` have those values."""
        row = row.copy()
        for name, value in named.items():
            if name not in self._learned or np.shape(value) != self._learned[name].shape:
                shapes = {p.name: p.shape for p in self._learned.values()}
                raise ModelError(
                    f"{name} = {value!r} fits no learned parameter; their shapes are {shapes}."
                )
            row[self._learned[name].columns] = np.ravel(value)
        return row

    def _add(self, name: str, example: dict[str, Any], waiting: tuple[str, ...]) -> None:
        """Add `name` after the parameters that it depends on; `example` gets a value for it."""
        if name in example:
            return
        if name not in self.given or name in waiting:
            fault = "depends on itself" if name in waiting else "is not in the prior"
            raise ModelError(
                f"The prior of {waiting[-1]} depends on {name}, which {fault}. (To fix an argument "
                "that is itself a function, use functools.partial on the model.)"
            )
        entry = self.given[name]
        parents: tuple[str, ...] = ()
        if _is_function(entry):
            taken = inspect.signature(entry).parameters.values()
            parents = tuple(p.name for p in taken if p.name in self.given or p.default is p.empty)
            for parent in parents:
                self._add(parent, example, (*waiting, name))
        elif isinstance(entry, Dirac) or not _is_law(entry):
            self.fixed[name] = example[name] = _fixed(name, entry)
            return
        given = {parent: example[parent] for parent in parents}
        law = as_distribution(
            entry(**given) if _is_function(entry) else entry, f"The prior of {name}"
        )
        draw = example[name] = np.asarray(law.sample(np.random.default_rng(0)))[()]
        _require_density(name, law, draw)
        _require_one_period(name, law)
        columns = slice(self.size, self.size + np.size(draw))
        slot = Slot(draw.shape, columns, law.is_discrete or draw.dtype.kind in "iub")
        fixed = {parent: self.fixed[parent] for parent in parents if parent in self.fixed}
        learned = {p: self._learned[p].law.slot for p in parents if p not in fixed}
        own = DependentLaw(slot, name, entry, fixed, learned) if learned else FixedLaw(slot, law)
        tails = tails_of(own) if isinstance(own, FixedLaw) else []
        self._learned[name] = _Parameter(name, *slot, own, tails)
        self.size = columns.stop


def require_matching_names(model: object, prior: Prior, what: str = "prior") -> None:
    """Raise a `ModelError` unless `model` can be called with just the names in `prior`."""
    if not callable(model):
        raise ModelError(
            f"model must be a class or function that takes the parameters by name, not {model!r}."
            " Pass the class itself, or functools.partial to fix some of its arguments."
        )
    try:
        signature = inspect.signature(model)
    except (TypeError, ValueError):
        return
    label = getattr(getattr(model, "func", model), "__name__", "the model")
    taken = signature.parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values()):
        for name in prior.given.keys() - taken.keys():
            raise ModelError(
                f"The {what} names {name!r}, but {label} takes only {', '.join(taken)}."
            )
    try:
        signature.bind(**dict.fromkeys(prior.given))
    except TypeError as error:
        raise ModelError(f"The {what} does not fit {label}: {error}.") from None


def _is_law(entry: object) -> bool:
    return any(hasattr(entry, method) for method in ("logpdf", "logpmf", "rvs")) or hasattr(
        entry, "icdf"
    )


def _is_function(entry: object) -> bool:
    return callable(entry) and not _is_law(entry)


def _fixed(name: str, entry: Any) -> Any:
    if isinstance(entry, Dirac):
        return entry.value.item() if not entry.value.shape else entry.value
    if isinstance(entry, float) and math.isnan(entry):
        raise ModelError(f"The fixed value of {name} is NaN.")
    return entry.copy() if isinstance(entry, np.ndarray) else entry


def _require_one_period(name: str, law: Distribution) -> None:
    if exceeds_a_period(law):
        raise ModelError(
            f"The prior of {name} is improper: it mixes the periodic density of an angle with a "
            "law that reaches outside that period. Give all its components the same range, such "
            "as −π to π."
        )


def _require_density(name: str, law: Distribution, draw: Any) -> None:
    """Refuse a law on a thin set, such as a simplex, from which no proposal could ever move."""
    if np.ndim(draw) == 0 or law.is_discrete:
        return
    low, high = bounds_of(law)
    nearby = unconstrain(np.ravel(draw), low, high) + 1e-3 * (1 + np.arange(np.size(draw)))
    try:
        has_density = np.isfinite(
            law.logpdf(constrain(nearby, low, high)[0].reshape(draw.shape))
        ).all()
    except ValueError:
        has_density = False
    if not has_density:
        raise ModelError(
            f"The prior of {name} has no density in all directions, as on a simplex. Give a prior "
            "for free numbers (gamma variables, say) and transform them in the model."
        )
