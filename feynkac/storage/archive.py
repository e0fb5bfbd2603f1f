"""The checkpoint file: a zip of a JSON manifest and arrays, sealed and replaced atomically."""

import contextlib
import hashlib
import json
import os
import re
import shutil
import time
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np

from feynkac.errors import CheckpointError
from feynkac.storage.encoding import decode, encode
from feynkac.storage.migrations import upgraded

FORMAT, VERSION = "feynkac-checkpoint", 2
"""The highest version that can be read. A file bears the lowest one that describes it."""
_MANIFEST = "manifest.json"
_SEAL_LENGTH = 64
_CHUNK = 2**20
_PAUSES = [0.01 * 2**i for i in range(10)]  # seconds: about ten in all
ResultT = TypeVar("ResultT")


def write(path: Path, header: dict[str, Any], snapshot: Any) -> None:
    """Replace the file at `path` by one that holds `snapshot` and `header`, with its version."""
    arrays: list[np.ndarray] = []
    try:
        encoded = encode(snapshot, arrays, "snapshot")
    except RecursionError:
        raise CheckpointError("The run cannot be saved: its snapshot contains itself.") from None
    manifest = json.dumps({"format": FORMAT, **header, "snapshot": encoded})
    with _draft(path) as (file, draft, target):
        with zipfile.ZipFile(file, "w") as archive:
            archive.comment = bytes(_SEAL_LENGTH)
            archive.writestr(zipfile.ZipInfo(_MANIFEST), manifest)
            for number, array in enumerate(arrays):
                with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
        file.write(_digest(file))
        file.flush()
        os.fsync(file.fileno())
        file.close()
        with contextlib.suppress(OSError):
            shutil.copymode(target, draft)
        _patiently(lambda: os.replace(draft, target))
        _sync_folder(target.parent)


def read(path: Path) -> dict[str, Any]:
    """The manifest of the file at `path`, in the present format, its snapshot decoded."""
    try:
        file = _open(path)
    except OSError as error:
        fault = "does not exist" if isinstance(error, FileNotFoundError) else "cannot be read"
        raise CheckpointError(f"The checkpoint {path} {fault} ({error.strerror}).") from error
    try:
        with file, zipfile.ZipFile(file) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] == FORMAT and manifest["version"] > VERSION:
                raise CheckpointError(
                    f"The checkpoint {path} has a newer format (version {manifest['version']}) "
                    f"than this feynkac reads (version {VERSION}). Upgrade feynkac."
                )
            # A zip's own checksums leave its headers out.
            if manifest["format"] != FORMAT or _digest(file) != file.read():
                raise ValueError("its checksum is wrong")

            def array(number: int) -> np.ndarray:
                with archive.open(f"{number}.npy") as member:
                    return np.lib.format.read_array(member, allow_pickle=False)

            return upgraded({**manifest, "snapshot": decode(manifest["snapshot"], array)})
    except (CheckpointError, MemoryError):
        raise
    except Exception as error:  # zipfile has no one exception for a damaged file
        raise CheckpointError(
            f"The file {path} is damaged, or is not a feynkac checkpoint ({error}). Use a backup, "
            "or delete it to start again."
        ) from error


def require_writable(path: Path) -> None:
    """Raise a `CheckpointError` now if `write` could not create its file later."""
    with _draft(path):
        pass


def _patiently(action: Callable[[], ResultT]) -> ResultT:
    """Repeat `action` for some seconds while it is refused.

    On Windows, a virus scanner, an indexer or a sync client briefly holds each new file, and
    meanwhile nobody else may open, rename or replace it.
    """
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


def _open(path: Path) -> IO[bytes]:
    # Waiting cannot help with a folder, or with a file whose permissions forbid reading.
    may_be_held = os.path.isfile(path) and os.access(path, os.R_OK)
    return _patiently(lambda: path.open("rb")) if may_be_held else path.open("rb")


@contextlib.contextmanager
def _draft(path: Path) -> Iterator[tuple[IO[bytes], Path, Path]]:
    """A new file beside the target, its path and the target's. It is removed unless renamed."""
    try:
        target = Path(os.path.realpath(path))
        if target.exists() and not target.is_file():
            raise OSError(0, "it is a folder or a device, not a file")
        stem = f".{target.name[:40]}.{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:8]}."
        _remove_drafts(target.parent, stem)
        draft = target.with_name(f"{stem}{os.urandom(4).hex()}.partial")
        try:
            with draft.open("x+b") as file:
                yield file, draft, target
        finally:
            with contextlib.suppress(OSError):  # the next save removes it
                draft.unlink(missing_ok=True)
    except OSError as error:
        raise CheckpointError(
            f"The checkpoint {path} cannot be written: {error.strerror or error}. Choose a file "
            "of its own for each run, which no other program holds open, in a writable folder "
            "with free space."
        ) from error


def _remove_drafts(folder: Path, stem: str) -> None:
    """Remove what a process that was killed while saving left behind."""
    pattern = re.compile(re.escape(stem) + r"[0-9a-f]{8}\.partial")
    with contextlib.suppress(OSError):
        for name in filter(pattern.fullmatch, os.listdir(folder)):
            with contextlib.suppress(OSError):
                (folder / name).unlink()


def _digest(file: IO[bytes]) -> bytes:
    """The SHA-256 of all before the seal, at whose start the file is left."""
    length = file.seek(0, os.SEEK_END) - _SEAL_LENGTH
    file.seek(0)
    digest = hashlib.sha256()
    for start in range(0, length, _CHUNK):
        digest.update(file.read(min(_CHUNK, length - start)))
    file.seek(length)
    return digest.hexdigest().encode()


def _sync_folder(folder: Path) -> None:
    # The rename outlives a power cut only once the folder is on disk. Not every system can do it.
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
