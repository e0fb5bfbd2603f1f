"""The audit judges a name by what it refers to, and a refusal gives the true reason."""

import contextlib
import datetime
import functools
import os
import random
import time
import types
from os import urandom as entropy
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import feynkac as fk
from feynkac import distributions as dist
from feynkac.engines.compiled.tracing.purity import Audit
from tests.engines.compiled.test_traps import Walk, run

rng = np.random.default_rng(0)
urandom = suppress = 0.5
helpers = types.ModuleType("helpers")
helpers.random, helpers.rng, helpers.half = random, rng, 0.5


def local_named_now(m, t, x):
    now = t / 12
    return x + sum([np.sin(k * now) for k in (1, 2)])


def locals_that_hide_globals(m, t, x):
    time, random, rng = t / 12, 0.5, 2
    return x + sum([k * time * random * rng for k in (1, 2)])


def harmless_import(m, t, x):
    from math import tau as time

    import numpy as random

    return x + random.sin(time)


class WithMethods(Walk):
    def now(self, t):
        return t / 12

    def rvs(self, t):
        return self.now(t)

    def sin(self):
        return random.random()


@attrs.frozen
class Calendar:
    today: datetime.date = datetime.date(2020, 1, 1)

    def now(self, t):
        return (self.today - datetime.date(2019, 1, 1)).days + t


class Settings(NamedTuple):
    today: datetime.date = datetime.date(2020, 1, 1)

    def jitter(self):
        return np.random.poisson(0.01)  # noqa: NPY002


class Table(dict):
    n_calls = 0

    def count(self):
        self.n_calls += 1


class Moment(datetime.datetime):
    pass


class Dated(Walk):
    def transition(self, t, x_prev):
        return dist.Normal(x_prev + self.calendar.today().month, 1)


class WithCalendar(Walk):
    def transition(self, t, x_prev):
        return dist.Normal(x_prev + self.calendar.today.month, 1)


CALENDAR = Calendar()
INNOCENT = {
    "a field's field": WithCalendar(None, calendar=CALENDAR),
    "a tuple's field": WithCalendar(None, calendar=Settings()),
    "a namespace's": WithCalendar(None, calendar=types.SimpleNamespace(today=datetime.date.min)),
    "a global's method": Walk(lambda m, t, x: x + CALENDAR.now(t) + CALENDAR.today.month),
    "local": Walk(local_named_now),
    "hiding": Walk(locals_that_hide_globals),
    "import": Walk(harmless_import),
    "globals": Walk(lambda m, t, x: x + urandom * suppress),
    "fields": Walk(lambda m, t, x: x + m.now + m.rvs, now=1.0, rvs=2.0),
    "methods": WithMethods(lambda m, t, x: np.sin(x) + m.rvs(t), start=datetime.date(2020, 1, 1)),
    "result": Walk(lambda m, t, x: x + types.SimpleNamespace(now=t).now),
    "module": Walk(lambda m, t, x: x + helpers.half + m.random + m.rng, random=1, rng=2),
    "date": Walk(lambda m, t, x: x + datetime.date(2020, 1, 1).month),
    "law": Walk(lambda m, t, x: x + m.law.mean(), law=stats.norm()),
}


@pytest.mark.parametrize("case", INNOCENT)
def test_a_name_alone_is_no_fault(case):
    assert Audit(INNOCENT[case]).undo() is None


def test_a_variable_named_now_compiles():
    assert run(INNOCENT["local"], "auto").engine == "compiled"


def imports_a_clock(m, t, x):
    from datetime import datetime as moment

    return x + moment.now().year


def imports_numpys_generator(m, t, x):
    from numpy import random as source

    return x + sum([source.poisson(0.01) for _ in range(2)])  # noqa: NPY002


def imports_a_package(m, t, x):
    import numpy.linalg

    return x + numpy.random.poisson(0.01)  # noqa: NPY002


def suppresses_by_a_field(m, t, x):
    with m.quiet:
        return x + m.z[t]


def calls_a_field(f):
    return Walk(lambda m, t, x: x + m.f(), f=f)


GUILTY = {
    "clock": Walk(lambda m, t, x: x + datetime.datetime.now().year),
    "today": Walk(lambda m, t, x: x + datetime.date.today().year),
    "pandas clock": Walk(lambda m, t, x: x + pd.Timestamp.now().year),
    "clock of a field": Walk(lambda m, t, x: x + m.d.now().year, d=datetime.datetime.min),
    "clock beside a calendar": Dated(None, calendar=datetime.date.min, other=CALENDAR),
    "one calendar of two": Dated(None, calendar=Moment, other=Dated(None, calendar=CALENDAR)),
    "clock in a namespace": Dated(None, calendar=types.SimpleNamespace(today=datetime.date.today)),
    "inherited clock": Walk(lambda m, t, x: x + Moment.now().year),
    "a tuple's method": Walk(lambda m, t, x: x + m.settings.jitter(), settings=Settings()),
    "urandom": Walk(lambda m, t, x: x + os.urandom(1)[0]),
    "alias": Walk(lambda m, t, x: x + entropy(1)[0]),
    "frozen": Walk(lambda m, t, x: x + stats.bernoulli(0.01).rvs()),
    "frozen field": Walk(lambda m, t, x: x + m.laws[0].rvs(), laws=[stats.bernoulli(0.01)]),
    "in an array": Walk(lambda m, t, x: x + m.a[0].rvs(), a=np.array([stats.bernoulli(0.01)])),
    "through a module": Walk(lambda m, t, x: x + helpers.random.random()),
    "module field": Walk(lambda m, t, x: x + m.source.poisson(0.01), source=np.random),
    "held clock": calls_a_field(time.time),
    "held now": calls_a_field(datetime.datetime.now),
    "held rvs": calls_a_field(functools.partial(stats.bernoulli.rvs, 0.01)),
    "imported clock": Walk(imports_a_clock),
    "imported generator": Walk(imports_numpys_generator),
    "imported package": Walk(imports_a_package),
    "held handler": Walk(suppresses_by_a_field, quiet=contextlib.suppress(IndexError)),
}


@pytest.mark.parametrize("case", GUILTY)
def test_a_fault_is_found_under_any_name(case):
    with pytest.raises(fk.CannotCompileError, match=r"the run's rng|handles exceptions"):
        Audit(GUILTY[case])


def test_the_state_of_a_containers_subclass_is_put_back():
    model = Walk(lambda m, t, x: m.table.count(), table=Table())
    audit = Audit(model)
    model.table.count()
    assert "an attribute of Table changes" in audit.undo()
    assert model.table.n_calls == 0


def test_type_is_known_by_what_it_is():
    def scoped(source, **names):
        return eval(source, {"__name__": "model", **names})

    assert Audit(scoped("lambda a: type(a)")).type_test
    assert Audit(scoped("lambda a: kind(a)", kind=type)).type_test
    assert not Audit(scoped("lambda a: a * type", type=2)).type_test
    assert not Audit(scoped("lambda self: type(self)")).type_test


def while_any(x, rng):
    clock, active = np.zeros(len(x)), x[:, 0] > -1
    while active.any():
        clock = clock + rng.exponential(size=len(x))
        active = clock < 1
        x = x + active[:, None]
    return x


def until_a_break(x, rng):
    while True:
        x = x + rng.random(x.shape)
        if x.min() > 1:
            break
    return x


def by_a_count(x, rng):
    n_active = np.count_nonzero(x < 1)
    while n_active:
        x = x + rng.random(x.shape)
        n_active = np.count_nonzero(x < 1)
    return x


def by_the_longest(x, rng):
    events = rng.poisson(2, x.shape)
    for k in range(events.max()):
        x = x + (k < events)
    return x


def by_a_helper(x, rng):
    def n_left():
        return (x < 1).sum()

    while n_left() > 0:
        x = x + rng.random(x.shape)
    return x


def forgets_an_axis(x, rng):
    k = 0
    while k < 2:
        x, k = x / x.sum(), k + 1
    return x


def refusal_of(draw):
    class Jumps(fk.StateSpaceModel):
        def initial(self):
            return dist.Product(dist.Normal(0, 1), dist.Normal(0, 1))

        def transition(self, t, x_prev):
            return dist.Simulator(lambda rng: draw(x_prev, rng))

        def observation(self, t, x):
            return dist.Normal(x[:, 0], 1)

    assert run(Jumps(), "auto", [None, 1.0]).engine == "numpy"
    with pytest.raises(fk.CannotCompileError, match=r"line \d+") as caught:
        run(Jumps(), "compiled", [None, 1.0])
    return str(caught.value)


WITHOUT_SOURCE = {"__name__": "typed_in"}
exec("def draw(x, rng):\n while (x < 1).any(): x = x + 1\n return x", WITHOUT_SOURCE)


@pytest.mark.parametrize(
    "draw",
    [while_any, until_a_break, by_a_count, by_the_longest, by_a_helper, WITHOUT_SOURCE["draw"]],
)
def test_a_loop_of_data_dependent_length_is_called_that(draw):
    message = refusal_of(draw)
    assert "loop of data-dependent length" in message
    assert "axis" not in message


def test_a_loop_of_fixed_length_is_not_blamed():
    message = refusal_of(forgets_an_axis)
    assert "axis=1" in message
    assert "data-dependent" not in message
