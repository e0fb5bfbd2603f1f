"""One trace of a function of the parameters, replayed for others, gives what plain calls give."""

import itertools
import operator
import warnings

import numpy as np
import pytest

from feynkac.arrays import as_numpy
from feynkac.engines.compiled.parameters.branches import Branches
from feynkac.engines.compiled.parameters.functions import Output, positions_of
from feynkac.engines.compiled.parameters.terms import example_of, parameter_vector
from feynkac.errors import CannotCompileError
from tests.engines.compiled.test_like_numpy import BINARY, CALLS, DTYPES, OPERATORS, UNARY, block

REALS = [1.5, 0.1, 0.0, -2.5, 2.0, 1e300, np.inf, np.nan]
WHOLES = [2, 0, -1, 3, -7, 70, 2**40, 1]
VALUES = np.array([*zip(REALS, WHOLES, strict=True), *zip(REALS, WHOLES[::-1], strict=True)])
PARAMETERS = {
    "float": lambda row: row[0].item(),
    "int": lambda row: row[1].astype(int).item(),
    "float64": lambda row: row[0],
    "int64": lambda row: row[1].astype(int),
    "bool": lambda row: row[0] > 1,
}


def n_replayed(function, values=VALUES):
    """How many `values` a trace served. For each, it must give the result of a plain call."""

    def follow(trace):
        try:
            result = as_numpy(function(parameter_vector(trace)))
        except Exception as error:
            raise CannotCompileError("it raises") from error
        output = Output(getattr(result, "position", None), np.array(example_of(result)))
        return output, positions_of(output)

    count = 0
    with warnings.catch_warnings(action="ignore"):
        for rows, output, replay, _ in Branches(follow).sort(values, np.ones(len(values), bool)):
            for row in rows if output else ():
                (found,) = output.read(replay, [row])
                wanted, count = np.asarray(function(values[row])), count + 1
                assert (found.shape, np.asarray(found).dtype) == (wanted.shape, wanted.dtype)
                if wanted.dtype.kind == "f":
                    np.testing.assert_allclose(found, wanted, 1e-13)
                else:
                    np.testing.assert_array_equal(found, wanted)
    return count


@pytest.mark.slow
@pytest.mark.parametrize("kind", PARAMETERS)
def test_operators(kind):
    constants = [2, -1, 0.5, 10**20, np.float32(0.1), np.int8(100)]
    others = [*PARAMETERS.values(), *(lambda row, c=c: c for c in constants)]
    own, values = PARAMETERS[kind], VALUES[VALUES[:, 1] < 100]  # Python would work out 2**2**40
    counts = [
        n_replayed(lambda row, f=f, a=a, b=b: f(a(row), b(row)), values[:7])
        for f, other in itertools.product(OPERATORS, others)
        for a, b in [(own, other), (other, own)]
        if f is not operator.pow or other is not others[-3]
    ]
    assert np.median(counts) == 7


@pytest.mark.parametrize("kind", ["float", "int"])
def test_ufuncs(kind):
    own = PARAMETERS[kind]
    counts = [n_replayed(lambda row, f=f: f(own(row))) for f in UNARY]
    counts += [n_replayed(lambda row, f=f: f(2, own(row))) for f in BINARY]
    assert np.median(counts) == len(VALUES)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES[:3], ids=str)
def test_functions_with_positional_arguments(dtype):
    values = np.array([block(np.dtype(float), seed)[:2].ravel() for seed in range(4)])

    def applied(call):
        return lambda row: call(*[each.reshape(2, 3).astype(dtype) for each in (row, row[::-1])])

    counts = [n_replayed(applied(call), values) for call in itertools.chain(*CALLS.values())]
    assert np.median(counts) == len(values)


def fills_a_buffer(row):
    np.clip(row, 0, 5, buffer := np.array([1.5, 2.0]))
    return buffer


@pytest.mark.parametrize(
    ("function", "is_replayed"),
    [
        (fills_a_buffer, False),
        (lambda row: row.clip(0), True),
        (lambda row: round(PARAMETERS["int"](row), -1), True),
        (lambda row: 2 ** -PARAMETERS["int"](np.minimum(row, 9)), True),
    ],
)
def test_calls_whose_meaning_is_easily_lost(function, is_replayed):
    assert n_replayed(function) == len(VALUES) * is_replayed
