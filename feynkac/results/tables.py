"""Results in the forms of pandas and ArviZ."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from feynkac.naming import components_of

if TYPE_CHECKING:
    import pandas as pd


def with_named_levels(
    summaries: Mapping[str, np.ndarray], levels: Mapping[str, tuple[float, ...]]
) -> dict[str, np.ndarray]:
    """`summaries` with each one of quantiles split by level, as in ``quantile_0.05``.

    The whole ones follow at the end, since programs read their columns as ``quantiles[0]``.
    """
    named: dict[str, np.ndarray] = {}
    for name, values in summaries.items():
        if name not in levels:
            named[name] = values
        for position, level in enumerate(levels.get(name, ())):
            label = f"{name.removesuffix('s')}_{level:.12g}"
            named.setdefault(label, values[:, position])
    return named | dict(summaries)


def to_frame(summaries: Mapping[str, np.ndarray], index: Any) -> "pd.DataFrame":
    """A table with one row a step. Further axes become columns: ``mean[I]``, ``cov[0, 1]``."""
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError(
            "to_pandas() needs pandas. Install it with: pip install 'feynkac[pandas]'"
        ) from error

    columns = {}
    for name, values in summaries.items():
        values, components = np.asarray(values), components_of(values)
        for position in np.ndindex(values.shape[1:]):
            parts = list(map(str, position))
            if components is not None:
                parts[-1] = components.labels[position[-1]]
            label = f"{name}[{', '.join(parts)}]" if position else name
            if label in columns:
                raise ValueError(f"Two summaries would share the column {label!r}. Rename one.")
            columns[label] = values[:, *position]
    return pd.DataFrame(columns, index=index, copy=True)


def to_arviz(groups: Mapping[str, Mapping[str, np.ndarray]], index: Any = None) -> Any:
    """ArviZ's container for `groups` of draws. Those in ``predictions`` run over `index`."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz() needs ArviZ: install feynkac's extra [arviz].") from error
    paths, is_flat = groups.get("predictions", {}), np.asarray(index).dtype != object
    options: dict[str, Any] = {
        "pred_dims": {name: ["time"] for name in paths},
        "coords": {"time": np.asarray(index)} if paths and is_flat else None,
    }
    if arviz.__version__.startswith("0."):
        options |= groups
        return arviz.from_dict(**options)
    return arviz.from_dict(groups, **options)
