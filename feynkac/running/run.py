"""What every algorithm shares: iteration, `run`, progress bars and checkpoints."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar, Generic, Self, TypeVar

from feynkac.errors import ModelError
from feynkac.running import checkpoints
from feynkac.running.checkpoints import Path
from feynkac.running.progress import progress_bar
from feynkac.storage import archive
from feynkac.storage.identity import Description, describe

StepT = TypeVar("StepT")
ResultT = TypeVar("ResultT")
_NOT_SAVING = nullcontext(lambda: None)


class Run(ABC, Generic[StepT, ResultT]):
    """An algorithm that can be stepped, run to its end, saved and restored.

    A subclass keeps all that a step changes in one immutable object and replaces it in one
    assignment. Ctrl-C or an exception therefore leaves the run at a whole step.
    """

    _format_version: ClassVar[int] = 1
    """The version of the checkpoint format in which this class's snapshot last changed."""
    _description: Description | None = None

    def __iter__(self) -> Self:
        return self

    @abstractmethod
    def __next__(self) -> StepT:
        """Take one step and return its summary."""

    def run(self, progress: bool = False, checkpoint: Path | None = None) -> ResultT:
        """Take the steps that remain and return the result.

        Parameters
        ----------
        progress
            Show a progress bar.
        checkpoint
            A file to resume from if it exists. It is saved periodically, on an interruption
            and at the end.
        """
        with (
            self._resumed_from(checkpoint) as save_if_due,
            progress_bar(type(self).__name__, self._progress, progress) as refresh,
        ):
            while not self._is_finished():
                self._advance()
                refresh()
                if not self._is_finished():
                    save_if_due()
        return self._result()

    def run_until(self, is_cancelled: Callable[[], bool]) -> ResultT:
        """`run` for a thread that Ctrl-C cannot reach. It stops soon after `is_cancelled` holds.

        :meta private:
        """
        while not self._is_finished() and not is_cancelled():
            self._advance()
        return self._result()

    def save(self, path: Path) -> None:
        """Write the run as it stands to `path`, atomically."""
        checkpoints.write(
            path, type(self).__name__, self._pin_identity(), self._snapshot(), self._format_version
        )

    def restore(self, path: Path) -> Self:
        """Carry on from the file at `path`, saved by an object that was built the same way.

        Raises
        ------
        CheckpointError
            If the file is damaged, has a newer format, or comes from another model, prior,
            setting or data. The file and this object are left as they were.
        """
        self._load(checkpoints.read(path, type(self).__name__, self._pin_identity()))
        return self

    def _resumed_from(self, path: Path | None) -> AbstractContextManager[Callable[[], None]]:
        """Restore the checkpoint at `path` if it exists, and return a context that updates it."""
        if path is None:
            return _NOT_SAVING
        file = checkpoints.as_path(path).absolute()  # a model may change the working directory
        if os.path.exists(file):
            self.restore(file)
            if self._is_finished():
                return _NOT_SAVING
        archive.require_writable(file)
        self._pin_identity()
        return checkpoints.saving(lambda: self.save(file))

    def _pin_identity(self) -> Description:
        """Describe `_identity` as it is now, once and for all.

        A model may count its calls or fill a cache as it runs, and would then no longer match a
        fresh one. A subclass calls this before it first calls such a model.
        """
        if self._description is None:
            self._description = describe(self._identity())
        return self._description

    def _advance(self) -> None:
        """Take at least one step. An override may take many, within a fraction of a second."""
        next(self)

    def _is_finished(self) -> bool:
        done, total = self._progress()
        return done >= total

    @abstractmethod
    def _progress(self) -> tuple[float, float]:
        """How much is done, and of how much."""

    @abstractmethod
    def _result(self) -> ResultT:
        """The result of the steps taken so far."""

    @abstractmethod
    def _identity(self) -> dict[str, Any]:
        """The model, prior and settings that a checkpoint must share with this run, by name."""

    @abstractmethod
    def _snapshot(self) -> dict[str, Any]:
        """All that is needed to resume: nested dicts and lists of arrays and plain values."""

    @abstractmethod
    def _load(self, snapshot: dict[str, Any]) -> None:
        """Adopt a snapshot, or raise a `CheckpointError` before changing anything."""


def stray_stop(t: int) -> ModelError:
    """The error for a `StopIteration` from a user's code, which would end a loop in silence."""
    return ModelError(f"At step {t}: the model or a collector raised StopIteration.")
