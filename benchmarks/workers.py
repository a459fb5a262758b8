"""Workers against none, on a long tree of holdings and one of boxes: python -m benchmarks.workers."""

import multiprocessing
import sys
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

from distributed import Client, LocalCluster
from tqdm import tqdm

from .instances import by_name
from .markets import at_most
from .reporting import print_table
from .timing import time_solve, warm_up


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
        alone = time_solve(build(), certificate=certificate)
        for engine in sys.argv[1:] or ("Dask", "process pool"):
            runs = []
            for workers in (1, 2):
                with started(engine, workers) as executor:
                    runs.append(time_solve(build(), certificate=certificate, executor=executor))
            rows.append(
                [name, engine, alone, *runs, runs[0].seconds / alone.seconds, alone.seconds / runs[1].seconds]
            )
    header = ["model", "executor", "none, s", "one worker, s", "two, s", "one over none", "none over two"]
    print_table("workers", header, rows)


if __name__ == "__main__":
    main()
