"""The local search on models that have none of our shapes, beside closed forms and enumeration."""

from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import linalg

from benchmarks import fields
from pyomo_fractional.solver import local_route

from ..support.helpers import condition, solve


def model(count, bounds, goal, *rows, sense=pyo.maximize, start=None, domain=pyo.Reals):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(count), bounds=bounds, initialize=start, domain=domain)
    x = list(m.x.values())
    m.obj, m.rows = pyo.Objective(expr=goal(x), sense=sense), pyo.ConstraintList()
    for row in rows:
        m.rows.add(row(x))
    return m


def test_hock_and_schittkowskis_problem_71_with_its_duals():
    m = model(
        4,
        (1, 5),
        lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        lambda x: x[0] * x[1] * x[2] * x[3] >= 25,
        lambda x: sum(v**2 for v in x) == 40,
        sense=pyo.minimize,
    )
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solve(m, method="local", fallback="none")
    assert condition(results) == "locallyOptimal" and results.problem.lower_bound < 17
    assert pyo.value(m.obj) == pytest.approx(17.0140173)
    assert [m.dual[row] for row in m.rows.values()] == pytest.approx([0.55229366, -0.16146857], rel=1e-5)


@pytest.mark.parametrize("start", [0.0, -1.0, 2.0, None])
def test_a_start_where_the_model_is_undefined_is_no_error(start):
    m = model(
        2, (-1, 9), lambda x: pyo.log(x[0]) / x[0] + pyo.sin(x[1]) - 1e-9 / (x[1] - 2) ** 2, start=start
    )
    assert condition(solve(m, method="local")) == "locallyOptimal"
    assert pyo.value(m.obj) == pytest.approx(1 + 1 / np.e)


def test_a_saddle_is_left(monkeypatch):
    monkeypatch.setattr(local_route, "_IDLE_ROUNDS", 0)
    m = model(2, (-2, 2), lambda x: pyo.sin(x[0] * x[1]), start=0.0)
    solve(m, method="local")
    assert pyo.value(m.obj) == pytest.approx(1.0)


def test_kinks_are_crossed_and_held():
    goal = lambda x: pyo.tanh(x[0] + x[1] / 9) - 3 * abs(x[0] + 0.5) - 2 * abs(x[1] - x[0] ** 2)  # noqa: E731
    m = model(2, (-2, 2), goal, start=1.5)
    assert condition(solve(m, method="local")) == "locallyOptimal"
    assert [v.value for v in m.x.values()] == pytest.approx([-0.5, 0.25])


def test_the_worst_of_several_terms():
    m = model(2, (0, 3), lambda x: x[1], lambda x: x[1] <= pyo.sin(x[0]), lambda x: x[1] <= pyo.cos(x[0]))
    solve(m, method="local")
    assert pyo.value(m.obj) == pytest.approx(0.5**0.5)


def test_no_point_is_no_claim():
    m = model(2, (-2, 2), lambda x: pyo.sin(x[0]), lambda x: pyo.sin(x[0]) + pyo.cos(x[1] * x[0]) == 2.5)
    results = solve(m, method="local")
    assert condition(results) in ("solverFailure", "infeasible") and m.x[0].value is None


def test_an_ascent_without_end_is_not_called_a_local_optimum():
    results = solve(model(2, (1, None), lambda x: pyo.log(x[0]) * (2 + pyo.sin(x[1]))), method="local")
    assert condition(results) != "locallyOptimal"


def test_five_thousand_sparse_variables():
    """Each pair lies on a circle, so the best point is known."""
    size, rng = 2500, np.random.default_rng(0)
    a, b = rng.uniform(0.5, 2, (2, size)).tolist()
    rows = [lambda x, i=i: x[i] ** 2 + x[size + i] ** 2 == 1 for i in range(size)]
    goal = lambda x: sum(pyo.atan(a[i] * x[i] + b[i] * x[size + i]) for i in range(size))  # noqa: E731
    m = model(2 * size, (-2, 2), goal, *rows)
    best = np.arctan(np.hypot(a, b)).sum()
    solve(m, method="local", callback=lambda progress: (progress.value or 0) > best * (1 - 1e-7))
    assert pyo.value(m.obj) == pytest.approx(best)


@pytest.mark.parametrize("seed", range(3))
def test_swaps_of_integers_reach_the_enumerated_optimum(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.uniform(0, 2, (2, 14))
    goal = lambda x: pyo.sin(sum(a * x)) + pyo.log(sum(b * x))  # noqa: E731
    m = model(14, (0, 1), goal, lambda x: sum(x) == 4, domain=pyo.Binary)
    best = max(np.sin(a[[*each]].sum()) + np.log(b[[*each]].sum()) for each in combinations(range(14), 4))
    assert condition(solve(m, method="local")) == "feasible"
    assert pyo.value(m.obj) == pytest.approx(best)


@pytest.mark.parametrize("seed", range(2))
def test_a_sparse_correlation_reaches_the_enumerated_optimum(seed):
    m, cross = fields.sparse_correlation(6, 2, seed)
    pairs = [*combinations(range(6), 2)]
    best = max(linalg.svdvals(cross[np.ix_(left, right)])[0] for left in pairs for right in pairs)
    solve(m, method="local")
    assert pyo.value(m.obj) == pytest.approx(best, rel=1e-6)


def test_the_default_method_has_the_point_before_scip_starts(monkeypatch):
    m = model(6, (0, 3), lambda x: sum(pyo.sin(v) for v in x) / (1 + pyo.cos(x[0] - x[1]) ** 2 * x[2]))
    seen = []
    monkeypatch.setattr(
        "pyomo_fractional.solver.routes.ScipRoute.solve", lambda route: seen.append(route._ledger.best)
    )
    solve(m)
    assert seen[0].value >= 5.41


def test_a_quick_proof_does_not_start_the_search(monkeypatch):
    monkeypatch.setattr(local_route, "smooth_problem", lambda *_: pytest.fail("it was started"))
    m = model(30, (0, 1), lambda x: sum(x[::2]) / pyo.sqrt(sum(v**2 for v in x)), lambda x: sum(x) == 1)
    assert condition(solve(m)) == "optimal"


@pytest.mark.parametrize("is_alone", [False, True])
def test_a_first_power_in_a_linear_constraint(is_alone):
    """Pyomo keeps x**p as a power while p is a Param, whatever its value."""
    m = model(2, (0, 3), lambda x: pyo.sin(x[0]) + pyo.sin(x[1]))
    m.p = pyo.Param(mutable=True, initialize=1)
    m.rows.add((m.x[0] + m.x[1] + 1) ** m.p <= 3 if is_alone else m.x[0] ** m.p + (m.x[1] + 1) ** m.p <= 3)
    assert condition(solve(m, method="local", fallback="none")) == "locallyOptimal"
    assert pyo.value(m.obj) == pytest.approx(2 * np.sin(1))
