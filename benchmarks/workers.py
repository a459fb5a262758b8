"""Workers against none, on a long tree of holdings and one of boxes: python -m benchmarks.workers."""

import multiprocessing
import sys
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from itertools import product
from statistics import median

from distributed import Client, LocalCluster
from tqdm import tqdm

from .instances import by_name
from .markets import at_most
from .reporting import print_table
from .timing import time_solve, warm_up

_ROUNDS = 3  # in turn, since single runs differ by more than the executor costs


@contextmanager
def started(engine: str, workers: int) -> Iterator[Executor]:
    """Workers that have done their imports."""
    if engine == "Dask":
        cluster = LocalCluster(
            n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        )
        with cluster, Client(cluster) as client:
            client.run(warm_up)
            yield client.get_executor()
    else:
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), warm_up) as pool:
            list(pool.map(abs, range(100 * workers)))
            yield pool


def holdings() -> object:
    instance = by_name("gauss-44-4-0")
    return at_most(replace(instance, lb=-0.2, ub=0.2).model(), 8, -0.2, 0.2)


def main() -> None:
    warm_up()
    rows = []
    cases = {"8 of 44 assets": (holdings, "auto"), "paper-500-12": (by_name("paper-500-12").model, "branch")}
    for name, (build, certificate) in tqdm(cases.items(), disable=None):
        engines = sys.argv[1:] or ("Dask", "process pool")
        seconds = defaultdict(list)
        for _ in range(_ROUNDS):
            seconds["none", 0].append(time_solve(build(), certificate=certificate).seconds)
            for engine, workers in product(engines, (1, 2)):
                with started(engine, workers) as executor:
                    timing = time_solve(build(), certificate=certificate, executor=executor)
                seconds[engine, workers].append(timing.seconds)
        for engine in engines:
            alone, one, two = (median(seconds[key]) for key in (("none", 0), (engine, 1), (engine, 2)))
            rows.append([name, engine, alone, one, two, one / alone, alone / two])
    header = ["model", "executor", "none, s", "one worker, s", "two, s", "one over none", "none over two"]
    print_table("workers", header, rows)


if __name__ == "__main__":
    main()
