"""Objectives and feasible sets, against closed forms, enumeration and SCIP."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import linalg, optimize

from benchmarks.instances import by_name
from pyomo_fractional import BackendError, FractionalObjective, ModelError, OptionError, QuadraticForm

from ..support.helpers import (
    assert_proved,
    condition,
    dot,
    market,
    on_line,
    point,
    portfolio,
    solve,
    two_variables,
    typed,
)

FREE, HALF = (None, None), (0, None)


def by_scip(model):
    """SCIP's proved optimum. It cannot bound a bare ratio, so each gets a variable."""
    m = model.clone()
    tops, bottoms = (
        part if isinstance(part, list) else [part] for part in (m.obj.numerator, m.obj.denominator)
    )
    m.ratio, m.bottom = (
        pyo.Var(range(len(tops)), bounds=(-99, 99)),
        pyo.Var(range(len(tops)), bounds=(1e-3, 99)),
    )
    m.links = pyo.ConstraintList()
    for k, parts in enumerate(zip(tops, bottoms, strict=True)):
        top, bottom = (part.expr if isinstance(part, QuadraticForm) else part for part in parts)
        m.links.add(m.bottom[k] == bottom)
        m.links.add(m.ratio[k] * m.bottom[k] == top)
    m.total = pyo.Objective(expr=sum(m.ratio.values()), sense=m.obj.sense)
    m.obj.deactivate()
    # A long log can block Pyomo's capture of it.
    options = {"limits/gap": 1e-5, "numerics/feastol": 1e-8, "limits/nodes": 20_000, "display/verblevel": 0}
    pyo.SolverFactory("scip_direct").solve(m, options=options)
    return pyo.value(m.obj)


@pytest.mark.parametrize(
    "objective",
    [
        lambda a, b: 3 * ((a + 2 * b) ** 2 / (a**2 + b**2)) - 10,
        lambda a, b: -10 - (a + 2 * b) ** 2 / (a * a + b * b) / (-1 / 3),
        lambda a, b: (a + 2 * b) * (3 * a + 6 * b) * (a**2 + b**2) ** -1 - 10,
        lambda a, b: 3 * ((a + 2 * b) / pyo.sqrt(a**2 + b**2)) ** 2 - 10,
        lambda a, b: (3 * a**2 + 12 * a * b) / (a**2 + b**2) + 12 * b**2 / (a**2 + b**2) - 10,
        lambda a, b: -3 * (a + 2 * b) ** 2 / (-(a**2) - b**2) - 10,
        lambda a, b: 5**0.5 * (2 * a + 4 * b) * (4 * a**2 + 4 * b**2) ** -0.5,
        lambda a, b: 5**0.5 * (-2 * a - 4 * b) / (-2 * pyo.sqrt(a**2 + b**2)),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_spellings_of_one_ratio(objective, sign, no_gurobi):
    m = two_variables(
        lambda a, b: sign * objective(a, b), pyo.maximize if sign > 0 else pyo.minimize, rules=[on_line]
    )
    assert_proved(m, solve(m), 5 * sign)
    assert m.a.value == pytest.approx(1 / 3)


def test_gap_is_on_the_objective_with_its_offset():
    m = by_name("gauss-25-5").model()
    m.obj.expr = m.obj.expr - 33.9
    results = solve(m)
    assert condition(results) == "optimal"
    assert results.problem.upper_bound - results.problem.lower_bound <= 1e-4 * 0.00333155


def test_named_expressions_and_blocks():
    m = pyo.ConcreteModel()
    m.part = pyo.Block([1, 2])
    for block in m.part.values():
        block.x = pyo.Var(bounds=(0, 1))
        block.square = pyo.Expression(expr=block.x**2)
    m.part[1].budget = pyo.Constraint(expr=m.part[1].x + m.part[2].x == 1)
    m.ratio = pyo.Expression(
        expr=(m.part[1].x + 2 * m.part[2].x) ** 2 / sum(b.square for b in m.part.values())
    )
    m.part[2].obj = pyo.Objective(expr=2 * m.ratio, sense=pyo.maximize)
    assert_proved(m, solve(m), 10)


def test_long_chain_of_sums_and_factors():
    m = portfolio(3)
    discounted = 0
    for step in range(3000):
        discounted = 0.5 * (discounted + m.x[step % 3] + m.x[0] * m.x[0] - m.x[0] ** 2)
    m.obj = pyo.Objective(expr=discounted / (1 + m.x[0]), sense=pyo.maximize)
    results = solve(m)
    assert (condition(results), results.problem.lower_bound) == ("optimal", pytest.approx(4 / 7))


@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
def test_nonsymmetric_indefinite_matrices(sense, no_gurobi):
    random = np.random.default_rng(4)
    m = portfolio(4)
    m.obj = FractionalObjective(
        numerator=QuadraticForm(
            m.x, matrix=random.normal(size=(4, 4)), linear=random.normal(size=4), constant=0.2
        ),
        denominator=QuadraticForm(m.x, matrix=random.normal(size=(4, 4)), constant=3),
        sense=sense,
    )
    reference = by_scip(m)
    assert_proved(m, solve(m), reference)


@pytest.mark.parametrize(
    ("objective", "sense", "a", "b", "expected"),
    [
        (lambda a, b: a / (a**2 + b**2 + 4), pyo.maximize, FREE, FREE, 0.25),
        (lambda a, b: a / (a**2 + b**2 + 4), pyo.minimize, FREE, (1, None), -0.5 / 5**0.5),
        (lambda a, b: (a**2 + 4) / a + 0 * b, pyo.minimize, HALF, (0, 1), 4),
        (lambda a, b: (a**2 + b**2 + 1) / (a + b), pyo.minimize, (0.1, None), HALF, 2**0.5),
        (lambda a, b: a**2 / (a**2 + b**2), pyo.maximize, (1, None), HALF, 1),
        (lambda a, b: (a + 2 * b) / (a + b), pyo.maximize, HALF, HALF, 2),
        (lambda a, b: (a + 2 * b) / (a + b), pyo.minimize, (1, None), HALF, 1),
        (lambda a, b: a * b / (a**2 + b**2), pyo.minimize, FREE, FREE, -0.5),
        (lambda a, b: (a + 1) / pyo.sqrt(a**2 + b**2 + 1), pyo.maximize, FREE, FREE, 2**0.5),
        (lambda a, b: (a - b) ** 2 / (a + b) ** 2, pyo.maximize, (1, 2), (1, 3), 0.25),
        (lambda a, b: pyo.sqrt(a**2 + b**2) / (a + 2 * b), pyo.minimize, (1, 2), (1, 5), 5**-0.5),
        (lambda a, b: (a - abs(a - b)) / (1 + b), pyo.maximize, (0, 1), (0, 3), 0.5),
        (lambda a, b: (a + 3 * b) / (abs(a) + abs(b) + 1), pyo.maximize, (-1, 1), (-1, 1), 1.5),
        (
            lambda a, b: (0.3 * a - 0.7 * b) ** 2 + 0.1 * (0.9 * a - 2.1 * b) ** 2 + 1,
            pyo.minimize,
            (0.1, None),
            FREE,
            1,
        ),
        (lambda a, b: a - 2 * b + 1, pyo.maximize, (0, 1), HALF, 2),
        (lambda a, b: (a - 1) ** 2 + (a - b) ** 2 + 3, pyo.minimize, FREE, FREE, 3),
        (lambda a, b: a * b - a**2, pyo.minimize, (-1, 2), (-1, 3), -6),
        (lambda a, b: a**2 - b**2 + a * b, pyo.minimize, FREE, (0, 1), -1.25),
        (lambda a, b: a * b, pyo.maximize, (0, 1), (-1, 0), 0),
        (lambda a, b: abs(a - 3) + 2 * abs(a + b), pyo.minimize, FREE, (0, 1), 3),
    ],
)
def test_closed_forms(objective, sense, a, b, expected, no_gurobi):
    m = two_variables(objective, sense, a, b)
    assert_proved(m, solve(m), expected)


@pytest.mark.parametrize("method", ["exact", "ibaraki"])
def test_linear_over_quadratic_with_free_variables(method, no_gurobi):
    m = two_variables(lambda a, b: a / (a**2 + b**2 + 4), a=FREE, b=FREE)
    assert_proved(m, solve(m, method=method), 0.25)


@pytest.mark.parametrize(
    ("objective", "a", "b", "supremum"),
    [
        (lambda a, b: (2 * a + b) / (a + 1), HALF, (0, 1), 2),
        (lambda a, b: a / pyo.sqrt(a**2 + b**2), HALF, (1, 2), 1),
        (lambda a, b: (a**2 + 2 * b**2) / (a**2 + b**2 + 1), FREE, FREE, 2),
        (lambda a, b: -1 / (a**2 + b**2 + 1), HALF, (0, 1), 0),
        (lambda a, b: -(b + 1) / a, (1, None), (0, 1), 0),
        (lambda a, b: (2 * a - b**2 - 1) / a, (1, None), (0, 1), 2),
    ],
)
def test_suprema_at_infinity(objective, a, b, supremum):
    results = solve(two_variables(objective, a=a, b=b))
    assert condition(results) == "other"
    assert "not attained" in results.solver.message
    assert results.problem.lower_bound < supremum <= results.problem.upper_bound + 1e-12
    assert results.problem.lower_bound == pytest.approx(supremum, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize(
    "objective",
    [
        lambda a, b: a - b,
        lambda a, b: a - b**2,
        lambda a, b: a * b,
        lambda a, b: a**2 - b,
        lambda a, b: a / (1 + b),
        lambda a, b: (a**2 + b**2) / (1 + a),
        lambda a, b: a / pyo.sqrt(1 + b**2),
        lambda a, b: a**2 / (1 + b**2),
    ],
)
def test_unbounded_objectives(objective):
    results = solve(two_variables(objective, a=HALF))
    assert (condition(results), results.problem.upper_bound) == ("unbounded", np.inf)


@pytest.mark.parametrize(
    "objective",
    [
        lambda a, b: a,
        lambda a, b: a * b,
        lambda a, b: a / (1 + b),
        lambda a, b: (a**2 + 3 * b**2) / (1 + b**2),
        lambda a, b: a / pyo.sqrt(1 + b**2),
        lambda a, b: a / (1 + b) + b / (1 + a),
    ],
)
@pytest.mark.parametrize(
    "rule", [lambda a, b: a + b >= 3, lambda a, b: (a - 3) ** 2 + b**2 <= 1, lambda a, b: a**2 <= -1]
)
def test_infeasible_sets(objective, rule):
    m = two_variables(objective, rules=[rule])
    assert condition(solve(m)) == "infeasible"
    assert m.a.value is None


def test_rayleigh_quotient_of_many_free_variables(no_gurobi):
    random = np.random.default_rng(1)
    top, bottom = random.normal(size=(60, 60)), market(60)[1]
    m = portfolio(60, FREE)
    m.obj = FractionalObjective(
        numerator=QuadraticForm(m.x, matrix=top), denominator=QuadraticForm(m.x, matrix=bottom)
    )
    assert_proved(m, solve(m), linalg.eigh((top + top.T) / 2, bottom)[0][0])


def test_low_rank_quotient_of_many_free_variables(no_gurobi):
    instance = replace(by_name("gauss-200-4-0"), lb=None, ub=None)
    m = instance.model()
    assert_proved(m, solve(m), linalg.eigh(instance.W.T @ instance.W, instance.P)[0][-1])


def test_redundant_equalities_and_ranges():
    rules = [
        on_line,
        lambda a, b: 2 * a + 2 * b == 2,
        lambda a, b: (0.5, a + b, 1),
        lambda a, b: (0.4, a, 0.9),
    ]
    m = two_variables(lambda a, b: ((a + 2 * b) ** 2 + (a - b) ** 2) / (a**2 + b**2), rules=rules)
    assert_proved(m, solve(m), 5)


def test_information_ratio_with_the_benchmark_feasible(no_gurobi):
    means, covariance = market(8)
    m = portfolio(8)
    active = [x - 1 / 8 for x in m.x.values()]
    variance = sum(c * active[i] * active[j] for (i, j), c in np.ndenumerate(covariance))
    m.obj = pyo.Objective(
        expr=sum(c * a for c, a in zip(means, active, strict=True)) / pyo.sqrt(variance), sense=pyo.maximize
    )
    neutral = linalg.null_space(np.ones((1, 8)))
    expected = np.sqrt(means @ neutral @ np.linalg.solve(neutral.T @ covariance @ neutral, neutral.T @ means))
    assert_proved(m, solve(m), expected)


def test_dollar_neutral_book_with_a_gross_limit(no_gurobi):
    instance = by_name("gauss-8-3")
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(8))
    m.neutral = pyo.Constraint(expr=sum(m.x.values()) == 0)
    m.gross = pyo.Constraint(expr=sum(abs(x) for x in m.x.values()) <= 2)
    m.obj = FractionalObjective(
        expr=(QuadraticForm(m.x, factors=instance.W), QuadraticForm(m.x, matrix=instance.P)),
        sense=pyo.maximize,
    )
    neutral = linalg.null_space(np.ones((1, 8)))
    image = instance.W @ neutral
    assert_proved(m, solve(m), linalg.eigh(image.T @ image, neutral.T @ instance.P @ neutral)[0][-1])
    assert 0.1 < np.abs(point(m.x)).sum() <= 2 + 1e-8


def choose_portfolio(sharpe):
    (means, covariance), factors = market(4, seed=3), by_name("gauss-4-2").W
    m = portfolio(4, (-0.5, 1))
    variance = 1e3 * typed(covariance, m.x)
    parts = (
        (1e2 * dot(means, m.x), pyo.sqrt(variance))
        if sharpe
        else (QuadraticForm(m.x, factors=factors), variance)
    )
    m.obj = FractionalObjective(expr=parts, sense=pyo.maximize)
    return m, covariance


def assert_limit_binds(m, reference):
    assert condition(solve(m, rel_gap=1e-6)) == "optimal"
    assert pyo.value(m.obj) == pytest.approx(reference, rel=2e-5)
    assert pyo.value(m.limit.body) == pytest.approx(m.limit.ub, abs=1e-8)


@pytest.mark.parametrize(("centre", "most"), [(0.25, 0.3), (0.0, 1.2)], ids=["turnover", "110/10"])
@pytest.mark.parametrize("sharpe", [True, False])
def test_limits_on_absolute_values(centre, most, sharpe, no_gurobi):
    m, by_signs = choose_portfolio(sharpe)[0], choose_portfolio(sharpe)[0]
    m.limit = pyo.Constraint(expr=(0, sum(abs(x - centre) for x in m.x.values()), most))
    by_signs.limits = pyo.ConstraintList()
    for signs in product((-1, 1), repeat=4):
        by_signs.limits.add(dot(signs, by_signs.x) - centre * sum(signs) <= most)
    assert_limit_binds(m, by_scip(by_signs))


LIMITS = {
    "tracking": lambda m, covariance: (
        QuadraticForm(
            m.x, matrix=covariance, linear=-0.5 * covariance.sum(0), constant=covariance.mean()
        ).expr
        * 1e4
        <= 0.5
    ),
    "volatility": lambda m, covariance: (
        pyo.sqrt(1e3 * typed(covariance, m.x)) <= (1e3 * covariance.mean()) ** 0.5
    ),
    "parabola": lambda m, covariance: sum((x - 0.25) ** 2 for x in m.x.values()) - 0.1 * m.x[0] <= 0.01,
}


@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize("sharpe", [True, False])
def test_convex_quadratic_limits(limit, sharpe, no_gurobi):
    m, covariance = choose_portfolio(sharpe)
    m.limit = pyo.Constraint(expr=LIMITS[limit](m, covariance))
    assert_limit_binds(m, by_scip(m))


def test_tracking_error_at_full_rank(no_gurobi):
    instance = by_name("returns-lags-long")
    m, equal = instance.model(), np.full(30, 1 / 30)
    distance = QuadraticForm(
        m.x, matrix=instance.P, linear=-2 * instance.P @ equal, constant=equal @ instance.P @ equal
    )
    m.tracking = pyo.Constraint(expr=distance <= 0.005**2)
    limits = [
        {"type": "eq", "fun": lambda x: x.sum() - 1},
        {"type": "ineq", "fun": lambda x: 1 - (x - equal) @ instance.P @ (x - equal) / 0.005**2},
    ]
    local = optimize.minimize(
        lambda x: -instance.ratio(x), equal, bounds=[(0, 0.2)] * 30, constraints=limits, tol=1e-13
    )
    assert_proved(m, solve(m), -local.fun)


def two_ratios(a, b):
    return (a + 3 * b + 2) / (4 * a + b + 3) + (4 * a + 3 * b + 1) / (a + b + 4)


@pytest.mark.parametrize(("certificate", "prover"), [("auto", "outcomes"), ("gurobi", "gurobi")])
def test_sum_of_ratios(certificate, prover):
    m = two_variables(two_ratios, a=(0, 10), b=(0, 10), rules=[lambda a, b: a + b >= 1])
    results = solve(m, certificate=certificate)
    assert_proved(m, results, 4.6758241758)
    assert (m.a.value, m.b.value, results.solver.prover) == (pytest.approx(0), pytest.approx(10), prover)


def test_sum_of_ratios_with_no_maximum():
    results = solve(two_variables(two_ratios, a=HALF, b=HALF, rules=[lambda a, b: a + b >= 1]))
    assert condition(results) in ("feasible", "locallyOptimal")
    assert "unbounded set" in results.solver.message


@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
def test_lists_of_ratios_with_a_linear_term(sense):
    first, second = by_name("gauss-4-2"), by_name("gauss-4-1-0-1")
    m = portfolio(4)
    m.obj = FractionalObjective(
        numerator=[
            QuadraticForm(m.x, factors=first.W),
            QuadraticForm(m.x, factors=second.W),
            m.x[0] - m.x[2],
        ],
        denominator=[QuadraticForm(m.x, matrix=first.P), QuadraticForm(m.x, matrix=second.P), 1],
        sense=sense,
    )
    reference = by_scip(m)
    assert_proved(m, solve(m), reference)


def test_sum_of_ratios_refuses_a_single_ratio_prover():
    with pytest.raises(OptionError, match="for a single ratio"):
        solve(two_variables(two_ratios), certificate="branch")


def with_cardinality(m, most):
    m.held = pyo.Var(m.x.index_set(), domain=pyo.Binary)
    m.link = pyo.Constraint(m.x.index_set(), rule=lambda m, j: m.x[j] <= m.held[j])
    m.few = pyo.Constraint(expr=sum(m.held.values()) <= most)
    return m


def test_sharpe_ratio_with_cardinality():
    means, covariance = market(8, seed=2)
    m = with_cardinality(portfolio(8), 2)
    m.obj = pyo.Objective(expr=dot(means, m.x) / pyo.sqrt(typed(covariance, m.x)), sense=pyo.maximize)
    values = []
    for pair in map(list, combinations(range(8), 2)):
        root = np.linalg.cholesky(covariance[np.ix_(pair, pair)])
        values.append(np.linalg.norm(root.T @ optimize.nnls(root.T, np.linalg.solve(root, means[pair]))[0]))
    assert_proved(m, solve(m), max(values))
    assert np.count_nonzero(point(m.x)) <= 2


def test_integer_linear_ratio_runs_on_highs(no_gurobi):
    random = np.random.default_rng(0)
    profit, cost, weight = random.integers(1, 30, (3, 10))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(10), domain=pyo.Binary)
    m.enough = pyo.Constraint(expr=dot(weight, m.x) >= 60)
    m.obj = pyo.Objective(expr=dot(profit, m.x) / (5 + dot(cost, m.x)), sense=pyo.maximize)
    choices = np.array(list(np.ndindex(*[2] * 10)))
    results = solve(m)
    assert_proved(m, results, (choices @ profit / (5 + choices @ cost))[choices @ weight >= 60].max())
    assert results.solver.prover == "highs"


@pytest.mark.parametrize(
    ("bounds", "rule", "expected"),
    [((0, 5), lambda a, b: 2 * a == 1, "infeasible"), (HALF, lambda a, b: a >= b, "unbounded")],
)
def test_integer_program_without_an_optimum(bounds, rule, expected):
    m = two_variables(lambda a, b: a + b, a=bounds, rules=[rule])
    m.a.domain = pyo.Integers
    assert condition(solve(m)) == expected


def test_gurobi_on_request_says_that_it_is_missing(no_gurobi):
    m = with_cardinality(by_name("gauss-20-2").model(), 12)
    with pytest.raises(BackendError, match=r"certificate='gurobi' cannot run.*needs no licence"):
        solve(m, certificate="gurobi")


def test_many_sparse_rows():
    size = 2000
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(0, 1))
    m.rising = pyo.Constraint(range(size - 1), rule=lambda m, j: m.x[j] <= m.x[j + 1])
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 10)
    gains = np.sin(np.linspace(0, 3, size)) + 0.1
    m.obj = pyo.Objective(
        expr=dot(gains, m.x) / pyo.sqrt(sum(x**2 for x in m.x.values())), sense=pyo.maximize
    )
    assert_proved(m, solve(m), np.linalg.norm(optimize.isotonic_regression(gains).x))


@pytest.mark.parametrize(
    ("objective", "expected"),
    [
        (lambda a, b: abs(a - 0.3), 0.7),
        (lambda a, b: abs(a - 0.3) / (1 + b), 0.7),
        (lambda a, b: -1 / (1 + abs(a - b)), -0.5),
    ],
)
def test_abs_that_is_rewarded(objective, expected, no_gurobi):
    m = two_variables(objective)
    assert_proved(m, solve(m), expected)


def test_sqrt_that_is_rewarded():
    m = two_variables(lambda a, b: pyo.sqrt(a**2 + b**2))
    assert_proved(m, solve(m, fallback="none"), 2**0.5)
    with pytest.raises(ModelError, match=r"'obj'.*nonconvex position"):
        solve(two_variables(lambda a, b: pyo.sqrt(a**2 + b**2) / (1 + b)), fallback="none")
