"""Installs the peers, and starts and talks to worker processes."""

import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
REQUIREMENTS = {
    "particles": ["particles", "numpy<2"],
    "smcx": ["smcx", "jax"],
    "pypomp": ["pypomp"],
}
RELEASE = "0fcc72f"


class WorkerError(RuntimeError):
    """A worker process ended before it replied."""


class Worker:
    """A process running `worker.py`, with `environment` added to this one's.

    It imports feynkac from `folder`.
    """

    def __init__(self, python=sys.executable, folder=ROOT, **environment):
        self._process = subprocess.Popen(
            [python, "-m", f"{__package__}.worker"],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    @property
    def is_alive(self):
        return self._process.poll() is None

    def ask(self, action, *arguments):
        print(json.dumps([action, *arguments]), file=self._process.stdin, flush=True)
        reply = self._process.stdout.readline()
        if not reply:
            self._process.wait()
            raise WorkerError(f"A worker died in {action}; its error was printed to stderr.")
        return json.loads(reply)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.communicate(timeout=5)
        self._process.kill()
        self._process.wait()


def peer_python(peer):
    """The interpreter of the peer's own environment, which is made if it is not there."""
    folder = ROOT / ".peers" / peer
    python = folder / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    if subprocess.run([python, "-c", f"import {peer}"], capture_output=True).returncode:
        print(f"Installing {peer} into {folder}", file=sys.stderr)
        install = [python, "-m", "pip", "install", "--quiet", *REQUIREMENTS[peer]]
        subprocess.run(install, check=True, stdout=sys.stderr)
    return python


def release_folder():
    """A folder that holds the package as it was last released, unpacked from git if need be."""
    folder = ROOT / ".peers" / RELEASE
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", RELEASE, "feynkac"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def versions(python, packages):
    """Such as ``"smcx 2.1.0, jax 0.10.2"``, for the packages as `python` has them."""
    code = (
        "from importlib.metadata import version;"
        f"print(', '.join(name + ' ' + version(name) for name in {packages!r}))"
    )
    return subprocess.check_output([python, "-c", code], text=True).strip()
