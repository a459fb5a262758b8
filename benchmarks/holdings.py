"""At most k assets, against Gurobi: python -m benchmarks.holdings [sharpe] [quadratic] [hours].

The sizes fit Gurobi's pip licence. Both sides run on one thread, to a gap of 1e-4, and our time includes
reading the Pyomo model.
"""

import statistics
import sys
import time
from functools import partial

import gurobipy
import numpy as np
import pyomo.environ as pyo

from pyomo_fractional import QuadraticForm

from . import markets
from .instances import Instance, by_name
from .reporting import print_table
from .timing import Timing, median_of, time_solve, warm_up

_GAP = 1e-4
_CAP = 20.0
_LEAST = 0.05
_SHARPE = [(size, k, seed) for size in (30, 60, 95) for k, seed in ((3, 0), (5, 1), (10, 2))]
_QUADRATIC = [
    ("returns-factors-long", 6), ("returns-lags-long", 6), ("returns-factors-short", 8),
    ("gauss-25-3-0", 11), ("gauss-30-5-0", 12), ("gauss-40-3-0", 12), ("paper-40-5-0", 12),
]  # fmt: skip


def sharpe_model(mean: np.ndarray, covariance: np.ndarray, k: int) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(mean)), bounds=(0, 1))
    m.budget = pyo.Constraint(expr=pyo.quicksum(m.x.values()) == 1)
    risk = pyo.sqrt(QuadraticForm(m.x, matrix=covariance))
    m.obj = pyo.Objective(expr=markets.dot(mean, m.x.values()) / risk, sense=pyo.maximize)
    return markets.at_most(m, k, 0.0, 1.0)


def sharpe_miqp(mean: np.ndarray, covariance: np.ndarray, k: int) -> Timing:
    """The least variance of y with mean @ y = 1. No y is longer than the best single asset's risk allows."""
    started = time.perf_counter()
    mean, covariance, unit = (
        mean / mean.max(),
        covariance / covariance.max(),
        mean.max() / covariance.max() ** 0.5,
    )
    risk = np.min(covariance.diagonal()[mean > 0] / mean[mean > 0] ** 2)
    most = np.sqrt(risk * np.linalg.inv(covariance).diagonal())
    with gurobipy.Env(params={"OutputFlag": 0}) as environment, gurobipy.Model(env=environment) as model:
        y, held = model.addMVar(len(mean)), model.addMVar(len(mean), vtype="B")
        model.addConstr(mean @ y == 1)
        model.addConstr(y <= most * held)
        model.addConstr(held.sum() <= k)
        model.setObjective(y @ covariance @ y)
        model.Params.Threads, model.Params.MIPGap, model.Params.TimeLimit = 1, 2 * _GAP, _CAP
        model.optimize()
        mark = "capped" if model.Status == gurobipy.GRB.TIME_LIMIT else ""
        return Timing(time.perf_counter() - started, unit / model.ObjVal**0.5, mark)


def dinkelbach(instance: Instance, k: int) -> Timing:
    """Each test stops at the first better point, or as soon as its bound reaches zero."""
    started, size = time.perf_counter(), len(instance.P)
    best = np.append(np.full(k, 1 / k), np.zeros(size - k))
    with gurobipy.Env(params={"OutputFlag": 0}) as environment:
        while time.perf_counter() - started < _CAP:
            level, variance = instance.ratio(best) * (1 + _GAP), best @ instance.P @ best
            with gurobipy.Model(env=environment) as model:
                x, held = model.addMVar(size, lb=instance.lb, ub=instance.ub), model.addMVar(size, vtype="B")
                model.addConstr(x.sum() == 1)
                model.addConstr(x <= instance.ub * held)
                model.addConstr(x >= (instance.lb or _LEAST) * held)
                model.addConstr(held.sum() <= k)
                W, P = instance.W / np.sqrt(level * variance), instance.P / variance
                if 4 * len(W) <= size:  # the faster form for a low rank
                    y, t = model.addMVar(len(W), lb=-np.inf), model.addVar()
                    model.addConstr(y == W @ x)
                    model.addConstr(x @ P @ x <= t)
                    model.setObjective(y @ y - t, gurobipy.GRB.MAXIMIZE)
                else:
                    model.setObjective(x @ (W.T @ W - P) @ x, gurobipy.GRB.MAXIMIZE)
                model.Params.NonConvex, model.Params.Threads = 2, 1
                model.Params.BestObjStop, model.Params.BestBdStop = _GAP / 10, 0.0
                model.Params.TimeLimit = max(_CAP - (time.perf_counter() - started), 0.0)
                model.optimize()
                if model.SolCount:
                    best = max(best, x.X, key=instance.ratio)
                if model.Status != gurobipy.GRB.TIME_LIMIT and model.ObjBound <= _GAP / 10:
                    return Timing(time.perf_counter() - started, instance.ratio(best))
    return Timing(_CAP, instance.ratio(best), "capped")


def compared(name: str, peer: str, runs: list[tuple[str, int, Timing, Timing]]) -> None:
    for label, _, ours, theirs in runs:
        if ours.mark or theirs.value > ours.value * (1 + 3 * _GAP):
            sys.exit(f"{label}: we ended '{ours.mark}' at {ours.value}, and the peer at {theirs.value}")
    rows = [[label, k, ours, theirs, theirs.seconds / ours.seconds] for label, k, ours, theirs in runs]
    mean = statistics.geometric_mean(row[-1] for row in rows)
    print_table(
        name,
        ["model", "k", "ours, s", f"{peer}, s", "speed-up"],
        [*rows, ["geometric mean", "", "", "", mean]],
    )


def sharpe() -> None:
    runs = []
    for size, k, seed in _SHARPE:
        market = markets.market(size, seed=seed)
        data = market.mean, market.F.T @ market.F + np.diag(market.d), k
        ours = median_of(partial(time_solve, sharpe_model(*data), time_limit=_CAP))
        runs.append((f"{size} assets", k, ours, median_of(partial(sharpe_miqp, *data))))
    compared("holdings_sharpe", "MIQP on Gurobi", runs)


def quadratic() -> None:
    runs = []
    for name, k in _QUADRATIC:
        instance = by_name(name)
        model = markets.at_most(instance.model(), k, instance.lb or _LEAST, instance.ub)
        runs.append(
            (name, k, median_of(partial(time_solve, model, time_limit=_CAP)), dinkelbach(instance, k))
        )
    compared("holdings_quadratic", "Dinkelbach on Gurobi", runs)


def hours() -> None:
    rows = [[count, time_solve(markets.switched_plant(count), time_limit=120)] for count in (876, 8760)]
    print_table("holdings_hours", ["hours", "seconds"], rows)


if __name__ == "__main__":
    warm_up()
    for part in (sharpe, quadratic, hours):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
