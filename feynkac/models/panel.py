"""The models of a panel's units as one model, whose state is drawn afresh as each unit begins."""

import functools
from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np

from feynkac.arrays import Array, is_traced, lookup
from feynkac.distributions import Distribution
from feynkac.errors import FeynkacError, ModelError
from feynkac.models.base import StateSpaceModel, require_model
from feynkac.models.laws import Delegating, Laws
from feynkac.observations import Observations, Panel
from feynkac.observations.units import Units, listed, spans, within_unit

Models: TypeAlias = StateSpaceModel | Mapping[Any, StateSpaceModel]
"""One model, or for a panel also a mapping from unit to model."""

_FOR_FILTERS = ("initial_proposal", "proposal", "independent_proposal", "log_look_ahead")


class PanelModel(StateSpaceModel, Delegating):
    """The model of a panel's rows, when its `units` are laid end to end.

    At a unit's first row the transition is that unit's initial law, so no unit depends on those
    before it, and any method for one series gives the panel's answer. Each unit's model is called
    with the unit's own step. Units that share a model share its trace, and those whose traces
    differ only in their numbers share a kernel.

    Attributes
    ----------
    models : StateSpaceModel or dict
        As the user gave them.
    """

    def __init__(self, models: Models, units: Units) -> None:
        self.models = _checked(models, units)
        self._units = units
        # For each unit, the first one that has the same model.
        firsts: dict[int, int] = {}
        owners = [firsts.setdefault(id(self.of_unit(i)), i) for i in range(len(units.starts))]
        self._distinct = tuple(firsts.values())
        lengths = np.diff([*units.starts, units.starts[-1] + 1])
        self._first_row = np.repeat(units.starts, lengths)
        self._owner = np.repeat(owners, lengths)
        self._named: dict[tuple[str, str], bool] = {}
        for method in ("transition", "observation", "proposal", "independent_proposal"):
            laws = [Laws(self.of_unit(i)) for i in self._distinct if self._defines(i, method)]
            for argument in ("x_prev", "y_prev"):
                self._named[method, argument] = any(each.names(method, argument) for each in laws)

    @property
    def units(self) -> Units:
        """The units' labels and rows."""
        return self._units

    def of_unit(self, number: int) -> StateSpaceModel:
        """The model of the unit at this position."""
        models = self.models
        return models[self._units.labels[number]] if isinstance(models, dict) else models

    def initial(self) -> Distribution:
        """The first unit's initial law."""
        return self.delegate("initial")

    def transition(self, t: int, x_prev: Array, y_prev: Array = None) -> Distribution:
        """The unit's transition, or at its first row its initial law."""
        return self.delegate("transition", t, x_prev, y_prev=y_prev)

    def observation(
        self, t: int, x: Array, x_prev: Array = None, y_prev: Array = None
    ) -> Distribution:
        """The unit's law of the observation."""
        return self.delegate("observation", t, x, x_prev=x_prev, y_prev=y_prev)

    def __getattr__(self, name: str) -> Any:
        if name in _FOR_FILTERS and all(self._defines(i, name) for i in self._distinct):
            return functools.partial(self.delegate, name)
        raise AttributeError(f"The model of a whole panel has no attribute {name!r}.")

    def names(self, method: str, argument: str) -> bool:
        """Whether any unit's `method` names the optional `argument`."""
        return self._named.get((method, argument), False)

    def delegate(self, method: str, *arguments: Any, **optional: Array) -> Any:
        """Call `method` of the unit that the row ``arguments[0]`` belongs to."""
        if method in ("initial", "initial_proposal"):
            return Laws(self.of_unit(0)).call(method, *arguments)
        row, *rest = arguments
        if method == "log_look_ahead" and self.begins_unit(row + 1):
            return 0.0
        t, model = self._step_at(row), self._model_at(row)
        if stand_ins := [each for each in arguments if is_traced(each)]:
            model = stand_ins[0].with_tables(model)
        try:
            if t != 0:
                return Laws(model).call(method, t, *rest, **optional)
            if method == "transition":
                return Laws(model).call("initial")
            if method == "proposal":
                return Laws(model).call("initial_proposal", rest[-1])
            return Laws(model).call(method, 0, *rest, **dict.fromkeys(optional))
        except Exception as error:
            if not isinstance(error, FeynkacError) and not is_traced(row):
                label = self._units.labels[self._units.number_at(row)]
                error.add_note(f"The unit was {label!r}.")
            raise

    def accept(self, observations: Observations) -> Observations:
        """`observations`, once each unit's model has accepted its own."""
        for span in spans(self._units, 0, observations.n_given):
            model, label = self.of_unit(span.number), self._units.labels[span.number]
            if type(model).accept is not StateSpaceModel.accept:
                with within_unit(self._units, span.number):
                    model.accept(observations.for_unit(label))
        return observations

    def describe_step(self, t: int) -> str:
        """What the unit's model adds to an error about row `t`."""
        return self._model_at(t).describe_step(self._step_at(t))

    def begins_unit(self, row: Array) -> bool:
        """Whether `row` is the first of its unit."""
        return bool(self._step_at(row) == 0)

    def __repr__(self) -> str:
        return f"<PanelModel: {len(self._distinct)} model(s) for {len(self._units.starts)} units>"

    def _step_at(self, row: Array) -> Array:
        """The unit's own step. The last unit goes on for as many rows as there are."""
        return row - lookup(self._first_row, np.minimum(row, self._units.starts[-1])).item()

    def _model_at(self, row: Array) -> StateSpaceModel:
        if len(self._distinct) == 1:
            return self.of_unit(0)
        # In a trace, int() sets aside the rows of other models for traces of their own.
        return self.of_unit(int(lookup(self._owner, np.minimum(row, self._units.starts[-1]))))

    def _defines(self, number: int, method: str) -> bool:
        return callable(getattr(self.of_unit(number), method, None))


def model_and_data(model: Models, data: Any) -> tuple[StateSpaceModel, Observations]:
    """A filter's two arguments, checked: one model for all the rows, and the observations."""
    if isinstance(model, Panel) or not isinstance(model, Mapping):
        require_model(model, data)
    observations = Observations.of(data)
    whole = for_all_rows(model, observations.units)
    return whole, whole.accept(observations)


def for_all_rows(model: Models, units: Units | None) -> StateSpaceModel:
    """`model` itself for one series, and a `PanelModel` for a panel of these `units`."""
    if isinstance(model, PanelModel):
        return model if units in (None, model.units) else PanelModel(model.models, units)
    if units is not None:
        return PanelModel(model, units)
    if not isinstance(model, StateSpaceModel) and isinstance(model, Mapping):
        raise ModelError(
            "A mapping of models needs a Panel as its data, with one series for each key."
        )
    return model


def units_of(model: StateSpaceModel) -> Units | None:
    """The units that `model` joins, or `None` if it describes one series."""
    return model.units if isinstance(model, PanelModel) else None


def model_of_unit(model: StateSpaceModel, number: int) -> StateSpaceModel:
    """The user's own model for the unit at this position. One series is unit 0."""
    return model.of_unit(number) if isinstance(model, PanelModel) else model


def _checked(models: Models, units: Units) -> StateSpaceModel | dict[Hashable, StateSpaceModel]:
    if isinstance(models, StateSpaceModel) or not isinstance(models, Mapping):
        require_model(models, None)
        return models
    if missing := tuple(label for label in units.labels if label not in models):
        raise ModelError(
            f"There is no model for the panel's unit(s) {listed(missing)}. The mapping has "
            f"{listed(tuple(models)) or 'none'}; give it a model under each unit's label."
        )
    for number, label in enumerate(units.labels):
        if not isinstance(models[label], StateSpaceModel):
            with within_unit(units, number):
                require_model(models[label], None)
    return dict(models)
