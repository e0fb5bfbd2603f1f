"""Saving a run, resuming it, and refusing a file that belongs to another."""

import os
import pathlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from time import monotonic
from typing import Any, TypeAlias

from feynkac.errors import CheckpointError
from feynkac.randomness import Streams
from feynkac.storage import archive
from feynkac.storage.identity import PYTHON, Description, describe, differences

Path: TypeAlias = str | os.PathLike[str]
Identity: TypeAlias = Mapping[str, Any] | Description

_SHORTEST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0
_PAUSE_PER_ELAPSED = 0.05
_PAUSE_PER_COST = 20


def write(
    path: Path, kind: str, identity: Identity, snapshot: dict[str, Any], version: int = 1
) -> None:
    """Save the `snapshot` of a run of this `kind` and `identity`, atomically."""
    parts = describe(identity).parts
    header = {"version": version, "kind": kind, "python": PYTHON, "identity": parts}
    archive.write(as_path(path), header, snapshot)


def read(path: Path, kind: str, identity: Identity) -> dict[str, Any]:
    """The snapshot at `path`, if it was saved by a run of this `kind` and `identity`."""
    saved = archive.read(as_path(path))
    if saved["kind"] != kind:
        found = [f"it was saved by {saved['kind']}, and this is {kind}"]
    else:
        with_code = saved["python"] == PYTHON
        found = differences(saved["identity"], describe(identity).parts, with_code=with_code)
    if found:
        more = f"; and {len(found) - 3} more" if len(found) > 3 else ""
        raise CheckpointError(
            f"The checkpoint {path} belongs to another run: {'; '.join(found[:3])}{more}. Build "
            "this run as the saved one was built, or use another file."
        )
    return saved["snapshot"]


def adopt_streams(own: Streams, saved_root: str) -> Streams:
    """The saved run's random streams, unless this run was given another seed."""
    if own.is_seeded and own.root != saved_root:
        raise CheckpointError(
            "The checkpoint was saved with another rng. Pass the same seed, or rng=None to carry "
            "on with the saved one."
        )
    return Streams(saved_root, is_seeded=own.is_seeded)


@contextmanager
def saving(save: Callable[[], None]) -> Iterator[Callable[[], None]]:
    """Call `save` from time to time, and on leaving, even by Ctrl-C or an exception.

    Yields a function to call between steps, which saves if a save is due.
    """
    began = monotonic()
    due = began + _SHORTEST_PAUSE

    def save_if_due() -> None:
        nonlocal due
        if (start := monotonic()) >= due:
            save()
            end = monotonic()
            due = end + _pause(end - began, end - start)

    try:
        yield save_if_due
    except BaseException as error:
        try:
            save()
        except Exception as failure:
            if str(failure) != str(error):
                error.add_note(f"The run could not be saved either: {failure}")
        raise
    save()


def _pause(elapsed: float, cost: float) -> float:
    """Seconds to the next save: little of the run is at risk, and saving takes under 5 % of it."""
    at_risk = min(max(_PAUSE_PER_ELAPSED * elapsed, _SHORTEST_PAUSE), _LONGEST_PAUSE)
    return max(at_risk, _PAUSE_PER_COST * cost)


def as_path(path: Path) -> pathlib.Path:
    """The file that a user named, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"A checkpoint is named by the path of a file, not by {path!r}.")
    return pathlib.Path(path).expanduser()
