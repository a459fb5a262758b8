"""Regions and subtrees on real pools of workers, some of which fail."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

from benchmarks import markets
from benchmarks.instances import by_name
from benchmarks.several import linear_sum, quadratic_sum
from benchmarks.workers import lots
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
    assert 0 < 2 * watched.payloads < watched.tasks  # a worker that has the matrices is not sent them again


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


TREES = {
    "linear sum": (lambda: linear_sum(30, 3).model(), {}),
    "quadratic sum": (lambda: quadratic_sum(8, 2).model(), {}),
    "general integers": (lambda: lots(8), {}),
    "cardinality": (lambda: markets.at_most(markets.market(40).sharpe(), 22, 0.04, 0.05), {}),
    "cells": (lambda: by_name("gauss-40-5").model(), {"certificate": "cells"}),
}


@pytest.mark.parametrize("kind", TREES)
def test_every_kind_of_tree_runs_on_an_executor(kind, processes):
    build, options = TREES[kind]
    alone = solve(build(), **options)
    watched = Watched(processes)
    shared = solve(build(), executor=watched, **options)
    assert (condition(alone), condition(shared), shared.solver.lost_tasks) == ("optimal", "optimal", 0)
    assert watched.tasks > 0
    assert alone.problem.lower_bound <= shared.problem.upper_bound
    assert shared.problem.lower_bound <= alone.problem.upper_bound


def test_a_node_limit_holds_with_workers(processes):
    watched = Watched(processes)
    results = solve(by_name(NAME).model(), executor=watched, certificate="branch", node_limit=300)
    assert (condition(results), results.solver.nodes) == ("maxIterations", 300)
    assert watched.tasks > 0 and results.problem.upper_bound >= OPTIMUM


def test_a_short_tree_starts_no_workers(monkeypatch):
    monkeypatch.setattr(search, "WORKERS_AFTER", float("inf"))
    watched = Watched(None)
    assert condition(solve(by_name(NAME).model(), executor=watched, certificate="branch")) == "optimal"
    assert watched.tasks == 0


# It has no main guard. It prints its workers once one has returned a subtree, and then stops or waits.
SCRIPT = """
import multiprocessing, sys, time
from benchmarks.instances import by_name
from pyomo_fractional.tree.sharing import Sharing
from tests.support.helpers import condition, solve

def receive(self, subtree, original=Sharing._receive):
    original(self, subtree)
    received.append(subtree)

def once_shared(_):
    if received:
        print(*(child.pid for child in multiprocessing.active_children()), flush=True)
        time.sleep(float(sys.argv[1]))
    return bool(received)

print("start", flush=True)
received, Sharing._receive = [], receive
model = by_name("gauss-200-20").model()
results = solve(model, certificate="branch", threads=2, callback=once_shared, time_limit=100)
print(condition(results), len(multiprocessing.active_children()))
"""


def started_script(folder, pause):
    (folder / "script.py").write_text(SCRIPT)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, folder / "script.py", str(pause)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment)


def test_threads_need_no_main_guard_and_end_with_the_solve(tmp_path):
    with started_script(tmp_path, 0) as script:
        first, workers, *_, last = script.stdout.read().splitlines()
    assert (first, len(workers.split()), last) == ("start", 1, "userInterrupt 0")


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_workers_end_when_their_parent_is_killed(tmp_path):
    def is_running():
        with suppress(OSError):
            return "State:\tZ" not in Path(f"/proc/{worker}/status").read_text()

    with started_script(tmp_path, 100) as script:
        script.stdout.readline()
        worker = int(script.stdout.readline())
        assert is_running()
        script.kill()
    for _ in range(600):
        if is_running():
            time.sleep(0.05)
    assert not is_running()
