"""What every exact filter does: stepping, streaming, resuming, and serving a sampler."""

import pickle

import attrs
import numpy as np
import pytest

import feynkac as fk
from feynkac.errors import CheckpointError, DataError
from feynkac.observations import Observations
from tests import support
from tests.exact.oracles import random_system

N_STEPS = 12
VECTOR = random_system(np.random.default_rng(0), 3, 2, 20).model()
CASES = {
    "scalar": (fk.Kalman, fk.models.LocalLevel(1, 2, 0, 3)),
    "vector": (fk.Kalman, VECTOR),
    "extended": (fk.ExtendedKalman, VECTOR),
    "unscented": (fk.UnscentedKalman, support.Level()),
    "finite": (fk.ForwardBackward, fk.models.GaussianHMM([[0.9, 0.1], [0.3, 0.7]], [0, 2], 1)),
}


@pytest.fixture(params=CASES)
def case(request):
    kind, model = CASES[request.param]
    y = model.simulate(N_STEPS, rng=1)[1]
    y[3] = y.flat[-3] = np.nan
    return kind, model, y


def assert_same(result, expected):
    assert result.log_z == expected.log_z
    assert result.summaries.keys() == expected.summaries.keys()
    for name, values in expected.summaries.items():
        np.testing.assert_array_equal(result.summaries[name], values)


def test_stepping_and_streaming_give_the_bits_of_a_run(case):
    kind, model, y = case
    expected, stepped, streamed = kind(model, y).run(), kind(model, y), kind(model)
    for t, step in enumerate(stepped):
        assert step[:4] == (t, np.inf, False, expected.summaries["log_z"][t])
        assert streamed.update(y[t]) == step
        np.testing.assert_array_equal(stepped.mean, expected.summaries["mean"][t])
        np.testing.assert_array_equal(stepped.variance, expected.summaries["variance"][t])
        np.testing.assert_array_equal(stepped.covariance.diagonal(), np.ravel(stepped.variance))
    assert_same(stepped.run(), expected)
    assert_same(streamed.run(), expected)
    np.testing.assert_array_equal(streamed.smooth().mean, stepped.smooth().mean)


def test_update_first_takes_the_steps_that_remain(case):
    kind, model, y = case
    late = kind(model, y[:-1])
    assert late.update(y[-1]).t == N_STEPS - 1
    assert_same(late.run(), kind(model, y).run())


def test_a_checkpoint_keeps_streamed_observations(case, tmp_path):
    kind, model, y = case
    first = kind(model, y[:4])
    first.update(y[4])
    first.save(tmp_path / "run")
    second = kind(pickle.loads(pickle.dumps(model)), y[:4]).restore(tmp_path / "run")
    for row in y[5:]:
        second.update(row)
    assert_same(second.run(), kind(model, y).run())
    with pytest.raises(CheckpointError, match="other data"):
        kind(model, y[:4] + 1).restore(tmp_path / "run")


def test_a_checkpoint_before_any_step(case, tmp_path):
    kind, model, y = case
    kind(model, y).save(tmp_path / "run")
    assert_same(kind(model, y).run(checkpoint=tmp_path / "run"), kind(model, y).run())


def test_an_interrupted_run_carries_on(case, monkeypatch, tmp_path):
    kind, model, y = case
    expected, scan = kind(model, y).run(), kind._scan

    def interrupted(self, belief, start, stop):
        if start == 5:
            raise KeyboardInterrupt
        return scan(self, belief, start, min(stop, 5))

    broken = kind(model, y)
    with monkeypatch.context() as patch:
        patch.setattr(kind, "_scan", interrupted)
        with pytest.raises(KeyboardInterrupt):
            broken.run(checkpoint=tmp_path / "run")
    assert_same(broken.run(), expected)
    assert next(kind(model, y).restore(tmp_path / "run")).t == 5
    assert_same(kind(model, y).run(checkpoint=tmp_path / "run"), expected)


def test_what_is_handed_out_never_changes(case):
    kind, model, y = case
    running = kind(model, y[:-1])
    result = running.run()
    copied = pickle.loads(pickle.dumps(result))
    running.covariance[:] = 0
    running.update(y[-1])
    assert_same(result, copied)
    assert_same(running.run(), kind(model, y).run())
    assert len(result.index) == N_STEPS - 1
    arrays = (*copied.summaries.values(), running.smooth().mean, running.data)
    assert not any(array.flags.writeable for array in arrays)
    with pytest.raises(TypeError):
        result.summaries["mean"] = 0


def test_a_forecast_follows_the_latest_step_or_else_all_the_data(case):
    kind, model, y = case
    running = kind(model, y)
    before = running.forecast(3, 7, rng=2)
    assert before.observations.shape == (7, 3, *y.shape[1:])
    assert next(running).t == 0
    assert running.forecast(2, 7).index.tolist() == [1, 2]
    running.run()
    np.testing.assert_array_equal(running.forecast(3, 7, rng=2).states, before.states)


def test_the_members_that_samplers_use(case):
    kind, model, y = case
    short = kind(model, Observations.of(y[:5]))
    belief, first = short.filter_belief(short.first_belief(), 0, 5)
    longer, kept = short._with_data(Observations.of(y)), belief.copy()
    final, second = longer.filter_belief(belief, 5, N_STEPS)
    np.testing.assert_array_equal(belief, kept)
    assert final.shape == short.first_belief().shape == (final.size,)
    expected = kind(model, y).run().summaries
    np.testing.assert_array_equal(np.append(first, second).cumsum(), expected["log_z"])
    np.testing.assert_array_equal(
        longer.belief_moments(final), (expected["mean"][-1], expected["variance"][-1])
    )
    rng, shape = np.random.default_rng(3), expected["mean"].shape[1:]
    assert longer.draw_states(final, 4, rng).shape == (4, *shape)
    assert longer.draw_paths(4, 6, rng).shape == (4, 6, *shape)
    assert len(short.data) == 5


def test_dates_come_back(case):
    pd = pytest.importorskip("pandas")
    kind, model, y = case
    dates = pd.date_range("2020-01-01", periods=N_STEPS + 2, freq="MS")
    running = kind(model, pd.DataFrame(y, dates[:-2]))
    assert running.run().to_pandas().index.equals(dates[:-2])
    assert running.smooth().to_pandas().index.equals(dates[:-2])
    assert running.forecast(2, 5).to_pandas().index.equals(dates[-2:])


def test_no_data_is_refused_where_some_is_needed(case):
    kind, model, _ = case
    for action in (kind(model).run, kind(model).smooth):
        with pytest.raises(DataError, match="needs data"):
            action()


def test_a_refused_observation_is_not_kept():
    kalman = fk.Kalman(fk.models.LocalLevel(0, 0, 0, 1), [1.0])
    with pytest.raises(DataError, match="impossible"):
        kalman.update(2.0)
    assert kalman.update(1.0).t == 1
    assert kalman.data.tolist() == [1, 1]


def test_a_checkpoint_of_another_model_or_filter_is_refused(tmp_path):
    model = fk.models.LocalLevel(1, 2, 0, 3)
    fk.Kalman(model, [1.0]).save(tmp_path / "run")
    for other in (fk.Kalman(attrs.evolve(model, state_sd=2), [1.0]), fk.ExtendedKalman(model, [1])):
        with pytest.raises(CheckpointError, match="another run"):
            other.restore(tmp_path / "run")


def test_a_result_describes_itself():
    result = fk.Kalman(fk.models.LocalLevel(1, 2, 0, 3), [1.0]).run()
    assert f"log_z={result.log_z:.3f}, n_steps=1, engine='compiled'" in repr(result)
    assert "<td>compiled</td>" in result._repr_html_()


def test_a_forecast_that_cannot_fit_is_refused():
    with pytest.raises(fk.errors.MemoryLimitError, match="forecast would need"):
        fk.Kalman(fk.models.LocalLevel(1, 2, 0, 3)).forecast(10**7, 10**7)
