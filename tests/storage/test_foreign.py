"""SciPy's objects are known by what they are, however much they have been used."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse, stats

import feynkac as fk
from feynkac.storage.identity import describe, differences

pytestmark = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")


class Power:
    __make_distribution_version__ = "1.16.0"
    support = 0, 1

    def __init__(self, extra=0):
        self.parameters, self.extra = {"a": (0, np.inf)}, extra

    def pdf(self, x, a):
        return (a + self.extra) * x ** (a + self.extra - 1)


def variables():
    normal, made = stats.Normal(mu=0, sigma=2), stats.make_distribution
    gamma = made(stats.gamma)(a=2)
    return {
        "normal": normal,
        "wider": stats.Normal(mu=0, sigma=3),
        "gamma": gamma,
        "inverse gamma": made(stats.invgamma)(a=2),
        "own": made(Power())(a=2),
        "another own": made(Power(1))(a=2),
        "shifted": gamma + 1,
        "shifted further": gamma + 2,
        "exp": stats.exp(gamma),
        "log": stats.log(gamma),
        "cube": normal**3,
        "power of three": 3**normal,
        "fifth power": normal**5,
        "truncated": stats.truncate(normal, 0, 1),
        "mixture": stats.Mixture([normal, gamma], weights=[0.3, 0.7]),
        "even mixture": stats.Mixture([normal, gamma]),
    }


def described(value):
    return json.loads(json.dumps(describe({"law": value}).parts))


def test_random_variables_differ_from_each_other_and_not_from_themselves():
    laws = variables()
    before = {name: described(law) for name, law in laws.items()}
    for first, second in itertools.combinations(before, 2):
        assert differences(before[first], before[second], with_code=True), (first, second)
    for law in laws.values():
        law.support(), law.logpdf(0.5)
    for name in ("normal", "gamma", "shifted", "mixture"):
        laws[name].variance(), laws[name].sample(rng=1)
    assert {name: described(law) for name, law in laws.items()} == before


class OwnFamily(stats.rv_continuous):
    def __init__(self, rate=1, **options):
        self.rate = rate
        super().__init__(**options)

    def _updated_ctor_param(self):
        return super()._updated_ctor_param() | {"rate": self.rate}

    def _pdf(self, x):
        return self.rate * np.exp(self.rate * (self.a - x))


def test_a_users_own_family_is_known_by_its_bounds_and_settings():
    saved = described(law := OwnFamily(a=0)())
    law.rvs(random_state=1)
    assert described(law) == described(OwnFamily(a=0)()) == saved
    for other in (OwnFamily(a=1)(), OwnFamily(2, a=0)()):
        assert differences(saved, described(other), with_code=True)
    earlier = {k: v for k, v in saved["law"].items() if k != "chosen" and "(family) " not in k}
    assert not differences({"law": earlier}, saved, with_code=True)


def test_scipys_mixture_is_not_taken_for_ours():
    theirs = stats.Mixture([stats.Normal(), stats.Normal(mu=2, sigma=1)])
    ours = fk.distributions.Mixture([0.5, 0.5], [stats.gamma(2), stats.gamma(3)])
    assert differences(described(theirs), described(ours), with_code=True)


def test_a_sparse_matrix_is_the_same_after_use():
    matrix = sparse.csr_array(([1.0, 2.0], [0, 1], [0, 1, 2]))
    before = described(matrix)
    assert matrix.has_canonical_format
    assert described(matrix) == before != described(2 * matrix)


def test_an_identity_of_format_1_is_still_recognised():
    """The stored descriptions list SciPy's caches, and must never be rewritten."""
    stored = json.loads((Path(__file__).parents[1] / "data" / "identities_v1.json").read_text())
    normal = stats.Normal(mu=0, sigma=2)
    normal.variance()
    assert not differences(stored["normal"], described(normal), with_code=True)
    assert differences(stored["normal"], described(stats.Normal(mu=0, sigma=3)), with_code=True)


@pytest.mark.filterwarnings("ignore::feynkac.DegeneracyWarning")
def test_a_sampler_opens_its_own_checkpoint(tmp_path):
    prior = {"mu": stats.Normal(mu=0, sigma=2), "rho": stats.Uniform(a=-1, b=1), "sigma": 0.2}

    def build():
        return fk.SMC2(fk.models.StochasticVolatility, prior, [0.3, -1.2], n_theta=30, rng=1)

    log_z = build().run(checkpoint=tmp_path / "fit").log_z
    assert build().restore(tmp_path / "fit").run().log_z == log_z
