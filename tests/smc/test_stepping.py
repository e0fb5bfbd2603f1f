"""How a run is driven never changes its bits, and what it hands out never changes."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import feynkac as fk
from feynkac import distributions as dist
from feynkac.collectors import ErrorBars, Moments, Predictions, Quantiles
from tests.support import (
    NILE_MODEL,
    Level,
    Volatility,
    assert_mean_matches,
    assert_same_summaries,
    eur_usd,
    nile,
    nile_with_gaps,
)

COLLECTORS = [[], [Moments()], [Moments(), Quantiles(), ErrorBars(), Predictions()]]


def build(y, n=300, model=Level(), form=fk.Bootstrap, **options):  # noqa: B008
    return fk.SMC(form(model, y), n_particles=n, **({"rng": 1} | options))


@pytest.mark.parametrize("collectors", COLLECTORS)
@pytest.mark.parametrize("form", [fk.Bootstrap, fk.Auxiliary])
def test_running_stepping_and_streaming_give_the_same_bits(engine, collectors, form):
    y, options = nile_with_gaps()[:45], {"engine": engine, "collectors": collectors, "form": form}
    whole, stepped, streamed = build(y, **options), build(y, **options), build((), **options)
    result, steps = whole.run(), list(stepped)
    assert steps == [streamed.update(value) for value in y]
    for other in (stepped, streamed):
        assert_same_summaries(other.run(), result)
        np.testing.assert_array_equal(other.particles, whole.particles)
    np.testing.assert_allclose(
        np.cumsum([s.log_z_increment for s in steps]), result.summaries["log_z"]
    )


@given(st.lists(st.one_of(st.none(), st.floats(-2, 2)), min_size=1, max_size=12), st.data())
@settings(max_examples=25)
def test_any_split_and_pattern_of_gaps_gives_the_same_bits(y, data):
    split = data.draw(st.integers(0, len(y)))
    smc = build(y[:split], model=Volatility())
    for value in y[split:]:
        smc.update(value)
    assert_same_summaries(smc.run(), build(y, model=Volatility()).run())


@pytest.mark.parametrize("collectors", COLLECTORS[:2])
def test_threads_change_nothing(collectors):
    results = [
        build(eur_usd()[:60], 50_001, Volatility(), collectors=collectors, n_threads=k).run()
        for k in (1, 2, 5)
    ]
    assert_same_summaries(results[0], results[1])
    assert_same_summaries(results[0], results[2])


def test_replicates_differ_and_do_not_depend_on_threads():
    found = [
        [
            r.log_z
            for r in fk.replicate(
                fk.Bootstrap(Level(), nile()), 6, n_particles=99, n_threads=k, rng=1
            )
        ]
        for k in (1, 2)
    ]
    assert found[0] == found[1]
    assert len(set(found[0])) == 6


def test_seeds(engine):
    def log_z(rng):
        return build(nile()[:5], engine=engine, rng=rng).run().log_z

    state = np.random.get_state()[1].copy()  # noqa: NPY002
    assert log_z(7) == log_z(np.random.SeedSequence(7)) != log_z(8)
    assert log_z(np.random.default_rng(7)) == log_z(np.random.default_rng(7))
    shared = np.random.default_rng(7)
    assert log_z(shared) != log_z(shared)
    assert log_z(None) != log_z(None)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


class Spawning(Level):
    def transition(self, t, x_prev):
        return dist.Simulator(lambda rng: [g.normal() for g in rng.spawn(len(x_prev))])


def test_spawned_generators_follow_the_seed_and_the_step():
    def particles(seed):
        smc = build([None] * 3, 4, Spawning(), rng=seed)
        return np.array([smc.particles for _ in smc])

    np.testing.assert_array_equal(particles(1), particles(1))
    assert len(np.unique([particles(1), particles(2)])) == 24


def test_schedules_decide_when_to_resample(engine):
    def steps(schedule):
        return list(build(nile()[:30], engine=engine, schedule=schedule))

    assert not any(step.resampled for step in steps(fk.Never()))
    assert [step.t for step in steps(fk.Every(7)) if step.resampled] == [7, 14, 21, 28]
    found = steps(fk.EssBelow(0.7))
    assert [s.resampled for s in found] == [False] + [s.ess < 0.7 * 300 for s in found[:-1]]


def test_what_is_handed_out_never_changes(engine):
    smc = build(nile()[:10], engine=engine, keep_history=True)
    step = next(smc)
    handed = [smc.particles, smc.weights, smc.summaries["ess"]]
    copies = [array.copy() for array in handed]
    assert step.ess == pytest.approx(1 / np.square(smc.weights).sum())
    result = smc.run()
    smc.update(900.0)
    for array, copy in zip(handed, copies, strict=True):
        np.testing.assert_array_equal(array, copy)
        assert not array.flags.writeable
    np.testing.assert_array_equal(result.history.particles[0], copies[0])
    assert len(result.history) == len(result.summaries["ess"]) == 10


@pytest.mark.slow
def test_memory_does_not_grow_with_time():
    def peak(n_steps):
        smc = build(np.zeros(n_steps), 5000, Volatility())
        tracemalloc.start()
        smc.run()
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(10)
    assert peak(16_000) - peak(4000) < 12_000 * 100  # a few summaries a step, and no particles


def test_forecasts_match_kalman_carry_dates_and_leave_the_run_alone():
    y = pd.Series(nile(), pd.period_range("1871", periods=100, freq="Y"))
    smc, twin = build(y, 100_000), build(y, 100_000)
    assert smc.run().to_pandas().index.equals(y.index)
    forecast = smc.forecast(3, n_draws=4000, rng=2)
    exact = fk.Kalman(NILE_MODEL, y).forecast(3)
    assert_mean_matches(forecast.states, exact.state_mean)
    assert_mean_matches((forecast.observations - exact.state_mean) ** 2, exact.observation_variance)
    assert str(forecast.index[0]) == "1971"
    assert smc.update(800.0) == twin.update(800.0)


def test_a_progress_bar(capsys):
    build(nile()).run(progress=True)
    assert "100/100" in capsys.readouterr().err


def test_an_outlier_gives_one_warning_that_names_the_step(engine):
    y = nile()
    y[[40, 70]] += 50 * 123
    with pytest.warns(fk.DegeneracyWarning, match="At step 40 .* more particles") as caught:
        assert np.isfinite(build(y, engine=engine).run().log_z)
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        build(y, engine=engine, schedule=fk.Never()).run()


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_scaling_the_data_and_the_model_shifts_the_likelihood(engine, factor):
    scaled = Level(*(factor * np.array([1469.1**0.5, 15099**0.5, 1000, 300])))
    found = build(nile() * factor, model=scaled, engine=engine).run().log_z
    assert found + 100 * np.log(factor) == pytest.approx(build(nile(), engine=engine).run().log_z)


def test_data_on_the_wrong_scale_gives_a_warning_and_no_nan(engine):
    with pytest.warns(fk.DegeneracyWarning):
        result = build(nile() * 1e8, engine=engine, collectors=[Moments()]).run()
    assert all(np.isfinite(values).all() for values in result.summaries.values())


def test_one_particle_one_observation_and_nothing_observed(engine):
    smc = build(nile()[:1], 1, engine=engine, collectors=COLLECTORS[2])
    assert smc.run().log_z == pytest.approx(dist.Normal(smc.particles[0], 15099**0.5).logpdf(1120))
    assert build([None] * 20, engine=engine).run().log_z == pytest.approx(0, abs=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::feynkac.DegeneracyWarning")
def test_a_million_steps():
    model = fk.models.NoisyAR([0.5], 1.0, 2.0)
    y = np.random.default_rng(1).normal(0, 2.3, 10**6)
    result = build(y, 256, model).run()
    # The logarithm of an unbiased estimate lies below the truth by half its variance, O(T/n).
    assert -1e6 / 256 < result.log_z - fk.Kalman(model, y).run().log_z < 0
