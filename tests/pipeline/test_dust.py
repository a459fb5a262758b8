"""Dust in the data changes nothing, and the answer holds none."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_fractional import QuadraticForm
from pyomo_fractional.presolve.scaling import conditioned
from pyomo_fractional.reading.model import read_model

from ..support.helpers import assert_proved, condition, dot, market, point, portfolio, solve, typed_model

pytestmark = pytest.mark.usefixtures("no_gurobi")
SIZE, CAP = 30, 0.2


def holdings(dust):
    random = np.random.default_rng(1)
    return np.append(np.full(8, 1 / 8), dust * random.uniform(0.5, 5, SIZE - 8))


def by_abs(m, old):
    return sum(abs(m.x[j] - old[j]) for j in m.x)


def by_purchases_and_sales(m, old):
    m.bought, m.sold = (pyo.Var(range(SIZE), bounds=(0, None)) for _ in range(2))
    m.trade = pyo.Constraint(range(SIZE), rule=lambda m, j: m.x[j] == old[j] + m.bought[j] - m.sold[j])
    m.held = pyo.Constraint(range(SIZE), rule=lambda m, j: m.sold[j] <= old[j])
    return sum(m.bought.values()) + sum(m.sold.values())


def rebalancing(old, shape, traded=by_abs, unit=1, seed=0):
    means, covariance = market(SIZE, seed)
    m = portfolio(SIZE, (0, CAP * unit))
    m.budget.set_value(sum(m.x.values()) == unit)
    turnover, risk = traded(m, (unit * old).tolist()), QuadraticForm(m.x, matrix=covariance)
    if shape == "costs":
        ratio = (dot(means, m.x) - 0.002 * turnover) / pyo.sqrt(risk)
    else:
        m.turnover = pyo.Constraint(expr=turnover <= 0.3 * unit)
        factors = np.random.default_rng(seed).standard_normal((2, SIZE))
        ratio = (
            dot(means, m.x) / pyo.sqrt(risk)
            if shape == "limit"
            else QuadraticForm(m.x, factors=factors) / risk
        )
    m.obj = pyo.Objective(expr=ratio, sense=pyo.maximize)
    return m


def distances(x, old, unit=1):
    return np.abs([x, x - CAP * unit, x - unit * old]).min(axis=0) / unit


@pytest.mark.parametrize("traded", [by_abs, by_purchases_and_sales])
@pytest.mark.parametrize("shape", ["costs", "limit", "quadratic"])
@pytest.mark.parametrize(("dust", "unit"), [(1e-15, 1), (1e-12, 1), (1e-11, 1e4), (1e-9, 1)])
def test_dust_changes_neither_the_answer_nor_the_work(dust, unit, shape, traded):
    clean = solve(rebalancing(holdings(0), shape, traded, unit))
    results = solve(m := rebalancing(holdings(dust), shape, traded, unit))
    assert_proved(m, results, clean.problem.lower_bound)
    assert (
        results.solver.iterations + results.solver.nodes
        <= 3 * (clean.solver.iterations + clean.solver.nodes) + 10
    )


@pytest.mark.parametrize("dust", [1e-14, 1e-11, 1e-9])
def test_dust_sets_no_unit(dust):
    assert (conditioned(read_model(rebalancing(holdings(dust), "limit")).problem)[1] == 1).all()


def test_a_model_that_is_tiny_throughout_is_not_dust():
    m = typed_model(
        [(0, None)] * 2, lambda a, b: a + 2 * b, lambda a, b: a + b <= 3e-10, lambda a, b: b <= 1e-10
    )
    assert condition(solve(m)) == "optimal"
    assert point(m.x) * 1e10 == pytest.approx([2, 1])


def test_a_tiny_limit_still_counts():
    m = typed_model([(0, 1)] * 2, lambda a, b: b, lambda a, b: a + b == 1, lambda a, b: a >= 1e-11)
    assert condition(solve(m)) == "optimal"
    assert m.x[0].value == 1e-11


@pytest.mark.parametrize("traded", [by_abs, by_purchases_and_sales])
@pytest.mark.parametrize("shape", ["costs", "limit", "quadratic"])
@pytest.mark.parametrize("unit", [1, 1e4])
def test_answers_that_are_fed_back_lie_exactly_on_bounds_and_kinks(shape, traded, unit):
    old = holdings(0)
    for window in range(3):
        m = rebalancing(old, shape, traded, unit, window)
        m.ball = pyo.Constraint(expr=sum(v**2 for v in m.x.values()) <= unit**2)  # for an interior point
        assert condition(solve(m)) == "optimal"
        away = distances(point(m.x), old, unit)
        assert (away == 0).sum() > SIZE / 2 and not ((away > 0) & (away < 1e-7)).any()
        assert point(m.x).sum() == pytest.approx(unit, rel=1e-11)
        old = point(m.x) / unit


def test_scip_returns_bounds_and_kinks_exactly():
    m = typed_model([(0.1, 2)] * 2, lambda a, b: pyo.sin(a) - 2 * abs(a - 0.7) - pyo.exp(b) * a)
    assert solve(m).solver.prover == "scip"
    assert point(m.x).tolist() == [0.7, 0.1]
