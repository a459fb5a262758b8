"""Discrete rules that are no plain limit on holdings, against enumeration."""

from itertools import pairwise, product

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize

from benchmarks import markets
from pyomo_fractional import QuadraticForm
from pyomo_fractional.solver import turns

from ...support.discrete import judge_discrete
from ...support.helpers import assert_proved, condition, dot, market, solve, typed_model

pytestmark = pytest.mark.usefixtures("no_gurobi")


def by_enumeration(ratio, boxes, rows):
    """The best of local solves of a quasiconcave ratio, one for each box."""
    best = -np.inf
    for box in boxes:
        start = np.mean(box, axis=1)
        found = optimize.minimize(lambda x: -ratio(x), start, bounds=box, constraints=rows(box), tol=1e-13)
        best = max(best, -found.fun) if found.success else best
    return best


def route_of(capsys):
    return capsys.readouterr().out


@pytest.mark.parametrize("unit", [1, 1e4])
@pytest.mark.parametrize("typing", ["rows", "products"])
@pytest.mark.parametrize("kind", ["sharpe", "linear"])
def test_large_weights_add_up_to_a_limit(kind, typing, unit, capsys):
    means, covariance = market(6, seed=2)
    m, each = pyo.ConcreteModel(), range(6)
    m.x, m.large = pyo.Var(each, bounds=(0, 0.4 * unit)), pyo.Var(each, domain=pyo.Binary)
    m.rules = pyo.ConstraintList()
    m.rules.add(sum(m.x.values()) == unit)
    counted = [m.x[j] * m.large[j] for j in each]
    if typing == "rows":
        m.counted = pyo.Var(each, bounds=(0, 0.4 * unit))
        counted = list(m.counted.values())
    for j in each:
        m.rules.add(m.x[j] <= unit * (0.15 + 0.25 * m.large[j]))
        if typing == "rows":
            m.rules.add(m.counted[j] >= m.x[j] - 0.4 * unit * (1 - m.large[j]))
    m.rules.add(sum(counted) <= 0.5 * unit)
    risks = covariance.diagonal() ** 0.5
    risk = pyo.sqrt(QuadraticForm(m.x, matrix=covariance)) if kind == "sharpe" else dot(risks, m.x)
    m.obj = pyo.Objective(expr=dot(means, m.x) / risk, sense=pyo.maximize)

    def rows(box):
        is_large = np.array(box)[:, 1] > 0.2
        return [
            {"type": "eq", "fun": lambda x: x.sum() - 1},
            {"type": "ineq", "fun": lambda x: 0.5 - x @ is_large},
        ]

    def ratio(x):
        return means @ x / ((x @ covariance @ x) ** 0.5 if kind == "sharpe" else risks @ x)

    best = by_enumeration(ratio, product([(0, 0.15), (0, 0.4)], repeat=6), rows)
    assert_proved(m, solve(m, tee=True, fallback="none"), best)
    assert "(convex" in route_of(capsys)


@pytest.mark.parametrize("shift", [0.0, -10.0], ids=["positive", "negative"])
def test_each_asset_is_long_or_short_or_out(shift):
    means, covariance = market(4, seed=5)
    means = means + shift * np.abs(means).max()
    m, each = pyo.ConcreteModel(), range(4)
    m.x = pyo.Var(each, bounds=(-0.5, 0.9))
    m.long, m.short = pyo.Var(each, domain=pyo.Binary), pyo.Var(each, domain=pyo.Binary)
    m.rules = pyo.ConstraintList()
    m.rules.add(sum(m.x.values()) == 1)
    for x, long, short in zip(m.x.values(), m.long.values(), m.short.values(), strict=True):
        for rule in (x <= 0.9 * long - 0.3 * short, x >= 0.4 * long - 0.5 * short, long + short <= 1):
            m.rules.add(rule)
    m.obj = pyo.Objective(
        expr=dot(means, m.x) / pyo.sqrt(QuadraticForm(m.x, matrix=covariance)), sense=pyo.maximize
    )
    boxes = product([(0, 0), (0.4, 0.9), (-0.5, -0.3)], repeat=4)
    best = by_enumeration(
        lambda x: means @ x / (x @ covariance @ x) ** 0.5,
        [box for box in boxes if np.sum(box, axis=0)[1] >= 1],
        lambda _: {"type": "eq", "fun": lambda x: x.sum() - 1},
    )
    results = solve(m)
    assert condition(results) == "optimal" and (best < 0) == (shift < 0)
    # A negative Sharpe ratio is not quasiconcave, so local solves only give a floor.
    assert best - 2e-4 * abs(best) <= results.problem.lower_bound <= (best * 1.0001 if best > 0 else 0)


@pytest.mark.parametrize("seed", range(4))
def test_whole_lots_nearest_to_a_target(seed, capsys):
    random = np.random.default_rng(seed)
    A, target, prices = random.standard_normal((5, 4)), 3 * random.standard_normal(5), random.uniform(1, 3, 4)

    def closeness(*x):
        return -sum(
            (sum(a * v for a, v in zip(row, x, strict=True)) - t) ** 2
            for row, t in zip(A.tolist(), target.tolist(), strict=True)
        )

    def is_affordable(*x):
        return sum(p * v for p, v in zip(prices.tolist(), x, strict=True)) <= 1.5

    m = typed_model([(-3, 4)] * 4, closeness, is_affordable, integers=range(4))
    best = max(closeness(*x) for x in product(range(-3, 5), repeat=4) if is_affordable(*x))
    assert_proved(m, solve(m, tee=True), best)
    assert "(convex" in route_of(capsys)


@pytest.mark.parametrize("seed", range(3))
def test_squares_and_products_of_binaries_are_linear(seed, capsys):
    random = np.random.default_rng(seed)
    edges = [(j, (j + 1) % 10) for j in range(10)] + random.integers(10, size=(6, 2)).tolist()

    def expansion(*x):
        return -(sum((x[i] - x[j]) ** 2 for i, j in edges) + (1 - x[0]) * (2 * x[3] - x[4] + 1)) / sum(x)

    m = typed_model(
        [(0, 1)] * 10, expansion, lambda *x: sum(x) >= 1, lambda *x: sum(x) <= 5, integers=range(10)
    )
    assert_proved(
        m, solve(m, tee=True), max(expansion(*x) for x in product((0, 1), repeat=10) if 1 <= sum(x) <= 5)
    )
    assert "products with a binary are made linear" in route_of(capsys)


@pytest.mark.parametrize("is_boxed", [True, False])
def test_highs_reports_while_it_runs(is_boxed):
    random = np.random.default_rng(0)
    weights, values = random.integers(20, 100, (6, 40)), random.integers(20, 100, 40)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(40), domain=pyo.Binary)
    m.rows = pyo.Constraint(range(6), rule=lambda m, i: markets.dot(weights[i], m.x.values()) <= 1000)
    m.fee = pyo.Var(bounds=(0, 1 if is_boxed else None))
    m.obj = pyo.Objective(expr=markets.dot(values, m.x.values()) - m.fee, sense=pyo.maximize)
    seen = []
    results = solve(m, callback=seen.append)
    assert any(0 < (each.value or 0) < results.problem.lower_bound for each in seen)
    assert len({each.bound for each in seen}) > 2
    assert all(each.bound is None or each.bound >= results.problem.lower_bound - 1e-6 for each in seen)


def test_scip_gets_a_turn_when_our_tree_stalls(monkeypatch, capsys):
    pytest.importorskip("pyscipopt")
    monkeypatch.setattr(turns, "FIRST_TURN", 0.05)

    def ratio(*x):
        return (sum((a - 2 * b) ** 2 for a, b in pairwise(x)) - 9 * x[0] * x[3]) / (3 + sum(v**2 for v in x))

    def rule(*x):
        return sum((j + 1.3) * v for j, v in enumerate(x)) >= 7.7

    m = typed_model([(-2, 2)] * 6, ratio, rule, integers=range(6))
    assert_proved(m, solve(m, tee=True), max(ratio(*x) for x in product(range(-2, 3), repeat=6) if rule(*x)))
    assert "SCIP gets a turn" in route_of(capsys)


def test_a_floor_under_the_denominator_holds_only_for_whole_numbers():
    def ratio(x, a, b):
        return (3 + x - a) / (0.5 + x + 2 * a - 3 * b)

    m = typed_model([(0, 1)] * 3, ratio, lambda x, a, b: 2 * b <= 1 + 0.5 * a, integers=(1, 2))
    assert_proved(m, solve(m), 6.0)


@pytest.mark.parametrize("seed", range(14))
def test_drawn_models_against_enumeration(seed):
    assert judge_discrete(seed, 30) == ("proved", "")


@pytest.mark.parametrize("shift", [0.0, -30.0], ids=["positive", "negative"])
@pytest.mark.parametrize("squares", [1, 3])
def test_an_area_over_a_few_squares(squares, shift):
    area, *lengths = np.random.default_rng(squares).uniform(-0.5, 3, (squares + 1, 9)).tolist()

    def roundness(*x):
        first, *others = (sum(a * v for a, v in zip(row, x, strict=True)) for row in (area, *lengths))
        return (first + shift) / sum((length + 4) ** 2 for length in others)

    m = typed_model(
        [(0, 1)] * 9, roundness, lambda *x: sum(x) >= 3, lambda *x: x[0] + x[4] <= 1, integers=range(9)
    )
    best = max(roundness(*x) for x in product((0, 1), repeat=9) if sum(x) >= 3 and x[0] + x[4] <= 1)
    assert_proved(m, solve(m, tee=True, method="exact"), best)


@pytest.mark.parametrize("shape", ["sharpe", "concave"])
@pytest.mark.parametrize("seed", range(3))
def test_integer_nodes_keep_kinks_and_cones(seed, shape, capsys):
    means, covariance = market(8, seed=seed)

    def objective(x, root):
        mean = sum(a * v for a, v in zip(np.abs(means).tolist(), x, strict=True))
        risk = sum(covariance[i, j].item() * x[i] * x[j] for i, j in product(range(8), repeat=2))
        return mean / root(risk + 0.01) if shape == "sharpe" else mean - risk / 4

    rules = (
        lambda *x: sum((v - 0.1 * j) ** 2 for j, v in enumerate(x)) <= 1.9,
        lambda *x: sum(abs(a - b) for a, b in pairwise(x)) <= 3,
    )
    m = typed_model([(0, 1)] * 8, lambda *x: objective(x, pyo.sqrt), *rules, integers=range(8))
    allowed = (x for x in product((0, 1), repeat=8) if all(rule(*x) for rule in rules))
    assert_proved(m, solve(m, tee=True), max(objective(x, np.sqrt) for x in allowed))
    assert "(convex" in route_of(capsys)
