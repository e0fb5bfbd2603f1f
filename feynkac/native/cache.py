"""A per-user store of compiled code. If it is damaged, full or read-only, only time is lost."""

import contextlib
import hashlib
import os
from pathlib import Path

import platformdirs

_DIGEST_SIZE = hashlib.sha256().digest_size


def folder() -> Path:
    """``FEYNKAC_CACHE_DIR`` if it is set, else the platform's cache folder for this user."""
    return Path(os.environ.get("FEYNKAC_CACHE_DIR") or platformdirs.user_cache_dir("feynkac"))


def name_for(*parts: object) -> str:
    """An entry's name: a hash of everything that its content depends on."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:40]


def read(name: str) -> bytes | None:
    """The content stored under `name`, or `None` unless it is there and whole."""
    try:
        stored = (folder() / name).read_bytes()
    except (OSError, RuntimeError):
        return None
    digest, content = stored[:_DIGEST_SIZE], stored[_DIGEST_SIZE:]
    return content if digest == _seal(name, content) else None


def write(name: str, content: bytes) -> None:
    """Store `content` atomically, if the folder allows it."""
    with contextlib.suppress(OSError, RuntimeError):
        folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        # Not tempfile, which on Windows answers a refusal by trying two billion other names.
        draft = folder() / f"{os.urandom(8).hex()}.part"
        try:
            with open(draft, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                file.write(_seal(name, content) + content)
            os.replace(draft, folder() / name)
        finally:
            draft.unlink(missing_ok=True)


def _seal(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()
