"""Claims at extreme scales, what comes with an answer, and what a kept solver remembers."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.environ import exp, log, sqrt

from pyomo_fractional import ModelError, QuadraticForm
from pyomo_fractional.checking.ledger import Ledger
from pyomo_fractional.core.run import Run
from pyomo_fractional.core.search import Gap, Search
from pyomo_fractional.core.settings import Settings
from pyomo_fractional.graph.building import statement_of
from pyomo_fractional.graph.components import components_of
from pyomo_fractional.pipeline import driver
from pyomo_fractional.reading.model import read_model

from ..support.helpers import assert_proved, condition, dot, market, portfolio, solve, typed_model

HALF, FREE, UNIT = (0, None), (None, None), (0, 1)


def enclosure(m, **options):
    results = solve(m, node_limit=300, **options)
    return condition(results), results.problem.lower_bound, results.problem.upper_bound


@pytest.mark.parametrize("constant", [1, 1e4, 1e8])
def test_a_constant_hides_no_slow_gain(constant):
    m = typed_model([(0, 1e12), HALF], lambda a, b: constant - a**0.6 + b, sense=pyo.minimize)
    assert_proved(m, solve(m), constant - 1e12**0.6)


def test_a_reward_hides_no_slow_gain():
    m = typed_model([(0, 1e12), UNIT], lambda a, n: sqrt(a) + 1e8 * n, integers=[1])
    assert_proved(m, solve(m), 1e8 + 1e6)


@pytest.mark.parametrize(
    ("objective", "rules"),
    [
        (lambda a, b, c: log(1 + a) + b + 1e6, []),
        (lambda a, b, c: 1e-10 * a + 1e7 * b, []),
        (lambda a, b, c: 1e-9 * a - (a - c) ** 2 + 1e8 + b, []),
        (lambda a, b, c: a - c + 1e8 * b, [lambda a, b, c: a <= (1 + 1e-11) * c]),
    ],
)
def test_a_gain_that_goes_on_for_ever_has_no_bound(objective, rules):
    ending, value, bound = enclosure(typed_model([HALF, UNIT, HALF], objective, *rules))
    assert ending != "optimal" and value >= 1e6 and bound == math.inf


def test_a_logarithm_that_gains_beyond_the_range_of_scip():
    m = typed_model([HALF, UNIT], lambda a, b: -b, lambda a, b: log(1 + a) + 100 * b >= 90)
    _, value, bound = enclosure(m)
    assert -0.9 <= value <= 0 <= bound + 1e-9


def test_a_miss_far_out_earns_nothing():
    m = typed_model([(0, 1e14), HALF], lambda a, c: 1e5 + log(1 + a) + a - c, lambda a, c: a <= c)
    _, value, bound = enclosure(m)
    assert 1e5 <= value <= 1e5 + math.log(1e14) + 0.2 <= bound + 0.4


@pytest.mark.parametrize(
    ("gain", "best"),
    [
        (lambda a: 1e9 + 0.01 * log(1 + a), math.inf),
        (lambda a: 1e7 + log(1 + a), math.inf),
        (lambda a: 1 + a / (a + 1e6), 3),
        (lambda a: 1000 + 0.01 * a / (a + 1e8), 1001.01),
        (lambda a: 11 - exp(-a / 1e8), 12),
    ],
)
def test_terms_that_cancel_far_out_hide_no_gain_and_earn_none(gain, best):
    m = typed_model([HALF, UNIT, HALF], lambda a, b, c: gain(a) + b + (a - c), lambda a, b, c: a <= c)
    results = solve(m, node_limit=50)
    assert gain(0) <= results.problem.lower_bound <= best * (1 + 1e-6)
    assert results.problem.upper_bound >= best * (1 - 1e-7)


@pytest.mark.parametrize(("miss", "is_kept"), [(1e-5, True), (0.08, False)])
def test_a_point_earns_nothing_by_a_miss_within_its_tolerance(miss, is_kept):
    m = typed_model([HALF, HALF], lambda a, c: 3 + 1e-10 * a + (a - c), lambda a, c: a <= c)
    ledger, units = Ledger(statement_of(components_of(m)), Run(Settings())), np.full(2, 1e7)
    assert ledger.offer(np.full(2, 1e7), units, 1e-7) == pytest.approx(3.001)
    ledger.offer(np.array([5e7 + miss, 5e7]), units, 1e-7)
    assert ledger.best.value == pytest.approx(3.005 if is_kept else 3.001, abs=1e-4)


@pytest.mark.parametrize("gain", [lambda a: 1e-10 * a, lambda a: log(1 + a)])
def test_a_faint_ray_of_integers_has_no_bound(gain):
    m = typed_model([HALF, HALF], lambda a, c: 1e7 + gain(a) + (a - c), lambda a, c: a <= c, integers=[0])
    results = solve(m, node_limit=50)
    assert condition(results) != "optimal" and results.problem.upper_bound == math.inf


def test_noise_around_a_lone_zero_over_zero_is_no_point():
    """The rows leave only a = b = 0."""
    rules = lambda a, b, z: a <= 1.3 * b, lambda a, b, z: 3.8 * a + b >= 0, lambda a, b, z: b <= 1 - z
    m = typed_model(
        [(-1, 1), UNIT, (1, 1)], lambda a, b, z: (4 * a + b) ** 2 / (2 * a**2 + b**2), *rules, integers=[2]
    )
    search = Search(read_model(m).problem, Run(Settings()), Gap(1e-4))
    assert not search.offer(np.array([-3e-11, 0.0, 1.0]))
    with pytest.raises(ModelError, match="vanishes together"):
        solve(m)


@pytest.mark.parametrize(
    ("gain", "reach", "is_whole", "best"),
    [
        (lambda a: 1 + 0.1 * a / (a + 1e8) - 3e-5 * a, 1e5, False, 2),
        (lambda a: 1e4 + a / (a + 1e7), 1e12, True, 10001.99999),
    ],
)
def test_the_last_point_gives_back_what_its_miss_earns(gain, reach, is_whole, best):
    goal, rule = (lambda a, b, c: gain(a) + b + (a - c)), (lambda a, b, c: a <= c)
    results = solve(typed_model([(0, reach), UNIT, HALF], goal, rule, integers=[0] * is_whole))
    assert best * (1 - 2e-4) <= results.problem.lower_bound <= best * (1 + 1e-6)
    assert results.problem.upper_bound >= best * (1 - 1e-9)


def test_a_huge_term_hides_no_small_one():
    _, value, bound = enclosure(typed_model([UNIT, UNIT], lambda a, b: b**2 - 1e40 * sqrt(a) ** 2))
    assert value == pytest.approx(1, rel=1e-4) and bound >= 1


@pytest.mark.parametrize("under_root", [False, True])
@pytest.mark.parametrize("reach", [1, 1e6, None])
def test_a_nearly_convex_constraint_cuts_nothing_off(reach, under_root):
    def rule(a, b):
        return sqrt((a - b) ** 2 - 1e-9 * a**2 + 3) <= 2 if under_root else (a - b) ** 2 - 1e-9 * a**2 <= 1

    ending, value, bound = enclosure(typed_model([(0, reach and 2 * reach)] * 2, lambda a, b: a - b, rule))
    best = math.sqrt(1 + 4e-9 * reach**2) if reach else math.inf
    assert 1 - 1e-7 <= value <= best * (1 + 1e-6) <= bound * (1 + 2e-6) and (ending == "optimal") == (
        reach == 1
    )


@pytest.mark.parametrize("under_root", [False, True])
def test_a_limit_on_a_risk_in_single_precision_is_proved(under_root):
    mean, covariance = market(40, observations=20)

    def best(matrix):
        m = portfolio(40, UNIT)
        risk = QuadraticForm(m.x, matrix=matrix)
        m.risk = pyo.Constraint(expr=sqrt(risk) <= 0.04 if under_root else risk <= 0.04**2)
        m.obj = pyo.Objective(expr=dot(mean, m.x), sense=pyo.maximize)
        return m, solve(m)

    assert_proved(*best(covariance.astype(np.float32)), best(covariance)[1].problem.lower_bound)


@pytest.mark.parametrize(
    ("bounds", "objective", "words"),
    [
        ((1e160, None), lambda a: a**2, r"Var 'x\[0\]'.*overflows"),
        (UNIT, lambda a: (1e160 * a + 1e160) ** 2, "Objective 'obj'"),
    ],
)
def test_an_overflow_names_its_component(bounds, objective, words):
    with pytest.raises(ModelError, match=words):
        solve(typed_model([bounds], objective))


def padded(bounds, objective, *rules):
    """With enough constraints for a kept solver to compile them."""
    return typed_model(bounds, objective, *rules, *(lambda a, *_, k=k: a <= 50 + k for k in range(9)))


@pytest.mark.parametrize(
    ("term", "best"),
    [
        (lambda p, a: (p * a) ** 0.5, 8.5),
        (lambda p, a: (p * a) ** 3, 7),
        (lambda p, a: a**p, 7),
        (lambda p, a: pyo.Expr_if(p >= 0.5, a, 0 * a), 7),
    ],
)
def test_a_param_that_was_0_is_no_structure(term, best):
    m, solver = padded([(0, 4)] * 2, lambda a, b: a + 1.5 * b), pyo.SolverFactory("regioncheck")
    m.p, m.x[0].value = pyo.Param(mutable=True, initialize=0), 1
    m.c.add(term(m.p, m.x[0]) + m.x[1] <= 5)
    for _ in range(3):
        solver.solve(m)
    m.p = 1
    assert_proved(m, solver.solve(m), best)


def test_a_variable_that_was_fixed_is_no_structure():
    m = padded([(0.5, 2)] * 3, lambda a, b, c: a + b + c, lambda a, b, c: a * b * c <= 1)
    m.least, solver = pyo.Param(mutable=True, initialize=100), pyo.SolverFactory("regioncheck")
    m.c.add(sum(m.x.values()) >= m.least)
    for _ in range(2):
        assert condition(solver.solve(m)) == "infeasible"
    m.least = 0
    m.x[0].fix(0.5)
    solver.solve(m)
    m.x[0].unfix()
    assert_proved(m, solver.solve(m), 3.5)


def test_the_limit_of_a_range_that_is_freed_is_named():
    m, solver = padded([(0, 4)] * 3, lambda a, b, c: a + b), pyo.SolverFactory("regioncheck")
    m.x[2].fix(3)
    m.range = pyo.Constraint(expr=pyo.inequality(1, m.x[0] + m.x[1], m.x[2]))
    for _ in range(3):
        assert_proved(m, solver.solve(m), 3)
    m.x[2].unfix()
    with pytest.raises(ModelError, match="Constraint 'range': its limits hold variables"):
        solver.solve(m)


@pytest.mark.parametrize(
    "objective",
    [
        lambda a, b: 2 * abs(a - 1) + b,
        lambda a, b: (2 * abs(a - 1) + b) / (9 + a),
        lambda a, b: b - 3 * abs(a + 1),
        lambda a, b: b - 3 * sqrt((a + 1) ** 2),
        lambda a, b: (5 + b + abs(a + 1)) / (1 + 2 * abs(a + 1)),
        lambda a, b: -((a - 1) ** 2) - (b - 1) ** 2,
        lambda a, b: log(4 + b) - exp(a / 2),
    ],
)
def test_a_dual_is_the_slope_of_the_optimum(objective):
    def solved(limit):
        m = typed_model([(-3, 3)] * 2, objective, lambda a, b: b - a <= limit)
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        return solve(m, rel_gap=1e-7).problem.lower_bound, m.dual[m.c[1]]

    slope = (solved(2.51)[0] - solved(2.49)[0]) / 0.02
    assert solved(2.5)[1] == pytest.approx(slope, rel=1e-2, abs=1e-6)


def test_a_point_that_is_not_stationary_gets_no_duals(monkeypatch):
    m = typed_model([UNIT] * 2, lambda a, b: 1e6 + a + b, lambda a, b: a + 2 * b <= 2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    assert m.dual[m.c[1]] == pytest.approx(0.5)
    monkeypatch.setattr(driver, "snapped", lambda search, _: search.x / 2)  # it is still within the gap
    results = solve(m)
    assert condition(results) == "optimal" and not m.dual and "no multipliers" in results.solver.message


def test_a_conflict_holds_the_bound_that_gives_a_denominator_its_sign():
    m = typed_model([FREE, (1, 9)], lambda a, b: a, lambda a, b: a / b >= 2, lambda a, b: a - 2 * b <= -1)
    assert solve(m).extra_info.conflict == ["c[1]", "c[2]", "x[1] >= 1"]


@pytest.mark.parametrize(
    ("objective", "supremum"),
    [
        (lambda a: 1 - exp(-a / 1000), 1),
        (lambda a: pyo.atan(a / 1e6), math.pi / 2),
        (lambda a: a / (1e4 + a), 1),
    ],
)
def test_the_point_is_within_the_gap_of_a_supremum(objective, supremum):
    m = typed_model([HALF], objective)
    assert condition(solve(m)) == "other" and pyo.value(m.obj) == pytest.approx(supremum, rel=1e-4)


def test_a_distant_point_gains_nothing_from_the_last_digit_of_a_row():
    m = typed_model([HALF] * 2, lambda a, c: 2 + 100 * a / (a + 1e6) + (a - c), lambda a, c: a <= c)
    assert 100 < solve(m, node_limit=200).problem.lower_bound <= 102 * (1 + 1e-6)


def test_a_long_pass_over_the_graph_is_no_stall():
    values = np.random.default_rng(0).random((120, 5))
    target = values @ np.arange(1, 6) - (values @ np.arange(1, 6)).mean()

    def correlation(*x):
        blend = [sum(a * v / sum(x) for a, v in zip(day, x, strict=True)) for day in values.tolist()]
        swings = [each - sum(blend) / len(blend) for each in blend]
        top = sum(t * swing for t, swing in zip(target.tolist(), swings, strict=True))
        return top / pyo.sqrt(sum(swing**2 for swing in swings))

    results = solve(typed_model([UNIT] * 5, correlation))
    assert (results.solver.prover, results.problem.lower_bound) == (
        "convex",
        pytest.approx(np.linalg.norm(target)),
    )


def test_a_faint_coefficient_of_an_integer_is_not_lost():
    m = typed_model([HALF, UNIT], lambda a, b: -1 - b, lambda a, b: 1e-7 * a + 1e6 * b >= 5e5, integers=[0])
    assert solve(m, node_limit=50).problem.upper_bound >= -1


def test_a_root_of_an_integer_gets_no_bound_from_cancelling_multipliers():
    m = typed_model([HALF, UNIT], lambda a, b: 1e5 + 0.01 * pyo.sqrt(a) + b, integers=[0])
    assert solve(m, node_limit=200).problem.upper_bound == math.inf


def test_a_logarithm_on_a_wedge_of_integers_has_no_bound():
    goal = lambda a, b: 1e10 + 0.01 * pyo.log(1 + a) + (a - b)  # noqa: E731
    m = typed_model([(0, None)] * 2, goal, lambda a, b: a <= b, integers=(0,))
    assert solve(m, node_limit=200).problem.upper_bound == np.inf


def test_a_huge_cost_widens_no_tolerance_of_a_constraint_that_was_left_out():
    """The relaxation without the sine leaves t beside the penalty alone."""
    rules = lambda a, t, over: t >= pyo.sin(a) * a, lambda a, t, over: a <= 1.5 + over
    goal = lambda a, t, over: t + a + 1e11 * over  # noqa: E731
    m = typed_model([(1, 2), (-0.5, None), (0, None)], goal, *rules, sense=pyo.minimize)
    statement = statement_of(components_of(m))
    ledger = Ledger(statement, Run(Settings()))
    x = ledger.reading.point_from({id(m.x[0]): 1.0, id(m.x[1]): -0.5})
    assert ledger.offer(x, 1e11, 1e-7) == -np.inf
    solve(m)
    assert pyo.value(m.obj) == pytest.approx(1 + np.sin(1))
