"""What Windows does to files, imitated: it refuses for a while, or for good."""

import os
import tempfile
import types
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

from feynkac.errors import CheckpointError
from feynkac.native import cache
from feynkac.storage import archive
from tests.running.walk import Walk


@pytest.fixture
def pauses(monkeypatch):
    taken = []
    monkeypatch.setattr(archive, "time", types.SimpleNamespace(sleep=taken.append))
    return taken


def refuse(monkeypatch, owner, name, n_times):
    """Make a function fail `n_times` before it works, and return the list of its calls."""
    real, calls = getattr(owner, name), []

    def held(*arguments, **options):
        calls.append(arguments)
        if len(calls) <= n_times:
            raise PermissionError(13, "Access is denied")
        return real(*arguments, **options)

    monkeypatch.setattr(owner, name, held)
    return calls


@pytest.mark.parametrize(("owner", "name"), [(os, "replace"), (Path, "open"), (Path, "unlink")])
def test_a_run_outlasts_a_scanners_hold_on_its_files(owner, name, tmp_path, pauses, monkeypatch):
    Walk().save(tmp_path / "run")
    calls = refuse(monkeypatch, owner, name, 4)
    assert_array_equal(Walk().run(checkpoint=tmp_path / "run"), Walk().run())
    assert calls
    monkeypatch.undo()
    Walk().restore(tmp_path / "run").save(tmp_path / "run")
    assert Walk().restore(tmp_path / "run").state[0] == 10
    assert os.listdir(tmp_path) == ["run"]


def test_a_file_that_stays_held_is_reported_and_nothing_is_lost(tmp_path, pauses, monkeypatch):
    run = Walk()
    run.save(tmp_path / "run")
    before = (tmp_path / "run").read_bytes()
    refuse(monkeypatch, os, "replace", 1000)
    with pytest.raises(CheckpointError, match="no other program holds open"):
        run.run(checkpoint=tmp_path / "run")
    assert 5 < sum(pauses) < 15
    assert (tmp_path / "run").read_bytes() == before
    assert_array_equal(run.run(), Walk().run())


@pytest.mark.parametrize("name", ["open", "replace"])
def test_a_cache_that_refuses_is_tried_once(name, tmp_path, monkeypatch):
    monkeypatch.setenv("FEYNKAC_CACHE_DIR", str(tmp_path))
    calls = refuse(monkeypatch, os, name, 1000)
    # On Windows, tempfile takes a refusal for a clash of names, and tries again.
    monkeypatch.setattr(tempfile, "_os", types.SimpleNamespace(**vars(os) | {"name": "nt"}))
    cache.write("entry", b"code")
    monkeypatch.undo()
    assert len(calls) == 1
    assert not os.listdir(tmp_path)
