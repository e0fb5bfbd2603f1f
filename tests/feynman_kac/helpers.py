"""Small models, exact answers for them, and a cheap way to run a filter many times."""

import attrs
import numpy as np
from scipy.special import logsumexp

import feynkac as fk
from feynkac import distributions as dist
from feynkac.engines import clouds
from feynkac.engines.choice import Engine
from feynkac.engines.filters import Keep, ParticleFilter
from feynkac.engines.selection import Selection
from tests.support import Level

HALF = fk.EssBelow(0.5)


@attrs.frozen
class Steered(Level):
    """A local level with proposals that are valid but, on purpose, not the best."""

    def initial_proposal(self, y):
        return dist.Normal(0.4 * y, 1.1)

    def proposal(self, t, x_prev, y):
        return dist.Normal(0.6 * x_prev + 0.4 * y, 1.0)

    def independent_proposal(self, t, y):
        return dist.Normal(0.8 * y, 1.4)

    def log_look_ahead(self, t, x, y_next):
        return -0.2 * (y_next - x) ** 2


def walk(sensor=None, sd=1.0, **methods):
    """A Gaussian random walk from N(0, sd²), whose observation's law is ``sensor(x)``."""
    laws = {
        "initial": lambda self: dist.Normal(0, sd),
        "transition": lambda self, t, x_prev: dist.Normal(x_prev, sd),
        "observation": lambda self, t, x: sensor(x),
    }
    return type("Walk", (fk.StateSpaceModel,), laws | methods)()


def grid_log_likelihood(model, y, grid, cell=None):
    """The likelihood of a scalar model without y_prev or x_prev, by summing over `grid`."""
    log_cell = np.log(grid[1] - grid[0] if cell is None else cell)
    mass = model.initial().logpdf(grid) + log_cell
    for t, value in enumerate(y):
        if t:
            moves = np.exp(model.transition(t, grid).logpdf(grid[:, None]) + log_cell)
            with np.errstate(divide="ignore"):
                mass = np.log(moves @ np.exp(mass))
        if not np.isnan(value):
            mass = mass + model.observation(t, grid).logpdf(value)
    return logsumexp(mass)


def many_runs(feynman_kac, engine, n_runs, n, *, schedule=HALF, first_key=0, **options):
    """log Z and the last filtered mean of independent runs, without the cost of building an SMC."""
    selection = Selection.of(n, schedule, **options)
    particle_filter = ParticleFilter(feynman_kac, selection, Engine(engine, n))
    start, log_z, means = clouds.FilterState.at_start(n), [], []
    for key in np.random.default_rng(first_key).integers(2**63, size=n_runs).tolist():
        try:
            state = particle_filter.run_to(start, key, feynman_kac.n_steps, Keep(True)).state
        except fk.DegenerateWeightsError:
            log_z.append(-np.inf)
            continue
        log_z.append(state.record[clouds.LOG_Z])
        means.append(state.record[clouds.MOMENTS :: 2])
    return np.array(log_z), np.array(means)


def one_step(feynman_kac, x_prev, t=1):
    """The states and log-weights that the public methods give."""
    x = feynman_kac.sample_transition(t, x_prev, np.random.default_rng(0))
    return x, feynman_kac.log_potential(t, x_prev, x)


def efficiency(log_weights):
    """The effective sample size as a fraction."""
    return np.exp(2 * logsumexp(log_weights) - logsumexp(2 * log_weights)) / len(log_weights)
