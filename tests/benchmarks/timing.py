"""Interleaved timings, and the check that two contestants give the same answer."""

import itertools
import math
import statistics

import attrs
import numpy as np
from scipy import special

from tests.benchmarks.processes import Worker

FALSE_ALARM_RATE = 1e-4

# No seed is used twice: the peers would otherwise share random numbers with our NumPy engine.
_seeds = itertools.count(0, 10_000)


@attrs.define
class Entry:
    """One contestant's job, and what has been measured of it.

    A job that takes minutes names cheaper options in `warm_up`, and is then timed just once.
    """

    worker: Worker
    job: str
    options: dict
    warm_up: dict | None = None
    first_call: float | None = None
    rounds: list = attrs.Factory(list)
    answers: list = attrs.Factory(list)

    @property
    def seconds(self):
        return statistics.median(self.rounds)

    def call(self, min_seconds=0.0):
        """The median time of a burst of calls, whose answers are kept."""
        seed = next(_seeds)
        seconds, answers = self.worker.ask("measure", self.job, self.options, seed, min_seconds)
        self.answers += answers
        return statistics.median(seconds)

    def warm(self):
        if self.warm_up is None:
            self.first_call = self.call()
        else:
            Entry(self.worker, self.job, self.options | self.warm_up).call()

    def gather(self, n_answers):
        """Make further, untimed calls until there are `n_answers`."""
        while len(self.answers) < n_answers:
            self.call()


def interleave(entries, n_rounds, burst_seconds):
    """Warm each entry, then time them in turn, each while the others' threads are at rest."""
    for entry in entries:
        entry.warm()
        entry.worker.ask("settle")
    for turn in range(n_rounds):
        for entry in entries:
            if entry.warm_up is None or turn == n_rounds // 2:
                entry.rounds.append(entry.call(burst_seconds))
                entry.worker.ask("settle")


def tolerance(ours, theirs):
    """How far apart two samples' means may be: Student's quantile times the standard error.

    A slow contestant gives too few answers to show its own spread, so that is taken to be at
    least ours.
    """
    variance = np.var(ours, ddof=1)
    their_variance = max(variance, np.var(theirs, ddof=1) if len(theirs) > 1 else 0)
    error = math.sqrt(variance / len(ours) + their_variance / len(theirs))
    return float(special.stdtrit(len(ours) - 1, 1 - FALSE_ALARM_RATE / 2) * error)
