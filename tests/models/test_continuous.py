import math

import attrs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import interpolate, special, stats

import feynkac as fk
from feynkac import distributions as dist
from feynkac.models.timetable import Timetable
from tests.models.epidemics import Ages, published

TIMES = np.array([0.0, 0.4, 0.4, 1.7, 2.0, 3.1])


@attrs.frozen
class Deaths(fk.ContinuousTimeModel):
    """Two competing causes, of which the first is reported by halves."""

    rate: float = 0.3
    t0: float = 0.0
    times: np.ndarray = TIMES
    max_step: float = 0.25
    accumulators: tuple = ("died",)

    def start(self):
        return dist.Product(alive=20, died=0)

    def step(self, time, dt, x, rng):
        died, left = fk.euler_multinomial(x.alive, [self.rate, 0.2], dt, rng=rng)
        return {"alive": x.alive - died - left, "died": x.died + died}

    def measurement(self, time, x):
        return dist.Binomial(x.died, 0.5)


REPORTS = np.array([0, 1, 0, 3, np.nan, 1])


def exact_likelihood(rate, reports=REPORTS):
    """Each individual is reported in one of the intervals, or never."""
    chances = -np.diff(np.exp(-(rate + 0.2) * np.r_[0, TIMES])) * rate / (rate + 0.2) / 2
    seen = ~np.isnan(reports)
    counts, chances = reports[seen], chances[seen]
    return stats.multinomial(20, [*chances, 1 - chances.sum()]).pmf([*counts, 20 - counts.sum()])


def likelihoods(model, data, engine, n=2000, n_runs=25):
    bootstrap = fk.Bootstrap(model, data)
    runs = [fk.SMC(bootstrap, n_particles=n, engine=engine, rng=s).run() for s in range(n_runs)]
    assert runs[0].engine == engine
    return np.exp([run.log_z for run in runs])


def test_a_death_process_has_its_exact_likelihood(engine):
    found = likelihoods(Deaths(), REPORTS, engine)
    assert abs(found.mean() - exact_likelihood(0.3)) < 4 * stats.sem(found)


@attrs.frozen
class OrnsteinUhlenbeck(fk.ContinuousTimeModel):
    t0, times, max_step = -0.5, TIMES, 0.3

    def start(self):
        return dist.Product(level=2)

    def step(self, time, dt, x, rng):
        return {"level": rng.normal(np.exp(-dt) * x.level, np.sqrt(-np.expm1(-2 * dt)))}

    def measurement(self, time, x):
        return dist.Normal(x.level + time, 0.7)


def test_an_ornstein_uhlenbeck_process_has_its_exact_likelihood(engine):
    data, age = TIMES + np.array([1.0, 1.2, 0.4, -0.6, 0.1, 0.9]), TIMES + 0.5
    cov = np.exp(-np.abs(age - age[:, None])) - np.exp(-age - age[:, None]) + 0.49 * np.eye(6)
    exact = stats.multivariate_normal(2 * np.exp(-age) + TIMES, cov).pdf(data)
    found = likelihoods(OrnsteinUhlenbeck(), data, engine)
    assert abs(found.mean() - exact) < 4 * stats.sem(found)


KNOTS = np.linspace(0, 40, 9)
SPLINE = interpolate.CubicSpline(KNOTS, np.cos(KNOTS))
PIECES = interpolate.splrep(KNOTS, np.sin(KNOTS))


@attrs.frozen
class Calendar(fk.ContinuousTimeModel):
    """Adds up functions of time over 2,000 sub-steps, in every way that users write them."""

    weights: np.ndarray = attrs.Factory(lambda: np.array([1.0, 2.0]))

    t0, times, max_step = 0.0, np.arange(1.0, 21.0), 0.01
    basis = interpolate.CubicSpline(KNOTS, np.column_stack([KNOTS, np.sqrt(KNOTS)]))

    def forcing(self, time):
        waves = np.array([math.sin(time), np.interp(time, KNOTS, KNOTS**2)])
        curves = SPLINE(time) + interpolate.splev(time, PIECES) + KNOTS[int(time) // 5]
        return self.weights @ (waves + self.basis(time)) + (curves if 2 <= time % 7 < 5 else 1)

    def start(self):
        return dist.Product(total=0, by_age=[0, 1])

    def step(self, time, dt, x, rng):
        return {"total": x.total + dt * self.forcing(time), "by_age": x.by_age * (1 - dt)}

    def measurement(self, time, x):
        return dist.Normal(x.total, 1e4)


def test_functions_of_time_are_tabulated_and_go_on_past_even_times():
    model = Calendar()
    smc = fk.SMC(fk.Bootstrap(model, np.zeros(20)), n_particles=4, engine="compiled")
    assert len(smc._filter.programs.move.variants) == 2
    assert smc._filter.programs.move.size < 2000
    smc.run()
    smc.update(0.0)
    times = (np.arange(22)[:, None] + np.arange(100) * 0.01).ravel()
    totals = np.cumsum([0.01 * model.forcing(time) for time in times])
    assert_allclose(smc.particles.total, totals[2099])
    assert_allclose(smc.particles.by_age[0], [0, 0.99**2100])
    assert_allclose(smc.forecast(1, n_draws=2).states.total, totals[-1])


@given(
    st.lists(st.integers(0, 30), min_size=1, max_size=6),
    st.integers(1, 7),
    st.sampled_from([0.0, 1891.0, -1e6]),
    st.sampled_from([1 / 365.25, 1 / 12, 0.1, 60.0]),
)
def test_intervals_are_cut_into_the_fewest_equal_sub_steps(gaps, longest, t0, unit):
    times = t0 + unit * np.cumsum(gaps)
    table = Timetable.of(t0, times, unit * longest)
    firsts = [table.first_sub_step(t) for t in range(len(gaps) + 1)]
    assert_array_equal(np.diff(firsts), -(-np.array(gaps) // longest))
    for first, stop, end in zip(firsts, firsts[1:], times, strict=False):
        for k in range(first, stop):
            start, dt = table.sub_step(k)
            assert start + (stop - k) * dt == pytest.approx(end, abs=1e-8)


def test_times_that_were_rounded_in_a_file_count_as_even():
    table = Timetable.of(1891, np.round(1891 + np.arange(1, 50) / 12, 6), 1 / 240)
    table.require_step(60)
    assert table.first_sub_step(60) == 1200


def stepping(step):
    return type("Changed", (Deaths,), {"step": lambda self, time, dt, x, rng: step(x, rng)})()


def leaving(n, rates, rng):
    return fk.euler_multinomial(n, rates, 0.1, rng=rng)[0]


MISTAKES = {
    "'dead' is not in the state.* mean 'died'": stepping(lambda x, rng: {"dead": x.died}),
    "'Alive' is not in the state.* mean 'alive'": stepping(lambda x, rng: {"died": x.Alive}),
    "accumulator 'dies' is not in the state": Deaths(accumulators=("dies",)),
    "must return the components that change": stepping(lambda x, rng: x.alive),
    "died is one number for each particle": stepping(lambda x, rng: {"died": [1, 2]}),
    r"times\[2\] is 1.0, before times\[1\]": Deaths(times=[0, 2, 1, 3, 4, 5]),
    "6 rows, but Deaths has only 5 times": Deaths(times=np.arange(5)),
    "Did you mean accumulators": type("Pomp", (OrnsteinUhlenbeck,), {"accumvars": "level"})(),
    "cannot decide for each; use np.where": stepping(lambda x, rng: {"died": max(x.died, 1)}),
    "t0 is 0.1, after the first": Deaths(t0=0.1),
    "max_step must be positive": Deaths(max_step=0),
    "Turn dates into numbers": Deaths(times=np.arange(6).astype("datetime64[D]")),
    r"step 1.*rates\[0\] out of alive must be .* but it is -0.1.*from time 0\.": Deaths(rate=-0.1),
    "step 3.*count alive must be a whole.*time 0.6166.* alive = -1": stepping(
        lambda x, rng: {
            "alive": x.alive - 7 - leaving(x.alive, [0.0], rng),
            "died": 9 * (x.alive > 9),
        }
    ),
    "count alive must be a whole number.* but it is 19.5": stepping(
        lambda x, rng: {"alive": x.alive - 0.5 - leaving(x.alive, [0.0], rng)}
    ),
    r"write \[rate\]": stepping(lambda x, rng: {"died": leaving(x.alive, 0.1 * x.alive, rng)}),
    "draw that they all share": stepping(lambda x, rng: {"died": x.died + rng.poisson(1)}),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_explained(message):
    with pytest.raises(fk.FeynkacError, match=message):
        fk.SMC(fk.Bootstrap(MISTAKES[message], np.zeros(6)), n_particles=50, engine="numpy").run()


def test_a_kernel_names_the_component_and_the_time():
    with pytest.raises(fk.ModelError, match=r"step 1.*out of alive.* time"):
        fk.SMC(fk.Bootstrap(Deaths(-0.1), REPORTS), n_particles=50, engine="compiled").run()


def test_uneven_times_serve_updates_and_forecasts_as_far_as_they_go(engine, tmp_path):
    options = {"n_particles": 100, "engine": engine, "rng": 1}
    whole = fk.SMC(fk.Bootstrap(Deaths(), REPORTS), **options).run()
    fk.SMC(fk.Bootstrap(Deaths(), REPORTS[:3]), **options).run(checkpoint=tmp_path / "run")
    smc = fk.SMC(fk.Bootstrap(Deaths(), REPORTS[:3]), **options)
    smc.run(checkpoint=tmp_path / "run")
    assert smc.forecast(3, n_draws=5).states.alive.shape == (5, 3)
    assert [smc.update(y) for y in REPORTS[3:]][-1].log_z == whole.log_z
    with pytest.raises(fk.DataError, match="only 6 times, and they are not evenly spaced"):
        smc.update(0)
    with pytest.raises(fk.DataError, match="only 6 times"):
        smc.forecast(1)


def test_the_times_label_results_and_must_agree_with_an_index():
    data = pd.Series(REPORTS, TIMES)
    smc = fk.SMC(fk.Bootstrap(Deaths(), REPORTS[:4]), n_particles=200, engine="numpy", rng=1)
    assert_array_equal(smc.run().to_pandas().index, TIMES[:4])
    assert_array_equal(smc.forecast(2, n_draws=3).index, TIMES[4:])
    with pytest.raises(fk.DataError, match=r"Row 2 .* the time 2, but times\[2\] is 1.7"):
        fk.Bootstrap(Deaths(times=np.unique(TIMES)), data.iloc[[0, 1, 4, 5]])
    weeks = pd.Series(REPORTS, pd.date_range("2020-01-05", periods=6, freq="W"))
    with pytest.warns(UserWarning, match="not spaced as the model's times"):
        fk.Bootstrap(Deaths(times=np.arange(6)), weeks.dropna())
    options = {"n_theta": 20, "n_x": 20, "n_moves": 1, "engine": "numpy", "rng": 1}
    fit = fk.SMC2(Deaths, {"rate": dist.Uniform(0, 1)}, REPORTS[:2], **options).run()
    assert_array_equal(fit.forecast(2, n_draws=3, rng=1).index, TIMES[2:4])


@pytest.mark.parametrize(
    "step",
    [
        lambda x, rng: {"died": x.died + np.sum([x.alive, x.died]) // 100},
        lambda x, rng: {"died": x.died + np.random.poisson(1)},  # noqa: NPY002
    ],
)
def test_a_slip_that_changes_the_answer_is_reported_however_small_the_job(step):
    with pytest.warns(UserWarning, match=r"probably wrong: .*line \d+"):
        fk.SMC(fk.Bootstrap(stepping(step), np.zeros(6)), n_particles=5)


@attrs.frozen
class Counted(Deaths):
    share: float = 0.5

    def start(self):
        return {"alive": int(20 * float(self.share)) + round(20 * self.share), "died": 0}


@pytest.mark.slow
def test_a_parameter_that_is_made_a_count_stays_in_the_kernel():
    options = {"step_sizes": 0.1, "bounds": {"share": (0, 1)}, "n_iterations": 2, "rng": 1}
    found = fk.IteratedFiltering(Counted, {"share": 0.5}, REPORTS, n_searches=1, **options).run()
    bootstrap = fk.Bootstrap(Counted(**found.parameters), REPORTS)
    plain = [
        fk.SMC(bootstrap, n_particles=1000, engine="numpy", rng=s).run().log_z for s in range(9)
    ]
    assert found.engine == "compiled"
    noise = np.hypot(found.log_likelihood_error, stats.sem(plain))
    assert abs(found.log_likelihood - np.mean(plain)) < 4 * noise


def test_a_panel_gives_each_unit_its_own_times():
    models = {"a": Deaths(), "b": Deaths(0.5, times=TIMES[:4])}
    found = likelihoods(models, fk.Panel({"a": REPORTS, "b": REPORTS[:4]}), "numpy")
    exact = exact_likelihood(0.3) * exact_likelihood(0.5, np.r_[REPORTS[:4], np.nan, np.nan])
    assert abs(found.mean() - exact) < 4 * stats.sem(found)
    with pytest.raises(fk.DataError, match=r"'b'.* only 4 times"):
        fk.Bootstrap(models, fk.Panel({"a": REPORTS, "b": REPORTS}))


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [fk.SMC2, fk.TemperedSMC, fk.PMMH, fk.ParticleGibbs])
def test_every_sampler_learns_a_rate(sampler):
    grid = np.linspace(0.001, 2, 400)
    weights = np.array([exact_likelihood(rate) for rate in grid])
    options = {"n_iterations": 120, "n_chains": 2} if sampler is fk.ParticleGibbs else {}
    fit = sampler(Deaths, {"rate": dist.Uniform(0, 2)}, REPORTS, n_x=100, rng=1, **options).run()
    error = fit.posterior.mean["rate"] - np.average(grid, weights=weights)
    assert fit.engine == "compiled"
    assert abs(error) < 4 * fit.posterior.mean_error["rate"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("place", "figure", "error"),
    [("Dhaka", -3748.6, 0.5), ("London", -3801.6, 1.0), ("Mold", -296.5, 0.3)],
)
def test_published_likelihoods(place, figure, error):
    bootstrap = fk.Bootstrap(*published(place))
    runs = [fk.SMC(bootstrap, n_particles=4000, engine="compiled", rng=s).run() for s in range(4)]
    found = np.array([run.log_z for run in runs])
    estimate = special.logsumexp(found) - np.log(len(found))
    assert abs(estimate - figure) < 3 * np.hypot(error, stats.sem(found))


@pytest.mark.slow
def test_more_sub_steps_make_the_same_kernels():
    graphs = []
    for max_step in (1, 0.1):
        smc = fk.SMC(fk.Bootstrap(Ages(max_step), np.ones((2, 16))), n_particles=8)
        graphs.append([variant.graph for variant in smc._filter.programs.move.variants])
    assert graphs[0] == graphs[1]


def test_euler_multinomial_splits_by_the_rates():
    n, rates, rng = (
        np.full((20_000, 2), 30),
        [np.array([1.0, 0.0]), 2.0, 0.5],
        np.random.default_rng(1),
    )
    counts = np.array(fk.euler_multinomial(n, rates, 0.4, rng=rng))
    table = np.array([[1.0, 0.0], [2.0, 2.0], [0.5, 0.5]])
    chances = table / table.sum(axis=0) * -np.expm1(-0.4 * table.sum(axis=0))
    assert (abs(counts.mean(axis=1) - 30 * chances) <= 4 * stats.sem(counts, axis=1)).all()
    products = (counts[0] * counts[1])[:, 0]
    assert abs(products.mean() - 30 * 29 * chances[0, 0] * chances[1, 0]) < 4 * stats.sem(products)
    assert not np.any(fk.euler_multinomial(n, [0.0, 0.0], 1.0, rng=rng))


def test_changing_a_component_that_was_read_leaves_the_state_alone():
    class Countdown(fk.ContinuousTimeModel):
        t0, times, max_step = 0.0, [1.0], 0.5

        def start(self):
            return dist.Product(left=10, gone=0)

        def step(self, time, dt, x, rng):
            left = x.left
            left -= 3
            return {"left": left, "gone": x.gone + x.left - left}

        def measurement(self, time, x):
            return dist.Poisson(x.gone)

    assert Countdown().simulate(1, rng=1)[0].tolist() == [[4, 6]]
