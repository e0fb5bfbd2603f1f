"""How much memory and how many cores this process may use."""

import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from feynkac.errors import MemoryLimitError, whole_number

_ALWAYS_FITS = 2**26
_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def require_memory(n_bytes: float, what: str, advice: str) -> None:
    """Raise a `MemoryLimitError` if `what`, which takes `n_bytes`, cannot fit in memory."""
    if n_bytes <= _ALWAYS_FITS:
        return
    limit, source = min(_memory_limits())
    if n_bytes > limit:
        raise MemoryLimitError(
            f"{what} would need {_size(n_bytes)} of memory, but {source} {_size(limit)}. {advice}"
        )


def thread_count(n_threads: int | None) -> int:
    """The option ``n_threads``, checked; `None` is one for each usable core."""
    return default_threads() if n_threads is None else whole_number("n_threads", n_threads)


@functools.cache
def default_threads() -> int:
    """The number of usable cores, given the CPU affinity and the container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    counts = [cores or 1]
    for folder in _control_groups("cpu"):
        share = _numbers(folder / "cpu.max") or (
            _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        )
        if len(share) == 2 and min(share) > 0:
            counts.append(math.ceil(share[0] / share[1]))
    return min(counts)


def _memory_limits() -> Iterator[tuple[int, str]]:
    import psutil

    yield psutil.virtual_memory().total, "this machine has"
    for folder in _control_groups("memory"):
        for limit in _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes"):
            if limit > 0:
                yield limit, "this container (cgroup) is limited to"
    if sys.platform != "win32":
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY:
            left = max(limit - psutil.Process().memory_info().vms, 0)
            yield left, f"the address-space limit (ulimit -v) of {_size(limit)} leaves"


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and its parents, in cgroup v1 and v2."""
    for line in _text(_MEMBERSHIP).splitlines():
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            group = PurePosixPath(name.lstrip("/"))
            for member in (group, *group.parents):
                yield _GROUPS / (controller if controllers else "") / member


def _numbers(path: Path) -> list[int]:
    """The whole numbers in a file; none if it is absent or says "max"."""
    try:
        return [int(word) for word in _text(path).split()]
    except ValueError:
        return []


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _size(n_bytes: float) -> str:
    for power, unit in enumerate(("MB", "GB", "TB", "PB"), start=2):
        if n_bytes < 999.5 * 1000**power or unit == "PB":
            break
    return f"{n_bytes / 1000**power:.3g} {unit}"
