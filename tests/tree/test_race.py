"""The race between bounds, and the schedule that it shares with the provers."""

from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_fractional import QuadraticForm
from pyomo_fractional.core.schedule import Progress, Schedule
from pyomo_fractional.shapes.integer import step


def test_work_is_shared_by_favour_and_nobody_starves():
    schedule, turns = Schedule(), {"ahead": 0, "behind": 0}
    for method in turns:
        schedule.enter(method, 0.0)
    for _ in range(110):
        turns[method := schedule.next()] += 1
        schedule.charge(method, 1.0, 10.0 if method == "ahead" else 1.0)
    assert turns["behind"] in (10, 11)


def test_a_gap_closes_only_while_it_shrinks_by_a_fifth():
    progress = Progress(1.0)
    seen = [progress.is_closing(2.0**k, gap) for k, gap in enumerate([np.inf, 1.0, 0.79, 0.64])]
    assert seen == [False, True, True, False] and progress.next_review == 16


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("patience", "bounds"), [(0.0, None), (6.0, None), (6.0, [])])
def test_any_entrants_agree_with_enumeration(monkeypatch, patience, bounds, seed):
    monkeypatch.setattr(step, "PATIENCE", patience)
    monkeypatch.setattr(step, "INDICATOR_BOUNDS", step.INDICATOR_BOUNDS if bounds is None else bounds)
    rng, size = np.random.default_rng(seed), 14
    mean, factors = rng.uniform(0.5, 1.5, size), rng.normal(size=(3, size))
    risk = factors.T @ factors + np.diag(rng.uniform(1, 2, size))
    m = pyo.ConcreteModel()
    m.x, m.z = pyo.Var(range(size), bounds=(0, 1)), pyo.Var(range(size), domain=pyo.Binary)
    m.on = pyo.Constraint(range(size), rule=lambda m, i: m.x[i] <= m.z[i])
    m.budget, m.count = (pyo.Constraint(expr=row) for row in (sum(m.x[:]) == 1, sum(m.z[:]) <= 4))
    gain = sum(mean[i] * m.x[i] for i in m.x)
    m.obj = pyo.Objective(expr=gain / pyo.sqrt(QuadraticForm(m.x, matrix=risk)), sense=pyo.maximize)
    supports = [list(each) for count in range(1, 5) for each in combinations(range(size), count)]
    weights = [np.linalg.solve(risk[np.ix_(each, each)], mean[each]) for each in supports]
    best = max(mean[each] @ w for each, w in zip(supports, weights, strict=True) if w.min() >= 0) ** 0.5
    results = pyo.SolverFactory("regioncheck").solve(m)
    assert pyo.check_optimal_termination(results)
    assert best * (1 - 1e-4) <= pyo.value(m.obj) <= best * (1 + 1e-7) <= results.problem.upper_bound + 1e-6
