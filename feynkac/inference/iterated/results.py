"""What iterated filtering returns."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import numpy as np

from feynkac.display import html_table, text_table
from feynkac.results.tables import to_frame

if TYPE_CHECKING:
    import pandas as pd


class EndPoint(NamedTuple):
    """Where one search ended, and the log-likelihood there with its Monte Carlo standard error."""

    parameters: Mapping[str, Any]
    log_likelihood: float
    log_likelihood_error: float


@attrs.frozen(eq=False, repr=False)
class Searches:
    """What ``run()`` returns for `IteratedFiltering`.

    Attributes
    ----------
    parameters : mapping
        The end point of the best search, by name.
    log_likelihood, log_likelihood_error : float
        The log of the mean of the likelihoods that plain filters give there, and its Monte Carlo
        standard error. These are not the filters by which the point was chosen.
    end_points : tuple of EndPoint
        One for each search, in the order of the traces. Each has ``parameters``,
        ``log_likelihood`` and ``log_likelihood_error``.
    summaries : mapping of str to numpy.ndarray
        The traces, shaped ``(n_iterations, n_searches, ...)``: each parameter's estimate, and the
        ``"log_likelihood"`` of the model whose parameters wander, which is lower than the plain
        model's. ``"n_lost"`` counts the steps at which every particle had weight zero.
    engine : str
        ``"compiled"``, or ``"numpy"`` if most steps were taken there.
    """

    parameters: Mapping[str, Any]
    log_likelihood: float
    log_likelihood_error: float
    end_points: tuple[EndPoint, ...]
    summaries: Mapping[str, np.ndarray]
    engine: str

    def to_pandas(self) -> "pd.DataFrame":
        """The traces, with one row for each search and iteration."""
        n_iterations, n_searches = self.summaries["log_likelihood"].shape
        search, iteration = np.divmod(np.arange(n_searches * n_iterations), n_iterations)
        columns = {name: values[iteration, search] for name, values in self.summaries.items()}
        table = to_frame(columns, [search, iteration])
        return table.rename_axis(["search", "iteration"])

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())

    def _table(self) -> tuple[str, list[str], list[list[Any]]]:
        rows = []
        for name, value in self.parameters.items():
            ends = np.array([end.parameters[name] for end in self.end_points])
            for at in np.ndindex(np.shape(value)):
                label, own = name + (str(list(at)) if at else ""), ends[:, *at]
                rows.append([label, float(np.asarray(value)[at]), own.min(), own.max()])
        heights = [end.log_likelihood for end in self.end_points]
        title = f"Log-likelihood {self.log_likelihood:.2f} ± {self.log_likelihood_error:.2f}"
        if len(heights) > 1:
            title += f"; the searches ended at {min(heights):.2f} to {max(heights):.2f}"
        return title, ["parameter", "best search", "lowest", "highest"], rows
