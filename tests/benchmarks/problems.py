"""The parameters and data that every contestant is given."""

from tests.benchmarks.contestants.feynkac_models import MODELS

PARAMETERS = {
    "volatility": {"mu": -1.0, "rho": 0.95, "sigma": 0.15},
    "ucsv": {"gamma": 0.05},
    "bearings": {"acceleration_sd": 0.001, "bearing_sd": 0.02},
    "counts": {"mu": 1.0, "rho": 0.9, "sigma": 0.2},
    "sir": {"beta": 0.25, "gamma": 0.1, "reporting": 0.1, "population": 10_000, "infected": 20},
    "level": {"state_sd": 1.0, "observation_sd": 0.05},
}
NAMES = {
    "volatility": "Volatility",
    "ucsv": "UCSV",
    "bearings": "Bearings-only",
    "counts": "Poisson counts",
    "sir": "SIR",
    "level": "Sharply observed level",
}


def series(model, n_steps=500, **changes):
    """Observations simulated from the model, as a list that can be sent to a worker."""
    return MODELS[model](**PARAMETERS[model] | changes).simulate(n_steps, rng=1)[1].tolist()


def filtering(model, n_particles, n_steps=None):
    """The options of a filtering job: 500 steps, or the 100 that the epidemic lasts."""
    data = series(model, n_steps or (100 if model == "sir" else 500))
    return {"model": model, "parameters": PARAMETERS[model], "data": data, "n": n_particles}


def describe(options):
    return f"{NAMES[options['model']]}, {options['n']:,} particles, {len(options['data'])} steps"
