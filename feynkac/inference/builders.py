"""Makes the model, and the filter, that a parameter vector stands for."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeVar, cast

import attrs
import numpy as np

from feynkac.arrays import Array
from feynkac.engines.compiled.parameters.functions import (
    Refusal,
    call_with_stand_ins,
    undoing_changes,
)
from feynkac.engines.compiled.parameters.recipes import Trace
from feynkac.errors import ModelError
from feynkac.exact.base import ExactFilter
from feynkac.feynman_kac import FeynmanKac
from feynkac.inference.priors import Prior
from feynkac.models import StateSpaceModel, StaticModel
from feynkac.models.panel import for_all_rows
from feynkac.models.static import with_idle_state
from feynkac.observations import Observations

ModelFunction: TypeAlias = Callable[
    ..., StateSpaceModel | StaticModel | Mapping[Any, StateSpaceModel | StaticModel]
]
"""What a user passes as ``model``: a class or function that takes the parameters by name."""
Subject: TypeAlias = FeynmanKac | ExactFilter
InnerClass: TypeAlias = Callable[..., Subject]
"""What a user passes as ``inner``: it is called as ``inner(model, data)``."""
BuiltT = TypeVar("BuiltT")

_N_TRIES = 200  # draws from the prior among which to look for a valid model


@attrs.frozen(eq=False)
class Builder:
    """The user's `model`, `prior` and `inner` filter class, and the `observations` so far.

    A `row` is one parameter vector, or a stand-in for one.
    """

    model: ModelFunction
    prior: Prior
    inner: InnerClass
    observations: Observations

    def model_at(self, row: Array) -> StateSpaceModel:
        """The model of all the rows. A `StaticModel` is given a state that never moves."""
        return self._model_for(self.prior.arguments(row))

    def _model_for(self, arguments: Mapping[str, Any]) -> StateSpaceModel:
        given, units = self.model(**arguments), self.observations.units
        if not isinstance(given, Mapping) or isinstance(given, StateSpaceModel):
            return for_all_rows(_with_state(given), units)
        distinct = {id(model): _with_state(model) for model in given.values()}
        if len({isinstance(model, StaticModel) for model in given.values()}) > 1:
            raise ModelError("Either every unit's model must be a StaticModel, or none.")
        return for_all_rows({unit: distinct[id(model)] for unit, model in given.items()}, units)

    def filter_at(self, row: Array) -> Subject:
        """``inner(model, data)``: a `FeynmanKac` model, or an exact filter."""
        return self._filter_for(self.prior.arguments(row))

    def _filter_for(self, arguments: Mapping[str, Any]) -> Subject:
        constructor = getattr(self.inner, "func", self.inner).__init__
        # A constructor that the user wrote expects its data as an array.
        is_ours = getattr(constructor, "__module__", "").startswith("feynkac.")
        data = self.observations if is_ours else self.observations.values
        return self.inner(self._model_for(arguments), data)

    def feynman_kac_at(self, row: Array) -> FeynmanKac:
        """`filter_at`, where `inner` is known to be a particle filter."""
        return cast(FeynmanKac, self.filter_at(row))

    def feynman_kac_for(self, arguments: Mapping[str, Any]) -> FeynmanKac:
        """`feynman_kac_at` for the model's keyword `arguments`."""
        return cast(FeynmanKac, self._filter_for(arguments))

    def exact_filter_at(self, row: Array) -> ExactFilter:
        """`filter_at`, where `inner` is known to be an exact filter."""
        return cast(ExactFilter, self.filter_at(row))

    def traced(
        self, build: Callable[[Array], BuiltT], trace: Trace
    ) -> tuple[BuiltT, BuiltT] | Refusal:
        """What one of this object's methods makes of stand-ins, and of the trace's example."""
        return call_with_stand_ins(build, trace, self.model, self.prior.fixed, self.inner)

    def is_static(self) -> bool:
        """Whether the models have no hidden state. A function has to be called to find out."""
        kind = getattr(self.model, "func", self.model)
        if isinstance(kind, type):
            return issubclass(kind, StaticModel)
        with np.errstate(all="ignore"), undoing_changes(self.model, self.prior.fixed):
            for row in self.prior.draw(_N_TRIES, np.random.default_rng(0)).values:
                try:
                    given = self.model(**self.prior.arguments(row))
                    one = next(iter(given.values())) if isinstance(given, Mapping) else given
                    return isinstance(one, StaticModel)
                except Exception:  # the run itself will count or raise it
                    continue
        return False


def _with_state(model: object) -> StateSpaceModel:
    if isinstance(model, StaticModel):
        return with_idle_state(model)
    if not isinstance(model, StateSpaceModel):
        raise ModelError(
            f"The model must give a StateSpaceModel or a StaticModel, but it gave {model!r}."
        )
    return model
