"""Factor models and sparse models give the dense answer, and never form the dense matrix."""

import tracemalloc

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, sparse

from benchmarks import markets
from benchmarks.markets import dot, market
from pyomo_fractional import QuadraticForm
from pyomo_fractional.core.matrices import is_semidefinite, sparse_factors

from ..support.helpers import assert_proved, condition, solve

pytestmark = pytest.mark.usefixtures("no_gurobi")


def risks(data, m):
    x = list(m.x.values())
    return {
        "dense": lambda: QuadraticForm(m.x, matrix=data.F.T @ data.F + np.diag(data.d)),
        "diagonal": lambda: QuadraticForm(m.x, factors=data.F, diagonal=data.d),
        "typed": lambda: (
            sum(dot(row, x) ** 2 for row in data.F)
            + sum(d * v**2 for d, v in zip(data.d.tolist(), x, strict=True))
        ),
        "sparse": lambda: (
            QuadraticForm(m.x, factors=data.F) + QuadraticForm(m.x, matrix=sparse.diags_array(data.d))
        ),
    }


def shaped(data, shape, spelling):
    m = data.portfolio()
    x, risk, size = list(m.x.values()), risks(data, m)[spelling](), len(data.d)
    mean = dot(data.mean, x)
    if "sectors" in shape:
        m.sectors = pyo.Constraint(range(4), rule=lambda m, k: (0.15, sum(x[k::4]), 0.27))
    if "turnover" in shape:
        m.turnover = pyo.Constraint(expr=sum(abs(v - 1 / size) for v in x) <= 0.8)
    if "risk limit" in shape:
        m.limit = pyo.Constraint(expr=risk <= 0.023**2)
    objective = {
        "sharpe": lambda: mean / pyo.sqrt(risk),
        "information": lambda: (mean - data.mean.mean()) / pyo.sqrt(risk - dot(1e-4 * data.F[0], x) + 1e-5),
        "forecast": lambda: QuadraticForm(m.x, factors=data.W) / risk,
        "one square": lambda: dot(data.W[0], x) ** 2 / risk,
        "per variance": lambda: mean / risk,
        "utility": lambda: mean - 5 * risk,
        "quantile": lambda: mean - 0.5 * pyo.sqrt(risk),
        "mean": lambda: mean,
    }[shape.split(",")[0]]()
    m.obj = pyo.Objective(expr=objective, sense=pyo.maximize)
    return m


SHAPES = [
    *("sharpe", "sharpe, sectors", "sharpe, turnover", "information", "forecast", "forecast, sectors"),
    *("one square", "per variance", "utility, sectors", "quantile", "mean, risk limit"),
]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("short", [False, True])
def test_a_factor_model_gives_the_dense_answer(shape, short):
    data = market(210, rank=2, short=short)
    dense = solve(shaped(data, shape, "dense"), certificate="branch" if "forecast" in shape else "auto")
    for spelling in ("diagonal", "typed", "sparse") if shape in ("sharpe", "forecast") else ("diagonal",):
        m = shaped(data, shape, spelling)
        assert_proved(m, solve(m), dense.problem.lower_bound)


def peak_bytes(model):
    tracemalloc.start()
    try:
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        results = solve(model)
        assert condition(results) == "optimal", results.solver.message
        assert len(model.dual)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("shape", SHAPES)
def test_no_step_forms_a_square_matrix(shape):
    assert peak_bytes(shaped(market(3000, rank=2), shape, "diagonal")) < 8 * 3000**2 / 2


@pytest.mark.parametrize(
    "model", [markets.hourly_supply, markets.smoothed_production, markets.tail_limited_sharpe]
)
def test_sparse_models_stay_sparse(model):
    assert peak_bytes(model(3000)[0]) < 8 * 3000**2 / 2


def test_hourly_supply_against_its_linear_program():
    m, yields = markets.hourly_supply(300)
    # In (size, served, t), scaled so that the denominator is 1.
    rows = sparse.block_array(
        [
            [-yields, sparse.eye_array(300), None],
            [None, sparse.eye_array(300), -np.ones((300, 1))],
            [np.eye(2), None, np.full((2, 1), -6)],
        ]
    )
    best = optimize.linprog([4, 7, *[0] * 300, 9], rows, np.zeros(602), [[0, 0, *[1] * 300, 0]], [300])
    assert_proved(m, solve(m), best.fun)


def test_a_typed_sum_of_sparse_squares():
    signal = np.sin(np.arange(3000) / 50) + np.random.default_rng(0).normal(0, 0.3, 3000)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3000))
    misfit = sum((m.x[t] - signal[t]) ** 2 for t in range(3000))
    m.obj = pyo.Objective(expr=misfit + 20 * sum((m.x[t + 1] - m.x[t]) ** 2 for t in range(2999)))
    m.level = pyo.Constraint(expr=m.x[0] <= 99)
    steps = sparse.eye_array(2999, 3000, k=1) - sparse.eye_array(2999, 3000)
    smooth = sparse.linalg.spsolve(sparse.csc_array(sparse.eye_array(3000) + 20 * steps.T @ steps), signal)
    assert peak_bytes(m) < 8 * 3000**2 / 2
    assert pyo.value(m.obj) == pytest.approx(signal @ (signal - smooth))


def test_sparse_factors_and_definiteness():
    root = sparse.random_array((400, 400), density=0.004, random_state=0) + sparse.eye_array(400)
    matrix = sparse.csr_array(root.T @ root)
    factors = sparse_factors(matrix)
    assert abs(factors.T @ factors - matrix).max() < 1e-9
    least = np.linalg.eigvalsh(matrix.toarray())[0]
    assert is_semidefinite(matrix - 0.9 * least * sparse.eye_array(400))
    assert not is_semidefinite(matrix - 1.1 * least * sparse.eye_array(400))


def test_a_diagonal_is_written_out_for_other_solvers():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(300), initialize=2.0)
    for form, expected in (
        (QuadraticForm(m.x, factors=np.ones((1, 300)), diagonal=np.arange(300)), 600**2 + 4 * 299 * 150),
        (QuadraticForm(m.x, diagonal=dict.fromkeys(range(300), 1.0)), 1200),
        (QuadraticForm(m.x, matrix=sparse.eye_array(300, k=1) + sparse.eye_array(300, k=-1)), 8 * 299),
    ):
        assert pyo.value(form.expr) == form() == expected


def test_a_stop_at_the_first_point_returns_it():
    for model in (market(3000).predictability(), markets.tail_limited_sharpe(1000)[0]):
        results = solve(model, time_limit=1e3, callback=lambda progress: progress.value is not None)
        assert condition(results) in ("userInterrupt", "optimal")  # the first point may come with its proof
        assert sum(x.value for x in model.x.values()) == pytest.approx(1)
