"""Switching linear models as users write them, and their exact answers by enumeration."""

import itertools

import attrs
import numpy as np
from scipy import stats
from scipy.special import logsumexp

import feynkac as fk
from feynkac import distributions as dist

CHAIN = np.array([[0.8, 0.2], [0.4, 0.6]])
Y = np.array([0.4, -1.1, np.nan, 2.5, 1.0])
TRACK = np.array([[0.3, 0.1], [1.2, np.nan], [np.nan, np.nan], [4.1, 1.6], [np.nan, 0.2]])


@attrs.frozen(slots=False)
class Switching(fk.StateSpaceModel):
    """The state is (z, regime). The last regime moves z, and the new one sets the noise."""

    noise: float = 0.5
    chain = CHAIN
    slopes, sds = np.array([0.9, -0.5]), np.array([0.3, 1.5])

    def initial(self):
        return dist.Product(dist.Normal(0, 1), dist.Categorical([0.5, 0.5]))

    def transition(self, t, x_prev):
        z, regime = x_prev[:, 0], x_prev[:, 1].astype(int)
        return dist.Product(
            dist.Normal(self.slopes[regime] * z + regime, self.sds[regime]),
            dist.Categorical(self.chain[regime]),
        )

    def observation(self, t, x):
        return dist.Normal(x[:, 0], self.noise * (1 + x[:, 1]))

    def given(self, old, new):
        """The offset, matrix and noise factor of z, and the matrix and noise factor of y."""
        move = [old], [[self.slopes[old]]], [[self.sds[old]]]
        return *move, [[1.0]], [[self.noise * (1 + new)]]


class Manoeuvring(fk.StateSpaceModel):
    """The state is (regime, position, velocity). The new regime sets a kick, of rank one."""

    def __init__(self):
        self.chain, self.kicks = CHAIN, [0.1, 1.2]
        self.matrices = np.array([[[1, 1], [0, 1]], [[1, 0.8], [0, 0.6]]])
        self.direction, self.sensor = np.array([[0.5], [1.0]]), np.array([[0.5, 0], [0.2, 0.4]])

    def initial(self):
        return dist.Product(dist.Categorical([0.5, 0.5]), dist.Normal(0, 1), dist.Normal(0, 1))

    def transition(self, t, x_prev):
        cov = self.direction @ self.direction.T
        options = [
            dist.Product(
                dist.Dirac(k), dist.MultivariateNormal(x_prev[:, 1:] @ matrix.T, kick**2 * cov)
            )
            for k, (matrix, kick) in enumerate(zip(self.matrices, self.kicks, strict=True))
        ]
        return dist.Mixture(self.chain[x_prev[:, 0].astype(int)], options)

    def observation(self, t, x):
        return dist.MultivariateNormal(x[:, 1:], self.sensor @ self.sensor.T)

    def given(self, old, new):
        move = [0, 0], self.matrices[new], self.kicks[new] * self.direction
        return *move, np.eye(2), self.sensor


def enumerated(model, y):
    """log Z, and the smoothed means and variances of z and of the regime, each ``(T, …)``."""
    y = y.reshape(len(y), -1)
    is_seen, terms, moments = ~np.isnan(y.ravel()), [], []
    for path in itertools.product(range(2), repeat=len(y)):
        (z_mean, z_factor), (y_mean, y_factor) = _as_noises(model, path)
        y_mean, y_factor, seen = y_mean[is_seen], y_factor[is_seen], y.ravel()[is_seen]
        cov, cross = y_factor @ y_factor.T, z_factor @ y_factor.T
        prior = np.log(0.5) + np.log(CHAIN[path[:-1], path[1:]]).sum()
        terms.append(prior + stats.multivariate_normal(y_mean, cov).logpdf(seen))
        gain = np.linalg.solve(cov, cross.T).T
        mean = z_mean + gain @ (seen - y_mean)
        square = np.diag(z_factor @ z_factor.T - gain @ cross.T) + mean**2
        moments.append([np.column_stack([m.reshape(len(y), -1), path]) for m in (mean, square)])
    mean, square = np.tensordot(np.exp(terms - logsumexp(terms)), moments, 1)
    return logsumexp(terms), mean, square - mean**2


def _as_noises(model, path):
    """All of z, and all of y, as a mean plus a matrix times standard normal noises."""
    noises = iter(np.eye(4 * len(path) + 4))
    d = len(model.given(0, 0)[0])
    mean, factor = np.zeros(d), np.array([next(noises) for _ in range(d)])
    states, observations = [], []
    for t, new in enumerate(path):
        offset, matrix, kick, sensor, error = map(np.array, model.given(path[t - 1], new))
        if t:
            mean = offset + matrix @ mean
            factor = matrix @ factor + kick @ [next(noises) for _ in kick.T]
        states.append((mean, factor))
        observations.append(
            (sensor @ mean, sensor @ factor + error @ [next(noises) for _ in error.T])
        )
    return [list(map(np.concatenate, zip(*each, strict=True))) for each in (states, observations)]


def model_of(initial, transition, observation):
    """A model from three functions, which take what its methods take after `self`."""
    methods = {"initial": initial, "transition": transition, "observation": observation}
    return type("Made", (fk.StateSpaceModel,), {k: staticmethod(f) for k, f in methods.items()})()
