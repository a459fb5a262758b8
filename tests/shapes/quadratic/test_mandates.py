"""Whole solves under limits on turnover, leverage and tracking error, and on rounded covariances."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import linalg

from benchmarks.mandates import LIMITS, mandate
from benchmarks.markets import at_most, dot, market
from pyomo_fractional import QuadraticForm, verify
from pyomo_fractional.backends import clarabel
from pyomo_fractional.convex import few_rows
from pyomo_fractional.core.run import Run
from pyomo_fractional.core.settings import Settings
from pyomo_fractional.local.ascent import Ascent
from pyomo_fractional.reading.model import read_model
from pyomo_fractional.shapes.quadratic.eigenvalue import eigenvalue_bound

from ...support.helpers import assert_proved, condition, portfolio, solve
from ...support.mandates import draw_mandate, judge_mandate

pytestmark = pytest.mark.usefixtures("no_gurobi")


@pytest.mark.parametrize("seed", range(12, 24))
def test_drawn_mandates_against_slsqp(seed):
    assert judge_mandate(draw_mandate(seed), time_limit=60) == ("proved", "")


@pytest.mark.parametrize("limits", LIMITS)
def test_dense_and_factor_covariances_agree_without_an_interior_point_solver(limits, monkeypatch):
    calls = []
    monkeypatch.setattr(clarabel, "maximize", lambda *arguments: calls.append(arguments))
    data = market(210, rank=2)
    factors, dense = mandate(data, "factor", limits), mandate(data, "dense", limits)
    assert_proved(dense, solve(dense), solve(factors).problem.lower_bound)
    assert not calls


def test_a_proof_file_for_a_turnover_limit(tmp_path):
    m = mandate(market(60, rank=2), "dense", "turnover")
    results = solve(m, certificate_file=tmp_path / "proof.npz")
    assert verify(m, tmp_path / "proof.npz") == results.problem.upper_bound


def test_tree_nodes_keep_kinks(monkeypatch):
    def build():
        m = replace(market(9), bounds=(0, 0.4)).sharpe()
        m.traded = pyo.Constraint(expr=sum(abs(x - 1 / 9) for x in m.x.values()) <= 1.2)
        return at_most(m, 4, 0.05, 0.4)

    expected = solve(build()).problem.lower_bound
    monkeypatch.setattr(few_rows, "SMALLEST", 0)
    assert_proved(m := build(), solve(m), expected)


@pytest.mark.parametrize("covariance", ["dense", "factor"])
def test_the_eigenvalue_bound_is_the_optimum_on_the_equalities(covariance):
    data = market(210, rank=3)
    m = mandate(data, covariance, "long")
    m.neutral = pyo.Constraint(expr=dot(data.F[1], m.x.values()) == 0.001)
    # With the budget, that row says the same of every multiple of the weights.
    basis = linalg.null_space(data.F[1:2] - 0.001)
    top = data.W.T @ data.W
    expected = linalg.eigh(
        *(basis.T @ each @ basis for each in (top, top + data.F.T @ data.F + np.diag(data.d)))
    )[0][-1]
    assert expected <= eigenvalue_bound(read_model(m).problem, Run(Settings())) <= expected * (1 + 1e-4)


def test_the_first_record_has_that_bound_and_points_come_during_the_ascent():
    m = mandate(market(300, rank=10), "dense", "short")
    results = solve(m, callback=lambda progress: progress.iterations > 2)
    assert condition(results) == "userInterrupt"
    assert results.problem.upper_bound < 1
    first, summit = results.extra_info.history[0].value or 0.0, solve(m, method="local").problem.lower_bound
    assert 10 * first < results.problem.lower_bound < 0.999 * summit


def test_the_ascent_takes_tens_of_steps_on_a_flat_landscape():
    problem = replace(read_model(market(2000, short=True).predictability()).problem, floors=(1e-9,))
    run = Run(Settings())
    x = Ascent(problem, run).ascend(np.full(2000, 1 / 2000))
    assert run.iterations < 60
    assert problem(Ascent(problem, run).step(x)) == pytest.approx(problem(x), rel=1e-9)


@pytest.mark.parametrize("goal", ["sharpe", "forecast", "utility"])
def test_a_covariance_in_single_precision(goal):
    random = np.random.default_rng(0)
    returns = 0.03 * (random.standard_normal((40, 60)) + random.standard_normal((40, 1)))
    mean, forecasts = random.normal(0.004, 0.004, 60), 0.003 * random.standard_normal((2, 60))

    def solved(precision):
        m = portfolio(60, (0, 0.1))
        risk, told = (
            QuadraticForm(m.x, matrix=each.astype(precision))
            for each in (np.cov(returns.T), forecasts.T @ forecasts)
        )
        gain = dot(mean, m.x.values())
        ratio = {"sharpe": gain / pyo.sqrt(risk), "forecast": told / risk, "utility": gain - 5 * risk}[goal]
        m.obj = pyo.Objective(expr=ratio, sense=pyo.maximize)
        return m, solve(m)

    assert np.linalg.eigvalsh(np.cov(returns.T).astype(np.float32).astype(float))[0] < -1e-12
    (_, clean), (m, rounded) = solved(float), solved(np.float32)
    assert_proved(m, rounded, clean.problem.lower_bound)
    assert rounded.solver.prover == clean.solver.prover


def test_the_bound_covers_the_negative_curvature_of_the_matrix_as_given():
    """Along a + b = 1 the clean denominator is 1, and the given one is least at an end."""
    m = portfolio(2, (-1, 2))
    matrix = np.ones((2, 2)) - 1e-6 * np.outer([1, -1], [1, -1])
    m.obj = pyo.Objective(
        expr=sum(m.x.values()) / pyo.sqrt(QuadraticForm(m.x, matrix=matrix)), sense=pyo.maximize
    )
    results = solve(m)
    assert condition(results) == "optimal"
    assert results.problem.upper_bound >= (1 - 9e-6) ** -0.5 > results.problem.lower_bound * (1 - 1e-12)
