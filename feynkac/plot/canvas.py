"""The axes to draw on, and the styles that all pictures share."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

Component: TypeAlias = int | str | None
"""A position in a vector, or the name of a component."""

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DATA: dict[str, Any] = {"color": "0.35", "linestyle": "", "marker": ".", "markersize": 3}
TRUTH: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}


def one_panel(ax: "Axes | None") -> "Axes":
    """`ax`, or the axes of a new figure."""
    return panels(ax, (1,), (8, 3.2))[0]


def panels(ax: Any, shape: tuple[int, ...], size: tuple[float, float], **options: Any) -> Any:
    """The user's axes as an array of `shape`, or those of a new figure of `size` inches."""
    import matplotlib.pyplot as plt

    if ax is None:
        ax = plt.subplots(*shape, figsize=size, layout="constrained", **options)[1]
    given, count = np.asarray(ax, dtype=object), int(np.prod(shape))
    if not all(isinstance(each, plt.Axes) for each in given.flat):
        raise TypeError(f"ax must be matplotlib axes, as from plt.subplots(), not {ax!r:.80}.")
    if given.size != count:
        raise ValueError(
            f"This picture has {count} panel(s), but ax holds {given.size}. Pass one for each."
        )
    return given.reshape(shape)


def side_by_side(ax: Any, count: int) -> Any:
    """`count` small panels, at most four to a row."""
    if ax is not None:
        return panels(ax, (count,), (0, 0))
    n_rows = -(-count // 4)
    n_columns = -(-count // n_rows)
    grid = panels(None, (n_rows, n_columns), (0.6 + 2.6 * n_columns, 2.6 * n_rows)).reshape(-1)
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]


def stacked(ax: Any, count: int) -> Any:
    """`count` wide panels, one above another."""
    return panels(ax, (count,), (8, 0.8 + 1.7 * count), sharex=True)


def add_legend(ax: "Axes", loc: str = "best") -> None:
    """A compact legend, with one entry for each label."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    is_wide = ax.bbox.width > 4.5 * ax.figure.dpi
    if entries:
        ax.margins(y=0.15, tight=None)  # room for it above what is drawn
        # Matplotlib warns that the search is slow unless "best" is asked for.
        style: dict[str, Any] = {"loc": loc, "fontsize": "small", "ncols": 6 if is_wide else 1}
        ax.legend(list(entries.values()), list(entries), columnspacing=1, **style)


def component_name(name: str, component: Component) -> str:
    """The title of an axis that shows `name`, or one component of it."""
    if isinstance(component, str):
        return component
    return name if component is None else f"{name}[{component}]"
