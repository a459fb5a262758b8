"""Floors on convex functions: relaxed, checked, and branched on. The answers come from enumeration."""

from itertools import product

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import linalg
from scipy.optimize import minimize_scalar

from pyomo_fractional import QuadraticForm

from ...support.helpers import assert_proved, condition, dot, market, point, portfolio, solve, typed_model
from ...support.trials import AMPLE, ANSWERED, run_composed

OURS = {"fallback": "none"}


def sharpe(size, bounds, unit=1.0):
    (mean, S), m = market(size, seed=2), portfolio(size, bounds)
    risk = pyo.sqrt(QuadraticForm(m.x, matrix=unit**2 * S))
    m.obj = pyo.Objective(expr=dot(unit * mean, m.x) / risk, sense=pyo.maximize)
    return m, risk, mean, np.linalg.cholesky(S).T


@pytest.mark.parametrize(("gross", "branches"), [(1.1, False), (2.6, True)])
def test_an_exact_gross_exposure(gross, branches):
    m, _, mean, root = sharpe(4, (-0.6, 0.9))
    m.gross = pyo.Constraint(expr=sum(abs(v) for v in m.x.values()) == gross)
    y, k, signs = cp.Variable(4), cp.Variable(nonneg=True), cp.Parameter(4)
    rows = [cp.norm(root @ y) <= 1, cp.sum(y) == k, signs @ y == gross * k, cp.multiply(signs, y) >= 0]
    orthant = cp.Problem(cp.Maximize(mean @ y), [*rows, y >= -0.6 * k, y <= 0.9 * k])
    best = 0.0
    for signs.value in map(np.array, product((1, -1), repeat=4)):
        best = max(best, orthant.solve("CLARABEL"))
    results = solve(m, **OURS)
    assert_proved(m, results, best)
    assert np.abs(point(m.x)).sum() == pytest.approx(gross) and bool(results.solver.nodes) == branches


@pytest.mark.parametrize("unit", [1, 1e4])
@pytest.mark.parametrize("is_target", [False, True])
def test_a_floor_on_the_denominator_takes_one_program(unit, is_target):
    m, risk, mean, root = sharpe(15, (0, 1), unit)
    solve(m)
    floor = 1.03 * pyo.value(risk)
    m.floor = pyo.Constraint(expr=risk == floor if is_target else risk >= floor)
    x = cp.Variable(15, nonneg=True)
    gain = cp.Problem(cp.Maximize(mean @ x), [cp.sum(x) == 1, cp.norm(root @ x) <= floor / unit]).solve(
        "CLARABEL"
    )
    assert_proved(m, solve(m, node_limit=0, **OURS), gain * unit / floor)


def test_one_more_quadratic_on_a_rayleigh_quotient():
    Q, P = (market(8, seed)[1] for seed in (0, 1))
    floor = 2 * np.median(np.diag(P))
    m = typed_model(
        [(None, None)] * 8,
        lambda *x: QuadraticForm(x, matrix=Q) / QuadraticForm(x, matrix=P),
        lambda *x: sum(v**2 for v in x) == 1,
        lambda *x: QuadraticForm(x, matrix=P) >= floor,
        sense=pyo.minimize,
    )
    dual = minimize_scalar(
        lambda t: -linalg.eigh(Q - t * (P - floor * np.eye(8)), P)[0][0],
        bounds=(0, 10),
        options={"xatol": 1e-11},
    )
    results = solve(m, **OURS)
    assert condition(results) == "optimal" and results.solver.prover == "eigenvalue"
    assert results.problem.lower_bound <= -dual.fun + 1e-9 and pyo.value(m.obj) == pytest.approx(
        -dual.fun, rel=1e-4
    )


def test_the_outside_of_a_circle_is_branched_on():
    m = typed_model(
        [(0, 2)] * 2,
        lambda a, b: (a + 2 * b + 1) / (1 + 0.1 * a),
        lambda a, b: (a - 0.2) ** 2 + b**2 >= 1,
        sense=pyo.minimize,
    )
    assert_proved(m, solve(m, **OURS), 2.2 / 1.12)


def test_a_constraint_that_no_rule_takes_is_left_out_and_checked():
    def model(level):
        return typed_model([(0, 2)] * 2, lambda a, b: (1 + a) / (1 + b), lambda a, b: pyo.sin(a + b) >= level)

    assert_proved(m := model(0.5), solve(m, **OURS), 3)
    results = solve(model(0.99), node_limit=0)
    assert results.problem.upper_bound <= 3 + 1e-6
    assert (
        "because of Constraint 'c[1]', where 'sin(x[0] + x[1])' makes it nonconvex" in results.solver.message
    )


def test_the_log_names_the_rules(capsys):
    m, *_ = sharpe(4, (-0.6, 0.9))
    m.gross = pyo.Constraint(expr=sum(abs(v) for v in m.x.values()) == 1.1)
    solve(m, tee=True)
    assert (
        "Rules:   the nonconvex side of 'gross' is relaxed and checked; nonconvex limits are relaxed first"
        in capsys.readouterr().out
    )


@pytest.mark.parametrize("seed", range(1, 17))
def test_composed_models(seed):
    verdict = run_composed(seed, AMPLE)[-1]
    assert verdict.outcome in ANSWERED, verdict.remark


def test_a_relaxation_may_beat_the_bound_that_it_inherits():
    """The product needs a >= 0.009, and there the loss is far below the floor of t."""

    def loss(a, b, c, d):
        first, second = -61 * a - 101 * b + 214 * c + 253 * d, 44 * a - 61 * b - 46 * c + 206 * d
        return 100 * (first**2 - 0.5 * second**2 - 108 * a - 185 * b + 18 * c - 185 * d + 1.11)

    caps = [0.02, 0.03, 0.05, 0.03]
    m = typed_model(
        [*((0, cap) for cap in caps), *[(0, 1)] * 4, (-123, None)],
        lambda *x: x[8] + 600 * x[0],
        lambda *x: sum(x[:4]) == 0.055,
        lambda *x: 100 * x[0] * x[1] == 0.027,
        *(lambda *x, j=j: x[j] <= caps[j] * x[4 + j] for j in range(4)),
        lambda *x: sum(x[4:8]) <= 3,
        lambda *x: loss(*x[:4]) <= x[8],
        sense=pyo.minimize,
        integers=range(4, 8),
    )
    assert_proved(m, solve(m), -123 + 600 * 0.009)
