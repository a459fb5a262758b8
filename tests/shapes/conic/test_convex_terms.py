"""Powers, logarithms and exponentials, against closed forms, cvxpy and enumeration."""

import math
from itertools import combinations

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq, minimize_scalar

from pyomo_fractional import ModelError, QuadraticForm

from ...support.helpers import assert_proved, condition, dot, market, point, portfolio, solve, typed_model

OURS = {"fallback": "none"}
HALF = (0, None)
FINE = {"tol_feas": 1e-11, "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11}


def returns(size, periods=40):
    return 0.01 + 0.04 * np.random.default_rng(1).standard_normal((periods, size))


def best_ratio(size, gain, risk, cap=1.0):
    """Schaible's program, for a gain and a risk of y = k x and of k."""
    y, k = cp.Variable(size, nonneg=True), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Maximize(gain(y, k)), [risk(y, k) <= 1, cp.sum(y) == k, y <= cap * k])
    return problem.solve("CLARABEL", **FINE)


@pytest.mark.parametrize("order", [1, 1.5, 2, 3, 4])
@pytest.mark.parametrize("unit", [1, 100])
def test_a_partial_moment_typed_with_abs(order, unit):
    R, m = returns(6), portfolio(6)
    losses = [(abs(dot(unit * r, m.x)) - dot(unit * r, m.x)) / 2 for r in R]
    m.obj = pyo.Objective(
        expr=dot(unit * R.mean(axis=0), m.x) / sum(v**order for v in losses) ** (1 / order),
        sense=pyo.maximize,
    )
    expected = best_ratio(6, lambda y, k: R.mean(axis=0) @ y, lambda y, k: cp.pnorm(cp.neg(R @ y), order))
    assert_proved(m, solve(m, **OURS), expected)


def test_omega_needs_no_branching():
    R, m = returns(6), portfolio(6)
    gains, losses = (sum(abs(dot(r, m.x)) + side * dot(r, m.x) for r in R) for side in (1, -1))
    m.obj = pyo.Objective(expr=gains / losses, sense=pyo.maximize)
    results = solve(m, node_limit=0)
    assert_proved(
        m, results, 1 + best_ratio(6, lambda y, k: R.sum(axis=0) @ y, lambda y, k: cp.sum(cp.neg(R @ y)))
    )


@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
@pytest.mark.parametrize("carriers", [3, 200])
def test_bits_per_joule_is_water_filling(carriers, sense):
    gain = 3e3 * np.random.default_rng(0).exponential(1, carriers)

    def efficiency(level):
        power = np.maximum(level - 1 / gain, 0)
        return 2e4 * np.log1p(gain * power).sum() / (3 * power.sum() + 0.1)

    best = -minimize_scalar(lambda t: -efficiency(math.exp(t)), bounds=(-9, -2), options={"xatol": 1e-9}).fun

    def objective(*p):
        rate, watts = (
            sum(2e4 * pyo.log(1 + g * v) for g, v in zip(gain.tolist(), p, strict=True)),
            3 * sum(p) + 0.1,
        )
        return rate / watts if sense == pyo.maximize else watts / rate

    m = typed_model([HALF] * carriers, objective, lambda *p: sum(p) <= 1, sense=sense)
    assert_proved(m, solve(m, **OURS), best if sense == pyo.maximize else 1 / best)


def with_impact(size):
    (mean, S), m = market(size), portfolio(size, (0, 1))
    impact = sum(abs(v - 1 / size) ** 1.5 for v in m.x.values())
    m.obj = pyo.Objective(
        expr=(dot(mean, m.x) - 0.004 * impact) / pyo.sqrt(QuadraticForm(m.x, matrix=S)), sense=pyo.maximize
    )
    return m, mean, np.linalg.cholesky(S).T


def best_with_impact(mean, root, held):
    size = len(mean)
    y, k, impact = cp.Variable(size, nonneg=True), cp.Variable(nonneg=True), cp.Variable(size)
    rows = [
        cp.norm(root @ y) <= 1,
        cp.sum(y) == k,
        cp.PowCone3D(impact, k * np.ones(size), y - k / size, 2 / 3),
    ]
    rows.append(cp.multiply(y, ~np.isin(range(size), held)) == 0)
    return cp.Problem(cp.Maximize(mean @ y - 0.004 * cp.sum(impact)), rows).solve("CLARABEL", **FINE)


@pytest.mark.parametrize("names", [2, 5])
def test_market_impact_inside_the_tree(names):
    m, mean, root = with_impact(5)
    m.z = pyo.Var(range(5), domain=pyo.Binary)
    m.held = pyo.Constraint(range(5), rule=lambda m, i: m.x[i] <= m.z[i])
    m.count = pyo.Constraint(expr=sum(m.z.values()) <= names)
    best = max(best_with_impact(mean, root, held) for held in combinations(range(5), names))
    assert_proved(m, solve(m, **OURS), best)


def test_duals_are_the_slopes_of_the_optimum():
    m, *_ = with_impact(5)
    m.level, m.floor = (pyo.Param(mutable=True, initialize=value) for value in (1.0, 1.5))
    m.budget.set_value(sum(m.x.values()) == m.level)
    m.spread = pyo.Constraint(expr=-sum(v * pyo.log(v) for v in m.x.values()) >= m.floor)
    m.traded = pyo.Constraint(expr=sum(abs(v - 0.2) for v in m.x.values()) <= 2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m, **OURS)
    duals = dict(m.dual)
    assert duals[m.spread] < 0 == duals[m.traded]
    for constraint, limit in ((m.budget, m.level), (m.spread, m.floor)):
        ends = []
        for step in (1e-3, -2e-3):
            limit.value += step
            ends.append(solve(m, **OURS).problem.lower_bound)
        limit.value += 1e-3
        assert duals[constraint] == pytest.approx((ends[0] - ends[1]) / 2e-3, rel=1e-2)


def test_the_worst_of_two_rates():
    m = typed_model(
        [HALF, HALF, (None, None)],
        lambda a, b, t: t,
        lambda a, b, t: t <= pyo.log(1 + 3 * a) / (1 + a),
        lambda a, b, t: t <= pyo.sqrt(b) / (1 + b**1.5),
        lambda a, b, t: a + b <= 0.4,
    )
    a = brentq(lambda a: math.log1p(3 * a) / (1 + a) - (0.4 - a) ** 0.5 / (1 + (0.4 - a) ** 1.5), 0, 0.4)
    assert_proved(m, solve(m, **OURS), math.log1p(3 * a) / (1 + a))


@pytest.mark.parametrize(
    "objective",
    [
        lambda a, b, fn: fn.log(1 + 4 * a) / (1 + b) + fn.log(1 + 2 * b) / (1 + a**2),
        lambda a, b, fn: ((a - b) ** 2 + (a + 0.3) ** 2) / (1 + a**2 + 2 * b**2),
        lambda a, b, fn: (a * b - 0.1 * a**2) / (1 + b**2),
    ],
    ids=["sum", "few squares", "indefinite"],
)
def test_any_objective_on_a_curved_set(objective):
    m = typed_model(
        [(0, 2)] * 2, lambda a, b: objective(a, b, pyo), lambda a, b: pyo.exp(a) + pyo.exp(b) <= 4
    )
    a = np.linspace(0, math.log(3), 1500)[:, None]
    best = objective(a, np.log(4 - np.exp(a)).clip(0) * np.linspace(0, 1, 500), np).max()
    results = solve(m, **OURS)
    assert condition(results) == "optimal" and results.problem.upper_bound >= best
    assert pyo.value(m.obj) == pytest.approx(best, rel=1e-4)
    assert np.exp(point(m.x)).sum() <= 4 + 1e-6


@pytest.mark.parametrize("slow", [pyo.log, pyo.sqrt, lambda a: a**0.1, lambda a: pyo.log(1 + pyo.log(a))])
def test_slow_growth_is_neither_bounded_nor_infeasible(slow):
    with pytest.raises(ModelError):
        solve(typed_model([(1, None), (0, 1)], lambda a, b: slow(a) - b**1.5), **OURS)
    far = float(pyo.value(slow(1e13)))
    m = typed_model([(1, None), (0, 1)], lambda a, b: -(b**1.5), lambda a, b: slow(a) >= far)
    assert condition(solve(m, node_limit=50)) != "infeasible"


def test_an_empty_curved_set():
    m = typed_model([(0, 2)] * 2, lambda a, b: a / (1 + b), lambda a, b: pyo.log(1 + a) + pyo.sqrt(b) >= 3)
    assert condition(solve(m, **OURS)) == "infeasible"


def test_a_long_ball():
    m = typed_model([(0, 1)] * 25_000, lambda *x: sum(x), lambda *x: sum(v**2 for v in x) <= 1)
    assert_proved(m, solve(m), 25_000**0.5)
