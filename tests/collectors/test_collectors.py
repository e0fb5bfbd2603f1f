import numpy as np
import pytest
from scipy import stats

import feynkac as fk
from feynkac.collectors import Collector, ErrorBars, Moments, Predictions, Quantiles
from tests import support
from tests.support import EXACT, NILE_MODEL, Level, Volatility, assert_mean_matches, nile


def collected(name, collector, engine):
    bootstrap = fk.Bootstrap(Level(), nile()[:12])
    results = fk.replicate(
        bootstrap, 30, n_particles=4000, collectors=[collector], engine=engine, rng=1
    )
    return [result.summaries[name] for result in results]


@pytest.fixture(scope="module")
def kalman():
    summaries = fk.Kalman(NILE_MODEL, nile()[:12]).run().summaries
    return summaries["mean"], summaries["variance"]


def test_quantiles_and_moments_of_a_function(engine, kalman):
    mean, variance = kalman
    exact = stats.norm(mean[:, None], np.sqrt(variance)[:, None]).ppf([0.1, 0.5])
    assert_mean_matches(collected("quantiles", Quantiles([0.1, 0.5]), engine), exact)
    squares = collected("square_mean", Moments(np.square, prefix="square_"), engine)
    assert_mean_matches(squares, mean**2 + variance)


@pytest.mark.slow_for("numpy")
def test_predictions_do_not_see_their_own_observation(engine, kalman):
    mean, variance = kalman
    assert_mean_matches(collected("predicted_mean", Predictions(), engine), [1000, *mean[:-1]])
    exact = np.array([300**2, *variance[:-1] + 1469.1]) + 15099
    assert_mean_matches(collected("predicted_variance", Predictions(), engine), exact)


class Spy(Collector):
    def collect(self, smc):
        return {
            "own_ess": 1 / np.square(smc.weights).sum(),
            "own_mean": smc.weights @ smc.particles,
            "t": smc.t,
        }


def test_a_collector_sees_the_weighted_particles_and_changes_nothing(engine):
    def run(collectors):
        options = {"collectors": collectors, "schedule": fk.Every(1), "engine": engine, "rng": 1}
        return fk.SMC(fk.Bootstrap(Level(), nile()), n_particles=200, **options).run().summaries

    own, plain = run([Spy(), fk.collectors.ESS()]), run([Moments()])
    np.testing.assert_allclose(own["own_ess"], plain["ess"])
    np.testing.assert_allclose(own["own_mean"], plain["mean"])
    np.testing.assert_array_equal(own["log_z"], plain["log_z"])
    np.testing.assert_array_equal(own["t"], np.arange(100))


def coverage(name, model, form=fk.Bootstrap, **options):
    """How often ±1.96 error bars cover log Z, the last filtered mean, and all filtered means."""
    feynman_kac, exact = form(model, getattr(support, name)()), EXACT[name]
    results = fk.replicate(
        feynman_kac, 200, n_particles=1000, collectors=[Moments(), ErrorBars()], rng=1, **options
    )
    of_log_z = [
        abs(r.log_z - exact["log_likelihood"]) < 1.96 * r.summaries["log_z_error"][-1]
        for r in results
    ]
    of_means = np.array(
        [
            abs(r.summaries["mean"] - exact["filtered_mean"]) < 1.96 * r.summaries["mean_error"]
            for r in results
        ]
    )
    return np.array([np.mean(of_log_z), of_means[:, -1].mean(), of_means.mean()])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "model", "options"),
    [
        ("nile", Level(), {}),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("eur_usd", Volatility(), {}),
                ("nile", Level(), {"resampling": "multinomial", "schedule": fk.Every(1)}),
                ("nile", Level(), {"priority": 0.5}),
                ("nile", Level(), {"form": fk.Auxiliary, "schedule": fk.Every(1)}),
            ]
        ),
    ],
)
def test_error_bars_cover_the_exact_values(name, model, options):
    found = coverage(name, model, **options)
    assert np.all((found >= 0.88) & (found <= 0.99)), found


def test_quantile_columns_are_named_by_level_and_by_position():
    model = fk.models.LinearGaussian(np.eye(2), np.eye(2), [1, 0], 1, [0, 0], np.eye(2))
    collectors = [fk.collectors.Quantiles((0.025, 0.5)), fk.collectors.Predictions((0.9,))]
    smc = fk.SMC(
        fk.Bootstrap(model, [0.3, 1]), n_particles=50, collectors=collectors, engine="numpy"
    )
    result = smc.run()
    table, wanted = result.to_pandas(), result.summaries["quantiles"][:, 0, 1]
    np.testing.assert_array_equal(table["quantile_0.025[1]"], wanted)
    np.testing.assert_array_equal(table["quantiles[0, 1]"], wanted)
    np.testing.assert_array_equal(table["predicted_quantile_0.9"], table["predicted_quantiles[0]"])
