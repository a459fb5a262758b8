"""A ratio gets the same answer, by our own methods, however it is typed."""

import io
from functools import cache
from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import linalg, optimize, special

from benchmarks.spellings import BASES, SPELLINGS, ratio_of_portfolio, spelled
from pyomo_fractional import CertificateError, ModelError, OptionError, QuadraticForm, verify
from pyomo_fractional.core import arrays

from ..support.helpers import assert_proved, condition, dot, portfolio, solve, typed_model
from ..support.trials import AMPLE, ANSWERED, run_multiplied_out, run_respelled

FREE = (None, None)


@cache
def by_division(name):
    return solve(spelled(BASES[name](), "division")[0]).problem.lower_bound


@pytest.mark.parametrize("spelling", SPELLINGS[1:])
@pytest.mark.parametrize("name", BASES)
def test_each_spelling_is_proved_without_scip(name, spelling):
    m, back = spelled(BASES[name](), spelling)
    assert condition(solve(m, fallback="none")) == "optimal"
    assert back(pyo.value(m.obj)) == pytest.approx(by_division(name), rel=1e-4)


@pytest.mark.parametrize("kind", ["sharpe", "variance"])
def test_a_variable_for_the_risk_needs_no_dense_matrix(kind, monkeypatch):
    expected = solve(spelled(ratio_of_portfolio(kind, 300), "division")[0]).problem.lower_bound
    monkeypatch.setattr(arrays, "MOST_DENSE_VARIABLES", 250)
    m = spelled(ratio_of_portfolio(kind, 300), "parts")[0]
    assert_proved(m, solve(m, fallback="none"), expected)


@pytest.mark.parametrize("kind", ["few", "turnover", "explained"])
@pytest.mark.parametrize(("weight", "constant"), [(1, 0), (250, -40)])
def test_risk_over_gain_is_solved_as_its_reciprocal(kind, weight, constant):
    most = solve(spelled(ratio_of_portfolio(kind, 230), "division")[0]).problem.lower_bound
    m, gain, risk = ratio_of_portfolio(kind, 230)
    m.obj = pyo.Objective(expr=weight * risk / gain + constant)
    results = solve(m, tee=(log := io.StringIO()))
    assert_proved(m, results, weight / most + constant)
    assert "the reciprocal is maximised" in log.getvalue()


@pytest.mark.parametrize(
    ("goal", "rules", "expected"),
    [
        (lambda a, b: -pyo.sqrt(a**2 + b**2) / (a + 2), [], 0),  # the risk vanishes
        (lambda a, b: -pyo.sqrt(a**2 + b**2 + 1) / (a + 1), [], -(0.5**0.5)),  # the gain vanishes
        (lambda a, b: -pyo.sqrt(a**2 + b**2 + 1) / (a - 2), [], 3**0.5),  # the gain is negative
        (
            lambda a, b: -pyo.sqrt(a**2 + b**2 + 1) / (a + 1),
            [lambda a, b: pyo.sqrt(a**2 + b**2 + 1) <= 1.25],
            -1.25 / 1.75,
        ),
    ],
)
def test_the_edges_of_a_reciprocal(goal, rules, expected):
    m = typed_model([(-1, 1), (-1, 1)], goal, *rules)
    assert_proved(m, solve(m), expected)


@pytest.mark.parametrize("is_turned", [False, True])
def test_integers_that_leave_only_zero_over_zero_are_not_infeasible(is_turned):
    def goal(a, b, c):
        gain, risk = (a - 2 * b) ** 2 + (b + c) ** 2, (a + b) ** 2 + (a - c) ** 2 + (b + 3 * c) ** 2
        return 2 - risk / gain if is_turned else 2 + gain / risk

    near = lambda *x: sum(abs(each - 0.2) for each in x) <= 1.1  # noqa: E731
    with pytest.raises(ModelError, match="vanishes together"):
        solve(typed_model([(0, 4)] * 3, goal, near, integers=(0, 1, 2)))


def test_the_least_risk_for_its_gain_may_lie_at_infinity():
    m = typed_model([(1, None), (0, 1)], lambda a, b: -pyo.sqrt(4 * a**2 + b**2 + 1) / a)
    results = solve(m)
    assert "not attained" in results.solver.termination_message
    assert results.problem.upper_bound == pytest.approx(-2, rel=1e-4)


def test_a_risk_that_vanishes_along_a_ray_is_attained():
    m = typed_model(
        [(1, None), FREE], lambda a, b: -pyo.sqrt((a - b - 1) ** 2 + (2 * a - 2 * b - 2) ** 2) / a
    )
    assert_proved(m, solve(m), 0)


def test_a_gain_of_either_sign_has_no_reciprocal():
    m = typed_model([(-1, 1), (-1, 1)], lambda a, b: -pyo.sqrt(a**2 + b**2 + 1) / (a + 0.5))
    with pytest.raises(ModelError, match="sign"):
        solve(m)


@pytest.mark.parametrize("seed", range(24))
def test_random_spellings_beside_a_grid(seed):
    verdict = run_respelled(seed, AMPLE)[-1]
    assert verdict.outcome == "proved", verdict.remark


def test_a_pushed_variable_stops_at_its_tightest_limit():
    m = typed_model([(1, 2), FREE], lambda a, t: t, lambda a, t: t <= 1, lambda a, t: t * a <= 2 * a)
    assert_proved(m, solve(m, fallback="none"), 1)


def test_a_variable_that_is_pulled_away_is_not_replaced():
    m = typed_model([(1, 2), (0, 9)], lambda a, t: a - (t - 1) ** 2, lambda a, t: t * a <= 4)
    assert_proved(m, solve(m), 2)


@pytest.mark.parametrize(("cap", "shift", "expected"), [(7, 0, 7), (None, 0, "unbounded"), (7, -1, 1.5)])
def test_points_where_the_coefficient_is_zero_are_kept(cap, shift, expected):
    """With no shift, any t goes with a = b = 0."""
    m = typed_model(
        [(0, 1), (0, 1), (None, cap)], lambda a, b, t: t, lambda a, b, t: t * (a + b) == 2 * a + 2 * b + shift
    )
    results = solve(m)
    if expected == "unbounded":
        assert condition(results) == expected
    else:
        assert_proved(m, results, expected)


def test_a_chain_loads_each_value_and_dual():
    rules = lambda a, u, t: t * (a + 2) - u == 1, lambda a, u, t: u - a**2 == 0
    m = typed_model([(0, 1), FREE, FREE], lambda a, u, t: t, *rules)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert_proved(m, solve(m, fallback="none"), 2 / 3)
    assert [v.value for v in m.x.values()] == pytest.approx([1, 1, 2 / 3])
    assert [m.dual[row] for row in m.c.values()] == pytest.approx([1 / 3, 1 / 3])


def test_an_integer_is_not_replaced():
    m = typed_model([(1, 2), FREE], lambda a, t: t, lambda a, t: t * a == 3.5, integers=(1,))
    assert_proved(m, solve(m), 3)


@pytest.mark.parametrize("cap", [None, 2])
def test_a_proof_file_follows_a_definition(cap, tmp_path):
    def model(cost=1):
        rule = lambda a, b, t: t * (cost + a + b) == 3 * a + b  # noqa: E731
        return typed_model([(0, 1), (0, 1), (0, cap)], lambda a, b, t: t - 0 * a, rule)

    path = str(tmp_path / "proof.npz")
    assert_proved(m := model(), results := solve(m, certificate_file=path), 1.5)
    assert results.solver.certificate_file == path
    assert verify(model(), path) == pytest.approx(results.problem.upper_bound)
    with pytest.raises(CertificateError, match="changed"):
        verify(model(0.9), path)


def test_a_rule_that_the_checker_cannot_follow_is_named(tmp_path):
    m = typed_model(
        [(0, 1), (0, 1), FREE],
        lambda a, b, t: t,
        lambda a, b, t: t * (a + b) == a,
        lambda a, b, t: a + b >= 1,
    )
    with pytest.raises(OptionError, match=r"cannot rule out that the coefficient in 'c\[1\]' is 0"):
        solve(m, certificate_file=str(tmp_path / "proof.npz"))


@pytest.mark.parametrize("way", ["roots", "one root", "norms"])
@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
def test_canonical_correlation(way, sense):
    covariance = np.cov(np.random.default_rng(0).normal(size=(7, 20))) * 9
    own, other, cross = covariance[:3, :3], covariance[3:, 3:], covariance[:3, 3:]
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(range(3), bounds=(-1, 1)), pyo.Var(range(4), bounds=(-1, 1))
    first, second = QuadraticForm(m.a, matrix=own), QuadraticForm(m.b, matrix=other)
    height = {"roots": pyo.sqrt(first) * pyo.sqrt(second), "one root": pyo.sqrt(first * second), "norms": 1}[
        way
    ]
    if way == "norms":
        m.first, m.second = pyo.Constraint(expr=first == 1), pyo.Constraint(expr=second == 1)
    m.obj = pyo.Objective(expr=sum(m.a[i] * dot(cross[i], m.b) for i in m.a) / height, sense=sense)
    best = linalg.eigvalsh(cross @ np.linalg.solve(other, cross.T), own)[-1] ** 0.5
    assert_proved(m, solve(m, fallback="none"), -int(sense) * best)


def test_a_negative_correlation_is_not_taken_for_zero():
    goal = lambda a, b, c: -(a + b) * c / (pyo.sqrt(a**2 + b**2) * pyo.sqrt(c**2))  # noqa: E731
    m = typed_model([(0, 1)] * 3, goal)
    results = solve(m, node_limit=200)
    assert results.problem.lower_bound == pytest.approx(-1, rel=1e-4) and results.problem.upper_bound >= -1


@pytest.mark.parametrize("seed", range(3))
def test_a_sphere_beside_a_limit_on_names(seed):
    first, second = (np.cov(each) for each in np.random.default_rng(seed).normal(size=(2, 11, 30)))
    m = pyo.ConcreteModel()
    m.x, m.on = pyo.Var(range(11), bounds=(-1, 1)), pyo.Var(range(11), domain=pyo.Binary)
    m.links = pyo.Constraint(range(11), [1, -1], rule=lambda m, i, side: side * m.x[i] <= m.on[i])
    m.few, m.norm = (
        pyo.Constraint(expr=sum(m.on[:]) <= 4),
        pyo.Constraint(expr=sum(v**2 for v in m.x[:]) == 1),
    )
    m.obj = pyo.Objective(expr=QuadraticForm(m.x, matrix=first) / QuadraticForm(m.x, matrix=second))
    blocks = (np.ix_(each, each) for each in combinations(range(11), 4))
    assert_proved(m, solve(m, fallback="none"), min(linalg.eigvalsh(first[b], second[b])[0] for b in blocks))
    assert pyo.value(m.norm.body) == pytest.approx(1)


@pytest.mark.parametrize(
    "function",
    [
        lambda u, ns: ns.exp(u) + ns.exp(-2 * u),
        lambda u, ns: ns.log(ns.exp(3 * u) + ns.exp(-u) + 1) + u**2,
        lambda u, ns: abs(u - 0.3) + u**4 + 1,
        lambda u, ns: ns.sqrt(1 + (u - 2) ** 2) + u**2,
        lambda u, ns: ns.exp(ns.exp(u)) - ns.log(1 + u),
    ],
)
def test_the_perspective_of_a_convex_function(function):
    m = typed_model([(0.5, 2), (0.1, 3)], lambda a, t: t * function(a / t, pyo) - a, sense=pyo.minimize)
    peer = optimize.minimize(
        lambda v: v[1] * function(v[0] / v[1], np) - v[0],
        [1, 1],
        method="Nelder-Mead",
        bounds=[(0.5, 2), (0.1, 3)],
        tol=1e-12,
    )
    results = solve(m, fallback="none")
    assert condition(results) == "optimal" and pyo.value(m.obj) == pytest.approx(peer.fun, rel=1e-4)


def test_return_over_entropic_risk():
    returns = np.random.default_rng(0).normal(0.01, 0.03, (40, 2))
    m = portfolio(2)
    m.t = pyo.Var(bounds=(1e-3, 1))
    risk = m.t * pyo.log(sum(pyo.exp(-dot(row, m.x) / m.t) for row in returns) / 4)
    m.obj = pyo.Objective(expr=dot(returns.mean(axis=0), m.x) / risk, sense=pyo.maximize)

    def loss(v):
        gains = returns @ [v[0], 1 - v[0]]
        return -gains.mean() / (v[1] * (special.logsumexp(-gains / v[1]) - np.log(4)))

    peer = optimize.minimize(loss, [0.5, 0.02], method="Nelder-Mead", bounds=[(0, 1), (1e-3, 1)], tol=1e-12)
    assert_proved(m, solve(m, fallback="none"), -peer.fun)


@pytest.mark.parametrize("seed", range(12))
def test_campaign_models_multiplied_out(seed):
    verdict = run_multiplied_out(seed, AMPLE)[-1]
    assert verdict.outcome in ANSWERED, verdict.remark


@pytest.mark.parametrize(("price", "best"), [(3.0, 1.0), (1.0, 0.0)], ids=["made", "not made"])
def test_a_limit_on_the_grade_of_a_blend_that_may_be_empty(price, best):
    """Half of each ore just meets the grade, and costs 2."""
    m = typed_model(
        [(0, None), (0, None), FREE],
        lambda a, b, grade: price * (a + b) - 1.5 * a - 2.5 * b,
        lambda a, b, grade: grade * (a + b) == 50 * a + 70 * b,
        lambda a, b, grade: grade >= 60,
        lambda a, b, grade: a + b <= 1,
    )
    assert_proved(m, solve(m, fallback="none"), best)
    assert m.x[2].value == pytest.approx(60)


def test_a_reciprocal_of_a_large_denominator_is_exact():
    m = typed_model(
        [(1, 4), FREE, FREE],
        lambda a, s, t: t,
        lambda a, s, t: t == s * 300 * a**2,
        lambda a, s, t: s * 400 * pyo.log(1 + a) == 1,
    )
    assert_proved(m, solve(m), 12 / np.log(5))


def test_scip_proves_a_reciprocal_under_a_logarithm():
    """The reciprocal has no bounds of its own, but its definition gives it some."""
    m = typed_model(
        [(0, 2), FREE],
        lambda a, s: pyo.log(1 + s * a) + pyo.sin(a) / 100 - a / 100,
        lambda a, s: s * (1 + a) == 1,
    )
    assert_proved(m, solve(m), np.log(5 / 3) + np.sin(2) / 100 - 0.02)
