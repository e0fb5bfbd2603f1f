"""The things in libraries that one trace cannot speak for: generators, clocks and handlers."""

import contextlib
import datetime
import os
import random
import time
import types
from typing import Any

import numpy as np

UNSEEDED = "does not come from the run's rng"
GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_MODULES = frozenset({"numpy.random", "random", "secrets", "time", "uuid"})
_CLOCKS = frozenset({"now", "today", "utcnow"})
_SCIPY_SAMPLERS = frozenset({"rvs", "sample", "resample"})
SUSPECT_ATTRIBUTES = _CLOCKS | _SCIPY_SAMPLERS | {"urandom", "suppress"}
"""The attributes under which an otherwise harmless object may hold such a thing."""


def fault_of(value: Any) -> str | None:
    """Why a library's module, class, function or method cannot be traced, if it cannot."""
    if value is contextlib.suppress:
        return "handles exceptions, which a kernel cannot follow"
    return UNSEEDED if _is_unrepeatable(value) else None


def _is_unrepeatable(value: Any) -> bool:
    if value is np.random.Generator or value is time.sleep:  # the former as an annotation
        return False
    owner, name = getattr(value, "__self__", None), getattr(value, "__name__", None)
    if isinstance(owner, GENERATORS) or value is os.urandom:
        return True
    if isinstance(owner, type) and issubclass(owner, datetime.date):
        return name in _CLOCKS
    module = str(name if type(value) is types.ModuleType else getattr(value, "__module__", None))
    if module.startswith("scipy.stats."):
        return name in _SCIPY_SAMPLERS
    return module in _MODULES or module.startswith("numpy.random.")
