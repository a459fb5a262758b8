"""Solving again, beside cvxpy with Parameters and persistent HiGHS: python -m benchmarks.again [--large]

Each figure is the median of the solve calls alone, with ours and the peer's taking turns.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from statistics import geometric_mean, median
from typing import Any

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_fractional import QuadraticForm

from .reporting import print_table

DAYS, STEP, CAP, COST, TAIL = 250, 5, 0.1, 2e-4, 0.05
KINDS = ("form", "double sum", "costs", "scenarios")
Turn = tuple[Callable[[], float], Callable[[], float] | None]  # our solve and the peer's, which give values


def daily(assets: int, days: int) -> np.ndarray:
    random = np.random.default_rng(0)
    common = (
        0.006 * random.standard_t(5, (days, 4)) @ np.c_[np.ones(assets), random.normal(0, 0.5, (assets, 3))].T
    )
    return common - common.mean(axis=0) + random.normal(6e-4, 0.012, (days, assets))


def portfolio(kind: str, assets: int) -> Any:
    m = pyo.ConcreteModel()
    m.names, m.days = pyo.RangeSet(0, assets - 1), pyo.RangeSet(0, DAYS - 1)
    m.x = pyo.Var(m.names, bounds=(0, CAP))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.mean, m.old = (pyo.Param(m.names, mutable=True, initialize=1 / assets) for _ in range(2))
    m.data = pyo.Param(m.days if kind == "scenarios" else m.names, m.names, mutable=True, initialize=0.0)
    gain = sum(m.mean[i] * m.x[i] for i in m.names)
    if kind == "scenarios":
        m.level, m.short = pyo.Var(), pyo.Var(m.days, bounds=(0, None))
        m.tail = pyo.Constraint(
            m.days, rule=lambda m, t: m.short[t] >= -sum(m.data[t, i] * m.x[i] for i in m.names) - m.level
        )
        risk = m.level + sum(m.short.values()) / (TAIL * DAYS)
    elif kind == "double sum":
        risk = pyo.sqrt(sum(m.data[i, j] * m.x[i] * m.x[j] for i in m.names for j in m.names))
    else:
        risk = pyo.sqrt(QuadraticForm(m.x, matrix=m.data))
    if kind == "costs":
        gain -= COST * sum(abs(m.x[i] - m.old[i]) for i in m.names)
    m.obj = pyo.Objective(expr=gain / risk, sense=pyo.maximize)
    return m


def backtest(kind: str, assets: int, windows: int) -> Iterator[Turn]:
    """The peer solves Schaible's program, and is given a factor of the covariance."""
    m, solver, returns = (
        portfolio(kind, assets),
        pyo.SolverFactory("regioncheck"),
        daily(assets, DAYS + STEP * windows),
    )
    y, k, level = cp.Variable(assets), cp.Variable(nonneg=True), cp.Variable()
    mean, old = cp.Parameter(assets), cp.Parameter(assets, value=np.full(assets, 1 / assets))
    data = cp.Parameter((DAYS if kind == "scenarios" else assets, assets))
    risk = (
        level + cp.sum(cp.pos(-data @ y - level)) / (TAIL * DAYS)
        if kind == "scenarios"
        else cp.norm(data @ y)
    )
    gain = mean @ y - (COST * cp.norm1(y - old * k) if kind == "costs" else 0)
    peer = cp.Problem(cp.Maximize(50 * gain), [50 * risk <= 1, cp.sum(y) == k, y >= 0, y <= CAP * k])
    for start in range(0, STEP * windows, STEP):
        window = returns[start : start + DAYS]
        covariance = 0.9 * np.cov(window.T) + 0.1 * np.diag(window.var(axis=0))
        mean.value, data.value = (
            window.mean(axis=0),
            window if kind == "scenarios" else np.linalg.cholesky(covariance).T,
        )
        m.mean.store_values(dict(enumerate(mean.value.tolist())))
        table = (window if kind == "scenarios" else covariance).tolist()
        m.data.store_values({(i, j): entry for i, row in enumerate(table) for j, entry in enumerate(row)})
        yield lambda: proved(solver.solve(m)), lambda: peer.solve("CLARABEL", ignore_dpp=assets > 200)
        old.value = np.array([v.value for v in m.x.values()])
        m.old.store_values(dict(enumerate(old.value.tolist())))


def predictability(assets: int, windows: int) -> Iterator[Turn]:
    """The paper's ratio, with its arrays replaced in place. It has no peer."""
    m, solver, returns = (
        portfolio("form", assets),
        pyo.SolverFactory("regioncheck"),
        daily(assets, DAYS + STEP * windows),
    )
    explained, variance = QuadraticForm(m.x, factors=returns[:3]), QuadraticForm(m.x, matrix=np.eye(assets))
    m.obj.expr = explained / variance
    for start in range(0, STEP * windows, STEP):
        window = returns[start : start + DAYS] - returns[start : start + DAYS].mean(axis=0)
        explained.update(factors=np.linalg.svd(window[:-1], full_matrices=False)[0][:, :3].T @ window[1:])
        variance.update(matrix=window.T @ window + 1e-3 * np.eye(assets))
        yield lambda: proved(solver.solve(m)), None


def envelopment(units: int) -> Iterator[Turn]:
    """Each unit's efficiency as ratios, and as Charnes, Cooper and Rhodes's linear program."""
    random = np.random.default_rng(0)
    used, made = (
        random.lognormal(0, 0.7, (units, 1))
        * random.uniform(0.5, 1.5, (2, units, 3))
        * [[[12, 300, 8e3]], [[4e4, 2e3, 90]]]
    )
    typed, linear = pyo.ConcreteModel(), pyo.ConcreteModel()
    sums = []
    for m in (typed, linear):
        m.v, m.u = (pyo.Var(range(3), bounds=(0, None)) for _ in range(2))
        sums.append(
            [
                [sum(a * w for a, w in zip(row, weights.values(), strict=True)) for row in table.tolist()]
                for table, weights in ((used, m.v), (made, m.u))
            ]
        )
        m.obj = pyo.Objective(expr=0, sense=pyo.maximize)
    (inputs, outputs), (costs, gains) = sums
    typed.at_most_one = pyo.Constraint(range(units), rule=lambda _, j: outputs[j] / inputs[j] <= 1)
    linear.at_most_one = pyo.Constraint(range(units), rule=lambda _, j: gains[j] <= costs[j])
    linear.scale = pyo.Constraint(expr=costs[0] == 1)
    ours, highs = pyo.SolverFactory("regioncheck"), SolverFactory("highs")
    for j in range(units):
        typed.obj.expr, linear.obj.expr = outputs[j] / inputs[j], gains[j]
        linear.scale.set_value(costs[j] == 1)
        yield lambda: proved(ours.solve(typed)), lambda: highs.solve(linear).incumbent_objective


def proved(results: Any) -> float:
    assert pyo.check_optimal_termination(results), results.solver.message
    return results.problem.lower_bound


def milliseconds(turns: Iterator[Turn]) -> list[float]:
    """Our first solve, our median and the peer's."""
    times: list[list[float]] = [[], []]
    for turn in turns:
        values = []
        for own, solve in zip(times, filter(None, turn), strict=False):
            started = time.perf_counter()
            values.append(solve())
            own.append(1e3 * (time.perf_counter() - started))
        assert np.isclose(values[0], values[-1], rtol=2e-4), values
    return [times[0][0], median(times[0]), median(times[1] or [np.nan])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="500 assets too")
    milliseconds(backtest("costs", 20, 1))  # for the imports
    cases = {f"{kind}, 60": backtest(kind, 60, 40) for kind in KINDS}
    cases |= {"the paper's ratio, 60": predictability(60, 20), "DEA, 200 units": envelopment(200)}
    if parser.parse_args().large:
        cases |= {f"{kind}, 500": backtest(kind, 500, 5) for kind in KINDS}
        cases["the paper's ratio, 500"] = predictability(500, 5)
    rows = [[name, *(times := milliseconds(turns)), times[1] / times[2]] for name, turns in cases.items()]
    print_table("again", ["model", "first, ms", "again, ms", "peer, ms", "ratio"], rows)
    print(f"Geometric mean of the backtests: {geometric_mean(row[-1] for row in rows[: len(KINDS)]):.2f}")


if __name__ == "__main__":
    main()
