"""Nodes a second on long trees of each kind, alone and with workers: python -m benchmarks.workers."""

import sys
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from distributed import Client, LocalCluster
from tqdm import tqdm

from pyomo_fractional import QuadraticForm

from .instances import by_name
from .markets import at_most, dot, market
from .reporting import print_table
from .several import linear_sum
from .timing import time_solve, warm_up

_SECONDS = 20.0  # for each run, with the start of our own workers included


@contextmanager
def dask_workers(count: int) -> Iterator[Executor]:
    """They have done their imports."""
    cluster = LocalCluster(n_workers=count, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        client.run(warm_up)
        yield client.get_executor()


def lots(size: int) -> pyo.ConcreteModel:
    """The Sharpe ratio in whole lots of different prices, for a budget that buys only a few of each."""
    data = market(size)
    prices = np.random.default_rng(size).uniform(1, 3, size) / (3 * size)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), domain=pyo.Integers, bounds=(-5, 5))
    m.budget = pyo.Constraint(expr=(0.99, dot(prices, m.x.values()), 1))
    risk = pyo.sqrt(QuadraticForm(m.x, factors=data.F * prices, diagonal=data.d * prices**2))
    m.obj = pyo.Objective(expr=dot(data.mean * prices, m.x.values()) / risk, sense=pyo.maximize)
    return m


def cardinality() -> pyo.ConcreteModel:
    return at_most(replace(by_name("gauss-50-4-0"), lb=-0.2, ub=0.2).model(), 8, -0.2, 0.2)


TREES: dict[str, tuple[Any, str]] = {
    "sum of 9 linear ratios": (linear_sum(100, 9).model, "auto"),
    "100 general integers": (lambda: lots(100), "auto"),
    "8 of 50 assets": (cardinality, "auto"),
    "cells at rank 9": (by_name("gauss-100-9").model, "cells"),
    "boxes at rank 14": (by_name("paper-500-14").model, "branch"),
}


def nodes_a_second(name: str, **options: Any) -> float:
    build, certificate = TREES[name]
    timing = time_solve(build(), certificate=certificate, time_limit=_SECONDS, **options)
    return timing.results.solver.nodes / timing.seconds


def main() -> None:
    warm_up()
    rows = []
    for name in tqdm([name for name in TREES if all(word in name for word in sys.argv[1:])], disable=None):
        alone, threaded = nodes_a_second(name), nodes_a_second(name, threads=2)
        with dask_workers(2) as executor:
            on_dask = nodes_a_second(name, executor=executor)
        rows.append([name, f"{alone:,.0f}", threaded / alone, on_dask / alone])
    print_table("workers", ["tree", "nodes a second, alone", "times that, threads=2", "on Dask"], rows)


if __name__ == "__main__":
    main()
