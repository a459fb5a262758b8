"""The best k names of an index: python -m benchmarks.names [index] [peers] [picture].

The markets are made ones with a factor model. The peers get the Sharpe ratio in Schaible's variables with the
perspective's cones, on one thread. Gurobi's pip licence takes only the smallest size.
"""

import sys
import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from matplotlib.figure import Figure

from pyomo_fractional.plot import plot_progress

from .markets import Market, at_most, market
from .reporting import RESULTS, print_table
from .timing import Timing, median_of, time_solve, warm_up

_GAP, _CAP = 1e-4, 10.0


def _ours(data: Market, kind: str, k: int) -> Timing:
    m = at_most(getattr(replace(data, bounds=(0.0, 1.0)), kind)(), k, 0.0, 1.0)
    return median_of(partial(time_solve, m, time_limit=3 * _CAP), 1)


def _least_variance(data: Market, k: int, new: Any, require: Any) -> tuple[Any, float]:
    """The objective, whose least value v gives the Sharpe ratio unit / sqrt(v); and that unit."""
    mean, F, d = data.mean / data.mean.max(), data.F / data.d.max() ** 0.5, data.d / data.d.max()
    risk = np.min(((F**2).sum(axis=0) + d)[mean > 0] / mean[mean > 0] ** 2)  # of the best single asset
    y, squares, held = ([new(vtype=kind) for _ in d] for kind in "CCB")
    exposures = [new(lb=-1e3) for _ in F]
    require(sum(a * v for a, v in zip(mean.tolist(), y, strict=True)) == 1)
    require(sum(held) <= k)
    for row, exposure in zip(F.tolist(), exposures, strict=True):
        require(sum(a * v for a, v in zip(row, y, strict=True)) == exposure)
    for v, square, z, most in zip(y, squares, held, np.sqrt(risk / d).tolist(), strict=True):
        require(v <= most * z)
        require(v * v <= square * z)
    own = sum(a * square for a, square in zip(d.tolist(), squares, strict=True))
    return own + sum(each * each for each in exposures), data.mean.max() / data.d.max() ** 0.5


def _gurobi(data: Market, k: int) -> Timing:
    import gurobipy

    started = time.perf_counter()
    settings = {"OutputFlag": 0, "Threads": 1, "MIPGap": 2 * _GAP, "TimeLimit": _CAP}
    with gurobipy.Env(params=settings) as environment, gurobipy.Model(env=environment) as model:
        variance, unit = _least_variance(data, k, model.addVar, model.addConstr)
        model.setObjective(variance)
        model.optimize()
        mark = "capped" if model.Status == gurobipy.GRB.TIME_LIMIT else ""
        return Timing(time.perf_counter() - started, unit / model.ObjVal**0.5, mark)


def _scip(data: Market, k: int) -> Timing:
    import pyscipopt

    started, model = time.perf_counter(), pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/gap": 2 * _GAP, "limits/time": _CAP, "limits/memory": 2000})
    variance, unit = _least_variance(data, k, model.addVar, model.addCons)
    model.addCons(variance <= (height := model.addVar(obj=1.0)))
    model.optimize()
    value = unit / model.getVal(height) ** 0.5 if model.getNSols() else np.nan
    return Timing(time.perf_counter() - started, value, "capped" if model.getStatus() == "timelimit" else "")


def index() -> None:
    rows = []
    for size, k in ((457, 10), (2151, 10), (2151, 30)):
        forecasts = (_ours(market(size, rank), "predictability", k) for rank in (3, 5))
        rows.append([f"{k} of {size:,}", _ours(market(size), "sharpe", k), *forecasts])
    print_table("names_index", ["names", "Sharpe", "rank 3", "rank 5"], rows)


def peers() -> None:
    rows = []
    for size, k in ((60, 5), (60, 10), (200, 10), (457, 10)):
        data = market(size)
        ours, others = _ours(data, "sharpe", k), [_gurobi(data, k) if size <= 60 else None, _scip(data, k)]
        for other in others:
            assert other is None or other.mark or abs(other.value / ours.value - 1) < 10 * _GAP, (ours, other)
        rows.append([f"{k} of {size}", ours, *(other or "too large" for other in others)])
    print_table("names_peers", ["names", "ours", "Gurobi", "SCIP"], rows)


def picture() -> None:
    """The README's: the chosen names, and the gap as it closes."""
    m = at_most(replace(market(2151, 5), bounds=(0.0, 1.0)).predictability(), 30, 0.0, 1.0)
    results = pyo.SolverFactory("regioncheck").solve(m, time_limit=3 * _CAP, use_gurobi=False)
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    weights = np.array([each.value for each in m.x.values()])
    left.stem(np.flatnonzero(weights), weights[weights != 0], basefmt=" ")
    left.set(xlim=(0, len(weights)), ylim=(0, None), xlabel="stock", ylabel="weight")
    left.set_title("The most predictable 30 of 2,151 stocks")
    plot_progress(results, right).set_title(f"Status: {results.solver.termination_condition}")
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / "names.png", dpi=110)


if __name__ == "__main__":
    warm_up()
    for table in sys.argv[1:] or ("index", "peers", "picture"):
        {"index": index, "peers": peers, "picture": picture}[table]()
