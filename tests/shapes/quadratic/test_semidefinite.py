"""No family of products cuts off a feasible point, and the bounds that they give hold."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import linalg

from benchmarks import mandates, markets
from pyomo_fractional import QuadraticForm
from pyomo_fractional.core.feasible_set import FeasibleSet
from pyomo_fractional.core.nonconvex import NonconvexLimit
from pyomo_fractional.core.quadratic import Quadratic
from pyomo_fractional.core.run import Run
from pyomo_fractional.core.settings import Settings
from pyomo_fractional.reading.model import read_model
from pyomo_fractional.shapes.quadratic import registry
from pyomo_fractional.shapes.quadratic.semidefinite import lifting
from pyomo_fractional.shapes.quadratic.semidefinite.factor_analysis import factor_model_below
from pyomo_fractional.shapes.quadratic.semidefinite.kinks import Pieces
from pyomo_fractional.shapes.quadratic.semidefinite.low_rank import LowRankProver

from ...support.helpers import assert_proved, condition, solve
from ...support.trials import AMPLE, run_floors, run_quadrics


def height(fact, z):
    return fact.weights @ ((fact.left @ z) * (fact.right @ z))


def with_limits(matrices, size):
    limits = [
        Quadratic(2 * q[-1, :-1], q[-1, -1], np.zeros((0, size)), np.zeros(0), q[:-1, :-1]) for q in matrices
    ]
    nonconvex = tuple(NonconvexLimit(each, np.zeros((0, size + 1))) for each in limits)
    return FeasibleSet(
        np.zeros((0, size)), np.zeros(0), np.zeros(0), -np.ones(size), np.ones(size), nonconvex=nonconvex
    )


@pytest.mark.parametrize("seed", range(5))
def test_rows_bounds_cones_and_quadratic_limits_keep_feasible_points(seed):
    rng = np.random.default_rng(seed)
    matrix, cone = rng.normal(size=(4, 4)), np.vstack([[0.2, 0, 0, 2], rng.normal(size=(2, 4))])
    feasible = with_limits([matrix + matrix.T + np.diag([0, 0, 0, 4])], 3).with_rows(
        rng.normal(size=(2, 3)), -1, 1.5
    )
    feasible = FeasibleSet(
        **{**{name: getattr(feasible, name) for name in feasible.__annotations__}, "cones": (cone,)}
    )
    points = [np.append(x, 1) for x in rng.uniform(-1, 1, (400, 3)) if feasible.completed(x, {}) is not None]
    (rows, twins), limits = lifting.inequalities(feasible), lifting.quadratic_limits(feasible)
    assert len(points) > 10 and len(limits) == 2 and len(twins) == 5
    assert (rows @ np.transpose(points) >= 0).all() and np.abs(rows[twins].sum(axis=1)[:, :-1]).max() == 0
    assert min(height(lifting.Products.of_matrix(*each), z) for each in limits for z in points) >= 0


@pytest.mark.parametrize(("shift", "is_equality"), [(0.0, True), (1e-10, False)])
def test_only_exact_opposites_are_an_equality(shift, is_equality):
    sphere = np.diag([1.0, 1.0, -1.0])
    limits = lifting.quadratic_limits(with_limits([sphere, np.diag([0, 0, shift]) - 3 * sphere], 2))
    assert [is_open for _, is_open in limits] == ([False] if is_equality else [True, True])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("skew", [1.0, 1.001])
def test_the_complement_of_orthonormal_columns_keeps_them(seed, skew):
    """The entries are shuffled and in their own units. A skewed product says something else."""
    rng = np.random.default_rng(seed)
    places, units, equalities = rng.permutation(12).reshape(3, 4), 2.0 ** rng.integers(-3, 3, (3, 4)), []
    for i, j in zip(*np.triu_indices(3), strict=True):
        matrix = np.zeros((13, 13))
        matrix[places[i], places[j]] = units[i] * units[j] * np.where((i != j) & (np.arange(4) == 0), skew, 1)
        matrix[-1, -1] = -1.0 * (i == j)
        equalities.append((matrix + matrix.T) / np.linalg.norm(matrix + matrix.T))
    columns = lifting.orthonormal_columns(equalities)
    if skew != 1:
        assert columns is None
        return
    z = np.ones(13)
    z[places] = linalg.qr(rng.normal(size=(4, 4)))[0][:3] / units
    (rest,) = linalg.null_space(columns @ z).T
    facts = lifting.complement(columns)
    assert len(facts) == 10 and [height(each, np.append(z, rest)) for each in facts] == pytest.approx(
        [0] * 10
    )


def mandate(limit, size=240, rank=4, seed=0):
    m = markets.market(size, rank, short=limit != "turnover", seed=seed).predictability()
    if limit != "none":
        held, most = (1 / size, 0.5) if limit == "turnover" else (0.0, 1.5)
        m.traded = pyo.Constraint(expr=sum(abs(x - held) for x in m.x.values()) <= most)
    return m


@pytest.mark.parametrize("limit", ["turnover", "leverage"])
def test_the_pieces_of_a_kink_keep_each_point_and_its_value(limit):
    reading, rng = read_model(mandate(limit)), np.random.default_rng(0)
    whole, pieces = reading.problem, Pieces.of(reading.problem)
    for _ in range(20):
        moves = rng.uniform(-1, 1, 240) * (0.8 if limit == "turnover" else 2.2)
        x = reading.tightened(np.append((1 + moves - moves.mean()) / 240, np.zeros(240)))
        y, feasible = pieces.cut(x), pieces.problem.feasible
        assert whole.feasible.contains(x) and feasible.contains(y) and (feasible.snapped(y) == y).all()
        assert pieces.problem(y) == pytest.approx(whole(x)) and pieces.joined(y) == pytest.approx(x)


@pytest.mark.parametrize("limit", ["none", "turnover", "leverage"])
def test_multipliers_of_low_rank_agree_with_cells(limit, monkeypatch):
    expected = solve(mandate(limit), certificate="cells").problem.lower_bound
    monkeypatch.setattr(registry, "PROVERS", [LowRankProver])
    bounds = []
    results = solve(
        m := mandate(limit), certificate="semidefinite", callback=lambda p: bounds.append(p.bound)
    )
    assert_proved(m, results, expected)
    assert min(bounds) >= expected


@pytest.mark.parametrize("limit", ["long", "turnover"])
def test_a_factor_model_that_was_typed_as_one_matrix(limit, monkeypatch):
    data = markets.market(210, 3)
    expected = solve(mandates.mandate(data, "factor", limit), certificate="cells").problem.lower_bound
    monkeypatch.setattr(registry, "PROVERS", [LowRankProver])
    results = solve(m := mandates.mandate(data, "dense", limit), certificate="semidefinite")
    assert_proved(m, results, expected)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("noise", [0.0, 1e-8, 1e-3])
def test_the_factors_of_a_matrix_never_add_variance(seed, noise):
    rng = np.random.default_rng(seed)
    size, count = rng.integers(30, 80), rng.integers(1, 8)
    F, dust, units = (
        rng.normal(size=(count, size)),
        rng.normal(size=(size, size)),
        10 ** rng.uniform(-4, 4, size),
    )
    matrix = (F.T @ F + np.diag(rng.uniform(0.2, 2, size)) + noise * (dust + dust.T)) * np.outer(units, units)
    part = Quadratic(np.zeros(size), 0.0, np.zeros((0, size)), np.zeros(0), matrix)
    below = factor_model_below(part, Run(Settings()))
    assert (below is None) == (noise > 1e-6)
    if below is not None:
        shares = linalg.eigvalsh(below.curvature / np.outer(units, units), matrix / np.outer(units, units))
        assert 1 - 2e-6 < shares.min() <= shares.max() <= 1
        assert len(below.signs) == count or noise


def test_a_factor_model_beyond_any_dense_matrix():
    results = solve(markets.market(10_500, 15, short=True).predictability(), use_gurobi=False)
    assert (condition(results), results.solver.prover) in [
        ("optimal", "semidefinite"),
        ("optimal", "eigenvalue"),
    ]


@pytest.mark.parametrize("seed", range(12))
def test_quadratic_constraints_beside_slsqp(seed):
    verdict = run_quadrics(seed, AMPLE)[-1]
    assert verdict.outcome == "proved", verdict.remark


def test_the_trace_ratio_on_orthonormal_directions():
    rng = np.random.default_rng(0)
    between, within = (np.cov(rng.normal(size=(6, count))) for count in (4, 30))
    m = pyo.ConcreteModel()
    m.x, m.rows = pyo.Var(range(2), range(6), bounds=(-1, 1)), pyo.ConstraintList()
    columns = [list(m.x[k, :]) for k in range(2)]
    for i, j in ((0, 0), (1, 1), (0, 1)):
        m.rows.add(sum(a * b for a, b in zip(columns[i], columns[j], strict=True)) == int(i == j))
    parts = [sum(QuadraticForm(each, matrix=own) for each in columns) for own in (between, within)]
    m.obj, level = pyo.Objective(expr=parts[0] / parts[1], sense=pyo.maximize), 0.0
    for _ in range(40):
        best = np.linalg.eigh(between - level * within)[1][:, -2:]
        level = np.trace(best.T @ between @ best) / np.trace(best.T @ within @ best)
    assert_proved(m, results := solve(m, fallback="none"), level)
    assert results.solver.prover == "semidefinite"


@pytest.mark.parametrize("seed", range(12))
def test_floors_beside_every_choice_of_names(seed):
    verdict = run_floors(seed, AMPLE)[-1]
    assert verdict.outcome == "proved", verdict.remark
