"""Limits, interruption, and what a solve leaves behind. Nothing here measures time."""

import gc
import itertools
import os
import random
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from threadpoolctl import threadpool_info

from benchmarks.instances import by_name
from pyomo_fractional.core import run

from ..support.helpers import (
    TRAP,
    TRAP_OPTIMUM,
    assert_proved,
    condition,
    dot,
    market,
    point,
    portfolio,
    solve,
    two_variables,
    typed,
)


def assert_stopped_soundly(m, results, expected):
    assert condition(results) == expected
    assert results.problem.lower_bound <= TRAP_OPTIMUM * (1 + 1e-9)
    assert results.problem.upper_bound >= TRAP_OPTIMUM * (1 - 1e-9)
    if np.isfinite(results.problem.lower_bound):
        instance = by_name(TRAP)
        assert instance.ratio(point(m.x)) == pytest.approx(results.problem.lower_bound)
        assert (instance.A @ point(m.x) <= instance.b + 1e-8).all()


@pytest.mark.parametrize("readings", [0, 3, 20, 80])
@pytest.mark.parametrize(
    "options",
    [{}, {"certificate": "branch"}, {"method": "fast"}, {"method": "exact"}, {"method": "ibaraki"}],
    ids=str,
)
def test_time_limit_at_any_moment(readings, options, monkeypatch, no_gurobi):
    """The clock is replaced by one that jumps past the limit after a number of readings."""
    ticks = itertools.count()
    monkeypatch.setattr(run, "time", SimpleNamespace(perf_counter=lambda: 1e3 * (next(ticks) > 3 * readings)))
    m = by_name(TRAP).model()
    results = solve(m, timelimit=100, **options)
    assert_stopped_soundly(m, results, "maxTimeLimit")
    assert readings < 20 or np.isfinite(results.problem.upper_bound - results.problem.lower_bound)


def test_time_limit_while_reading():
    m = portfolio(120)
    m.obj = pyo.Objective(expr=typed(market(120)[1], m.x))
    results = solve(m, time_limit=0)
    assert (condition(results), results.problem.number_of_variables) == ("maxTimeLimit", 0)
    assert (results.problem.lower_bound, results.problem.upper_bound) == (-np.inf, np.inf)


@pytest.mark.parametrize("certificate", ["branch", "gurobi"])
def test_node_limit(certificate):
    m = by_name(TRAP).model()
    assert_stopped_soundly(m, solve(m, certificate=certificate, node_limit=30), "maxIterations")


@pytest.mark.parametrize("presses", [1, 2])
@pytest.mark.parametrize("certificate", ["branch", "semidefinite"])
def test_ctrl_c(presses, certificate):
    def press(progress):
        for _ in range(presses * (progress.regions > 0 and not pressed)):
            pressed.append(True)
            signal.raise_signal(signal.SIGINT)

    m, pressed = by_name(TRAP).model(), []
    assert_stopped_soundly(m, solve(m, certificate=certificate, callback=press), "userInterrupt")
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(
    ("certificate", "mebibytes"), [("branch", 0.01), ("semidefinite", 0.1), ("auto", 0.01)]
)
def test_memory_budget_stops_with_a_bound(certificate, mebibytes, no_gurobi):
    m = by_name(TRAP).model()
    assert_stopped_soundly(m, solve(m, certificate=certificate, memory_limit=mebibytes), "resourceInterrupt")


def test_tight_memory_changes_tactic(no_gurobi):
    m = by_name(TRAP).model()
    results = solve(m, memory_limit=0.3)
    assert_proved(m, results, TRAP_OPTIMUM)
    assert results.solver.prover == "branch"


CAPPED = """
import resource
from benchmarks.instances import by_name
from pyomo_fractional import FractionalError
from tests.support.helpers import portfolio, pyo, solve
resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
huge = portfolio(30_000)
chain = sum(huge.x[j] * huge.x[j + 1] for j in range(29_999))
huge.obj = pyo.Objective(expr=chain / (1 + huge.x[0]))
for model, method in [(by_name("gauss-200-40").model(), m) for m in ("fast", "exact")] + [(huge, "auto")]:
    try:
        solve(model, method=method)
    except FractionalError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_hopeless_requests_are_refused_under_caps():
    done = subprocess.run(
        [sys.executable, "-c", CAPPED],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        check=True,
    )
    fast, exact, size = done.stdout.splitlines()
    assert all("2^40" in line and "method='auto'" in line for line in (fast, exact))
    assert "30,000 variables" in size
    assert "limit is 10,000" in size
    assert "factors=F, diagonal=d" in size


def fingerprint(instance, **options):
    m = instance.model()
    results = solve(m, **options)
    return point(m.x).tobytes(), results.problem.upper_bound, results.solver.nodes, results.solver.iterations


def test_the_same_seed_gives_the_same_solve():
    trap = by_name(TRAP)
    assert fingerprint(trap, seed=5) == fingerprint(trap, seed=5) != fingerprint(trap, seed=6)


def global_state():
    threads = [library["num_threads"] for library in threadpool_info()]
    return threads, random.getstate(), np.random.get_state()[1].tobytes(), np.geterr(), dict(os.environ)


def test_threads_solve_side_by_side_and_leave_no_trace(capfd):
    instances = [by_name(name) for name in (TRAP, "paper-75-10", "gauss-25-5", "paper-250-5")] * 2
    before = global_state()

    def optimum(instance):
        results = solve(instance.model())
        assert condition(results) == "optimal"
        return results.problem.lower_bound

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(optimum, instances)) == pytest.approx(list(map(optimum, instances)), rel=1e-9)
    assert global_state() == before
    assert capfd.readouterr() == ("", "")


def test_highs_still_takes_another_number_of_threads():
    m = two_variables(lambda a, b: a + b, rules=[lambda a, b: a + 2 * b <= 2])
    for threads in (1, 2):
        assert_proved(m, solve(m, threads=threads), 1.5)
        assert condition(pyo.SolverFactory("highs").solve(m, options={"threads": threads})) == "optimal"


def test_many_solves_do_not_grow_memory():
    (means, covariance), m, solver = market(3), portfolio(3), pyo.SolverFactory("regioncheck")
    m.obj = pyo.Objective(
        expr=(dot(means, m.x) ** 2 + 1e-5 * m.x[0] ** 2) / typed(covariance, m.x), sense=pyo.maximize
    )

    def objects_after(solves):
        for _ in range(solves):
            solver.solve(m)
        gc.collect()
        return sys.getallocatedblocks()

    before = objects_after(100)
    assert objects_after(500) - before < 500  # a leak would cost at least one block a solve


def test_peak_memory_is_a_few_copies_of_the_matrix(no_gurobi):
    instance = by_name("paper-1000-3")
    tracemalloc.start()
    try:
        assert condition(solve(instance.model())) == "optimal"
        assert tracemalloc.get_traced_memory()[1] < 5 * instance.P.nbytes
    finally:
        tracemalloc.stop()
