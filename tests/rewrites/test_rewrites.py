"""Ratios inside something else, and constraints that are convex but do not look it. None goes to SCIP."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize

from benchmarks import markets, several
from benchmarks.instances import by_name
from pyomo_fractional.backends import scip

from ..shapes.integer.test_indicators import sharpe
from ..support.helpers import assert_proved, five_cycle, solve, typed_model

pytestmark = pytest.mark.usefixtures("no_gurobi")
HALF, FREE, UNIT = (0, None), (None, None), (0, 1)
LEAST = {"sense": pyo.minimize}


@pytest.fixture(autouse=True)
def no_scip(monkeypatch):
    monkeypatch.setattr(scip, "reports", lambda *_: pytest.fail("it went to SCIP"))


def ratio(a, b):
    """From 1 / 4 to 3 on the unit square."""
    return (1 + 2 * a) / (1 + 3 * b)


FUNCTIONS = {
    "log": pyo.log,
    "log10": pyo.log10,
    "sqrt": pyo.sqrt,
    "exp": lambda r: pyo.exp(5 * r),
    "power": lambda r: r**1.5,
    "fourth power": lambda r: r**4,
    "cube": lambda r: (r - 1) ** 3,
    "negative power": lambda r: r**-1.5,
    "reciprocal": lambda r: 2 / (1 + r),
    "falling": lambda r: 7 - 3 * pyo.log(2 * r + 1),
    "nested": lambda r: pyo.sqrt(pyo.log(1 + r)),
    "base": lambda r: 0.5**r,
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize(("sense", "best"), [(pyo.maximize, max), (pyo.minimize, min)])
def test_a_monotone_function(name, sense, best):
    m = typed_model([UNIT] * 2, lambda a, b: FUNCTIONS[name](ratio(a, b)), sense=sense)
    assert_proved(m, solve(m), best(map(FUNCTIONS[name], (0.25, 3.0))))


def test_the_gap_and_the_history_are_in_the_users_objective():
    plain = solve(five_cycle()).problem.lower_bound
    m = five_cycle()
    m.obj.set_value(pyo.exp(30 * m.obj.expr))
    results = solve(m)
    assert_proved(m, results, math.exp(30 * plain))
    assert min(record.bound for record in results.extra_info.history) >= math.exp(30 * plain) * (1 - 1e-6)


def two_channels(a, b):
    return (pyo.log(1 + 2 * a) + pyo.log(1 + b)) / (1 + a + b)


WATER = -optimize.minimize_scalar(
    lambda w: -math.log(2 * w * w) / (2 * w - 0.5), bounds=(1, 9), options={"xatol": 1e-10}
).fun
CASES = {
    "weights over their sum": (
        (
            [UNIT] * 2,
            lambda a, b: (
                (3 * a / (a + b) + 4 * b / (a + b)) / pyo.sqrt((a / (a + b)) ** 2 + (b / (a + b)) ** 2)
            ),
        ),
        {},
        5,
    ),
    "unit sphere": (
        ([FREE] * 2, lambda a, b: (3 * a + 4 * b) ** 2 / (a**2 + b**2), lambda a, b: a**2 + b**2 == 4),
        {},
        25,
    ),
    "eigenvalue": (
        ([FREE] * 2, lambda a, b: 2 * a**2 + 2 * a * b + 2 * b**2, lambda a, b: a**2 + b**2 == 1),
        LEAST,
        1,
    ),
    "half sphere": (([HALF, FREE], lambda a, b: b - a, lambda a, b: pyo.sqrt(a**2 + b**2) == 2), {}, 2),
    "cone": (
        (
            [FREE, FREE, (0, 2)],
            lambda a, b, t: (3 * a + 4 * b) / (t + 3),
            lambda a, b, t: a**2 + b**2 <= t**2,
        ),
        {},
        2,
    ),
    "rotated cone": (
        ([FREE, (0, 2), (0, 8)], lambda a, t, u: a / (1 + t), lambda a, t, u: t * u >= a**2),
        {},
        2**0.5,
    ),
    "target out of reach": (([UNIT] * 2, lambda a, b: abs(ratio(a, b) - 5)), LEAST, 2),
    "target within reach": (([UNIT] * 2, lambda a, b: 1 + abs(ratio(a, b) - 2)), LEAST, 1),
    "target met exactly": (([UNIT] * 2, lambda a, b: (ratio(a, b) - 2) ** 2), LEAST, 0),
    "squared distance": (([UNIT] * 2, lambda a, b: 3 * (ratio(a, b) + 1) ** 2), LEAST, 75 / 16),
    "farthest": (([UNIT] * 2, lambda a, b: abs(ratio(a, b) - 2)), {}, 1.75),
    "difference of logs": (
        ([UNIT] * 2, lambda a, b: pyo.log(1 + 2 * a) - pyo.log(1 + 3 * b)),
        {},
        math.log(3),
    ),
    "rate per watt": (([HALF], lambda p: pyo.log(2 + p) / (2 + p)), {}, 1 / math.e),
    "two channels": (([HALF] * 2, two_channels), {}, WATER),
    "energy per bit": (
        ([(0, 9)] * 2, lambda a, b: (1 + a + b) / (pyo.log(1 + 2 * a) + pyo.log(1 + b))),
        LEAST,
        1 / WATER,
    ),
    "named parts": (
        (
            [UNIT, FREE, FREE],
            lambda a, n, d: n / d,
            lambda a, n, d: n == (1 + a) ** 2,
            lambda a, n, d: d == 1 + 3 * a**2,
        ),
        {},
        4 / 3,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_typed_shapes(name):
    arguments, sense, expected = CASES[name]
    m = typed_model(*arguments, **sense)
    assert_proved(m, solve(m), expected)
    assert all(min(row.lslack(), row.uslack()) > -1e-6 for row in m.c.values())


@pytest.mark.parametrize(
    "model",
    [
        five_cycle,
        sharpe,
        by_name("gauss-20-3").model,
        markets.market(300).predictability,
        lambda: markets.switched_plant(48),
        several.linear_sum(20, 3).model,
        several.quadratic_sum(6, 2).model,
        several.assortment(20, 3, 5).model,
    ],
)
def test_our_own_shapes_stay_with_us(model):
    results = solve(model())
    assert results.solver.prover not in (None, "scip")
    assert np.isfinite(results.solver.gap)


def test_the_log_says_how_the_model_was_read(capsys):
    solve(typed_model([UNIT] * 2, lambda a, b: pyo.log(ratio(a, b))), tee=True)
    head = capsys.readouterr().out.split("\n\n")[0]
    for line in (
        "Rewrite: a monotone",
        "maximize linear / linear",
        "Structure: linear",
        "a linear ratio",
        "Provers:",
    ):
        assert line in head
