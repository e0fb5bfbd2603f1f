"""Executors for tests, on this machine alone. Import the fixtures that a test module needs."""

import atexit
import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pytest


def start_cluster(n_workers=2, threads_per_worker=1):
    """A Dask cluster of worker processes on loopback, and its client."""
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=n_workers,
        threads_per_worker=threads_per_worker,
        processes=True,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        # Without an address of its own, the scheduler's HTTP server takes a fixed port.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    return cluster, distributed.Client(cluster, set_as_default=False)


# pytest makes a new fixture for each module that imports one, so the pools are cached here.
@functools.cache
def _shared_client():
    cluster, client = start_cluster()
    atexit.register(cluster.close)
    atexit.register(client.close)
    return client


@functools.cache
def _shared_pool():
    pool = ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn"))
    atexit.register(pool.shutdown)
    return pool


@pytest.fixture(scope="session")
def dask_client():
    return _shared_client()


@pytest.fixture(scope="session")
def dask_executor():
    return _shared_client().get_executor()


@pytest.fixture(scope="session")
def process_pool():
    return _shared_pool()


@pytest.fixture(scope="session", params=["processes", pytest.param("dask", marks=pytest.mark.slow)])
def executor(request):
    return _shared_pool() if request.param == "processes" else _shared_client().get_executor()
