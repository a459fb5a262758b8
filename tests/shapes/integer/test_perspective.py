"""The perspective bound, against an enumeration of the holdings."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks import markets
from pyomo_fractional import QuadraticForm
from pyomo_fractional.shapes.integer import perspective, step
from pyomo_fractional.shapes.integer.indicators import FREE, OFF, ON
from pyomo_fractional.tree import search

from ...support.helpers import assert_proved, point, solve
from ...support.holdings import draw_holdings, judge_holdings

pytestmark = pytest.mark.usefixtures("no_gurobi")


@pytest.mark.parametrize("seed", range(24))
def test_drawn_holdings_against_enumeration(seed):
    assert judge_holdings(draw_holdings(seed), 20) == ("proved", "")


def test_the_drawn_holdings_do_reach_the_perspective(monkeypatch):
    monkeypatch.setattr(step, "PATIENCE", 0.0)
    cases = [draw_holdings(seed) for seed in range(24)]
    proved = [case for case in cases if solve(case.model()).solver.prover == "perspective"]
    assert {len(case.W) for case in proved} == {1, 2, 3}
    assert {case.is_dense for case in proved} == {case.least < 0 for case in proved} == {False, True}


def test_the_largest_sum_obeys_the_state():
    terms, state = np.array([[5.0, -1.0, 4.0, 3.0, -2.0, 9.0]]), np.array([FREE, ON, FREE, FREE, FREE, OFF])
    assert [perspective.sum_of_largest(terms, state, picks)[0] for picks in range(6)] == [
        -1,
        4,
        8,
        11,
        11,
        11,
    ]


def test_independent_assets_are_picked_by_their_own_sharpe_ratios():
    random = np.random.default_rng(1)
    mean, variance = random.uniform(0.0, 0.1, 600), random.uniform(0.01, 0.09, 600)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(600), bounds=(0, 1))
    m.budget = pyo.Constraint(expr=pyo.quicksum(m.x.values()) == 1)
    risk = QuadraticForm(m.x, diagonal=variance)
    m.obj = pyo.Objective(expr=markets.dot(mean, m.x.values()) / pyo.sqrt(risk), sense=pyo.maximize)
    results = solve(markets.at_most(m, 20, 0, 1))
    assert_proved(m, results, np.sort(mean**2 / variance)[-20:].sum() ** 0.5)


def test_the_best_pair_of_an_index():
    data = replace(markets.market(300), bounds=(-50.0, 50.0))
    covariance = data.F.T @ data.F + np.diag(data.d)
    pairs = np.array([*combinations(range(300), 2)])
    weights = np.linalg.solve(covariance[pairs[:, :, None], pairs[:, None, :]], data.mean[pairs, None])[
        ..., 0
    ]
    squares = np.where(weights.sum(axis=1) > 0, (weights * data.mean[pairs]).sum(axis=1), 0.0)
    best = weights[squares.argmax()]
    assert np.abs(best / best.sum()).max() < 50
    results = solve(m := markets.at_most(data.sharpe(), 2, -50, 50))
    assert results.problem.lower_bound >= squares.max() ** 0.5 * (1 - 1e-4)
    assert results.problem.upper_bound >= squares.max() ** 0.5 * (1 - 1e-9)
    assert (results.solver.prover, np.count_nonzero(point(m.x))) == ("perspective", 2)


@pytest.mark.parametrize("kind", ["sharpe", "predictability"])
def test_workers_and_early_stops_agree_with_the_whole_tree(kind, monkeypatch):
    def model():
        return markets.at_most(getattr(replace(markets.market(120, 2), bounds=(0, 0.3)), kind)(), 8, 0, 0.3)

    whole = solve(model())
    optimum, stopped = whole.problem.lower_bound, solve(model(), node_limit=2).problem
    assert whole.solver.prover in ("perspective", "convex")
    assert stopped.lower_bound <= whole.problem.upper_bound and optimum <= stopped.upper_bound
    monkeypatch.setattr(search, "WORKERS_AFTER", 0.0)
    with ThreadPoolExecutor(2) as executor:
        assert_proved(m := model(), solve(m, executor=executor), optimum)
