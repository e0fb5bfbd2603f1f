"""Small tables, for a short ``repr`` and for notebooks."""

import html
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


def text_table(title: str, header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    """Aligned columns under a title: names to the left, the rest to the right.

    Examples
    --------
    >>> print(text_table("Posterior", ["name", "mean"], [["mu", -1.23456], ["sigma", 0.15]]))
    Posterior
    name     mean
    mu     -1.235
    sigma    0.15
    """
    cells = [[_cell(value) for value in row] for row in (header, *rows) if len(row)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in cells
    ]
    return "\n".join([title, *lines] if title else lines)


def html_table(title: str, header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    """The same table in HTML, with all text escaped."""
    caption = f"<caption>{html.escape(title)}</caption>" if title else ""
    body = "".join(_html_row("td", row) for row in rows)
    return f"<table>{caption}<thead>{_html_row('th', header)}</thead><tbody>{body}</tbody></table>"


def _html_row(tag: str, row: Sequence[Any]) -> str:
    return f"<tr>{''.join(f'<{tag}>{html.escape(_cell(value))}</{tag}>' for value in row)}</tr>"


def _cell(value: Any) -> str:
    """Counts in full, and other numbers to four significant digits."""
    if isinstance(value, np.ndarray):
        if value.ndim:
            return np.array2string(value, formatter={"all": _cell}, threshold=6).replace("\n", "")
        value = value[()]
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        rounded = float(f"{float(value):.4g}")
        return f"{rounded:.0f}" if 1e4 <= abs(rounded) < 1e7 else f"{rounded:.4g}"
    return str(value)
