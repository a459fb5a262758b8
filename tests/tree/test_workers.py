"""Regions and subtrees on real pools of workers, some of which fail."""

import multiprocessing
import os
import signal
import sys
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from distributed import Client, LocalCluster

from benchmarks.instances import by_name
from pyomo_fractional.tree import search, sharing

from ..support.helpers import assert_proved, condition, solve

NAME, OPTIMUM = "paper-75-10", 0.2473631649
pytestmark = pytest.mark.usefixtures("no_gurobi")


@pytest.fixture(autouse=True)
def eager_workers(monkeypatch):
    monkeypatch.setattr(search, "WORKERS_AFTER", 0.0)
    monkeypatch.setattr(sharing, "TASK_SECONDS", (0.0, 0.0))


class Watched(Executor):
    """Counts the tasks, and lets `meddle` act, or answer in a worker's place, before each."""

    def __init__(self, inner, meddle=lambda number: None):
        self.inner, self.meddle, self.tasks, self.payloads = inner, meddle, 0, 0

    def submit(self, function, *arguments):
        self.tasks += 1
        self.payloads += arguments[2] is not None
        return self.meddle(self.tasks) or self.inner.submit(function, *arguments)


def prove_on(executor, **options):
    m = by_name(NAME).model()
    results = solve(m, executor=executor, certificate="branch", **options)
    assert_proved(m, results, OPTIMUM)
    assert executor.tasks > 3
    return results


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_subtrees_on_a_process_pool(processes):
    watched = Watched(processes)
    assert prove_on(watched).solver.lost_tasks == 0
    assert 1 <= watched.payloads <= 6 < watched.tasks


@pytest.mark.parametrize("method", ["fast", "exact"])
def test_regions_on_a_process_pool_match_those_in_line(method, processes):
    alone = solve(by_name("gauss-50-5").model(), certificate="branch", method=method)
    shared = solve(by_name("gauss-50-5").model(), certificate="branch", method=method, executor=processes)
    assert (condition(shared), shared.solver.regions) == (condition(alone), 32)
    assert shared.problem.lower_bound == pytest.approx(70.80151446)
    assert shared.extra_info.region_values.keys() == alone.extra_info.region_values.keys()


def test_dask_with_a_killed_worker(client):
    assert prove_on(Watched(client.get_executor())).solver.lost_tasks == 0
    victim = next(iter(client.run(os.getpid).values()))
    prove_on(Watched(client.get_executor(), lambda number: number == 6 and os.kill(victim, signal.SIGKILL)))
    assert victim not in client.run(os.getpid).values()


@pytest.mark.skipif(sys.version_info < (3, 11, 5), reason="shutting down a broken pool can hang there")
def test_process_pool_that_breaks():
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        victim = pool.submit(os.getpid).result()
        results = prove_on(Watched(pool, lambda number: number == 3 and os.kill(victim, signal.SIGKILL)))
    assert results.solver.lost_tasks > 0
    assert "run in this process" in results.solver.message


@pytest.mark.parametrize("period", [1, 3])
def test_lost_tasks_are_never_taken_as_pruned(period):
    def lose(number):
        if number % period == 0:
            lost = Future()
            lost.set_exception(ConnectionError())
            return lost

    with ThreadPoolExecutor(2) as pool:
        assert prove_on(Watched(pool, lose)).solver.lost_tasks > 0


def test_tasks_in_flight_count_against_the_bound():
    def never_answer(number):
        return Future()

    watched = Watched(None, never_answer)
    results = solve(
        by_name(NAME).model(), executor=watched, certificate="branch", callback=lambda _: watched.tasks > 0
    )
    assert condition(results) == "userInterrupt"
    assert results.problem.upper_bound > 1.001 * OPTIMUM
