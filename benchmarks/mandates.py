"""Predictability under a fund's limits: python -m benchmarks.mandates [limits] [ranks] [growth].

The markets are made ones, of the sizes of two indices. Gurobi is kept out, and `growth` needs Linux.
"""

import multiprocessing
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from pyomo_fractional import QuadraticForm

from .markets import Market, market
from .reporting import print_table
from .timing import Timing, median_of, time_solve, warm_up

# The bounds of a weight, and the limits. The holdings and the index are equal weights.
LIMITS: dict[str, tuple[tuple[float, float], dict[str, float]]] = {
    "long": ((0.0, 0.1), {}),
    "short": ((-0.02, 0.05), {}),
    "leverage": ((-0.1, 0.1), {"gross": 1.6}),
    "turnover": ((0.0, 0.1), {"traded": 0.5}),
    "purchases and sales": ((0.0, 0.1), {"bought": 0.5}),
    "tracking": ((0.0, 0.1), {"tracking": 0.05}),
    "both": ((0.0, 0.1), {"traded": 0.8, "tracking": 0.04}),
}


def mandate(data: Market, covariance: str, name: str) -> pyo.ConcreteModel:
    """`covariance` is "factor", or "dense" for the same matrix written out."""
    (bounds, limits), size, F = LIMITS[name], len(data.d), np.vstack([data.W, data.F])
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=bounds)
    m.budget = pyo.Constraint(expr=pyo.quicksum(m.x.values()) == 1)
    risk = (
        {"matrix": F.T @ F + np.diag(data.d)} if covariance == "dense" else {"factors": F, "diagonal": data.d}
    )
    if "gross" in limits:
        m.gross = pyo.Constraint(expr=sum(abs(x) for x in m.x.values()) <= limits["gross"])
    if "traded" in limits:
        m.traded = pyo.Constraint(expr=sum(abs(x - 1 / size) for x in m.x.values()) <= limits["traded"])
    if "bought" in limits:
        m.bought, m.sold = (pyo.Var(range(size), bounds=(0, None)) for _ in range(2))
        m.trade = pyo.Constraint(range(size), rule=lambda m, j: m.x[j] == 1 / size + m.bought[j] - m.sold[j])
        m.traded = pyo.Constraint(expr=sum(m.bought.values()) + sum(m.sold.values()) <= limits["bought"])
    if "tracking" in limits:
        pull = (F.T @ F.sum(axis=1) + data.d) / size
        error = QuadraticForm(m.x, linear=-2 * pull, constant=pull.mean(), **risk)
        m.tracking = pyo.Constraint(expr=error <= limits["tracking"] ** 2 / 52)
    m.obj = pyo.Objective(
        expr=QuadraticForm(m.x, factors=data.W) / QuadraticForm(m.x, **risk), sense=pyo.maximize
    )
    return m


def _timed(size: int, covariance: str, rank: int, name: str) -> Timing:
    m = mandate(market(size, rank), covariance, name)
    return median_of(lambda: time_solve(m, time_limit=30), 3)


def limits() -> None:
    rows, multiples = [], []
    names = [name for name in LIMITS if LIMITS[name][1]]
    for size, covariance in ((457, "dense"), (457, "factor"), (2151, "factor")):
        plain, *limited = (_timed(size, covariance, 5, name) for name in ("long", *names))
        multiples += [each.seconds / plain.seconds for each in limited]
        cells = [f"{each} ({each.seconds / plain.seconds:.1f})" for each in limited]
        rows.append([f"{size:,}, {covariance}", plain, *cells])
    print_table("mandates_limits", ["assets", "long only", *names], rows)
    print(f"Times the long-only model, geometric mean: {statistics.geometric_mean(multiples):.2f}")


def _seconds_or_gap(rank: int, name: str) -> str:
    timing = time_solve(mandate(market(457, rank), "factor", name), time_limit=10)
    ends = timing.results.problem
    return f"gap {ends.upper_bound / ends.lower_bound - 1:.2%}" if timing.mark else str(timing)


def ranks() -> None:
    names = ("long", "short", "turnover", "leverage")
    rows = [[rank, *(_seconds_or_gap(rank, name) for name in names)] for rank in (7, 10, 20)]
    print_table("mandates_ranks", ["rank", *names], rows)


def _with_peak(size: int) -> tuple[str, str]:
    _prepare()
    timing = _timed(size, "factor", 5, "turnover")
    status = Path("/proc/self/status").read_text()
    return str(timing), f"{int(status.split('VmHWM:')[1].split()[0]) / 1024:.0f}"


def growth() -> None:
    rows = []
    for size in (500, 5000, 20_000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            rows.append([f"{size:,}", *fresh.submit(_with_peak, size).result()])
    print_table("mandates_growth", ["assets", "seconds", "peak of the process, MB"], rows)


def _prepare() -> None:
    sys.modules["gurobipy"] = None  # type: ignore[assignment]
    warm_up()


if __name__ == "__main__":
    _prepare()
    for part in (limits, ranks, growth):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
