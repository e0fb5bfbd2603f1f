import json
import os
import subprocess
import sys

import pytest

from feynkac.storage.identity import describe, differences

SOURCE = """
import dataclasses, functools, logging, threading, types
import attrs, numpy as np
from scipy import stats
from feynkac import distributions as dist
from feynkac.feynman_kac.filtering import Bootstrap
from feynkac.models.base import StateSpaceModel

SCALE, UNUSED, CALLS = 1.5, 1, 0
TABLE = {"drift": 0.25}

def helper(x, power=2):
    global CALLS
    CALLS += 1
    return SCALE * x**power

class Base(StateSpaceModel):
    floor = 0.01
    def initial(self):
        "The first state."
        return dist.Normal(0, self.spread)
    @property
    def spread(self):
        return 3.5
    def transition(self, t, x_prev):
        return dist.Normal(helper(x_prev) + TABLE["drift"], 1)
    def observation(self, t, x):
        return dist.Normal(x, 2 if t in {"p", "q", "r"} else 1)

@attrs.frozen
class Frozen(Base):
    z: np.ndarray
    rho: float = 0.9

@dataclasses.dataclass
class Data(Base):
    mu: float = -1.0

class Plain:
    __slots__ = ("_a", "unset", "__dict__")
    def __init__(self, a):
        self._a, self.me, self.lock = a, self, threading.Lock()
        self.log, self.rng = logging.getLogger("x"), np.random.default_rng()
        self.tags = {"u", "v", "w"}
    @functools.cached_property
    def twice(self):
        return 2 * self._a

class Mine(Bootstrap):
    def log_potential(self, t, x_prev, x):
        return 0.5 * super().log_potential(t, x_prev, x)

def closure(width):
    return lambda x: x * width

plain = Plain(11)
IDENTITY = {
    "filter": Bootstrap(Frozen(np.arange(2000.0)), [1, 2]),
    "subclass": Mine(Data(mu=4), [1, 2]),
    "plain": plain,
    "class": Data,
    "partial": functools.partial(Frozen, z=[0.5] * 100, rho=0.7),
    "closure": closure(13),
    "prior": {"a": dist.Gamma(1, 17), "b": stats.beta(2, b=19)},
    "joint": stats.multivariate_normal([0, 23]),
    "histogram": stats.rv_histogram(([1, 29], [0, 1, 2]))(),
    "wrapped": dist.as_distribution(stats.norm(31), "prior"),
    "n": 100,
}
"""


def described(source, module="__main__"):
    scope = {"__name__": module}
    exec(compile(source, f"{module}.py", "exec"), scope)
    return json.loads(json.dumps(describe(scope["IDENTITY"]).parts))


def changes(old, new):
    assert old in SOURCE
    return differences(described(SOURCE), described(SOURCE.replace(old, new)), with_code=True)


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("Frozen", "Other", "filter.model was Frozen and is now Other"),
        ("np.arange(2000.0)", "np.arange(2000.0).clip(0, 1998)", "filter.model.z"),
        ("mu=4", "mu=4.000000000000001", "subclass.model.mu was 4"),
        ("= -1.0", "= -2.0", "class.mu"),
        ("Plain(11)", "Plain(12)", "plain._a"),
        ("2 * self._a", "3 * self._a", "twice"),
        ("SCALE, UNUSED, CALLS = 1.5", "SCALE, UNUSED, CALLS = 2.5", "SCALE was 1.5"),
        ("0.25", "0.26", "TABLE['drift']"),
        ("power=2", "power=3", "power"),
        ("0.01", "0.02", "floor"),
        ("3.5", "3.6", "spread"),
        ("dist.Normal(x, 2", "dist.Laplace(x, 2", "observation has changed"),
        ("x**power", "x*power", "helper has changed"),
        ("0.5 * super", "0.6 * super", "log_potential"),
        ("Mine(Bootstrap)", "Mine(Bootstrap, types.SimpleNamespace)", "subclass"),
        ("rho=0.7", "rho=0.8", "partial.rho"),
        ("[0.5] * 100", "[0.5] * 99 + [0.6]", "partial.z"),
        ("closure(13)", "closure(14)", "closure.width"),
        ("x * width", "x / width", "code of closure"),
        ("1, 17", "1, 18", "prior['a']"),
        ("b=19", "b=20", "prior['b'].b"),
        ("stats.beta(2, b=19)", "stats.gamma(2)", "scipy's beta"),
        ("[0, 23]", "[0, 24]", "joint"),
        ("[1, 29]", "[1, 30]", "histogram"),
        ("norm(31)", "norm(32)", "wrapped"),
        ('"n": 100,', "", "n was 100 and is now absent"),
    ],
)
def test_a_change_that_matters_is_named(old, new, named):
    assert named in "; ".join(changes(old, new))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("\n", "\n\n# a comment\n"),
        ('        "The first state."\n', ""),
        ("1.5, 1, 0", "1.5, 2, 99"),
        ("mu=4", "mu=np.float64(4)"),
        ("np.arange(2000.0)", "np.arange(2000)"),
        ("[1, 2]),", "[1, 2, 3]),"),
        ("plain = Plain(11)", "plain = Plain(11); plain.twice"),
    ],
)
def test_a_change_that_does_not_matter_is_ignored(old, new):
    assert changes(old, new) == []


@pytest.mark.slow
def test_the_process_and_the_module_do_not_matter():
    script = f"""{SOURCE}
import json
from feynkac.storage.identity import describe
print(json.dumps(describe(IDENTITY).parts))
"""
    environment = {**os.environ, "PYTHONHASHSEED": "7"}
    other = json.loads(subprocess.check_output([sys.executable, "-c", script], env=environment))
    assert differences(other, described(SOURCE, "my_models"), with_code=True) == []


def test_feynkacs_own_classes_show_only_their_public_fields():
    parts = described(SOURCE)
    assert set(parts["filter"]) == {"is", "own", ".model"}
    assert set(parts["subclass"]) == {"is", ".model", ".__class__"}
    later = {"filter": {**parts["filter"], ".new_option": "None"}}
    assert differences({"filter": parts["filter"]}, later, with_code=True) == []


def test_the_order_of_a_prior_counts():
    one, other = (describe({"prior": dict.fromkeys(keys, 1)}).parts for keys in ("ab", "ba"))
    assert differences(one, other, with_code=True)
