"""A progress bar for terminals and notebooks."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from feynkac.native.notices import on_compiling

# A fraction, such as a temperature, has no meaningful count or rate.
_FRACTION_LAYOUT = "{l_bar}{bar}| {n:.3g}/{total:.3g} [{elapsed}{postfix}]"


@contextmanager
def progress_bar(
    name: str, measure: Callable[[], tuple[float, float]], enabled: bool
) -> Iterator[Callable[[], None]]:
    """Yield a function that brings the bar up to ``done, total = measure()``."""
    if not enabled:
        yield lambda: None
        return
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns, and then draws a text bar that serves as well.
        warnings.filterwarnings("ignore", message="IProgress not found")
        from tqdm.auto import tqdm

    done, total = measure()
    layout = _FRACTION_LAYOUT if isinstance(done + total, float) and total else None
    # miniters=0: steps differ greatly in cost, so only the clock decides when to redraw.
    options = {"initial": done, "total": total, "unit": "step", "bar_format": layout, "miniters": 0}
    with (
        tqdm(desc=name, **options) as bar,
        on_compiling(lambda: bar.set_postfix_str("compiling")),
    ):

        def refresh() -> None:
            if bar.postfix:
                bar.set_postfix_str("")
            done, bar.total = measure()
            bar.update(done - bar.n)

        yield refresh
        refresh()
