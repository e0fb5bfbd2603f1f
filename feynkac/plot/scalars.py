"""The numbers in a posterior, one for each panel: parameters, or components of them."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from feynkac.inference import Fit, Posterior
from feynkac.plot.sources import wrong_kind

Draws: TypeAlias = Mapping[str, np.ndarray]
"""Values of each parameter, one a row."""


class Scalar(NamedTuple):
    """The parameter `name`, or its component `at`."""

    name: str
    at: tuple[int, ...]

    @property
    def label(self) -> str:
        """As in the posterior's table: ``rho`` or ``beta[0]``."""
        return self.name + (str(list(self.at)) if self.at else "")

    def within(self, values: Mapping[str, Any], suffix: str = "") -> np.ndarray:
        """This number's entries in a mapping by name, whose last axes are the components."""
        place: Any = (..., *self.at)
        return np.asarray(values[self.name + suffix])[place]


def posterior_of(source: Any) -> Posterior:
    """`source`, or its posterior if it is a fit."""
    if not isinstance(source, Fit | Posterior):
        raise wrong_kind(source, "a Fit or a Posterior")
    return source.posterior if isinstance(source, Fit) else source


def choose(draws: Draws, names: str | Iterable[str] | None) -> list[Scalar]:
    """The scalars that `names` stand for, in that order; by default all."""
    every = [Scalar(name, at) for name in draws for at in np.ndindex(draws[name].shape[1:])]
    if names is None:
        chosen = every
    else:
        chosen = []
        for name in [names] if isinstance(names, str) else names:
            if not (found := [each for each in every if name in (each.name, each.label)]):
                raise _unknown("names", name, draws)
            chosen += found
    if not chosen:
        raise ValueError("There is no learned parameter to draw. Name one, or give one a prior.")
    return chosen


def true_values(
    truth: Mapping[str, Any] | None, draws: Draws, scalars: list[Scalar]
) -> list[float | None]:
    """The value that `truth` gives each scalar, or `None`."""
    truth = {} if truth is None else truth
    if not isinstance(truth, Mapping):
        raise TypeError(f"truth must map parameter names to values, not {truth!r:.80}.")
    for name, value in truth.items():
        if name not in draws:
            raise _unknown("truth", name, draws)
        if np.shape(value) != (shape := draws[name].shape[1:]):
            raise ValueError(f"truth gives {name} the shape {np.shape(value)}, not {shape}.")
    return [float(each.within(truth)) if each.name in truth else None for each in scalars]


def _unknown(option: str, name: Any, known: Iterable[str]) -> ValueError:
    return ValueError(f"{option} has {name!r}, but the learned parameters are {', '.join(known)}.")
