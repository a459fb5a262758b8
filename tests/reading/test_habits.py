"""Models as people type them: big-Ms, penalties, far origins, huge limits and missing bounds."""

import sys
from itertools import combinations, product

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import linalg

from pyomo_fractional import ModelError, QuadraticForm, verify

from ..support.helpers import (
    assert_proved,
    condition,
    dot,
    market,
    on_line,
    point,
    portfolio,
    solve,
    typed_model,
)

FREE, HALF, UNIT = (None, None), (0, None), (0, 1)
BIG_MS = [1e5, 1e7, 1e9, 1e11, 1e13]
NO_LIMITS = [1e9, sys.maxsize, 1e15, 1e19, 1e30]


@pytest.mark.parametrize("big", BIG_MS)
def test_a_switch_that_is_off_lets_nothing_through(big, no_gurobi):
    m = typed_model([(0, 7), UNIT], lambda x, on: x - 4 * on, lambda x, on: x <= big * on, integers=[0, 1])
    assert_proved(m, solve(m), 3)


@pytest.mark.parametrize("big", BIG_MS)
@pytest.mark.parametrize("bounds", [(0, 10), FREE])
def test_either_or_keeps_its_small_limits(big, bounds, no_gurobi):
    rules = [lambda x, z: x <= 0.3 + big * (1 - z), lambda x, z: x <= 0.2 + big * z]
    m = typed_model([bounds, UNIT], lambda x, z: x, *rules, integers=[1])
    assert_proved(m, solve(m), 0.3)


@pytest.mark.parametrize("big", BIG_MS)
def test_fixed_charges_on_flows_without_bounds(big, no_gurobi):
    random = np.random.default_rng(0)
    opening, shipping, demand = (
        random.uniform(20, 60, 8),
        random.uniform(1, 9, (8, 6)),
        random.uniform(2, 9, 6),
    )
    m = pyo.ConcreteModel()
    m.flow, m.open = pyo.Var(range(8), range(6), bounds=HALF), pyo.Var(range(8), domain=pyo.Binary)
    m.served = pyo.Constraint(range(6), rule=lambda m, j: sum(m.flow[:, j]) >= demand[j])
    m.switch = pyo.Constraint(range(8), rule=lambda m, i: sum(m.flow[i, :]) <= big * m.open[i])
    m.cost = pyo.Objective(expr=dot(opening, m.open) + dot(shipping.ravel(), m.flow))
    choices = [np.array(chosen) for chosen in product((False, True), repeat=8) if any(chosen)]
    results = solve(m)
    assert_proved(
        m, results, min(opening @ chosen + shipping[chosen].min(axis=0) @ demand for chosen in choices)
    )
    assert results.solver.nodes < 30


@pytest.mark.parametrize("big", BIG_MS)
def test_two_holdings_under_a_loose_big_m(big):
    weights = [3.0, 1.0, 4.0, 2.0, 5.0]
    m = portfolio(5)
    m.held = pyo.Var(range(5), domain=pyo.Binary)
    m.switch = pyo.Constraint(range(5), rule=lambda m, j: m.x[j] <= big * m.held[j])
    m.few = pyo.Constraint(expr=sum(m.held.values()) <= 2)
    m.obj = pyo.Objective(
        expr=sum(w * m.x[j] ** 2 for j, w in enumerate(weights)) / (1 + m.x[0] + sum(m.x[:]))
    )
    grid = np.linspace(0, 1, 20_001)
    pairs = combinations(range(5), 2)
    best = min(
        ((weights[i] * grid**2 + weights[j] * (1 - grid) ** 2) / (2 + grid * (i == 0))).min()
        for i, j in pairs
    )
    assert_proved(m, solve(m), best)
    assert np.count_nonzero(point(m.x)) == 2


PENALTIES = {
    "binary": lambda s: s,
    "integer": lambda s: s,
    "slack": lambda s: s,
    "abs": abs,
    "square": lambda s: s**2,
    "complement": lambda s: 1 - (1 - s),
}


@pytest.mark.parametrize("weight", [1e6, 1e9, 1e12, 1e15])
@pytest.mark.parametrize("kind", PENALTIES)
@pytest.mark.parametrize("divided", [False, True])
def test_a_penalty_does_not_hide_the_real_costs(kind, weight, divided):
    worth, load = np.array([13, 8, 21, 5, 17]), np.array([4, 3, 6, 2, 5])
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), domain=pyo.Binary)
    domains = {"binary": pyo.Binary, "integer": pyo.NonNegativeIntegers, "complement": pyo.Binary}
    m.over = pyo.Var(domain=domains.get(kind, pyo.NonNegativeReals))
    m.room = pyo.Constraint(expr=dot(load, m.x) <= 11.5 + 9 * m.over)
    net = dot(worth, m.x) - weight * PENALTIES[kind](m.over)
    m.obj = pyo.Objective(expr=net / (9 + dot(load, m.x)) if divided else net, sense=pyo.maximize)
    choices = np.array([chosen for chosen in product((0, 1), repeat=5) if load @ chosen <= 11])
    assert_proved(m, solve(m), (choices @ worth / (9 + choices @ load if divided else 1)).max())


@pytest.mark.parametrize("weight", [1e8, 1e12, 1e15])
@pytest.mark.parametrize(
    ("objective", "rule", "expected"),
    [
        (lambda a, b, s, p: (a - 0.4) ** 2 + 0.5 * b**2 - p * (a + b - 1) ** 2, lambda a, b, s: s <= 1, 0.66),
        (lambda a, b, s, p: (3 * a + b) / (1 + a + p * s), lambda a, b, s: a + b <= 1 + s, 1.5),
        (lambda a, b, s, p: (3 * a + b) / (1 + a) - p * s, lambda a, b, s: a + b <= 1 + s, 1.5),
        (lambda a, b, s, p: (a + b) / (s + 1) - p * (a + b + s), lambda a, b, s: s <= 1, 0),
    ],
)
def test_penalties_among_continuous_variables(objective, rule, expected, weight):
    m = typed_model([UNIT, UNIT, HALF], lambda a, b, s: objective(a, b, s, weight), rule)
    results = solve(m)
    assert condition(results) == "optimal" or expected == 0
    assert results.problem.lower_bound == pytest.approx(expected, rel=1e-4, abs=1e-9)
    assert results.problem.upper_bound >= expected


def test_a_penalty_that_must_be_paid(no_gurobi):
    m = typed_model([UNIT, HALF], lambda a, s: 3 * a - 1e9 * s, lambda a, s: a + s >= 2)
    assert_proved(m, solve(m), 3 - 1e9)


@pytest.mark.parametrize("centre", [2020.0, -1e5, 4.65e6, 1e9])
@pytest.mark.parametrize("limits", ["bounds", "rows", "rotated rows", "disc"])
def test_a_small_set_far_from_the_origin(centre, limits, no_gurobi):
    def objective(a, b):
        u, v = a - centre, b - 2 * centre
        return ((u - 3 * v) ** 2 + 2 * u * v + u) / (4 + u)

    box = [(centre - 1, centre + 1), (2 * centre - 1, 2 * centre + 1)]
    rules, inside = {
        "bounds": ([], lambda u, v: True),
        "rows": (
            [lambda a, b: (box[0][0], a, box[0][1]), lambda a, b: (-1, b - 2 * centre, 1)],
            lambda u, v: True,
        ),
        "rotated rows": (
            [
                lambda a, b: (3 * centre - 1, a + b, 3 * centre + 1),
                lambda a, b: (centre - 1, b - a, centre + 1),
            ],
            lambda u, v: abs(u) + abs(v) <= 1,
        ),
        "disc": ([lambda a, b: (a - centre) ** 2 + (b - 2 * centre) ** 2 <= 1], None),
    }[limits]
    u, v = np.meshgrid(*[np.linspace(-1, 1, 257)] * 2)
    u, v = (
        (np.cos(t := np.linspace(0, 7, 100_001)), np.sin(t))
        if inside is None
        else (u * inside(u, v), v * inside(u, v))
    )
    m = typed_model(box if limits == "bounds" else [FREE, FREE], objective, *rules)
    assert_proved(m, solve(m), (((u - 3 * v) ** 2 + 2 * u * v + u) / (4 + u)).max())


def test_a_far_set_that_nothing_but_the_solution_shows(no_gurobi):
    rules = [lambda a, b: (2e6 - 1, a + b, 2e6 + 1), lambda a, b: (-1, a - b, 1)]
    m = typed_model([FREE, FREE], lambda a, b: (a + b - 2e6) ** 2 + (a + 3 * b - 4e6), *rules)
    assert_proved(m, solve(m), 4)


def test_a_shifted_model_has_duals_warm_starts_and_a_proof_file(tmp_path):
    m = typed_model(
        [(2020, 2030), (2020, 2030)], lambda a, b: (a - 2019) / (b - 2015), lambda a, b: a - b <= 4
    )
    m.dual, m.x[0].value, m.x[1].value = pyo.Suffix(direction=pyo.Suffix.IMPORT), 2021, 2022
    results = solve(m, warmstart=True, certificate_file=tmp_path / "proof.npz")
    assert_proved(m, results, 1)
    assert results.extra_info.history[0].value in (None, pytest.approx(2 / 7))
    assert m.dual[m.c[1]] == pytest.approx(1 / (m.x[1].value - 2015))
    assert verify(m, tmp_path / "proof.npz") == results.problem.upper_bound


@pytest.mark.parametrize("huge", NO_LIMITS)
@pytest.mark.parametrize("as_rows", [False, True])
@pytest.mark.parametrize(
    ("objective", "rule", "expected"),
    [
        (lambda a, b: (2 * a + b) / (a + b + 2), lambda a, b: abs(a - 3) + abs(b - 3) <= 3, 15 / 11),
        (lambda a, b: (a**2 + 3 * b**2) / (a**2 + b**2 + 1), lambda a, b: a**2 + b**2 <= 4, 2.4),
        (lambda a, b: (a + 2 * b) ** 2 / (a**2 + b**2), on_line, 5),
        (lambda a, b: (a + 2 * b) / pyo.sqrt(a**2 + b**2), on_line, 5**0.5),
    ],
)
def test_huge_limits_that_do_not_bind(objective, rule, expected, huge, as_rows, no_gurobi):
    rows = [lambda a, b: (-huge, a + 2 * b, huge), lambda a, b: a - b <= huge] * as_rows
    m = typed_model([FREE if as_rows else (-huge, huge)] * 2, objective, rule, *rows)
    assert_proved(m, solve(m), expected)


@pytest.mark.parametrize("huge", [1e9, sys.maxsize])
def test_huge_bounds_on_a_portfolio(huge, no_gurobi):
    factors, covariance = np.random.default_rng(0).normal(size=(3, 30)), market(30)[1]
    m = portfolio(30, (-huge, huge))
    m.obj = pyo.Objective(
        expr=QuadraticForm(m.x, factors=factors) / QuadraticForm(m.x, matrix=covariance), sense=pyo.maximize
    )
    assert_proved(m, solve(m), linalg.eigh(factors.T @ factors, covariance)[0][-1])


@pytest.mark.parametrize("huge", [1e9, 1e15, sys.maxsize])
@pytest.mark.parametrize("integers", [(), (0,)])
def test_huge_limits_that_bind(huge, integers, no_gurobi):
    m = typed_model([(0, huge), (0, 1e19)], lambda a, b: a + 1 / 3 - b, integers=integers)
    assert_proved(m, solve(m), huge)
    m = typed_model([(0, huge), UNIT], lambda a, b: (2 * a + b) / (a + 1), integers=integers)
    results = solve(m)
    assert condition(results) == "optimal"
    assert 2 - 2e-4 <= pyo.value(m.obj) <= 2 <= results.problem.upper_bound + 1e-8


def test_from_1e20_a_limit_means_none():
    assert condition(solve(typed_model([HALF], lambda a: a, lambda a: a <= 1e30))) == "unbounded"


@pytest.mark.parametrize("upper", [None, 1e9, sys.maxsize])
@pytest.mark.parametrize(
    ("objective", "rule"),
    [
        (lambda a, b: a**2 - 3 * b**2 + 2 * b, lambda a, b: a <= b + 3),
        (lambda a, b: a * b - a**2 - b**2 + 7 * a, lambda a, b: a + b >= 1),
        (lambda a, b: (3 * a + 2 * b + 1) / (a**2 + b**2 + 9), lambda a, b: a + b >= 1),
        (lambda a, b: (9 + a) / (2 + a + b), lambda a, b: 2 * a + 3 * b >= 7),
        (lambda a, b: 5 * a - 8 * b, lambda a, b: 2 * a - 3 * b <= 6.5),
    ],
)
def test_integers_without_bounds(objective, rule, upper):
    m = typed_model([(0, upper)] * 2, objective, rule, integers=[0, 1])
    assert_proved(m, solve(m), max(objective(a, b) for a, b in product(range(60), repeat=2) if rule(a, b)))


@pytest.mark.parametrize(
    ("objective", "rule", "ending"),
    [
        (lambda a, b: 2 * a - 1e11 * b, lambda a, b: a + b >= 1, "unbounded"),
        (lambda a, b: a + b, lambda a, b: 3 * a == 7 * b, "unbounded"),
        (lambda a, b: a * b, lambda a, b: a - b <= 1, "unbounded"),
        (lambda a, b: a**2 / (1 + b), lambda a, b: a <= 2 * b, "unbounded"),
        (lambda a, b: a + b, lambda a, b: 2 * a - 2 * b == 1, "infeasible"),
        (lambda a, b: (2 * a + b) / (a + b + 1), lambda a, b: a >= 1, "other"),
    ],
)
def test_integers_without_an_optimum(objective, rule, ending):
    assert condition(solve(typed_model([HALF] * 2, objective, rule, integers=[0, 1]))) == ending


@pytest.mark.parametrize("certificate", ["auto", "gurobi"])
@pytest.mark.parametrize("integers", [(), (0, 1)])
def test_a_nearly_concave_objective_is_not_taken_for_concave(integers, certificate):
    def objective(a, b):
        return (3 * a + 5 * b + 1) ** 2 / ((5 * a - 3 * b) ** 2 + 1)

    m = typed_model([(0, 900)] * 2, objective, integers=integers)
    results = solve(m, certificate=certificate, time_limit=20 if certificate == "auto" else 1)
    assert results.problem.upper_bound >= objective(540, 900)
    assert pyo.value(m.obj) >= objective(540, 900) * (1 - 1e-4) or condition(results) != "optimal"
    assert condition(results) == "optimal" or certificate == "gurobi"


@pytest.mark.parametrize(
    "objective",
    [
        lambda a, b: (2 + a) / (0.2 + abs(a) + abs(b)),
        lambda a, b: (a**2 + b**2 + 1) / (1.8 - abs(a - 0.5) - 0.1 * abs(a - b)),
        lambda a, b: (2 + a) / (2.5 + a + b - abs(a - b)),
        lambda a, b: (1 + b**2) / (0.1 + abs(a) - abs(a - 0.05)),
        lambda a, b: (a + 3) / (-0.5 - abs(a - b) - b**2),
    ],
)
@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
def test_abs_in_a_denominator(objective, sense, no_gurobi):
    m = typed_model([(-1, 1), (-1, 1)], objective, sense=sense)
    values = objective(*np.meshgrid(*[np.linspace(-1, 1, 2001)] * 2))
    assert_proved(m, solve(m), values.max() if sense == pyo.maximize else values.min())


def test_abs_that_does_change_the_denominators_sign(no_gurobi):
    with pytest.raises(ModelError, match=r"changes sign.*through zero at x\[0\] = -?0.5\."):
        solve(typed_model([(-1, 1)], lambda a: 1 / (0.5 - abs(a))))


def test_trading_costs_of_many_assets_in_a_denominator(no_gurobi):
    means, covariance = market(30)
    m = portfolio(30)
    net = dot(0.02 + np.abs(means), m.x) - 0.002 * sum(abs(x - 1 / 30) for x in m.x.values())
    m.obj = pyo.Objective(expr=net / QuadraticForm(m.x, matrix=covariance), sense=pyo.maximize)
    solve(m)
    best = pyo.value(m.obj)
    m.obj.set_value(QuadraticForm(m.x, matrix=covariance) / net)
    m.obj.sense = pyo.minimize
    assert_proved(m, solve(m), 1 / best)


@pytest.mark.parametrize("tiny", [1e-6, 1e-9, 1e-12, 1e-15])
@pytest.mark.parametrize(
    ("objective", "rules", "expected"),
    [
        (lambda a, b, e: (a + 2 * b) / (a + e), [on_line], lambda e: 2 / e),
        (lambda a, b, e: (1 + b) / (a**2 + e), [], lambda e: 2 / e),
        (lambda a, b, e: (1 + b) / ((a - 0.5) ** 2 + e), [], lambda e: 2 / e),
        (lambda a, b, e: (1 + b) / pyo.sqrt(a**2 + e), [], lambda e: 2 / e**0.5),
        (lambda a, b, e: (a + 2 * b) / (a + b + e), [], lambda e: 2),
        (lambda a, b, e: (a + 2 * b) / pyo.sqrt(a**2 + b**2 + e), [], lambda e: 5**0.5),
        (lambda a, b, e: (a + 2 * b) / (pyo.sqrt(a**2 + b**2) + e), [on_line], lambda e: 5**0.5),
        (lambda a, b, e: (a**2 + 4 * a * b + b**2) / (a**2 + b**2 + e), [], lambda e: 3),
    ],
)
def test_a_tiny_constant_in_the_denominator(objective, rules, expected, tiny, no_gurobi):
    m = typed_model([UNIT, UNIT], lambda a, b: objective(a, b, tiny), *rules)
    results = solve(m, time_limit=10)
    assert condition(results) == "optimal", results.solver.message
    assert pyo.value(m.obj) == pytest.approx(expected(tiny), rel=1e-4)
    assert results.problem.upper_bound >= expected(tiny) * (1 - 2 * tiny - 1e-12)


@pytest.mark.parametrize("certificate", ["auto", "gurobi"])
@pytest.mark.parametrize("tiny", [1e-12, 1e-15])
def test_a_tiny_constant_that_many_rows_outweigh_hides_no_better_point(tiny, certificate):
    rows = [lambda a, b, k=k: k * a + b <= 2 * k for k in range(1, 30)]
    m = typed_model([UNIT, UNIT], lambda a, b: (1 + b) / ((a - 0.5) ** 2 + tiny), *rows)
    problem = solve(m, certificate=certificate, node_limit=500).problem
    assert problem.upper_bound >= 2 / tiny * (1 - 1e-9) and problem.lower_bound >= 1 / tiny


@pytest.mark.parametrize("far", [1e2, 1e4, 1e6])
@pytest.mark.parametrize(
    "objective",
    [
        lambda a, b: (a + 2 * b) / (a + 2),
        lambda a, b: (a**2 + b**2) / (a**2 + 1),
        lambda a, b: (a + b) / pyo.sqrt((a + 1) ** 2),
    ],
)
def test_an_optimum_that_is_attained_far_away(objective, far, no_gurobi):
    m = typed_model([HALF, UNIT], objective, lambda a, b: far * b <= a)
    results = solve(m)
    assert condition(results) == "optimal", results.solver.message
    assert pyo.value(m.obj) == pytest.approx(1, rel=1e-4)


def test_a_tiny_gain_on_a_ray_is_no_rounding_error():
    m = typed_model([HALF, UNIT, UNIT], lambda a, b, c: 1e-9 * a + b - c, lambda a, b, c: b - c <= a)
    assert condition(solve(m)) == "unbounded"


def test_equalities_that_agree_only_up_to_rounding_are_not_called_infeasible():
    rules = [
        lambda a, b, c=c: c * (a - 354122) + c * (b + 64168) == c for c in (58.1427362328869, 2.31487699433)
    ]
    m = typed_model([(354122, None), FREE], lambda a, b: a - 354122, *rules, lambda a, b: b >= -64168)
    assert_proved(m, solve(m), 1)


def test_a_big_m_that_shrinks_to_another_keeps_its_small_limit(no_gurobi):
    rules = [
        lambda x, y, z: x <= 0.7 + 1e11 * (1 - y),
        lambda x, y, z: x <= 0.3 + 1e13 * (1 - z),
        lambda x, y, z: y + z >= 1,
    ]
    m = typed_model([HALF, UNIT, UNIT], lambda x, y, z: x - y, *rules, integers=[1, 2])
    assert_proved(m, solve(m), 0.3)
