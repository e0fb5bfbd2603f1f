"""A remembered program must never outlive anything that its trace depended on."""

import os
import sys

import numpy as np
import pytest

import feynkac as fk
from feynkac import distributions as dist

SHIFT, TABLE, SETTINGS = 0.0, np.zeros(3), {"shift": [0.0]}


def helper(default=0.0):
    return default


class Law(dist.Normal):
    def __init__(self, loc):
        super().__init__(loc + SHIFT, 1)


class Base(fk.StateSpaceModel):
    hidden = 0.0

    def __init__(self):
        self.field, self.rows = 0.0, np.zeros(3)

    def initial(self):
        return dist.Dirac(0.0)

    def transition(self, t, x_prev):
        return dist.Dirac(x_prev)


class Sealed(Base):
    def observation(self, t, x):
        own = self.field + self.hidden + self.rows[t]
        return dist.Normal(x + own + SHIFT + TABLE[t] + SETTINGS["shift"][0] + helper(), 1)


class ByEnvironment(Base):
    def observation(self, t, x):
        return dist.Normal(x + float(os.environ.get("SHIFT_FOR_TEST", 0)), 1)


class ByOwnLaw(Base):
    def observation(self, t, x):
        return Law(x)


def run(model, data=(0.0, 0.0, 0.0)):
    smc = fk.SMC(fk.Bootstrap(model, data), n_particles=4, engine="compiled")
    return smc._filter.programs.move, smc.run().log_z


def test_the_same_filter_is_traced_once():
    assert run(Sealed())[0] is run(Sealed())[0]
    assert run(Sealed(), [1, 1, 1])[1] == pytest.approx(run(Sealed())[1] - 1.5)


def fill(array):
    array[:] = 1.0


CHANGES = {
    "field": (Sealed, lambda model, patch: setattr(model, "field", 1.0)),
    "own array": (Sealed, lambda model, patch: fill(model.rows)),
    "inherited attribute": (Sealed, lambda model, patch: patch.setattr(Base, "hidden", 1.0)),
    "global": (Sealed, lambda model, patch: patch.setattr(sys.modules[__name__], "SHIFT", 1.0)),
    "global array": (Sealed, lambda model, patch: fill(TABLE)),
    "list in a dict": (Sealed, lambda model, patch: patch.setitem(SETTINGS, "shift", [1.0])),
    "default": (Sealed, lambda model, patch: patch.setattr(helper, "__defaults__", (1.0,))),
    "reloaded code": (
        Sealed,
        lambda model, patch: patch.setattr(helper, "__code__", (lambda default: 1.0).__code__),
    ),
    "class made by a call": (
        type("Made", (Base,), {"observation": Sealed.observation}),
        lambda model, patch: fill(TABLE),
    ),
    "environment": (ByEnvironment, lambda model, patch: patch.setenv("SHIFT_FOR_TEST", "1")),
    "own law": (ByOwnLaw, lambda model, patch: patch.setattr(sys.modules[__name__], "SHIFT", 1.0)),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_between_runs_is_seen(name, monkeypatch):
    kind, change = CHANGES[name]
    _, before = run(model := kind())
    try:
        change(model, monkeypatch)
        assert run(model)[1] == pytest.approx(before - 1.5)
    finally:
        TABLE[:] = 0.0
    monkeypatch.undo()
    assert run(kind())[1] == before
