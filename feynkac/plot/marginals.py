"""The law of one number at each step, in the three forms in which results hold it."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from feynkac.arrays import Floats
from feynkac.plot.timeline import Timeline
from feynkac.weights import weighted_moments, weighted_quantiles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USUAL_LEVELS = (0.5, 0.95)


class Band(NamedTuple):
    """An interval at each step."""

    label: str
    lower: Floats
    upper: Floats


class Outline(NamedTuple):
    """A central line, if there is one, and the bands around it, narrowest first."""

    label: str
    centre: Floats | None
    bands: list[Band]

    def draw(self, ax: "Axes", timeline: Timeline, label: str | None, color: Any) -> None:
        """Draw the line and the bands in one colour. A `label` stands for them all."""
        centre = np.full(len(timeline.x), np.nan) if self.centre is None else self.centre
        name = label or (None if self.centre is None else self.label)
        is_single = len(centre) == 1  # a line or an area over one step would not show
        marker = "o" if is_single else ""
        (line,) = ax.plot(timeline.x, centre, color=color, linewidth=1.3, marker=marker, label=name)
        for rank, band in enumerate(self.bands):
            ax.fill_between(
                timeline.x,
                band.lower,
                band.upper,
                color=line.get_color(),
                alpha=0.32 / (1 + rank),
                linewidth=8 if is_single else 0,
                label=None if label else band.label,
            )
        timeline.mark(ax)


class Weighted(NamedTuple):
    """Weighted values, each shaped ``(T, n)``."""

    values: np.ndarray
    weights: Floats

    @classmethod
    def equally(cls, paths: np.ndarray) -> "Weighted":
        """The values of `paths`, shaped ``(n, T)``."""
        return cls(paths.T, np.broadcast_to(1 / len(paths), paths.T.shape))

    def outline(self, levels: Any) -> Outline:
        """The mean and the central intervals."""
        masses, steps = _masses(levels), list(zip(self.weights, self.values, strict=True))
        tails = [tail for mass in masses for tail in _tails(mass)]
        edges = np.array([weighted_quantiles(w, x, tails) for w, x in steps]).T
        bands = [Band(_percent(m), *edges[2 * i : 2 * i + 2]) for i, m in enumerate(masses)]
        return Outline("mean", np.array([weighted_moments(w, x)[0] for w, x in steps]), bands)


class Normal(NamedTuple):
    """Means and standard deviations, of laws that are normal or are taken to be."""

    mean: Floats
    sd: Floats
    is_exact: bool

    def outline(self, levels: Any) -> Outline:
        """The mean and the central intervals. An approximate one is labelled as what it is."""
        bands = []
        for mass in _masses(levels):
            z = NormalDist().inv_cdf(_tails(mass)[1])
            label = _percent(mass) if self.is_exact else f"± {z:.2f} sd"
            bands.append(Band(label, self.mean - z * self.sd, self.mean + z * self.sd))
        return Outline("mean", self.mean, bands)


class Collected(NamedTuple):
    """Quantiles at some levels, shaped ``(T, len(levels))``."""

    levels: tuple[float, ...]
    quantiles: Floats

    def outline(self, levels: Any) -> Outline:
        """The median, and the intervals asked for or else all that the quantiles give."""
        at = {round(level, 9): q for level, q in zip(self.levels, self.quantiles.T, strict=True)}
        known = sorted(at)
        if levels is None:
            pairs = [(known[i], known[-1 - i]) for i in reversed(range(len(known) // 2))]
        else:
            pairs = [_tails(mass) for mass in _masses(levels)]
        if needed := sorted({tail for pair in pairs for tail in pair} - at.keys()):
            raise ValueError(
                f"The run collected quantiles at {known}, and these bands also need {needed}. "
                "Leave out levels=, or add those to the Quantiles collector."
            )
        bands = [Band(_span(low, high), at[low], at[high]) for low, high in pairs]
        middle = known[len(known) // 2] if len(known) % 2 else 0.5
        label = "median" if middle == 0.5 else f"{_percent(middle)} quantile"
        return Outline(label, at.get(middle), bands)


Marginals: TypeAlias = Weighted | Normal | Collected


def _masses(levels: Any) -> list[float]:
    masses = np.atleast_1d(np.asarray(_USUAL_LEVELS if levels is None else levels, dtype=float))
    if masses.ndim > 1 or not ((masses > 0) & (masses < 1)).all():
        raise ValueError(
            f"levels are the bands' probabilities, between 0 and 1, such as (0.5, 0.95); "
            f"not {levels!r}."
        )
    return sorted(masses.tolist())


def _tails(mass: float) -> tuple[float, float]:
    return round((1 - mass) / 2, 9), round((1 + mass) / 2, 9)


def _span(low: float, high: float) -> str:
    return _percent(high - low) if np.isclose(low + high, 1) else f"{100 * low:g}–{_percent(high)}"


def _percent(share: float) -> str:
    return f"{100 * share:g} %"
