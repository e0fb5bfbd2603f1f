import os

import pytest

from feynkac.errors import MemoryLimitError
from feynkac.resources import limits


@pytest.fixture
def container(tmp_path, monkeypatch):
    def build(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "membership")
    return build


def test_more_than_the_machine_has(container):
    with pytest.raises(MemoryLimitError, match=r"History would need 8 PB.*machine.* Use fewer\."):
        limits.require_memory(8 * 10**15, "History", "Use fewer.")


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": 200_000_000}),
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": 200_000_000}),
        ("3:cpu:/\n4:memory:/docker/x", {"memory/memory.limit_in_bytes": 200_000_000}),
    ],
)
def test_more_than_the_container_has(container, membership, files):
    container(membership, files)
    limits.require_memory(199_000_000, "History", "")
    with pytest.raises(MemoryLimitError, match=r"300 MB.*container.*200 MB"):
        limits.require_memory(300_000_000, "History", "")


def test_more_than_the_address_space(container, monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda which: (10**8, 10**8))
    with pytest.raises(MemoryLimitError, match="ulimit -v"):
        limits.require_memory(2 * 10**8, "History", "")


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("", {}, 8),
        ("0::/", {"cpu.max": "max 100000"}, 8),
        ("0::/a/b", {"a/cpu.max": "250000 100000"}, 3),
        ("2:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": 50, "cpu/cpu.cfs_period_us": 100}, 1),
        ("2:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100}, 8),
    ],
)
def test_threads_follow_affinity_and_quota(container, monkeypatch, membership, files, expected):
    container(membership, files)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(8), raising=False)
    assert limits.default_threads.__wrapped__() == expected
