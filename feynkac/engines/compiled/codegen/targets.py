"""The processor that code is compiled for, and how many particles it takes at once."""

import functools
from typing import NamedTuple

import llvmlite.binding as llvm
import numba

PADDING = 32
"""The rows of a cloud are padded to a multiple of this, which every vector width divides.
Checkpoints hold padded rows and move between machines, so it is the same on all of them."""
_REGISTERS_IN_A_VECTOR = 4


class Target(NamedTuple):
    """A processor in LLVM's terms, such as ``Target("arm64-apple-darwin", "apple-m1", "")``."""

    triple: str
    cpu: str
    features: str

    @property
    def register_width(self) -> int:
        """The number of float64 values that one of the processor's registers holds."""
        return 8 if "+avx512f" in self.features else 4 if "+avx2" in self.features else 2

    @property
    def has_mask_registers(self) -> bool:
        """Whether comparisons give one bit for each lane, as they do with AVX-512."""
        return "+avx512f" in self.features

    @property
    def converts_lane_by_lane(self) -> bool:
        """Whether it is AVX2, which has no vector conversion between floats and int64."""
        return "+avx2" in self.features and "+avx512dq" not in self.features

    @property
    def saturates_integers(self) -> bool:
        """Whether it is ARM, which converts NaN to 0 and a huge float to the nearest int64."""
        return self.triple.startswith(("arm", "aarch64"))

    @property
    def lanes(self) -> int:
        """The number of particles in a vector.

        A vector spans several registers, so that the processor can work on one while it waits
        for another. With too many, it runs out of registers and compiling takes longer.
        """
        return _REGISTERS_IN_A_VECTOR * self.register_width


@functools.cache
def host() -> Target:
    """The processor that numba targets, which obeys ``NUMBA_CPU_NAME`` and its features."""
    name, features = (getattr(numba.config, key, None) for key in ("CPU_NAME", "CPU_FEATURES"))
    return Target(
        llvm.get_process_triple(),
        llvm.get_host_cpu_name() if name is None else name,
        _host_features() if features is None else features,
    )


def _host_features() -> str:
    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot ask on every system
        return ""
    if not getattr(numba.config, "ENABLE_AVX", True):
        features.update({name: False for name in features if name.startswith("avx")})
    return features.flatten()
