import tracemalloc

import pytest

import feynkac as fk
from feynkac import distributions as dist

N_THETA, N_X = 200, 256
# A state that starts at learned values, each of which every particle gets a copy of.
PRIOR = {"gamma": 0.2, "initial_trend": dist.Normal(3, 2), "initial_a": dist.Uniform(0, 2)}
PRIOR |= {"initial_b": dist.Uniform(0, 2)}


class Latest(fk.collectors.Collector):
    def collect(self, smc):
        return {"latest": smc.t}


@pytest.mark.filterwarnings("ignore::feynkac.DegeneracyWarning")
@pytest.mark.parametrize("collectors", [(), (Latest(),)])
def test_smc2_holds_three_sets_of_filters(collectors):
    options = {"n_theta": N_THETA, "n_x": N_X, "n_moves": 1, "schedule": fk.Every(3), "rng": 1}
    # On a busy machine, a helper thread that wakes late holds a finished set until it does.
    options |= {"collectors": collectors, "engine": "compiled", "n_threads": 1}

    def run():
        fk.SMC2(fk.models.UCSV, PRIOR, fk.datasets.us_inflation().values[:8], **options).run()

    run()
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    one_set = 8 * (3 + 1) * N_THETA * N_X
    assert peak < 3.5 * one_set  # the manual's formula, and half a set for all else
