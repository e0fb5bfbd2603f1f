"""`SMC2.run` takes quiet steps several at a time, which must change nothing."""

from unittest import mock

import numpy as np
import pytest

import feynkac as fk
from feynkac import distributions as dist
from feynkac.inference.inner import ParticleInner
from tests.inference.problems import AR, PRIOR, small
from tests.support import assert_same_summaries

pytestmark = pytest.mark.filterwarnings("ignore::feynkac.DegeneracyWarning")

Y = AR(0.6).simulate(120, rng=1)[1]
Y[[30, 31]], Y[70] = np.nan, 9.0


class Boxed(AR):
    """A small filter dies now and then."""

    def observation(self, t, x):
        return dist.Uniform(x - 2 * self.r, x + 2 * self.r)


def lengths_of_glides(run):
    lengths, glide = [], ParticleInner.glide

    def counted(*arguments):
        lengths.append(len(banks := glide(*arguments)))
        return banks

    with mock.patch.object(ParticleInner, "glide", counted):
        run.run()
    return lengths


@pytest.mark.slow_for("dying", "panel", "auto")
@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"schedule": fk.EssBelow(0.5), "keep_history": True}, id="history"),
        pytest.param({"schedule": fk.Every(25)}, id="periodic"),
        pytest.param({"n_moves": "auto", "n_x": "auto", "schedule": fk.EssBelow(0.5)}, id="auto"),
        pytest.param({"y": fk.Panel({"a": Y[:45], "b": Y[45:]})}, id="panel"),
        pytest.param({"model": Boxed, "y": Y[:70], "schedule": fk.EssBelow(0.3)}, id="dying"),
    ],
)
def test_a_run_has_the_bits_of_single_steps(options):
    run, stepped = (small(fk.SMC2, **{"y": Y} | options) for _ in range(2))
    assert max(lengths_of_glides(run)) > 1
    list(stepped)
    assert_same_summaries(run.run(), stepped.run())
    np.testing.assert_array_equal(run.particles, stepped.particles)
    np.testing.assert_array_equal(run.weights, stepped.weights)
    for ours, theirs in zip(run.run().history or (), stepped.run().history or (), strict=True):
        assert ours.mean == theirs.mean


def test_an_interruption_within_a_glide_leaves_a_whole_step():
    class Interrupted(fk.SMC2):
        is_armed = True

        def _summarise(self):
            if self.t == 21 and self.is_armed:
                self.is_armed = False
                raise KeyboardInterrupt
            return super()._summarise()

    options = {"n_theta": 40, "n_x": 20, "schedule": fk.Never(), "rng": 1}
    run = Interrupted(AR, PRIOR, Y, **options)
    with pytest.raises(KeyboardInterrupt):
        run.run()
    assert run.t < 20
    assert run.particles.shape == (40 * 20,)
    assert_same_summaries(run.run(), fk.SMC2(AR, PRIOR, Y, **options).run())


def test_a_subclass_that_overrides_next_sees_every_step():
    seen = []

    class Watched(fk.SMC2):
        def __next__(self):
            seen.append(step := super().__next__())
            return step

    Watched(AR, PRIOR, Y, n_theta=40, n_x=20, n_moves=1, rng=1).run()
    assert [step.t for step in seen] == list(range(len(Y)))
