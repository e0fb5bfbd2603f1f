import attrs
import numpy as np
import pytest

import feynkac as fk
from feynkac import distributions as dist
from tests.support import Volatility

Y = [0.3, 1.0, 2.0, 1.0, 0.0]


def broken(**methods):
    return type("Broken", (Volatility,), methods)()


def at_step_3(law):
    return broken(observation=lambda self, t, x: law(x) if t == 3 else dist.Normal(x, 1))


class NotANumber(dist.Normal):
    def logpdf(self, x):
        return np.sqrt(-1 - self.loc**2)


@attrs.frozen
class Short(Volatility):
    z: np.ndarray = attrs.field(factory=lambda: np.zeros(3))

    def observation(self, t, x):
        return dist.Normal(x + self.z[t], 1)


FAULTS = [
    (at_step_3(lambda x: dist.Normal(x, -1)), fk.ModelError, "observation.*scale.*-1"),
    (at_step_3(lambda x: dist.Normal(0, x)), fk.ModelError, "observation.*scale"),
    (at_step_3(lambda x: x), fk.ModelError, "observation.*not a distribution"),
    (at_step_3(lambda x: dist.Normal(x[:, None], 1)), fk.ModelError, r"shape \(200, 1\)"),
    (at_step_3(lambda x: dist.Normal(x[:, None], x * x)), fk.ModelError, r"shape \(200, 200\)"),
    (at_step_3(NotANumber), fk.ModelError, "NaN"),
    (at_step_3(lambda x: dist.Uniform(50, 51 + x * 0)), fk.DegenerateWeightsError, "weight zero"),
    (at_step_3(lambda x: dist.Product(dist.Normal(x), dist.Normal(x))), fk.DataError, "column"),
    (Short(), fk.DataError, "covariate"),
]


@pytest.mark.parametrize(("model", "error", "cause"), FAULTS)
def test_a_fault_names_its_step_and_cause_and_loses_nothing(engine, model, error, cause):
    smc = fk.SMC(fk.Bootstrap(model, Y), n_particles=200, engine=engine, rng=1)
    for _ in range(2):
        with pytest.raises(error, match=f"At step 3.*{cause}"):
            smc.run()
    good = fk.SMC(fk.Bootstrap(model, Y[:3]), n_particles=200, engine=engine, rng=1)
    np.testing.assert_array_equal(smc.summaries["log_z"], good.run().summaries["log_z"])
    np.testing.assert_array_equal(smc.particles, good.particles)


@pytest.mark.parametrize("values", [{"rho": 1.0}, {"rho": -1.5}, {"sigma": -0.1}])
def test_invalid_parameters(engine, values):
    with pytest.raises(fk.ModelError, match=r"At step 0: in initial\(\), Normal's scale"):
        fk.SMC(fk.Bootstrap(Volatility(**values), Y), n_particles=9, engine=engine).run()


@pytest.mark.parametrize(
    "method", [lambda self, x, t: dist.Normal(x), lambda self, x: dist.Normal(x)]
)
def test_arguments_in_the_wrong_order(engine, method):
    with pytest.raises(fk.ModelError, match="the step t first"):
        fk.SMC(fk.Bootstrap(broken(transition=method), Y), n_particles=9, engine=engine).run()
    with pytest.raises(fk.ModelError, match="the model first"):
        fk.Bootstrap(Y, Volatility())


def test_a_plain_bug_is_raised_as_it_is(engine):
    model = broken(transition=lambda self, t, x_prev: dist.Normal(self.sigmaa))
    with pytest.raises(AttributeError, match="sigmaa"):
        fk.SMC(fk.Bootstrap(model, Y), n_particles=9, engine=engine).run()


class Own(fk.FeynmanKac):
    n_steps = 3

    def __init__(self, move=lambda x: x, weigh=lambda x: -(x**2)):
        self.move, self.weigh = move, weigh

    def sample_initial(self, n, rng):
        return rng.normal(size=n)

    def sample_transition(self, t, x_prev, rng):
        return self.move(x_prev)

    def log_potential(self, t, x_prev, x):
        return self.weigh(x)


@pytest.mark.parametrize(
    ("own", "message"),
    [
        (Own(move=lambda x: x[:, None]), r"step 1: sample_transition\(\) gave draws of shape"),
        (Own(move=np.log), "step 1: a particle's state is NaN"),
        (Own(weigh=lambda x: x[:, None]), r"step 0: log_potential\(\) gave values of shape"),
        (Own(weigh=lambda x: None), "must return logarithms"),
        (Own(weigh=lambda x: x > 0), "must return logarithms"),
        (Own(weigh=lambda x: x + np.inf), r"NaN or \+inf"),
    ],
)
def test_faults_of_a_users_feynman_kac_model(engine, own, message):
    with pytest.raises(fk.ModelError, match=message):
        fk.SMC(own, n_particles=50, engine=engine, rng=1).run()


@pytest.mark.parametrize("count", [1.5, -1])
def test_a_refused_update_is_not_kept(engine, count):
    model = broken(observation=lambda self, t, x: dist.Poisson(np.exp(x)))
    smc, twin = (
        fk.SMC(fk.Bootstrap(model, [0, 1]), n_particles=50, engine=engine, rng=1) for _ in "ab"
    )
    with pytest.raises(fk.DataError, match=r"row 2 .* whole number"):
        smc.update(count)
    assert smc.update(2) == twin.update(2)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n_particles": 0}, ValueError, "n_particles"),
        ({"n_particles": 1e3}, TypeError, "n_particles"),
        ({"n_particles": 10**13}, fk.MemoryLimitError, "would need .*B"),
        ({"resampling": "sistematic"}, ValueError, "systematic"),
        ({"resampling": lambda w, n, rng: np.full(n, n)}, fk.ModelError, "indices"),
        ({"schedule": 0.5}, TypeError, "EssBelow"),
        ({"priority": -1}, ValueError, "priority"),
        ({"priority": lambda w, x: w * (x > -1)}, fk.ModelError, "positive wherever"),
        ({"engine": "numba"}, ValueError, "engine"),
        ({"rng": 1.5}, TypeError, "rng"),
        ({"collectors": [fk.collectors.Moments]}, TypeError, "Call the class"),
        ({"collectors": [fk.collectors.Moments()] * 2}, ValueError, "'mean', which is taken"),
    ],
)
def test_bad_options(options, error, message):
    defaults = {"n_particles": 50, "schedule": fk.Every(1), "rng": 1}
    with pytest.raises(error, match=message):
        fk.SMC(fk.Bootstrap(Volatility(), Y), **(defaults | options)).run()


def test_a_history_that_cannot_fit_is_refused_at_once():
    with pytest.raises(fk.MemoryLimitError, match="history"):
        fk.SMC(fk.Bootstrap(Volatility(), np.zeros(10**6)), n_particles=10**6, keep_history=True)


def test_what_needs_data_or_a_step_says_so():
    with pytest.raises(fk.DataError, match="needs data"):
        fk.SMC(fk.Bootstrap(Volatility()), n_particles=5).run()
    with pytest.raises(fk.FeynkacError, match="No step has been taken"):
        fk.SMC(fk.Bootstrap(Volatility(), Y), n_particles=5).forecast(1)
    with pytest.raises(fk.ModelError, match="Bootstrap"):
        fk.SMC(Volatility(), n_particles=5)
    with pytest.raises(fk.ModelError, match="update needs a state-space model"):
        fk.SMC(Own(), n_particles=5).update(1.0)


class Summed(dist.Distribution):
    def __init__(self, loc):
        self.loc = loc

    def sample(self, rng, size=None):
        return rng.normal(self.loc, 1, size)

    def logpdf(self, x):
        return np.sum(-0.5 * (x - self.loc) ** 2)


@pytest.mark.parametrize(
    "law", [Summed, lambda x: dist.Normal(x.sum()), lambda x: dist.Normal(x[0])]
)
def test_one_log_density_for_all_the_particles_is_refused(law):
    with pytest.raises(fk.ModelError, match=r"At step 3.*axis=-1"):
        fk.SMC(fk.Bootstrap(at_step_3(law), Y), n_particles=50, rng=1).run()


def test_a_history_keeps_real_states_that_come_before_whole_ones(engine):
    model = broken(
        initial=lambda self: dist.Uniform(0, 1),
        transition=lambda self, t, x_prev: dist.Poisson(x_prev + 1),
    )
    smc = fk.SMC(fk.Bootstrap(model, Y), n_particles=50, keep_history=True, engine=engine, rng=1)
    next(smc)
    first = smc.particles
    np.testing.assert_array_equal(smc.run().history.particles[0], first)


@pytest.mark.parametrize(
    "run",
    [
        lambda model, y: fk.SMC(fk.Bootstrap(model(1), y), n_particles=9, engine="numpy").run(),
        lambda model, y: fk.SMC(fk.RaoBlackwell(model(1), y), n_particles=9, engine="numpy").run(),
        lambda model, y: fk.Kalman(model(1), fk.Panel({"a": y})).run(),
        lambda model, y: fk.SMC2(model, {"sd": dist.Gamma(2, 1)}, y, inner=fk.Kalman).run(),
    ],
)
def test_data_with_no_observed_value_gets_a_warning(run):
    with pytest.warns(UserWarning, match="no observed value"):
        run(lambda sd: fk.models.LocalLevel(sd, 1, 0, 1), [None, np.nan])
