import os

import pytest
from hypothesis import HealthCheck, settings

# Test processes share the cores, and a BLAS thread that waits for a busy core stalls its caller.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(params=["compiled", "numpy"])
def engine(request):
    return request.param


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if is_slow_case(item):
            item.add_marker(pytest.mark.slow)


def is_slow_case(item):
    """Whether ``slow_for`` names this case of a test, or ``slow_except`` leaves it out."""

    def is_named_by(mark):
        return any(part in item.name.partition("[")[2] for part in mark.args)

    slow, quick = item.iter_markers("slow_for"), item.iter_markers("slow_except")
    return any(map(is_named_by, slow)) or not all(map(is_named_by, quick))
