"""The triangle bound and its tree, against every stationary point of every face of a box."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_fractional import QuadraticForm
from pyomo_fractional.shapes.quadratic import registry
from pyomo_fractional.shapes.quadratic.semidefinite import triangles
from pyomo_fractional.shapes.quadratic.semidefinite.triangle_prover import TriangleProver

from ...support.helpers import condition, dot, solve


def indefinite(random, size):
    matrix = random.normal(size=(size, size))
    return matrix + matrix.T


def best_on_box(matrix, linear, lower, upper):
    best = -np.inf
    for sides in map(np.array, product((-1, 0, 1), repeat=len(linear))):
        x, free = np.where(sides < 0, lower, upper) * (sides != 0), sides == 0
        x[free] = np.linalg.solve(matrix[free][:, free], -(linear / 2 + matrix @ x)[free])
        if ((lower <= x) & (x <= upper)).all():
            best = max(best, x @ matrix @ x + linear @ x)
    return best


def box_model(matrix, linear, lower, upper):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(linear)), bounds=lambda _, j: (lower[j], upper[j]))
    m.obj = pyo.Objective(expr=QuadraticForm(m.x, matrix=matrix, linear=linear), sense=pyo.maximize)
    return m


@pytest.mark.parametrize("seed", range(8))
def test_no_round_cuts_off_a_feasible_point(seed):
    random = np.random.default_rng(seed)
    cost, rows = indefinite(random, 9) * 10.0 ** random.integers(-4, 5), random.normal(size=(2, 9))
    rows[:, -1] = 1.0
    corners = np.array(list(product((-1.0, 1.0), repeat=8)))
    points = np.vstack([corners, random.uniform(-1, 1, (2000, 8))])
    points = np.column_stack([points, np.ones(len(points))])
    points = points[(points @ rows.T >= 0).all(axis=1)]
    best, state = ((points @ cost) * points).sum(axis=1).max(), triangles.Triangles.cold(9, 2)
    for _ in range(8):
        state, bound = state.after_round(cost, rows)
        assert bound >= best
    assert bound - best < np.abs(cost).sum() / 4


@pytest.mark.parametrize("has_triangles", [True, False], ids=["with triangles", "by splits alone"])
@pytest.mark.parametrize("seed", range(5))
def test_it_proves_the_optimum_of_a_box(seed, has_triangles, monkeypatch):
    monkeypatch.setattr(registry, "PROVERS", [TriangleProver])
    monkeypatch.setattr(triangles, "_NEW_PER_ROW", 15 * has_triangles)
    random = np.random.default_rng(seed)
    lower = random.uniform(-2, 1, 7)
    data = indefinite(random, 7), random.normal(size=7), lower, lower + random.uniform(0.5, 3, 7)
    results, best = solve(box_model(*data), certificate="semidefinite"), best_on_box(*data)
    assert condition(results) == "optimal"
    assert results.problem.lower_bound == pytest.approx(best, rel=1e-4)
    assert results.problem.upper_bound >= best - 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_a_ratio_under_a_row_agrees_with_the_other_provers(seed, monkeypatch):
    random = np.random.default_rng(seed)
    m = box_model(indefinite(random, 8), random.normal(size=8), np.zeros(8), np.ones(8))
    m.obj.expr = m.obj.expr / (1 + sum(each**2 for each in m.x.values()) / 10)
    m.row = pyo.Constraint(expr=dot(np.ones(8), m.x) <= 4.2)
    expected = solve(m, certificate="branch").problem.lower_bound
    monkeypatch.setattr(registry, "PROVERS", [TriangleProver])
    results = solve(m, certificate="semidefinite")
    assert condition(results) == "optimal"
    assert results.problem.lower_bound == pytest.approx(expected, rel=1e-4)


def test_a_dense_box_of_forty_variables_needs_few_nodes():
    random = np.random.default_rng(0)
    m = box_model(indefinite(random, 40), random.normal(size=40), np.zeros(40), np.ones(40))
    results = solve(m, node_limit=3000, use_gurobi=False)
    assert (condition(results), results.solver.prover) == ("optimal", "semidefinite")
