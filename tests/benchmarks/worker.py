"""A long-lived process that times jobs: one JSON request a line in, one JSON reply a line out.

It runs in the peers' environments too, so it imports nothing but the standard library.
"""

import importlib
import json
import os
import resource
import sys
import time
import tracemalloc

SETTLING_PAUSE, LONGEST_SETTLING = 0.02, 2.0


def measure(job, options, seed, min_seconds):
    """Call a job with successive seeds: once, and again until `min_seconds` have passed."""
    prepare, seconds, answers = _find(job), [], []
    deadline = time.perf_counter() + min_seconds
    while not seconds or time.perf_counter() < deadline:
        work = prepare(seed + len(seconds), **options)
        start = time.perf_counter()
        answer = work()
        seconds.append(time.perf_counter() - start)
        answers.append(answer if isinstance(answer, list) else float(answer))
    return seconds, answers


def peak_allocated(job, options):
    """The most bytes that one call holds at once. NumPy's and numba's arrays are counted."""
    work = _find(job)(0, **options)
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def peak_resident():
    """The most bytes that this process has ever had in memory."""
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def settle():
    """Wait until no thread here is busy, since pools spin for a while after their work."""
    for _ in range(round(LONGEST_SETTLING / SETTLING_PAUSE)):
        before = time.process_time()
        time.sleep(SETTLING_PAUSE)
        if time.process_time() - before < 0.1 * SETTLING_PAUSE:
            return


def _find(job):
    module, name = job.split(".")
    return getattr(importlib.import_module(f"{__package__}.contestants.{module}"), name)


def serve():
    actions = {each.__name__: each for each in (measure, peak_allocated, peak_resident, settle)}
    with os.fdopen(os.dup(1), "w") as replies:
        os.dup2(2, 1)  # whatever a library prints must not be taken for a reply
        for line in sys.stdin:
            action, *arguments = json.loads(line)
            print(json.dumps(actions[action](*arguments)), file=replies, flush=True)


if __name__ == "__main__":
    serve()
