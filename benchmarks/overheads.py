"""Sharpe against one QP, BLAS threads, and how well time limits hold: python -m benchmarks.overheads."""

import os
import time
from unittest import mock

import numpy as np
import pyomo.environ as pyo
from tqdm import tqdm

from pyomo_fractional import QuadraticForm

from .baselines import highs_qp
from .instances import by_name
from .reporting import bar_chart, print_table
from .timing import Timing, median_of, time_solve, warm_up

THREADED = ("returns-lags-short", "paper-100-100", "gauss-150-15", "paper-1000-7", "paper-3000-7")
LIMITED = [
    ("gauss-250-20", {}),
    ("gauss-250-20", {"certificate": "branch"}),
    ("gauss-1000-50", {}),
    ("gauss-1000-50", {"certificate": "semidefinite"}),
    ("paper-3000-30", {}),
    ("gauss-2000-30", {}),
    ("gauss-200-14", {"method": "fast"}),
    ("gauss-100-10", {"method": "exact"}),
    ("gauss-100-10", {"method": "ibaraki"}),
    ("gauss-100-10", {"certificate": "gurobi"}),
    ("gauss-100-10", {"subsolver": "highs"}),
]


def sharpe_against_one_qp(means: np.ndarray, covariance: np.ndarray) -> None:
    """The QP is min y'Sy with means @ y = 1 and y >= 0, scaled so that HiGHS solves it."""
    size, scaled, gains = len(means), covariance / covariance.max(), means / means.max()

    def model(by_hand: bool, typed: bool) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(size), bounds=(0, None))
        gain = pyo.quicksum(g * x for g, x in zip(gains.tolist(), m.x.values(), strict=True))
        products = (float(c) * m.x[i] * m.x[j] for (i, j), c in np.ndenumerate(scaled))
        risk = pyo.quicksum(products) if typed else QuadraticForm(m.x, matrix=scaled)
        m.budget = pyo.Constraint(expr=(gain if by_hand else pyo.quicksum(m.x.values())) == 1)
        m.obj = (
            pyo.Objective(expr=risk)
            if by_hand
            else pyo.Objective(expr=gain / pyo.sqrt(risk), sense=pyo.maximize)
        )
        return m

    def on_arrays() -> Timing:
        started = time.perf_counter()
        y = highs_qp(scaled, np.zeros(size), gains[None], np.ones((2, 1)), (0.0, np.inf))
        return Timing(time.perf_counter() - started, y @ scaled @ y)

    runs = {
        "regioncheck, typed sums": median_of(lambda: time_solve(model(False, True))),
        "the QP in Pyomo on HiGHS, typed sums": median_of(lambda: time_solve(model(True, True), "highs")),
        "regioncheck, QuadraticForm": median_of(lambda: time_solve(model(False, False)), 21),
        "the QP on HiGHS from arrays, without Pyomo": median_of(on_arrays, 21),
    }
    unit = means.max() / covariance.max() ** 0.5
    rows = [
        [way, run, f"{unit * run.value ** (-0.5 if 'QP' in way else 1):.7f}"] for way, run in runs.items()
    ]
    print_table("sharpe", [f"Sharpe ratio of {size} assets", "seconds", "value"], rows)


@mock.patch("pyomo_fractional.solver.as_read._ONE_THREAD_UP_TO", 0)
def blas_threads() -> None:
    """What more BLAS threads would do, with the solver's own rule against them switched off."""
    counts = sorted({1, os.cpu_count() or 1})
    seconds: dict[str, list[float]] = {f"threads={count}": [] for count in counts}
    for instance in map(by_name, tqdm(THREADED, disable=None)):
        for count, column in zip(counts, seconds.values(), strict=True):
            column.append(median_of(lambda i=instance, c=count: time_solve(i.model(), threads=c)).seconds)
    print_table("threads", ["instance", *seconds], list(zip(THREADED, *seconds.values(), strict=True)))
    bar_chart("threads", THREADED, seconds, "seconds")


def time_limits() -> None:
    limits, rows = (0.5, 2.0, 5.0), []
    for name, options in tqdm(LIMITED, disable=None):
        instance = by_name(name)
        taken = [time_solve(instance.model(), time_limit=limit, **options).seconds for limit in limits]
        rows.append([name, ", ".join(map("=".join, options.items())) or "-", *taken])
    print_table("time_limits", ["instance", "options", *(f"limit {limit:g} s" for limit in limits)], rows)


def main() -> None:
    warm_up()
    random = np.random.default_rng(0)
    returns = 0.04 * (random.standard_normal((290, 225)) + random.standard_normal((290, 1)))
    sharpe_against_one_qp(random.normal(-0.001, 0.002, 225), np.cov(returns.T))
    blas_threads()
    time_limits()


if __name__ == "__main__":
    main()
