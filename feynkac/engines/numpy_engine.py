"""The NumPy engine: calls a model's methods on arrays. It runs anything, and is the reference."""

import hashlib
import math
import struct
import threading
from typing import Any

import numpy as np

from feynkac.arrays import Array, Floats, shape_of
from feynkac.engines.clouds import LARGEST_EXACT_INTEGER, read_particles, write_particles
from feynkac.engines.compiled.graph import KINDS, Layout
from feynkac.engines.sweeps import RAISED
from feynkac.engines.tasks import Task
from feynkac.errors import DataError, FeynkacError, ModelError
from feynkac.feynman_kac import FeynmanKac
from feynkac.feynman_kac.carried import Carried
from feynkac.models.laws import SUMMED, at_step

_smallest = np.minimum.reduce
_this_thread = threading.local()


class _StepSeed(np.random.bit_generator.ISpawnableSeedSequence):
    """Lets ``rng.spawn`` give children that belong to the generator's current filter and step."""

    digest = bytes(32)

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        return np.random.SeedSequence(int.from_bytes(self.digest)).generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> Any:
        self.digest = hashlib.sha256(self.digest).digest()
        return np.random.SeedSequence(int.from_bytes(self.digest)).spawn(n_children)


def generator_for(key: int, t: int, purpose: bytes = b"") -> np.random.Generator:
    """The random numbers for step `t` of the filter with this `key`, which alone fix them."""
    # Seeding a new generator would cost more than a step of a small filter.
    idle = _this_thread.__dict__.setdefault("idle", [])
    rng = idle.pop() if idle else np.random.Generator(np.random.PCG64DXSM(_StepSeed()))  # type: ignore[arg-type]
    digest = hashlib.blake2b(struct.pack("<qq", key, t), digest_size=32, person=purpose).digest()
    rng.bit_generator.seed_seq.digest = digest  # type: ignore[union-attr]
    state = {"state": int.from_bytes(digest[:16]), "inc": int.from_bytes(digest[16:]) | 1}
    rng.bit_generator.state = {
        "bit_generator": "PCG64DXSM",
        "state": state,
        "has_uint32": 0,
        "uinteger": 0,
    }
    return rng


def release(rng: np.random.Generator) -> None:
    """Hand back a generator for reuse."""
    _this_thread.idle.append(rng)


class NumpyProgram:
    """Carries out `task` on clouds of `n` particles by calling the methods of `subject`.

    It is called as a compiled kernel is, so the filter's loop need not know which it has.
    """

    def __init__(
        self, subject: FeynmanKac, task: Task, n: int, layout: "Layout | NumpyProgram"
    ) -> None:
        """`layout` is that of the particles, or the program whose latest draws decide it."""
        self.subject, self.task, self.n = subject, task, n
        self.layout: Layout = layout.layout if isinstance(layout, NumpyProgram) else layout
        self._leader = layout if isinstance(layout, NumpyProgram) else None
        self._carried = subject.step_rules().carried
        self.error: BaseException | None = None
        self._first: tuple[Array, Array] | None = None

    def begin(self, key: int) -> Layout:
        """Take step 0 ahead of time, since only that tells how large a cloud must be."""
        self._first = self._evaluate(0, key, None, None, True)
        return self.layout

    def __call__(self, t: int, key: int, source: Floats, target: Floats, shift: float) -> int:
        """Take the cloud `source` through step `t` into `target`, and return a status.

        An exception from the model is not raised but kept in `error`, so that the loop can first
        hand back the steps that it has completed.
        """
        try:
            self._carry_out(t, key, source, target, shift)
        except BaseException as error:
            self.error = error
            return RAISED
        return 0

    def _carry_out(self, t: int, key: int, source: Floats, target: Floats, shift: float) -> None:
        n, layout = self.n, (self._leader or self).layout.packed
        old = source[0, :n]
        is_alive = True if _smallest(old) > -np.inf else old > -np.inf
        if t == 0 and self._first is not None:
            state, log_weight = self._first
        else:
            x_prev = read_particles(source, n, layout) if t else None
            x = read_particles(target, n, layout) if self.task.reads_x else None
            state, log_weight = self._evaluate(t, key, x_prev, x, is_alive)
        if state is not None:
            write_particles(target, state)
        target[0, :n] = old - shift + log_weight
        target[0, n:] = -np.inf

    def _evaluate(
        self, t: int, key: int, x_prev: Array, x: Array, is_alive: Array
    ) -> tuple[Array, Array]:
        if is_alive is not True:
            # A dead particle may lie where the model is undefined, so a live one stands in.
            stand_ins = np.where(is_alive, np.arange(self.n), np.argmax(is_alive))
            x_prev, x = (None if each is None else each[stand_ins] for each in (x_prev, x))
        rng = generator_for(key, t)
        try:
            with np.errstate(all="ignore"):
                state, log_weight = self.task.evaluate(self.subject, t, x_prev, x, self.n, rng)
                if state is not None and not shape_of(log_weight) and log_weight and self.n > 1:
                    self._require_constant(t, x_prev, state, log_weight)
            if state is not None:
                layout = _layout_of(state, self._carried)
            if not np.maximum.reduce(log_weight, axis=None) < np.inf:
                raise bad_weight(self.task)
        except (ModelError, DataError) as error:
            raise at_step(t, error) from error.__cause__
        release(rng)
        if state is not None:
            self.layout = layout
        return state, log_weight

    def _require_constant(self, t: int, x_prev: Array, x: Array, log_weight: Array) -> None:
        """Check a log-potential that is a single number: it may be a sum over particles by mistake.

        A true constant stays the same when it is computed for one particle alone.
        """
        alone = self.subject.log_potential(
            t, None if x_prev is None else x_prev[-1:], x[-1:].copy()
        )
        if not np.allclose(alone, log_weight, equal_nan=True):
            raise ModelError(f"log_potential() or the observation's law {SUMMED}")


def bad_weight(task: Task) -> FeynkacError:
    """The error for a log-weight that is NaN or +inf."""
    return ModelError(
        f"{task.name}() or a log-density in it gave NaN or +inf. Return -inf for what is "
        "impossible, and check the parameters and covariates."
    )


def bad_state() -> FeynkacError:
    """The error for a state that is NaN."""
    return ModelError("a particle's state is NaN. Check the parameters, covariates and y_prev.")


def huge_state() -> FeynkacError:
    """The error for an integer state that a cloud cannot hold."""
    return ModelError("an integer state is beyond 2**53, which cannot be stored exactly.")


def _layout_of(state: np.ndarray, carried: Carried | None) -> Layout:
    kind = KINDS.get(state.dtype.kind)
    if kind is None:
        raise ModelError(f"states must be real numbers, not of type {state.dtype}.")
    if kind == "f" and math.isnan(_smallest(state, axis=None)):
        raise bad_state()
    if kind == "i" and max(state.max(), -int(state.min())) > LARGEST_EXACT_INTEGER:
        raise huge_state()
    return Layout.of(state.shape[1:], kind, carried)
