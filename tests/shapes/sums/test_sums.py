"""Sums of ratios, the worst of several, and ratios in constraints, without Gurobi."""

from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize

from benchmarks import several
from pyomo_fractional import CertificateError, ModelError, OptionError, verify

from ...proofs.test_proof_files import STORED
from ...support.helpers import (
    assert_proved,
    condition,
    dot,
    market,
    portfolio,
    snapshot,
    solve,
    two_variables,
    typed,
    typed_model,
)
from ...support.small_several import SHAPES, draw_several, judge_several

pytestmark = pytest.mark.usefixtures("no_gurobi")
HALF, FREE = (0, None), (None, None)


def ours(model, **options):
    return solve(model, fallback="none", **options)


def blend(rule, sense=pyo.minimize):
    return typed_model([HALF] * 2, lambda a, b: 5 * a + 2 * b, lambda a, b: a + b == 10, rule, sense=sense)


@pytest.mark.parametrize(
    ("rule", "least", "most"),
    [
        (lambda a, b: a / (a + b) >= 0.3, 29, 50),
        (lambda a, b: a / (b + 2) <= 2, 20, 44),
        (lambda a, b: a / (-b - 2) >= -2, 20, 44),
        (lambda a, b: 3 * a / (b + 2) + 1 == 4, 38, 38),
        (lambda a, b: pyo.inequality(1, a / (b + 2), 2), 38, 44),
        (lambda a, b: (a**2 + b**2) / (a + b) <= 5.2, 32, 38),
        (lambda a, b: a / pyo.sqrt(a**2 + b**2) >= 0.6, 20 + 90 / 7, 50),
        (lambda a, b: abs(a - b) / (a + b) <= 0.4, 29, 41),
    ],
)
def test_a_ratio_compared_with_a_constant(rule, least, most):
    for sense, expected in ((pyo.minimize, least), (pyo.maximize, most)):
        assert_proved(m := blend(rule, sense), ours(m), expected)


def test_the_dual_is_the_rate_for_the_ratios_own_limit():
    m = blend(lambda a, b: a / (b + 2) >= 1)  # a = 12 c / (1 + c), which costs 3 each
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    ours(m)
    assert m.dual[m.c[2]] == pytest.approx(9)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: blend(lambda a, b: a / (b - 3) <= 2), r"Constraint 'c\[2\]'.*changes sign"),
        (
            lambda: typed_model([HALF] * 2, lambda a, b: -a - b, lambda a, b: a * (1 / (a + b)) >= 0.5),
            r"Constraint 'c\[1\]'.*is 0 at the best",
        ),
        (
            lambda: typed_model([(0, 1), FREE], lambda a, t: t, lambda a, t: t <= 1 / (a - 0.5)),
            r"Constraint 'c\[1\]'.*changes sign",
        ),
        (lambda: blend(lambda a, b: np.nan * a / (b + 1) <= 2), r"Constraint 'c\[2\]'.*nan"),
    ],
)
def test_a_bad_ratio_names_its_constraint(model, message):
    with pytest.raises(ModelError, match=message):
        solve(model())


def test_one_limit_settles_the_sign_in_another():
    m = blend(lambda a, b: b / (a - 1) <= 2)
    m.c.add(m.x[0] / (m.x[0] + m.x[1]) >= 0.2)
    assert_proved(m, ours(m), 32)


@pytest.mark.parametrize(
    ("bounds", "rule", "expected"),
    [
        (FREE, lambda a, t: t == (1 + a) / (3 - a), 1),
        (HALF, lambda a, t: 2 * t <= (1 + a) / (3 - a), 0.5),
        ((0, 0.6), lambda a, t: t <= (1 + a) / (3 - a), 0.6),
        ((0, 0.6), lambda a, t: (1 + a) / (3 - a) - t == 0, 0.6),
    ],
)
def test_an_objective_through_a_variable(bounds, rule, expected):
    m = typed_model([(0, 1), bounds], lambda a, t: 2 * t + 1, rule)
    assert_proved(m, ours(m), 2 * expected + 1)
    assert m.x[1].value == pytest.approx(expected)


def test_a_variable_that_cannot_reach_its_bound():
    m = typed_model([(0, 1), (2, 3)], lambda a, t: t, lambda a, t: t <= (1 + a) / (3 - a))
    assert condition(ours(m)) == "infeasible"


@pytest.mark.parametrize("sign", [1, -1])
def test_the_worst_of_two_crossing_ratios(sign):
    rules = [lambda a, t: sign * t <= (1 + a) / (2 - a), lambda a, t: sign * t <= (2 - a) / (1 + a)]
    m = typed_model([(0, 1), FREE], lambda a, t: t, *rules, sense=pyo.maximize if sign > 0 else pyo.minimize)
    assert_proved(m, ours(m), sign)


def test_the_worst_sharpe_ratio_is_convex():
    periods = [(np.abs(means), covariance) for means, covariance in (market(8, seed) for seed in range(3))]
    m = portfolio(8)
    m.t = pyo.Var()
    m.below = pyo.Constraint(
        range(3), rule=lambda m, k: m.t <= dot(periods[k][0], m.x) / pyo.sqrt(typed(periods[k][1], m.x))
    )
    m.obj = pyo.Objective(expr=m.t, sense=pyo.maximize)
    limits = [
        {"type": "ineq", "fun": lambda z: [g @ z[:8] / (z[:8] @ P @ z[:8]) ** 0.5 - z[8] for g, P in periods]}
    ]
    local = optimize.minimize(
        lambda z: -z[8], np.full(9, 0.1), bounds=[HALF] * 9, constraints=limits, tol=1e-13
    )
    results = ours(m)
    assert_proved(m, results, -local.fun)
    assert results.solver.prover == "convex"


def test_proportional_denominators_are_one_ratio():
    m = two_variables(lambda a, b: a / pyo.sqrt(a**2 + b**2) + 8 * b / (2 * pyo.sqrt(9 * a**2 + 9 * b**2)))
    results = ours(m)
    assert_proved(m, results, 5 / 3)
    assert results.solver.prover == "convex"


@pytest.mark.parametrize(("ordering", "holding"), [(100, 4), (1e6, 0.04), (1e-3, 50)])
@pytest.mark.parametrize("least", [1e-6, 1e-3])
def test_an_order_quantity_far_above_its_floor(ordering, holding, least):
    m = typed_model([(least, None)], lambda q: ordering / q + holding * q, sense=pyo.minimize)
    assert_proved(m, solve(m), 2 * (ordering * holding) ** 0.5)


def test_hundreds_of_concave_fractions():
    """Water-filling: the sum of x / (x + b) is best where each b / (x + b)^2 is the same."""
    b = np.linspace(0.5, 1.5, 200)
    m = typed_model(
        [HALF] * 200,
        lambda *x: sum(v / (v + own) for v, own in zip(x, b.tolist(), strict=True)),
        lambda *x: sum(x) == 400,
    )
    results = ours(m)
    assert_proved(m, results, 200 - np.sqrt(b).sum() ** 2 / (400 + b.sum()))
    assert results.solver.prover == "convex"


def test_an_assortment_against_enumeration():
    case = several.assortment(14, 4, 4)
    choices = (np.isin(range(14), chosen) * 1.0 for k in range(5) for chosen in combinations(range(14), k))
    assert_proved(m := case.model(), ours(m), max(map(case.value, choices)))


@pytest.mark.parametrize(
    "case", [several.linear_sum(40, 4), several.quadratic_sum(10, 3)], ids=["linear", "quadratic"]
)
def test_a_stop_has_a_point_and_a_finite_valid_bound(case):
    optimum = ours(case.model()).problem.lower_bound
    results = ours(case.model(), callback=lambda progress: progress.value is not None)
    assert condition(results) == "userInterrupt"
    assert results.problem.lower_bound <= optimum * (1 + 1e-9) <= results.problem.upper_bound < np.inf


def test_no_proof_file_is_promised(tmp_path):
    through = typed_model([(0, 1), FREE], lambda a, t: t, lambda a, t: t <= pyo.log(2 + a) / (1 + a))
    for m in (blend(lambda a, b: a / (b + 2) <= 2), through, several.linear_sum(5, 2).model()):
        before = snapshot(m)
        with pytest.raises(OptionError, match="certificate_file does not cover"):
            solve(m, certificate_file=tmp_path / "proof.npz")
        assert snapshot(m) == before
    with pytest.raises((CertificateError, ModelError), match="divides by variables"):
        verify(blend(lambda a, b: a / (b + 2) <= 2), STORED / "version1_branch.npz")


@pytest.mark.parametrize("shape", SHAPES)
def test_drawn_problems_against_a_grid(shape):
    generators = [np.random.default_rng(seed) for seed in range(6)]
    verdicts = [judge_several(draw_several(random, shape), random, node_limit=300) for random in generators]
    assert [remark for outcome, remark in verdicts if outcome == "wrong"] == []
    assert sum(outcome == "proved" for outcome, _ in verdicts) >= 4


@pytest.mark.parametrize(
    ("cost", "expected"),
    [(lambda a, b: a + b + (a + 9) / (b + 1), 5), (lambda a, b: a * b + 8 / a + 8 / b, 12)],
)
def test_a_growing_cost_encloses_an_unbounded_set(cost, expected):
    m = typed_model([(0, None)] * 2, cost, sense=pyo.minimize)
    assert_proved(m, solve(m, fallback="none"), expected)


def test_a_sum_that_nothing_encloses_is_not_called_optimal():
    m = typed_model([(1, None)] * 2, lambda a, b: a / b + 4 * b / a, sense=pyo.minimize)
    assert_proved(m, solve(m), 4)  # it ignores scale
    m.obj.expr = m.x[0] / (m.x[1] + 1) + 4 * (m.x[1] + 1) / m.x[0]
    results = solve(m)
    assert condition(results) == "locallyOptimal" and "bound the variables" in results.solver.message
    assert results.problem.lower_bound <= 4 == pytest.approx(pyo.value(m.obj))
