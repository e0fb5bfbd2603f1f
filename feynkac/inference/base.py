"""What the four Bayesian samplers share."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, Generic, Protocol, TypeVar, cast

import numpy as np

from feynkac.arrays import Floats, read_only
from feynkac.collectors.base import Collector, RecursiveCollector, as_collectors, collect_all
from feynkac.collectors.summaries import quantile_levels
from feynkac.errors import DegeneracyWarning, FeynkacError, warn
from feynkac.inference import tuning
from feynkac.inference.faults import Faults
from feynkac.inference.posterior import Posterior
from feynkac.inference.problems import Problem
from feynkac.inference.proposals import as_proposal
from feynkac.inference.proposing import Proposal
from feynkac.inference.results import Fit
from feynkac.naming import labelled_summaries
from feynkac.randomness import Seed, Streams
from feynkac.results.summaries import Summaries
from feynkac.running.checkpoints import adopt_streams
from feynkac.running.run import Run, stray_stop

_MANY_FAULTS, _SHARE_OF_FAULTS = 10, 0.1


class StepSummary(Protocol):
    """A sampler's named tuple for one step."""

    @property
    def t(self) -> int:
        """The step's number."""

    def _asdict(self) -> dict[str, Any]: ...


class State(Protocol):
    """What the state of every sampler has. It is immutable, and a step replaces it whole."""

    @property
    def step(self) -> StepSummary:
        """The latest step's summary, which is the sampler's own named tuple."""

    @property
    def faults(self) -> Faults:
        """The parameter values that have failed so far."""

    @property
    def values(self) -> Floats:
        """The current parameter vectors, one a row."""

    @property
    def n_x(self) -> int:
        """The number of particles in each filter."""


StepT = TypeVar("StepT")
StateT = TypeVar("StateT", bound=State)


class Sampler(Run[StepT, Fit], Generic[StepT, StateT]):
    """A sampler of parameters.

    A subclass gives `_take_step`, which makes a new state from the old one and changes nothing.
    Before the first step, the state is `None`.
    """

    _format_version = 2
    _is_by_time: ClassVar[bool] = False
    _of_states: ClassVar[dict[str, int]] = {}
    """The summaries that describe the hidden state, and their number of axes if it is a vector."""

    def __init__(
        self,
        problem: Problem,
        n_x: int | str,
        proposal: Proposal | None,
        collectors: Iterable[Collector],
        rng: Seed,
    ) -> None:
        self._given_proposal = as_proposal(proposal)
        self._problem, self._streams = problem, Streams.from_seed(rng)
        self._n_x = 1 if problem.is_exact else tuning.auto_or_number("n_x", n_x)
        self._collectors = as_collectors(collectors)
        for collector in self._collectors:
            if isinstance(collector, RecursiveCollector):
                raise TypeError(
                    f"{type(collector).__name__} follows one genealogy, so only SMC takes it."
                )
        self._summaries = Summaries()
        self._state: StateT | None = None
        self._warned_of: set[str] = set()

    @property
    def t(self) -> int:
        """The latest step; −1 before the first."""
        return -1 if self._state is None else self._state.step.t

    @property
    def step(self) -> StepT:
        """The summary of the latest step."""
        return cast(StepT, self._latest().step)

    @property
    def summaries(self) -> dict[str, np.ndarray]:
        """What has been collected so far, also after an error."""
        found = self._summaries.read(self.t + 1)
        vectors = [
            name for name, ndim in self._of_states.items() if np.ndim(found.get(name, 0)) == ndim
        ]
        if not vectors or self._problem.is_static:
            return found
        return labelled_summaries(found, vectors, self._problem.components_at(self._valid_values()))

    @property
    def posterior(self) -> Posterior:
        """The parameters' posterior as it stands."""
        return self._posterior(*self._weighted_values())

    @property
    def particles(self) -> np.ndarray:
        """For collectors: the current parameter vectors, one a row."""
        return read_only(self._latest().values)

    @property
    def weights(self) -> Floats:
        """For collectors: the weights of `particles`."""
        return read_only(np.full(len(self.particles), 1 / len(self.particles)))

    def __next__(self) -> StepT:
        if self._is_finished():
            raise StopIteration
        self._pin_identity()
        old = self._state
        try:
            self._adopt([self._take_step(old, Faults(*old.faults.snapshot()) if old else Faults())])
        except StopIteration as error:
            raise stray_stop(self.t + 1) from error
        return self.step

    def __repr__(self) -> str:
        names = ", ".join(self._problem.prior.names)
        return f"{type(self).__name__}({names}; {self.t + 1} steps taken)"

    @abstractmethod
    def _take_step(self, state: StateT | None, faults: Faults) -> StateT:
        """The state after one more step."""

    @abstractmethod
    def _weighted_values(self) -> tuple[Floats, Floats]:
        """The posterior's parameter vectors and their weights."""

    @abstractmethod
    def _posterior(self, values: Floats, weights: Floats) -> Posterior:
        """The posterior that `_weighted_values` make."""

    @abstractmethod
    def _diagnose(self) -> str | None:
        """Why the finished run should not be trusted, if there is a reason."""

    @abstractmethod
    def _planned_filter_steps(self) -> float:
        """At least how many filter steps the whole run takes."""

    @abstractmethod
    def _settings(self) -> dict[str, Any]:
        """The subclass's own options, which a checkpoint must share."""

    @abstractmethod
    def _dump_state(self, state: StateT) -> dict[str, Any]:
        """What a checkpoint keeps of `state`, besides its step and faults."""

    @abstractmethod
    def _load_state(self, saved: dict[str, Any], step: dict[str, Any], faults: Faults) -> StateT:
        """The state that `_dump_state` was given."""

    def _adopt(self, states: list[StateT]) -> None:
        """Pass through `states`, one a step, and summarise each. It is all of them or none."""
        old = self._state
        try:
            for self._state in states:
                row = self._summarise() | collect_all(self._collectors, self)
                self._summaries.write(self.t, row)
        except BaseException:
            self._state = old
            raise
        self._problem.engine.warn_if_slow(self._planned_filter_steps())
        self._warn_of_faults(states[-1].faults)
        if self._is_finished():
            self._warn_of_trouble()

    def _summarise(self) -> dict[str, Any]:
        """The latest step's row of the summaries, before the collectors add theirs."""
        row = self._latest().step._asdict()
        del row["t"]
        return row

    def _valid_values(self) -> Floats:
        """One current parameter vector for which the model is known to be valid."""
        return self._latest().values[0]

    def _evidence(self) -> tuple[float, float] | tuple[None, None]:
        """The log-evidence and its standard error, if the sampler estimates them."""
        return None, None

    def _history(self) -> tuple[Posterior, ...] | None:
        return None

    def _warn_of_faults(self, faults: Faults) -> None:
        """A few failures in a prior's tails are normal, but many cut the prior short."""
        if faults.n_failed >= max(_MANY_FAULTS, _SHARE_OF_FAULTS * faults.n_tried):
            self._warn_once(
                "faults",
                f"{faults.n_failed} of the first {faults.n_tried} parameter values were invalid or "
                "their filters died, so their likelihood counts as 0. If that is not meant, "
                f"narrow the prior. The first: {faults.reason}",
            )

    def _warn_of_trouble(self) -> None:
        if noise := tuning.noise_warning(self._problem):
            self._warn_once("noise", noise)
        if rounding := self._problem.prior.rounding_warning(*self._weighted_values()):
            self._warn_once("rounding", rounding)
        if trouble := self._diagnose():
            self._warn_once("mixing", trouble)

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned_of:
            self._warned_of.add(topic)
            warn(message, DegeneracyWarning)

    def _latest(self) -> StateT:
        if self._state is None:
            raise FeynkacError("No step has been taken yet. Call next() or run() first.")
        return self._state

    def _result(self) -> Fit:
        problem = self._problem
        problem.observations.require_some(type(self).__name__)
        values, weights = self._weighted_values()
        log_z, log_z_error = self._evidence()
        return Fit(
            self._posterior(values, weights),
            log_z,
            log_z_error,
            problem.engine_name,
            None if problem.is_exact else self._latest().n_x,
            self._history(),
            self.summaries,
            problem.without_executor(),
            values,
            self._is_by_time,
            quantile_levels(self._collectors),
        )

    def _identity(self) -> dict[str, Any]:
        return (
            self._problem.identity()
            | {"n_x": self._n_x, "collectors": self._collectors}
            | ({} if self._given_proposal is None else {"proposal": self._given_proposal})
            | self._settings()
        )

    def _snapshot(self) -> dict[str, Any]:
        state = self._state
        return {
            "rng": self._streams.root,
            "data": self._problem.observations.snapshot(),
            "refusal": self._problem.engine.refusal,
            "summaries": self._summaries.snapshot(self.t + 1),
            "state": state
            and (self._dump_state(state), state.step._asdict(), state.faults.snapshot()),
        }

    def _load(self, snapshot: dict[str, Any]) -> None:
        streams = adopt_streams(self._streams, snapshot["rng"])
        observations = self._problem.observations.restored(snapshot["data"])
        self._streams, self._problem = streams, self._problem.with_data(observations)
        self._problem.engine.refusal = snapshot["refusal"]
        self._summaries = Summaries.from_snapshot(snapshot["summaries"])
        saved = snapshot["state"]
        self._state = saved and self._load_state(saved[0], saved[1], Faults(*saved[2]))
