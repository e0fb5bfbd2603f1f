"""Small inference problems with exact answers, and the four samplers at a small size."""

import functools

import attrs
import numpy as np
from scipy import stats

import feynkac as fk
from feynkac import distributions as dist

NILE_PRIOR = {"state_sd": dist.Uniform(0, 200), "observation_sd": dist.Uniform(0, 400)}
VOLATILITY_PRIOR = {"mu": dist.Normal(0, 2), "rho": dist.Uniform(-1, 1), "sigma": dist.Gamma(1, 1)}
NILE_LEVEL = functools.partial(fk.models.LocalLevel, initial_mean=1000, initial_sd=300)


@attrs.frozen
class AR(fk.StateSpaceModel):
    a: float
    r: float = 1.0

    def initial(self):
        return dist.Normal(0, 1)

    def transition(self, t, x_prev):
        return dist.Normal(self.a * x_prev, 1)

    def observation(self, t, x):
        return dist.Normal(x, self.r)


def linear_ar(a, r=1.0):
    return fk.models.LinearGaussian(a, 1.0, 1.0, r**2, 0.0, 1.0)


# So little data that a prior density or a Jacobian dropped would show.
Y = np.array([1.2, 2.3, np.nan, 2.9, 0.4, 1.7])
PRIOR = {"a": dist.Uniform(-1, 1), "r": dist.Gamma(4, 0.25)}


@functools.cache
def exact():
    """The evidence and posterior means for `AR`, `PRIOR` and `Y`, by dense algebra on a grid."""
    a, r = (
        grid.ravel() for grid in np.meshgrid(np.arange(-0.99, 1, 0.02), np.arange(0.01, 6, 0.02))
    )
    lags = np.subtract.outer(np.arange(7), np.arange(7))
    loadings = np.where(lags >= 0, a[:, None, None] ** np.abs(lags), 0)
    of_states, seen = loadings @ loadings.swapaxes(1, 2), np.flatnonzero(~np.isnan(Y))
    of_data = of_states[:, seen][:, :, seen] + r[:, None, None] ** 2 * np.eye(len(seen))
    solved = np.linalg.solve(of_data, np.broadcast_to(Y[seen, None], (len(a), len(seen), 1)))
    likelihood = np.exp(-(solved[..., 0] @ Y[seen]) / 2) / np.sqrt(
        np.linalg.det(2 * np.pi * of_data)
    )
    mass = likelihood * stats.gamma.pdf(r, 4, scale=0.25) / 2 * 0.02**2
    weights, states = mass / mass.sum(), (of_states[:, :, seen] @ solved)[..., 0]
    moments = weights @ np.column_stack([a, r, a**2, r**2])
    return {"log_z": np.log(mass.sum()), "moments": moments, "states": weights @ states}


def moments(posterior):
    mean, sd = (np.array([each["a"], each["r"]]) for each in (posterior.mean, posterior.sd))
    return [*mean, *(sd**2 + mean**2)]


SMALL = {
    fk.SMC2: {"n_theta": 40, "n_x": 20, "n_moves": 2, "schedule": fk.EssBelow(0.8)},
    fk.TemperedSMC: {"n_theta": 40, "n_x": 20, "n_moves": 2, "schedule": fk.EssBelow(0.9)},
    fk.PMMH: {"n_iterations": 45, "n_chains": 3, "n_x": 20},
    fk.ParticleGibbs: {"n_iterations": 45, "n_chains": 2, "n_x": 20},
}


def small(sampler, model=AR, prior=PRIOR, y=Y, **options):
    return sampler(model, prior, y, **(SMALL[sampler] | {"rng": 1} | options))
