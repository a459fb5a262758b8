"""Models that ignore the scale of all their variables, or of some."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import linalg
from scipy.optimize import linprog, minimize_scalar

from pyomo_fractional import QuadraticForm

from ..support.helpers import assert_proved, condition, dot, market, point, solve, typed_model

OURS = {"fallback": "none"}
FREE = (None, None)


def two_stages(least):
    """Efficiencies of eight units, whose weights are in pairs: inputs, intermediates and outputs."""
    used, passed, made = np.random.default_rng(0).uniform(0.5, 1.5, (3, 8, 2)) * [
        [[12, 7e3]],
        [[70, 9]],
        [[1, 600]],
    ]
    tables = [np.pad(table, ((0, 0), (2 * k, 4 - 2 * k))) for k, table in enumerate((used, passed, made))]
    m = typed_model([(least, None)] * 6, lambda *w: 0)
    stages = [[dot(y, m.x) / dot(x, m.x) for x, y in zip(*tables[k : k + 2], strict=True)] for k in (0, 1)]
    for score in stages[0] + stages[1]:
        m.c.add(score <= 1)
    return m, stages[0][0], stages[1][0], tables


def most_made(tables, first=None):
    """For an input of 1, and perhaps a given efficiency of the first stage."""
    used, passed, made = tables
    equal = ([used[0]], [1]) if first is None else ([used[0], passed[0]], [1, first])
    return -(linprog(-made[0], np.vstack([passed - used, made - passed]), np.zeros(16), *equal).fun or 0.0)


@pytest.mark.parametrize("least", [0, 1e-6])
def test_the_mean_of_two_stages(least):
    m, first, second, tables = two_stages(least)
    m.obj.expr = (first + second) / 2
    best = max((score + most_made(tables, score) / score) / 2 for score in np.linspace(0.3, 1, 141))
    results = solve(m, **OURS)
    assert condition(results) == "optimal" and best <= results.problem.upper_bound <= 1.005 * best
    assert point(m.x).min() >= least and pyo.value(m.obj) >= (1 - 1e-4) * best


def test_the_middle_of_a_product_cancels():
    m, first, second, tables = two_stages(0)
    m.obj.expr = first * second
    assert_proved(m, solve(m, **OURS), most_made(tables))


@pytest.mark.parametrize("with_another", [False, True])
def test_a_sum_of_rayleigh_quotients(with_another):
    def quotients(a, b):
        return (a + 2 * b) ** 2 / (a**2 + 3 * b**2) + (3 * a - b) ** 2 / (2 * a**2 + b**2)

    m = typed_model([FREE, FREE, (1, 2)], lambda a, b, c: quotients(a, b) + with_another * 1.0 * c / (1 + c))
    angles = np.linspace(0, np.pi, 200_000)
    assert_proved(m, solve(m, **OURS), quotients(np.cos(angles), np.sin(angles)).max() + with_another * 2 / 3)


@pytest.mark.parametrize("is_exact", [False, True])
@pytest.mark.parametrize("is_sharpe", [False, True])
def test_a_neutral_book_is_as_large_as_its_limits_allow(is_exact, is_sharpe):
    mean, S = market(12)

    def gross(*x):
        return sum(map(abs, x)) == 1 if is_exact else sum(map(abs, x)) <= 1

    m = typed_model([(-0.5, 0.5)] * 12, lambda *x: 0, lambda *x: sum(x) == 0, gross)
    variance = QuadraticForm(m.x, matrix=S)
    m.obj.expr = dot(mean, m.x) / pyo.sqrt(variance) if is_sharpe else dot(mean, m.x) ** 2 / variance
    Z = linalg.null_space(np.ones((1, 12)))
    square = mean @ Z @ np.linalg.solve(Z.T @ S @ Z, Z.T @ mean)
    assert_proved(m, solve(m, **OURS), square**0.5 if is_sharpe else square)
    assert np.abs(point(m.x)).sum() == pytest.approx(1)


def test_weights_typed_as_shares_of_their_sum():
    def ratio(a, b, root):
        return (0.2 + a / (a + b)) / root(0.1 + (a / (a + b)) ** 2 + 3 * (b / (b + a)) ** 2)

    m = typed_model([(0, 1), (0, 4)], lambda a, b: ratio(a, b, pyo.sqrt))
    best = minimize_scalar(lambda a: -ratio(a, 1 - a, np.sqrt), bounds=(0, 1), options={"xatol": 1e-9})
    assert_proved(m, solve(m, **OURS), -best.fun)
    assert point(m.x)[0] == 1


@pytest.mark.parametrize("curved", [0, 1])
@pytest.mark.parametrize("split", [False, True])
def test_a_share_of_nothing_is_multiplied_out(curved, split):
    def grade(a, b, c):
        return (60 * a / (a + b) + 50 * b / (a + b) if split else (60 * a + 50 * b) / (a + b)) >= 58

    m = typed_model([(0, 1)] * 3, lambda a, b, c: b - a + (pyo.sin(c) if curved else c), grade)
    results = solve(m)
    assert_proved(m, results, np.sin(1) if curved else 1)
    assert not point(m.x)[:2].any() and "the denominator is 0 in 'c[1]'" in results.solver.message


@pytest.mark.parametrize(("level", "best"), [(2, 1), (-2, 1)])
def test_something_over_nothing_keeps_its_sign(level, best):
    def rule(a, b):
        return a / b >= level if level > 0 else -a / b <= level

    m = typed_model([(-1, 1), (0, 1)], lambda a, b: a - b, rule)
    assert_proved(m, solve(m), best)
    m.obj.expr = -m.x[0] - 3 * m.x[1]
    assert_proved(m, solve(m), 0)
