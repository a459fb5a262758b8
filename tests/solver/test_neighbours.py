"""A solve leaves the program around it as it was, and works wherever that program calls it."""

import multiprocessing
import subprocess
import sys
from pathlib import Path

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_fractional import OptionError

from ..support.helpers import assert_proved, five_cycle, solve, typed_model

PRELUDE = """
from benchmarks.instances import by_name
from pyomo_fractional.tree import search
from tests.support.helpers import condition, solve

search.WORKERS_AFTER = 0.0

def with_workers():
    print(condition(solve(by_name("paper-75-10").model(), certificate="branch", threads=2)))
"""


def linear():
    return typed_model([(0, 1)] * 2, lambda a, b: (a + 2 * b) / (1 + b), lambda a, b: a + b <= 1.5)


def printed_by(script):
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", PRELUDE + script], capture_output=True, text=True, cwd=root)
    assert not done.stderr
    return done.stdout.split()


def conflict():
    m = linear()
    m.c.add(m.x[0] >= 2)
    assert solve(m).extra_info.conflict


@pytest.mark.parametrize(
    "use",
    [
        lambda: solve(linear(), suffixes=["dual"]),
        lambda: SolverFactory("regioncheck").solve(linear()).solution_loader.get_duals(),
        conflict,
        lambda: pyo.TransformationFactory("fractional.regions").apply_to(five_cycle()),
    ],
)
def test_highs_takes_any_number_of_threads_afterwards(use):
    use()
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("threads", 5)
    highs.addVar(0, 1)
    try:
        assert highs.run() == highspy.HighsStatus.kOk
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def test_joblib_keeps_its_start_method():
    script = """
import joblib, multiprocessing
before = multiprocessing.get_context("loky")
with_workers()
print(multiprocessing.get_context("loky") is before, *joblib.Parallel(2)(map(joblib.delayed(abs), [-1, -2])))
"""
    assert printed_by(script) == ["optimal", "True", "1", "2"]


def test_a_thread_may_outlive_the_main_one():
    script = """
import threading
from pyomo_fractional.backends.waiting import waited_for
from pyomo_fractional.core.run import Run
from pyomo_fractional.core.settings import Settings

def work():
    threading.main_thread().join()
    with_workers()
    print(waited_for(lambda: 7, Run(Settings())))

threading.Thread(target=work).start()
"""
    assert printed_by(script) == ["optimal", "7"]


def value_by_scip():
    return solve(typed_model([(0, 3)], pyo.sin), threads=2).problem.lower_bound


def test_a_daemon_process_can_solve():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(value_by_scip) == pytest.approx(1)


def test_numpys_rules_for_errors_are_the_programs_own(as_for_users):
    seen = []
    with np.errstate(all="raise"):
        m = typed_model([(0, 1)] * 2, lambda a, b: a + b, lambda a, b: 1e160 * a**2 + b <= 1e160)
        assert_proved(m, solve(m, callback=lambda _: seen.append(np.geterr()["over"])), 2)
        assert set(seen) == {np.geterr()["over"]} == {"raise"}


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
def test_the_options_of_pyomos_highs_are_accepted(factory):
    m, solver = linear(), factory("regioncheck")
    solver.config.rel_gap, solver.config.auto_updates.update_vars = None, False
    solver.solve(m)
    m.x[0].setub(0.25)
    solver.solve(m, rel_gap=None, abs_gap=None, auto_updates={"update_vars": False})
    assert pyo.value(m.obj) == pytest.approx(1.125) and not solver.config.auto_updates.update_vars
    with pytest.raises(OptionError, match="auto_updates"):
        solver.solve(m, auto_updates={"update_all": False})


def test_a_block_that_is_removed_stays_out_until_it_is_added():
    m, solver = linear(), SolverFactory("regioncheck")
    m.part = pyo.Block()
    m.part.caps = pyo.Constraint([0, 1], rule=lambda _, j: m.x[j] <= 0)
    solver.set_instance(m)
    solver.remove_block(m.part)
    solver.update()
    assert solver.solve(m).incumbent_objective == pytest.approx(4 / 3)
    solver.add_constraints([m.part.caps[0]])
    assert solver.solve(m).incumbent_objective == pytest.approx(1)
    solver.add_block(m.part)
    assert solver.solve(m).incumbent_objective == 0
    solver.remove_constraints([m.part.caps])
    solver.set_instance(m)
    assert solver.solve(m).incumbent_objective == 0
