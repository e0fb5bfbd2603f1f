import collections
import hashlib
import json
import os
import signal
import struct
import subprocess
import sys
import time
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from numpy.testing import assert_array_equal

from feynkac.errors import CheckpointError
from feynkac.running import checkpoints
from feynkac.storage import archive
from tests.running import walk
from tests.running.walk import Walk
from tests.support import needs_sigkill

DTYPES = hnp.scalar_dtypes() | hnp.unicode_string_dtypes()
ARRAYS = hnp.arrays(DTYPES, hnp.array_shapes(min_dims=0, min_side=0, max_side=3))
SCALARS = hnp.arrays(DTYPES, ()).map(lambda array: array[()])
PLAIN = st.none() | st.booleans() | st.integers() | st.floats() | st.text()
KEYS = st.sampled_from(["float", "dict", "array"]) | st.text(max_size=3)
SNAPSHOTS = st.recursive(
    PLAIN | ARRAYS | SCALARS,
    lambda inner: st.lists(inner) | st.lists(inner).map(tuple) | st.dictionaries(KEYS, inner),
    max_leaves=8,
)


def bits(value):
    if isinstance(value, dict):
        return dict, [(key, bits(item)) for key, item in value.items()]
    if isinstance(value, list | tuple):
        return type(value), [bits(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        content = bits(value.tolist()) if value.dtype == object else value.tobytes()
        return type(value).__name__, value.dtype, value.shape, content
    return type(value), struct.pack("d", value) if isinstance(value, float) else value


class Flaky:
    """Counts its calls, and fails once."""

    def __init__(self, error):
        self.error, self.calls = error, []

    def __call__(self, t):
        self.calls.append(t)
        if self.calls == [0, 1, 2, 3, 4]:
            raise self.error


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.ckpt"


@pytest.mark.slow
@given(SNAPSHOTS)
def test_a_snapshot_keeps_its_types_and_bits(tmp_path_factory, value):
    path = tmp_path_factory.getbasetemp() / "round-trip"
    checkpoints.write(path, "Walk", {}, {"value": value})
    assert bits(checkpoints.read(path, "Walk", {})["value"]) == bits(value)


def test_awkward_values_come_back(path):
    ragged = np.fromiter([np.ones(2), "text", None, (1, [2])], dtype=object).reshape(2, 2)
    snapshot = {"huge": -(7**9000), "ragged": ragged, "strided": np.arange(12).reshape(3, 4).T[::2]}
    checkpoints.write(str(path), "Walk", {}, snapshot)
    assert bits(checkpoints.read(path, "Walk", {})) == bits(snapshot)


@pytest.mark.parametrize(
    "value",
    [{1}, {1: 2}, np.ma.array([1]), collections.OrderedDict(), np.array([object()]), b"", len],
)
def test_what_cannot_be_saved_is_named_and_the_old_file_stays(path, value):
    Walk().save(path)
    before = path.read_bytes()
    with pytest.raises(CheckpointError, match=r"snapshot\['a'\]\[1\]"):
        checkpoints.write(path, "Walk", {}, {"a": [0, value]})
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


def test_every_truncation_and_flipped_byte_is_noticed(path):
    Walk().save(path)
    good = path.read_bytes()
    for i in range(len(good)):
        for damaged in (good[:i], good[:i] + bytes([good[i] ^ 1 << i % 8]) + good[i + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(CheckpointError, match="damaged"):
                Walk().run(checkpoint=path)
            assert path.read_bytes() == damaged


def test_the_file_is_as_documented(path):
    checkpoints.write(path, "Walk", {"n": 3}, {"x": np.arange(3), "z": 1.0})
    content = path.read_bytes()
    assert content[-64:].decode() == hashlib.sha256(content[:-64]).hexdigest()
    manifest = json.loads(zipfile.ZipFile(path).read("manifest.json"))
    assert manifest.pop("python").startswith("cpython-3.")
    assert manifest == {
        "format": "feynkac-checkpoint",
        "version": 1,
        "kind": "Walk",
        "identity": {"n": "3"},
        "snapshot": {"dict": {"x": {"array": 0}, "z": {"float": "3ff0000000000000"}}},
    }
    with np.load(path, allow_pickle=False) as arrays:
        assert arrays["0"].tolist() == [0, 1, 2]


def test_a_file_from_elsewhere_is_refused(path, monkeypatch):
    with pytest.raises(CheckpointError, match="does not exist"):
        Walk().restore(path)
    Walk().save(path)
    with pytest.raises(CheckpointError, match="saved by Walk, and this is PMMH"):
        checkpoints.read(path, "PMMH", {})
    with pytest.raises(CheckpointError, match="n_steps was 10 and is now 11"):
        Walk(11).restore(path)
    with pytest.raises(CheckpointError, match="rng"):
        Walk(rng=2).restore(path)
    monkeypatch.setattr(archive, "VERSION", 0)
    with pytest.raises(CheckpointError, match="newer format"):
        Walk().restore(path)


def test_code_is_compared_only_within_a_python_version(path, monkeypatch):
    Walk(model=lambda t: t + 1).save(path)
    with pytest.raises(CheckpointError, match="code of model"):
        Walk(model=lambda t: t + 2).restore(path)
    monkeypatch.setattr(checkpoints, "PYTHON", "cpython-4.0")
    assert Walk(model=lambda t: t + 2).restore(path).state[0] == 0


def test_an_unseeded_run_adopts_the_saved_seed(path):
    first = Walk(rng=None)
    next(first)
    first.save(path)
    assert_array_equal(Walk(rng=None).restore(path).restore(path).run(), first.run())


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_interrupted_run_is_saved_and_resumes(path, error):
    with pytest.raises(error):
        Walk(model=Flaky(error)).run(checkpoint=path)
    model = Flaky(error)
    assert_array_equal(Walk(model=model).run(checkpoint=path), Walk().run())
    assert model.calls == [4, 5, 6, 7, 8, 9]
    assert Walk(model=Flaky(error)).restore(path).state[0] == 10


@pytest.mark.parametrize("name", ["absent/run.ckpt", "."])
def test_a_bad_place_fails_before_the_first_step(tmp_path, name):
    run = Walk()
    with pytest.raises(CheckpointError, match="cannot be"):
        run.run(checkpoint=tmp_path / name)
    assert run.state[0] == 0


def test_a_full_disk_keeps_the_old_file_and_the_users_error(path, monkeypatch):
    Walk(model=Flaky(ZeroDivisionError)).save(path)
    before = path.read_bytes()

    def fail(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(ZeroDivisionError, match="No space left"):
        Walk(model=Flaky(ZeroDivisionError)).run(checkpoint=path)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


def test_a_link_is_followed(path):
    link = path.with_name("latest")
    try:
        link.symlink_to(path)
    except OSError:
        pytest.skip("on Windows, making a link takes a privilege")
    Walk().save(link)
    assert link.is_symlink()
    assert path.is_file()


@pytest.mark.parametrize(("cost", "longest_gap"), [(0.001, 31), (10, 211)])
def test_saves_are_early_regular_and_cheap(path, monkeypatch, cost, longest_gap):
    clock, saves = [0.0], []

    class Timed(Walk):
        def _advance(self):
            clock[0] += 0.5
            self.state = self.state[0] + 1, None

        def save(self, path):
            saves.append(clock[0])
            clock[0] += cost

    monkeypatch.setattr(checkpoints, "monotonic", lambda: clock[0])
    Timed(10_000).run(checkpoint=path)
    assert saves[0] == 1
    assert np.diff(saves).max() <= longest_gap
    assert (len(saves) - 2) * cost <= 0.05 * clock[0]


@pytest.mark.slow
@needs_sigkill
def test_a_run_killed_at_random_moments_gives_the_same_bits(path):
    for delay in np.random.default_rng(1).uniform(0, 0.15, 10):
        command = [sys.executable, "-m", walk.__name__, path]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
            assert child.stdout.readline().strip() == b"ready"
            time.sleep(delay)
            child.kill()
        assert child.returncode in (0, -signal.SIGKILL)
        assert len(os.listdir(path.parent)) <= 2
    resumed = Walk(300, size=20_000).restore(path)
    assert resumed.state[0] > 0
    assert_array_equal(resumed.run(checkpoint=path), Walk(300, size=20_000).run())
    assert os.listdir(path.parent) == [path.name]
