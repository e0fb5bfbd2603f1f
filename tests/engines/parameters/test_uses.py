"""However a model uses its parameters, the answer is right, and the plain ways are traced once."""

import dataclasses
import functools
import math
import warnings

import attrs
import numpy as np
import pytest
import scipy.linalg
from scipy import special, stats

import feynkac as fk
from feynkac import distributions as dist
from feynkac.inference.faults import Faults
from feynkac.inference.problems import Problem

Y = np.array([0.3, 1.2, np.nan, 0.9, -0.4, 0.6])
Z = np.column_stack([np.ones(len(Y)), np.linspace(-1, 1, len(Y))])
STEPS = np.arange(len(Y))
PRIOR = {"a": dist.Uniform(-1, 2), "k": dist.Categorical([0.2, 0.3, 0.5])}


class Located(fk.StateSpaceModel):
    """y ~ N(mean[t], 1), whatever the state, so that every filter's likelihood is exact."""

    def __init__(self, mean):
        self.mean = mean + np.zeros(len(Y))

    def initial(self):
        return dist.Normal(0, 1)

    def transition(self, t, x_prev):
        return dist.Normal(x_prev, 1)

    def observation(self, t, x):
        return dist.Normal(self.mean[t] + 0 * x, 1)


class Static(fk.StaticModel):
    __init__ = Located.__init__

    def observation(self, t):
        return dist.Normal(self.mean[t], 1)


def linear(mean):
    return fk.models.LinearGaussian(0, 1, 0, 1, 0, 1, observation_offset=mean + np.zeros(len(Y)))


KINDS = {"particles": (Located, fk.Bootstrap), "kalman": (linear, fk.Kalman)}
KINDS["static"] = Static, fk.Bootstrap


@attrs.frozen
class Validated:
    a: float = attrs.field(validator=[attrs.validators.instance_of(float), attrs.validators.gt(0)])


@dataclasses.dataclass(frozen=True)
class Checked:
    a: float

    def __post_init__(self):
        if self.a > 1.5:
            raise ValueError(f"a is {self.a}")


def stored(a, k):
    mean = np.zeros(len(Y))
    mean[k] = a
    return mean


def in_place(a, k):
    mean = a * Z[:, 1]
    view = mean[:3]
    view += 1
    return mean


def caught(a, k):
    try:
        return math.sqrt(a)
    except ValueError:
        return -1.0


def halved(a, k):
    while abs(a) > 0.3:
        a /= 2
    return a


TRACED_ONCE = {
    "arithmetic": lambda a, k: (a**2 - 1) / 3 + k // 2 + abs(a) % 0.7,
    "ufuncs": lambda a, k: np.exp(-np.abs(a)) + special.expit(a * k),
    "table": lambda a, k: Z @ np.stack([a, k * a]),
    "array of parameters": lambda a, k: Z @ np.exp(np.array([a / 2, -a])),
    "matrix": lambda a, k: Z @ np.linalg.solve(np.eye(2) + np.diag([1, 2]) * a**2, Z[1]),
    "no rule for batches": lambda a, k: np.interp(STEPS, [0, 5], np.stack([a, -a])),
    "if": lambda a, k: a if a > 0.5 else -1.0,
    "max": lambda a, k: max(a, 0.2, k / 2),
    "sum of bools": lambda a, k: (a > 0) + (a > 1) + -(k == 1) / 4,
    "while": halved,
    "int": lambda a, k: int(2 * a) / 2 + round(a),
    "isinstance": lambda a, k: a * isinstance(a, float) - isinstance(k, int) * np.isscalar(a),
    "hasattr": lambda a, k: a + hasattr(a, "shape") + hasattr(k, "__len__"),
    "integer key": lambda a, k: {0: a, 1: -a, 2: 0.5}[k],
    "integer index": lambda a, k: Z[k, 1] + [a, 0, 1][k] + len([0] * k),
    "integer as text": lambda a, k: a + float(f"0.{k}"),
    "validator": lambda a, k: Validated(a).a,
    "message with the value": lambda a, k: Checked(a).a,
    "division by zero": lambda a, k: a / k,
    "singular matrix": lambda a, k: np.linalg.inv(k * (1 + a * a) * np.eye(2))[0, 0],
    "overflow": lambda a, k: min(10.0 ** (200 * a), 1),
}
ONE_AT_A_TIME = {
    "large integer": lambda a, k: a * ((k * 2**52 * 2**12) % 3),
    "math.exp": lambda a, k: math.exp(-a * a),
    "float": lambda a, k: float(a),
    "type": lambda a, k: a if a < 1.7 or type(a) is float else 0.0,
    "text": lambda a, k: len(f"{a:.1f}") - 3,
    "real key": lambda a, k: {a: 1.0}[a] * a,
    "store": stored,
    "in place": in_place,
    "scipy.linalg": lambda a, k: scipy.linalg.expm(a * np.array([[0, 1], [-1, 0]]))[0, 1],
    "try": caught,
    "asarray": lambda a, k: np.asarray(a * Z[:, 1], float),
}
USES = TRACED_ONCE | ONE_AT_A_TIME


def log_likelihood(mean_of, a, k):
    try:
        return np.nansum(stats.norm.logpdf(Y, mean_of(a, k)))
    except (ValueError, ArithmeticError):
        return -np.inf


def model_for(kind, mean_of):
    build, inner = KINDS[kind]
    return (lambda a, k: build(mean_of(a, k))), inner


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("use", USES)
def test_each_value_gets_its_own_likelihood(use, kind):
    model, inner = model_for(kind, USES[use])
    problem = Problem(model, PRIOR, Y, inner=inner, engine="compiled", n_threads=1)
    rng, faults = np.random.default_rng(1), Faults()
    points = problem.prior.draw(40, rng)
    found = problem.run(points, 2, len(Y), rng, faults).log_likelihood
    wanted = [log_likelihood(USES[use], a, int(k)) for a, k in points.values.tolist()]
    np.testing.assert_allclose(found, wanted, rtol=1e-10)
    assert faults.n_failed == np.isinf(wanted).sum()
    assert (problem.engine.n_traced_alone > 0) == (use in ONE_AT_A_TIME)


@functools.cache
def exact_evidence(use):
    grid = np.arange(-1, 2, 0.02) + 0.01
    by_k = [np.exp([log_likelihood(USES[use], a, k) for a in grid.tolist()]) for k in range(3)]
    return np.dot([0.2, 0.3, 0.5], np.mean(by_k, axis=1))


@pytest.mark.slow_except("arithmetic", "table", "if]", "math.exp")
@pytest.mark.filterwarnings("ignore::feynkac.DegeneracyWarning")
@pytest.mark.parametrize("use", USES)
def test_the_evidence_is_exact(use):
    model, _ = model_for("particles", USES[use])
    fit = fk.SMC2(model, PRIOR, Y, n_theta=200, n_x=2, schedule=fk.Never(), rng=1).run()
    estimate = np.exp(fit.log_z)
    error = estimate * np.sqrt(fit.posterior.weights.var() * 200)
    assert abs(estimate - exact_evidence(use)) <= 4 * error + 0.01 * estimate  # the grid's error


class InMethods(Located):
    def __init__(self, mean_of, a, k):
        self.mean_of, self.a, self.k, self.z = mean_of, a, k, Z

    def observation(self, t, x):
        return dist.Normal(self.mean_of(self, t) + 0 * x, 1)


IN_METHODS = {
    "covariates": (True, lambda m, t: m.z[t] @ np.stack([m.a, m.k])),
    "global covariates": (True, lambda m, t: Z[t, 1] * m.a),
    "lag": (True, lambda m, t: m.a * m.z[t - m.k, 1]),
    "integer change point": (True, lambda m, t: m.a if t > m.k else 0.0),
    "np.where on time": (True, lambda m, t: np.where(t > 2 * m.a, m.a, 0.0)),
    "bools of time": (True, lambda m, t: (t > 2 * m.a) + (t > m.k) - -(t > m.a)),
    "interpolation": (True, lambda m, t: np.interp(t, [0, 5], np.stack([m.a, 1.0]))),
    "plain time": (True, lambda m, t: m.a * math.sin(t)),
    "invalid later": (True, lambda m, t: np.sqrt(m.a) if t == 4 else m.a),
    "real change point": (False, lambda m, t: m.a if t > 2 * m.a else 0.0),
    "math": (False, lambda m, t: math.sin(m.a * t)),
}


@pytest.mark.parametrize("use", IN_METHODS)
def test_parameters_that_meet_time_in_a_method(use):
    is_shared, mean_of = IN_METHODS[use]
    model = functools.partial(InMethods, mean_of)
    problem = Problem(model, PRIOR, Y, inner=fk.Bootstrap, engine="compiled", n_threads=1)
    rng = np.random.default_rng(1)
    points = problem.prior.draw(30, rng)
    found = problem.run(points, 2, len(Y), rng, Faults()).log_likelihood
    with np.errstate(invalid="ignore"):
        means = [
            [mean_of(model(a, int(k)), t) for t in range(len(Y))] for a, k in points.values.tolist()
        ]
    wanted = stats.norm.logpdf(Y, means)[:, ~np.isnan(Y)].sum(axis=1)
    np.testing.assert_allclose(
        found, np.nan_to_num(wanted, nan=-np.inf, neginf=-np.inf), rtol=1e-10
    )
    assert (problem.engine.n_traced_alone == 0) == is_shared


def counting():
    calls = []

    def model(a, k):
        calls.append(1)
        return Located(a + (len(calls) > 10))

    return model


@pytest.mark.parametrize(
    "model",
    [counting, lambda: lambda a, k: Located(a + np.random.normal())],  # noqa: NPY002
)
def test_a_constructor_that_keeps_state_is_called_for_each_value(model):
    found = []
    for engine in ("compiled", "numpy"):
        np.random.seed(0)  # noqa: NPY002
        problem = Problem(model(), PRIOR, Y, inner=fk.Bootstrap, engine=engine, n_threads=1)
        rng = np.random.default_rng(1)
        found.append(problem.run(problem.prior.draw(20, rng), 2, 6, rng, Faults()).log_likelihood)
    np.testing.assert_allclose(*found, rtol=1e-10)


def test_a_large_job_names_the_line_that_makes_it_slow(monkeypatch):
    monkeypatch.setattr("feynkac.engines.choice._MANY_TRACES", 50)
    slow, fast = (model_for("particles", USES[use])[0] for use in ("math.exp", "if"))
    line = ONE_AT_A_TIME["math.exp"].__code__.co_firstlineno
    with pytest.warns(fk.SlowModelWarning, match=rf"test_uses\.py, line {line}: .*math") as caught:
        fk.SMC2(slow, PRIOR, Y, n_theta=60, n_x=2, n_moves=1, rng=1).run()
    assert sum(each.category is fk.SlowModelWarning for each in caught) == 1
    with warnings.catch_warnings(action="error", category=fk.SlowModelWarning):
        fk.SMC2(fast, PRIOR, Y, n_theta=60, n_x=2, n_moves=1, rng=1).run()
        fk.SMC2(slow, PRIOR, Y[:1], n_theta=20, n_x=2, rng=1).run()


POSITIVE, SIGNED, UNIT = dist.Gamma(2, 0.3), dist.Uniform(-1.2, 1.2), dist.Uniform(0, 1)
READY_MADE = {
    "LocalLevel": {"state_sd": SIGNED, "observation_sd": POSITIVE, "initial_mean": SIGNED}
    | {"initial_sd": 2},
    "NoisyAR": {"coefficients": dist.Normal(np.zeros(2), 0.6), "state_sd": POSITIVE}
    | {"observation_sd": POSITIVE, "mean": SIGNED},
    "ARIMA": {"ar": SIGNED, "ma": dist.Normal(np.zeros(2), 1), "innovation_sd": POSITIVE}
    | {"differences": 1, "mean": SIGNED, "initial_sd": POSITIVE},
    "DynamicRegression": {"regressors": Z, "state_sd": dist.Gamma(np.ones(2), 1)}
    | {"observation_sd": POSITIVE, "initial_mean": SIGNED, "initial_sd": 1},
    "StochasticVolatility": {"mu": SIGNED, "rho": SIGNED, "sigma": POSITIVE},
    "LeverageVolatility": {"mu": SIGNED, "rho": SIGNED, "sigma": POSITIVE, "leverage": SIGNED},
    "UCSV": {"gamma": POSITIVE, "initial_trend": SIGNED},
    "NonlinearGrowth": {"state_sd": POSITIVE},
    "BearingsOnly": {"acceleration_sd": UNIT, "bearing_sd": POSITIVE},
    "GaussianHMM": {"transition_probabilities": [[0.9, 0.1], [0.2, 0.8]], "sds": POSITIVE}
    | {"means": dist.Normal(np.zeros(2), 1)},
    "SIR": {"beta": UNIT, "gamma": UNIT, "initial_infected": dist.Poisson(5)},
}


@pytest.mark.parametrize("name", READY_MADE)
def test_ready_made_models_are_traced_once(name):
    model = getattr(fk.models, name)
    is_linear = issubclass(model, fk.models.LinearGaussian)
    y, inner = np.round(np.abs(9 * Y)) if name == "SIR" else Y, [fk.Bootstrap, fk.Kalman][is_linear]
    found = []
    # A function that asks for a type cannot be traced with stand-ins.
    for build in (model, lambda **given: type(given) and model(**given)):
        problem = Problem(build, READY_MADE[name], y, inner=inner, engine="compiled", n_threads=1)
        rng = np.random.default_rng(1)
        found.append(problem.run(problem.prior.draw(25, rng), 50, 6, rng, Faults()).log_likelihood)
        assert (problem.engine.n_traced_alone == 0) == (build is model)
    assert np.isfinite(found[0]).sum() > 10
    np.testing.assert_allclose(*found, rtol=1e-10)


def test_a_prior_that_depends_on_others_is_traced_once():
    calls = []

    prior = {
        "tau": dist.Gamma(2, 1),
        "b": lambda tau: dist.Normal(np.zeros(3), tau),
        "c": lambda tau, b: dist.Uniform(b[0], b[0] + tau) if tau > 1 else dist.Gamma(2, tau),
    }
    problem = Problem(
        lambda **_: Located(0), prior, Y, inner=fk.Bootstrap, engine="auto", n_threads=1
    )
    rng = np.random.default_rng(1)
    problem.prior.draw(50, rng)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("feynkac.inference.prior_laws.as_distribution", calls.append)
        u, values, log_prior = problem.prior.draw(2000, rng)
    assert not calls
    tau, b, c = values[:, 0], values[:, 1:4], values[:, 4]
    share = (c - b[:, 0]) / tau
    with np.errstate(invalid="ignore"):
        of_c = np.where(
            tau > 1, np.log(share * (1 - share)), stats.gamma.logpdf(c, 2, 0, tau) + u[:, 4]
        )
    of_others = stats.gamma.logpdf(tau, 2) + u[:, 0] + stats.norm.logpdf(b.T, 0, tau).sum(axis=0)
    np.testing.assert_allclose(log_prior, of_others + of_c, rtol=1e-7)
    levels = np.where(tau > 1, share, stats.gamma.cdf(c, 2, 0, tau)), stats.norm.cdf(b[:, 1] / tau)
    assert min(stats.kstest(each, "uniform").pvalue for each in levels) > 1e-4


def like_scipys_linalg(a, k):
    if (array := np.asarray(a * Z[:, 1])).dtype == object:
        message = "Calling expm with arguments of dtype=object is deprecated"
        warnings.warn(message, DeprecationWarning, stacklevel=2)
    return array.astype(float)


def test_the_user_is_not_warned_about_the_type_of_a_stand_in(recwarn):
    model, inner = model_for("static", like_scipys_linalg)
    problem = Problem(model, PRIOR, Y, inner=inner, engine="compiled", n_threads=1)
    rng = np.random.default_rng(1)
    problem.run(problem.prior.draw(4, rng), 2, len(Y), rng, Faults())
    assert not recwarn.list
