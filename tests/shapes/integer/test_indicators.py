"""Limits on holdings, without Gurobi and against enumeration."""

import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import linalg, optimize

from benchmarks import markets
from benchmarks.instances import by_name
from pyomo_fractional import QuadraticForm
from pyomo_fractional.shapes.integer import general
from pyomo_fractional.tree import heuristics, race, search

from ...support.helpers import assert_proved, condition, dot, market, point, portfolio, solve, typed_model
from ...support.trials import draw_trial, run_trial

pytestmark = pytest.mark.usefixtures("no_gurobi")
MEANS, COVARIANCE = market(10, seed=3)


def best_sharpe(supports):
    """On a support, the long-only tangency portfolio is a nonnegative least-squares fit."""

    def on(support):
        factor = np.linalg.cholesky(COVARIANCE[np.ix_(support, support)]).T
        return np.linalg.norm(factor @ optimize.nnls(factor, np.linalg.solve(factor.T, MEANS[[*support]]))[0])

    return max(map(on, supports))


def sharpe(link=lambda x, z: x <= z, count=lambda z: sum(z) <= 2):
    m = portfolio(10)
    m.z = pyo.Var(range(10), domain=pyo.Binary)
    m.link = pyo.Constraint(range(10), rule=lambda m, j: link(m.x[j], m.z[j]))
    m.few = pyo.Constraint(expr=count(list(m.z.values())))
    m.obj = pyo.Objective(
        expr=dot(MEANS, m.x) / pyo.sqrt(QuadraticForm(m.x, matrix=COVARIANCE)), sense=pyo.maximize
    )
    return m


@pytest.fixture
def no_general_tree(monkeypatch):
    monkeypatch.setattr(
        general.WholeProblemBound, "visit", lambda *_: pytest.fail("the last resort was needed")
    )


TYPINGS = {
    "plain": {},
    "moved": {"link": lambda x, z: x - z <= 0},
    "scaled": {"link": lambda x, z: 250 * z - 250 * x >= 0},
    "loose": {"link": lambda x, z: x <= 1e9 * z},
    "exactly": {"count": lambda z: sum(z) == 2},
    "inverted": {"link": lambda x, z: x <= 1 - z, "count": lambda z: sum(z) >= 8},
}


@pytest.mark.parametrize("typing", TYPINGS)
def test_switches_are_recognised_however_they_are_typed(typing, no_general_tree):
    m = sharpe(**TYPINGS[typing])
    assert_proved(m, solve(m), best_sharpe(combinations(range(10), 2)))


def test_limits_by_sector(no_general_tree):
    m = sharpe(count=lambda z: sum(z[:5]) <= 1)
    m.other = pyo.Constraint(expr=sum(m.z[j] for j in range(5, 10)) <= 1)
    assert_proved(m, solve(m), best_sharpe(product(range(5), range(5, 10))))


def test_a_switch_on_two_assets_goes_to_the_general_tree():
    m = sharpe(count=lambda z: sum(z[:5]) <= 1)
    m.link.deactivate()
    m.pairs = pyo.Constraint(range(5), rule=lambda m, j: m.x[j] + m.x[j + 5] <= m.z[j])
    assert_proved(m, solve(m), best_sharpe((j, j + 5) for j in range(5)))


def scale_free(top, bottom, k):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(top)), bounds=(-1, 1))
    m.obj = pyo.Objective(
        expr=QuadraticForm(m.x, matrix=top) / QuadraticForm(m.x, matrix=bottom), sense=pyo.maximize
    )
    return markets.at_most(m, k, -1, 1)


@pytest.mark.parametrize("k", [1, 3, 6])
@pytest.mark.parametrize(
    ("top", "bottom"),
    [
        (COVARIANCE, np.eye(10)),
        (np.outer(MEANS, MEANS), COVARIANCE),
        (market(10)[1], COVARIANCE),
        (-COVARIANCE, np.eye(10)),
    ],
    ids=["sparse PCA", "best subset", "pencil", "least variance"],
)
def test_ratios_that_ignore_scale(top, bottom, k, no_general_tree):
    grids = (np.ix_(support, support) for support in combinations(range(10), k))
    m = scale_free(top, bottom, k)
    assert_proved(m, solve(m), max(linalg.eigvalsh(top[grid], bottom[grid])[-1] for grid in grids))


def test_general_integers_with_a_convex_limit():
    def ratio(a, b, c):
        return ((a - 2 * b) ** 2 + c + 1) / (a**2 + b**2 + c**2 + 3)

    m = typed_model([(-4, 4)] * 3, ratio, lambda a, b, c: a**2 + 2 * b**2 + c**2 <= 11.5, integers=(0, 1, 2))
    allowed = [(a, b, c) for a, b, c in product(range(-4, 5), repeat=3) if a**2 + 2 * b**2 + c**2 <= 11.5]
    assert_proved(m, solve(m), max(ratio(*x) for x in allowed))


def long_short():
    return markets.at_most(replace(by_name("gauss-16-3-0"), lb=-0.3, ub=0.3).model(), 5, -0.3, 0.3)


def test_a_stop_gives_a_point_and_a_valid_bound_and_the_log_shows_them(capsys):
    optimum = solve(long_short()).problem.lower_bound
    results = solve(m := long_short(), node_limit=4, tee=True)
    assert condition(results) == "maxIterations"
    assert np.count_nonzero(point(m.x)) <= 5
    assert results.problem.lower_bound <= optimum * (1 + 1e-9) <= results.problem.upper_bound < np.inf
    assert {"nodes", "bound", "gap"} <= set(capsys.readouterr().out.lower().split())


def test_subtrees_run_on_the_executor(monkeypatch):
    expected = solve(long_short()).problem.lower_bound
    monkeypatch.setattr(search, "WORKERS_AFTER", 0.0)
    sent = []

    class Counting(ThreadPoolExecutor):
        def submit(self, *args):
            sent.append(args)
            return super().submit(*args)

    with Counting(2) as executor:
        assert_proved(m := long_short(), solve(m, executor=executor), expected)
    assert sent


def test_a_linear_ratio_with_switches_goes_to_highs_when_our_tree_stalls(monkeypatch):
    ours = solve(markets.switched_plant(48))
    monkeypatch.setattr(race.Race, "has_stalled", property(lambda _: True, lambda *_: None))
    assert_proved(m := markets.switched_plant(48), results := solve(m), ours.problem.upper_bound)
    assert (ours.solver.prover, results.solver.prover) == ("convex", "highs")


def test_drawn_holdings_against_enumeration():
    trials = {seed: draw_trial(seed) for seed in range(400)}
    seeds = [
        seed
        for seed, trial in trials.items()
        if "holdings" in trial[1] and trial[3]["certificate"] != "gurobi"
    ]
    outcomes = [run_trial(seed)[-1].outcome for seed in seeds[:25]]
    assert "wrong" not in outcomes
    assert outcomes.count("proved") >= 20
    assert sys.modules["gurobipy"] is None


def test_swaps_improve_the_point_of_a_stopped_tree(monkeypatch):
    gains, swap = [], heuristics.Heuristics.swap

    def watched(self, nodes, search):
        before = search.value
        swap(self, nodes, search)
        gains.append(search.value / before - 1)

    monkeypatch.setattr(heuristics.Heuristics, "swap", watched)
    monkeypatch.setattr(heuristics, "SWAP_PERIOD", 2)
    for seed in range(4):
        instance = replace(by_name(f"gauss-30-3-0-{seed}"), lb=-0.3, ub=0.3)
        solve(markets.at_most(instance.model(), 6, -0.3, 0.3), node_limit=12)
    assert max(gains) > 1e-3
