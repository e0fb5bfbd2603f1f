"""Filters whose proposal, and look-ahead, are derived from the model."""

from feynkac import distributions as dist
from feynkac.arrays import Array, private_copy
from feynkac.distributions.circular import angles_in
from feynkac.errors import ModelError
from feynkac.feynman_kac.angles import around_the_circle
from feynkac.feynman_kac.components import is_gaussian
from feynkac.feynman_kac.conjugate import Conjugate
from feynkac.feynman_kac.enumeration import MAX_STATES, Enumerated, finite_states
from feynkac.feynman_kac.guided import ProposalRules, Proposing
from feynkac.feynman_kac.laplace import Laplace
from feynkac.feynman_kac.linear import linear_parts
from feynkac.feynman_kac.pinned import pinned
from feynkac.feynman_kac.proposals import Blind, Proposal
from feynkac.feynman_kac.target import Target
from feynkac.feynman_kac.whitening import Whitening


def derive(target: Target) -> Proposal | None:
    """The closest proposal to `target` that its laws allow, or `None` if they allow none."""
    law = target.prior.distribution
    if isinstance(law, dist.Dirac):
        return Blind(target)
    if (states := finite_states(law)) is not None:
        return Enumerated(target, states)
    if any(angles_in(law)):
        return around_the_circle(target, derive)
    if not is_gaussian(law):
        return None
    if law.is_discrete:  # point masses, whose integers must stay integers
        return Blind(target)
    state = Whitening(target)
    linear = linear_parts(target.observed, state.shape, is_first=target.x_prev is None)
    if all(linear) and is_gaussian(state.observation(state.mean)):
        return Conjugate(state)
    return Laplace(pinned(state, linear))


class GuidedOptimal(Proposing):
    r"""The filter that moves by the law of the state given the last state and the observation.

    .. math:: M_t \approx p(x_t \mid x_{t-1}, y_t) \propto f_t(x_t \mid x_{t-1})\,
              g_t(y_t \mid x_t), \qquad G_t = f_t\, g_t / M_t.

    The proposal is derived from the model. It is exact for finitely many states, and for a
    Gaussian transition with a linear Gaussian observation; either covariance may be singular.
    For any other observation of a Gaussian transition it is the Laplace approximation at each
    particle's mode, mixed with the transition where that could miss a mode or a tail. Parts of
    the observation that are linear and have no noise are met exactly, beside parts of any law.
    A `~feynkac.distributions.WrappedNormal` transition counts as Gaussian. The weights are exact
    in every case.

    Any other transition raises a `ModelError` when it is first met. Any other initial law is
    drawn from as it is.

    Examples
    --------
    Observations so sharp that `Bootstrap` would need many thousands of particles:

    >>> import feynkac as fk
    >>> model = fk.models.LocalLevel(state_sd=1, observation_sd=1e-4, initial_mean=0, initial_sd=1)
    >>> y = [0.5, 1.5, 1.0]
    >>> round(fk.SMC(fk.GuidedOptimal(model, y), n_particles=10, rng=1).run().log_z, 2)
    -3.51
    >>> round(fk.Kalman(model, y).run().log_z, 2)
    -3.51
    """

    def _informed(self, target: Target) -> Proposal | None:
        proposal = derive(target)
        if proposal is None and not (
            target.x_prev is None or target.observed.begins_unit(target.t)
        ):
            raise ModelError(
                f"GuidedOptimal needs a transition that is Gaussian or has a fixed list of up to "
                f"{MAX_STATES} states, but transition() returned a "
                f"{type(target.prior.distribution).__name__}. Write proposal(t, x_prev, y) and "
                "use Guided, or use Bootstrap, which needs no density."
            )
        return proposal


class Auxiliary(Proposing):
    r"""Pitt and Shephard's filter, which resamples with the next observation in view.

    .. math:: \Pr(a = i) \propto w_{t-1}^i\, \eta_t(x_{t-1}^i), \qquad
              \eta_t(x_{t-1}) \approx p(y_t \mid x_{t-1}).

    Each copy's weight is divided by its η again, so the weights are always the filter's own.

    Particles move by the model's ``proposal`` if it has one, else as in `GuidedOptimal`, else by
    the transition. log η is the model's ``log_look_ahead(t, x, y_next)`` if it has one, where `t`
    is the time of `x`. Otherwise η is the predictive density where `GuidedOptimal` is exact,
    Laplace's estimate of it where that is approximate, and 1 for any other transition.

    Examples
    --------
    Where both are exact, the weights after resampling are equal:

    >>> import feynkac as fk
    >>> model = fk.models.LocalLevel(state_sd=1, observation_sd=1, initial_mean=0, initial_sd=1)
    >>> auxiliary = fk.Auxiliary(model, [0.5, 3.0, -1.0])
    >>> smc = fk.SMC(auxiliary, n_particles=100, schedule=fk.Every(1), rng=1)
    >>> smc.run().summaries["ess"].round(6)
    array([100., 100., 100.])
    """

    def _informed(self, target: Target) -> Proposal | None:
        return self._models_own(target) or derive(target)

    def step_rules(self) -> ProposalRules:
        """Rules with a look-ahead.

        :meta private:
        """
        return ProposalRules(self, self._proposal, self._log_look_ahead)

    def _log_look_ahead(self, t: int, x_prev: Array) -> Array:
        observed = self.observed_model
        if observed.is_missing(t):
            return 0.0
        if self._has("log_look_ahead") and not observed.has_gaps(t):
            y_next = self.data[t].copy()
            return observed.laws.call("log_look_ahead", t - 1, private_copy(x_prev), y_next)
        proposal = derive(Target(observed, t, x_prev, len(x_prev)))
        return 0.0 if proposal is None else proposal.log_predictive()
