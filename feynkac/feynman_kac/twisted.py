"""The filter that is steered by all of the data."""

import copy
from typing import Self

import numpy as np

from feynkac.arrays import Array, all_hold, tolerating_violations
from feynkac.errors import ModelError
from feynkac.feynman_kac.components import Vector, is_gaussian
from feynkac.feynman_kac.filtering import Filtering
from feynkac.feynman_kac.guided import ProposalRules, Proposing
from feynkac.feynman_kac.linear import lacks_noise, linear_parts
from feynkac.feynman_kac.pinned import pinned
from feynkac.feynman_kac.proposals import Blind, Proposal
from feynkac.feynman_kac.target import Target
from feynkac.feynman_kac.tilting import CURVATURE, Tilt, with_previous
from feynkac.feynman_kac.whitening import Whitening


class Twisted(Proposing):
    r"""The filter that steers its particles by all of the data, for the likelihood and for paths.

    .. math:: M_t \propto f_t(x_t \mid x_{t-1})\, \psi_t(x_t), \qquad
              \psi_t(x_t) \approx p(y_t, \dots, y_{T-1} \mid x_t).

    Ancestors are chosen with the look-ahead :math:`\eta_t = \int f_t\, \psi_t`. Each
    :math:`\log \psi_t` is a quadratic, which is fitted to the model before the first step. The
    estimate of the likelihood is unbiased however poor that fit, and for a linear Gaussian model it
    is exact. Where the fit is in doubt, a share of the particles moves as in `Bootstrap`.

    The transition must be Gaussian, with any mean and covariance. The initial law and the
    observation may be of any kind.

    Particles go where the state will turn out to have been, so they say little about the
    filtering laws on the way. Collectors, `SMC.update`, `SMC2` and `ParticleGibbs` are therefore
    refused, and ``log_z`` is precise only after the last step.

    Examples
    --------
    With 100 particles, the likelihood of a thousand returns is good to about 0.05:

    >>> import feynkac as fk
    >>> model = fk.models.StochasticVolatility(mu=-1, rho=0.98, sigma=0.12)
    >>> twisted = fk.Twisted(model, fk.datasets.eur_usd_returns())
    >>> round(fk.SMC(twisted, n_particles=100, rng=1).run().log_z)
    -996
    """

    # An engine sets these on its own copy. Without them, the filter is not steered.
    _twist: Array = None
    _linear: tuple[list[bool], ...] = ()

    @property
    def twist(self) -> Array:
        """The table that `feynkac.feynman_kac.tilting` describes, or `None`.

        :meta private:
        """
        return self._twist

    def with_twist(self, table: Array) -> Self:
        """A copy that is steered by `table`.

        :meta private:
        """
        other: Self = copy.copy(self)
        other._twist = table
        return other

    def with_flat_twist(self, shape: tuple[int, ...]) -> Self:
        """A copy with a table of zeros, for states of this `shape`.

        :meta private:
        """
        observed = self.observed_model
        with np.errstate(all="ignore"):
            parts = [linear_parts(observed, shape, is_first=each) for each in (True, False)]
            # The density of an exact observation is a function of the previous state.
            is_lagged = observed.laws.names("observation", "x_prev") or any(
                map(lacks_noise, parts[1])
            )
        width = (shape[0] if shape else 1) * (1 + is_lagged)
        other: Self = self.with_twist(np.zeros((self.n_steps, CURVATURE + width, width)))
        other._linear = tuple([part is not None for part in each] for each in parts)
        return other

    def probe_likelihood(self, t: int, x_prev: Array, x: Array) -> tuple[None, Array]:
        """For the fit: log g at the trial points `x`, or −inf where the model is not defined.

        :meta private:
        """
        observed = self.observed_model
        if observed.is_missing(t):
            return None, 0.0
        with tolerating_violations() as conditions:
            if not any(self._linear[x_prev is not None]):
                value = observed.log_likelihood(t, x_prev, x)
            elif self._twist.shape[-1] > (x.shape[1] if x.ndim > 1 else 1):
                target, log_mass = self._remainder(t, x_prev, len(x))
                value = log_mass + target.log_likelihood(x)
            else:  # the twist has no previous state, so any will do that the transition accepts
                target, _ = self._remainder(t, None if x_prev is None else x, len(x))
                value = target.log_likelihood(x)
        return None, np.where(all_hold(conditions, len(x)) & (value < np.inf), value, -np.inf)

    def probe_transition(
        self, t: int, x_prev: Array, n: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """For the fit: the transition from each trial point, and log ∫ f ψ.

        The first is given as a 0, the mean, and the lower triangle of L by columns. A law that is
        not Gaussian gives a 1, a draw, and zeros.

        :meta private:
        """
        width, log_mass = self._twist.shape[-1], 0.0
        with tolerating_violations() as conditions:
            target = Target(self.observed_model, t, x_prev, n)
            if (state := self._state(target)) is None:
                x = Blind(target).draw(rng)
                mean: Vector = [x] if x.ndim == 1 else [x[:, j] for j in range(x.shape[1])]
                rows = []
            else:
                mean, rows = state.mean, state.rows
                log_mass = 0.0 if x_prev is None else Tilt(state, self._twist[t]).log_mass
        lower = [
            rows[i][j] if i < len(rows) else 0.0 for j in range(width) for i in range(j, width)
        ]
        answers = [float(state is None), *with_previous(mean, x_prev, width), *lower]
        zero = np.zeros_like(rng.random(n)) if x_prev is None else target.zeros()
        return (
            np.stack([np.fmax(zero + each, -np.inf) for each in answers], axis=-1),
            np.where(all_hold(conditions, n) & (log_mass < np.inf), log_mass, -np.inf),
        )

    def step_rules(self) -> ProposalRules:
        """Rules with a look-ahead.

        :meta private:
        """
        return _TwistedRules(self, self._proposal, self._log_look_ahead)

    def _proposal(self, t: int, x_prev: Array, n: int) -> Proposal:
        target = Target(self.observed_model, t, x_prev, n)
        return self._informed(target) or Blind(target)

    def _informed(self, target: Target) -> Proposal | None:
        tilt = self._tilt(target)
        return None if tilt is None else tilt.proposal()

    def _log_look_ahead(self, t: int, x_prev: Array) -> Array:
        tilt = self._tilt(Target(self.observed_model, t, x_prev, len(x_prev)))
        return 0.0 if tilt is None else tilt.defence()[0]

    def _tilt(self, target: Target) -> Tilt | None:
        if (state := self._state(target)) is None:
            return None
        if self._twist is None:
            return Tilt(state, np.zeros((CURVATURE + state.d, state.d)))
        return Tilt(state, self._twist[target.t])

    def _remainder(self, t: int, x_prev: Array, n: int) -> tuple[Target, Array]:
        """The target less any exact parts of the observation, and their log-density."""
        state = self._state(target := Target(self.observed_model, t, x_prev, n))
        return (target, 0.0) if state is None else (state.target, state.log_mass)

    def _state(self, target: Target) -> Whitening | None:
        """The transition given any exact observation, or `None` if it is drawn from as it is."""
        observed, law, is_first = target.observed, target.prior.distribution, target.x_prev is None
        if not is_gaussian(law) and not (is_first or observed.begins_unit(target.t)):
            raise ModelError(
                f"Twisted needs a Gaussian transition, but transition() returned a "
                f"{type(law).__name__}. Use Bootstrap or, if the state is an angle or has finitely "
                "many values, GuidedOptimal."
            )
        if not is_gaussian(law) or law.is_discrete:  # whole numbers must stay whole
            return None
        state = Whitening(target)
        if observed.is_missing(target.t):
            return state
        if self._linear:
            return pinned(state, self._linear[not is_first])
        return pinned(state, linear_parts(observed, state.shape, is_first=is_first))


class _TwistedRules(ProposalRules):
    __slots__ = ()

    def preview(self) -> Filtering:
        """The filter itself, since no observation can be added to it."""
        return self.feynman_kac


def refuse_twisted(feynman_kac: object, what: str, remedy: str) -> None:
    """Raise a `ModelError` if `feynman_kac` is a `Twisted` filter, or a class that makes them."""
    kind = getattr(feynman_kac, "func", feynman_kac)
    if issubclass(kind if isinstance(kind, type) else type(kind), Twisted):
        raise ModelError(
            f"Twisted cannot serve {what}: it steers its particles by all of the data, so they do "
            f"not describe the state given the data so far. {remedy}"
        )
