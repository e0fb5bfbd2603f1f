"""A small run, and a script that keeps it in the checkpoint named on the command line."""

import sys

import numpy as np

from feynkac.randomness import Streams
from feynkac.running import checkpoints
from feynkac.running.run import Run


class Walk(Run):
    def __init__(self, n_steps=10, *, model=None, size=3, rng=1):
        self.n_steps, self.model, self.streams = n_steps, model, Streams.from_seed(rng)
        self.state = 0, np.zeros(size)

    def __next__(self):
        t, x = self.state
        if t == self.n_steps:
            raise StopIteration
        self._pin_identity()
        if self.model is not None:
            self.model(t)
        self.state = t + 1, x + self.streams.generator(t).normal(size=len(x))
        return t

    def _progress(self):
        return self.state[0], self.n_steps

    def _result(self):
        return self.state[1]

    def _identity(self):
        return {"n_steps": self.n_steps, "model": self.model}

    def _snapshot(self):
        return {"state": self.state, "rng": self.streams.root}

    def _load(self, snapshot):
        self.streams = checkpoints.adopt_streams(self.streams, snapshot["rng"])
        self.state = snapshot["state"]


if __name__ == "__main__":
    # Saving at every step makes it likely that a kill falls inside a save.
    checkpoints._SHORTEST_PAUSE = checkpoints._PAUSE_PER_COST = checkpoints._PAUSE_PER_ELAPSED = 0
    print("ready", flush=True)
    Walk(300, size=20_000).run(checkpoint=sys.argv[1])
