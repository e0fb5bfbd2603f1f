"""feynkac's jobs on compartment models."""

import numpy as np

import feynkac as fk
from tests.models.epidemics import DHAKA, Ages, Cholera, cholera_start, published


def epidemic_filter(seed, place, n):
    model, data = published(place)
    options = {"n_particles": n, "engine": "compiled", "rng": seed}
    return lambda: fk.SMC(fk.Bootstrap(model, data), **options).run().log_z


def _search(start, scale=1.0, **options):
    sizes = dict.fromkeys(start, 0.02 * scale) | {"trend": 0.0002 * scale}
    options |= {"bounds": cholera_start()[1], "step_sizes": sizes, "engine": "compiled"}
    return fk.IteratedFiltering(Cholera, start, DHAKA, **options)


def cholera_iterations(seed, start, n, n_iterations):
    run = _search(start, n_x=n, n_searches=1, rng=seed)
    next(run)  # the model is traced once, for all the iterations
    return lambda: [next(run) for _ in range(n_iterations)][-1].log_likelihood


def cholera_search(seed, stages):
    """Each stage starts from the best point of the one before. Larger filters score the last."""

    def work():
        point = cholera_start()[0]
        for stage, options in enumerate(stages):
            point = _search(point, rng=seed + stage, **options).run().parameters
        bootstrap = fk.Bootstrap(Cholera(**point), DHAKA)
        found = [fk.SMC(bootstrap, n_particles=10_000, rng=s).run().log_z for s in range(10)]
        return np.logaddexp.reduce(found) - np.log(len(found))

    return work


def age_groups(seed, n_sub_steps):
    model = Ages(1 / n_sub_steps)
    bootstrap = fk.Bootstrap(model, Ages(1).simulate(30, rng=1)[1])
    return lambda: fk.SMC(bootstrap, n_particles=200, engine="compiled", rng=seed).run().log_z


def unrolled_ages(seed, engine):
    from tests.engines import test_budget

    model = test_budget.Ages()
    bootstrap = fk.Bootstrap(model, model.simulate(30, rng=1)[1])
    return lambda: fk.SMC(bootstrap, n_particles=1000, engine=engine, rng=seed).run().log_z
