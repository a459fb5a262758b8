"""Input that could take for ever, or all the memory. Work is counted here, and never timed."""

import itertools
import pathlib
import sys
import tracemalloc
import zipfile
from functools import reduce
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import linalg

from pyomo_fractional import CertificateError, ModelError, verify
from pyomo_fractional.core import run
from pyomo_fractional.reading import expressions
from pyomo_fractional.rewrites import registry
from pyomo_fractional.solver import rewritten

from ..support.helpers import assert_proved, condition, dot, portfolio, solve, typed_model


def wave():
    return typed_model([(0, 3)], pyo.sin)


def recursion(steps, step):
    def last(*x):
        state = x[0]
        for each in x[1:]:
            state = step(state, each)
        return state

    return typed_model([(0, 1)] * steps, last)


def test_a_linear_recursion_is_read_once():
    """Written out, it has 2**59 terms."""
    m = recursion(60, lambda state, x: 0.25 * state + 0.25 * state + 0.5 * x)
    results = solve(m)
    assert (condition(results), results.problem.lower_bound) == ("optimal", pytest.approx(1))


def test_a_nonlinear_recursion_reaches_scip():
    m = recursion(60, lambda state, x: state + 0.05 * state * (1 - state) - 0.01 * x)
    results = solve(m, node_limit=1)
    assert 0.5 < results.problem.lower_bound <= 1 + 1e-6 and results.problem.upper_bound >= 1 - 1e-6


def test_a_tree_on_a_side_question_does_not_keep_scip_waiting():
    """The least time to cross a distance against drag. Each step's coefficient might be 0."""
    m, steps = pyo.ConcreteModel(), 10
    m.time, m.c = pyo.Var(bounds=(0, 60)), pyo.ConstraintList()
    m.speed, m.push = pyo.Var(range(steps + 1), bounds=(0, None)), pyo.Var(range(steps), bounds=(-2, 1))
    m.way, m.gain = pyo.Var(range(steps)), pyo.Var(range(steps))
    for k in range(steps):
        m.c.add(m.way[k] == m.time * m.speed[k + 1])
        m.c.add(m.gain[k] == m.time * (m.push[k] - 0.002 * m.speed[k + 1] ** 2))
        m.c.add(m.gain[k] == steps * (m.speed[k + 1] - m.speed[k]))
    for rule in (m.speed[0] == 0, m.speed[steps] == 0, sum(m.way.values()) == 80 * steps):
        m.c.add(rule)
    m.obj = pyo.Objective(expr=m.time)
    results = solve(m, time_limit=120)
    assert condition(results) == "optimal" and results.problem.lower_bound > 240**0.5  # that is without drag


@pytest.mark.parametrize("readings", range(0, 200, 12))
def test_the_time_limit_holds_on_the_way_through_rewrites(readings, monkeypatch):
    """The clock jumps past the limit after a number of readings, and is then hardly read again."""
    ticks = itertools.count()
    monkeypatch.setattr(run, "time", SimpleNamespace(perf_counter=lambda: 1e3 * (next(ticks) > readings)))
    m = typed_model(
        [(0, 1), (0, 1), (None, None)],
        lambda a, b, t: pyo.log(t),
        lambda a, b, t: t == (1 + 2 * a**2) / (1 + 3 * b),
    )
    results = solve(m, time_limit=100)
    taken = next(ticks)
    assert readings < taken < readings + 40 if condition(results) == "maxTimeLimit" else taken < readings + 40
    assert condition(results) in ("maxTimeLimit", "optimal")
    assert results.problem.lower_bound - 1e-9 <= np.log(3) <= results.problem.upper_bound + 1e-9


@pytest.mark.parametrize("in_constraint", [False, True])
def test_a_repeated_square_is_not_written_out(in_constraint):
    """It has 2**30 factors."""

    def power(b):
        return reduce(lambda state, _: state * state, range(30), b)

    box = [(0.9, 1)] * 2
    if in_constraint:
        m = typed_model(box, lambda a, b: a / b, lambda a, b: power(b) <= 5)
    else:
        m = typed_model(box, lambda a, b: power(b) + a, lambda a, b: a + b <= 1.9)
    problem = solve(m, node_limit=20).problem
    assert (
        problem.lower_bound >= 1 - 1e-7 and problem.upper_bound >= (1 / 0.9 if in_constraint else 1.9) - 1e-6
    )


def test_no_factorisation_begins_that_would_overrun(monkeypatch):
    """The clock stands still, so only the factorisation's own estimate can stop the solve."""
    monkeypatch.setattr(run, "time", SimpleNamespace(perf_counter=lambda: 0.0))
    monkeypatch.setattr(linalg, "qr", lambda *_, **__: pytest.fail("it was begun"))
    weights = np.random.default_rng(0).standard_normal((2, 2000))
    m = typed_model([(0, None)] * 2000, lambda *x: 0)
    m.obj.expr = sum(dot(each, m.x) ** 2 for each in weights) / (1 + sum(v**2 for v in m.x.values()))
    results = solve(m, time_limit=1)
    assert condition(results) == "maxTimeLimit" and results.problem.lower_bound >= 0


def test_a_slow_clock_changes_no_route(monkeypatch):
    def log_at(pace):
        ticks = itertools.count()
        monkeypatch.setattr(run, "time", SimpleNamespace(perf_counter=lambda: pace * next(ticks)))
        m = typed_model(
            [(0, 1)] * 3, lambda a, b, c: pyo.log(1 + a) / (1 + b + a * c), lambda a, b, c: a * b >= 0.1
        )
        results = solve(m)
        return condition(results), results.solver.prover, results.solver.nodes, results.problem.upper_bound

    assert log_at(0.0) == log_at(1.0) and log_at(0.0)[0] == "optimal"


def test_scip_gets_a_turn_while_a_rewrite_stalls(monkeypatch):
    def stalling(statement, algebra):
        while True:
            algebra.run.check()

    monkeypatch.setattr(rewritten, "REWRITES", [stalling, *registry.REWRITES])
    assert_proved(m := wave(), solve(m, time_limit=100), 1)


def long_product(size):
    m = portfolio(size, (0, 1))
    m.obj = pyo.Objective(expr=sum(m.x.values()) * dot(np.arange(size) % 5 - 2, m.x))
    return m


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_product_of_long_sums_is_refused_before_it_is_multiplied_out():
    m = long_product(12_000)

    def refused():
        with pytest.raises(ModelError, match=r"Objective 'obj'.*the limit is 10,000"):
            solve(m)

    assert peak_bytes(refused) < 100 * 2**20


def test_a_small_nonconvex_constraint_in_a_large_model_needs_no_large_matrix():
    m = portfolio(2500, (0, 1))
    m.product = pyo.Constraint(expr=m.x[0] * m.x[1] == 0.1)
    m.obj = pyo.Objective(expr=m.x[0])

    assert peak_bytes(lambda: solve(m, fallback="none")) < 40 * 2**20  # a square matrix has 48
    assert m.x[0].value == pytest.approx((1 - 0.6**0.5) / 2, rel=1e-4)


def test_a_proof_for_a_product_that_was_multiplied_out_still_verifies(tmp_path, monkeypatch):
    m = typed_model([(0, 1)] * 4, lambda a, b, c, d: (a + 2 * b - c) * (a - d + c))
    bound = solve(m, certificate_file=tmp_path / "proof.npz").problem.lower_bound
    monkeypatch.setattr(expressions, "LONG_SUM", 2)
    monkeypatch.setattr(expressions, "_MOST_PRODUCTS", 0)
    assert bound <= verify(m, tmp_path / "proof.npz") <= 1.001 * bound


def test_a_proof_file_that_unpacks_to_too_much_is_not_unpacked(tmp_path):
    path = tmp_path / "proof.npz"
    np.savez(path, format_version=2, checksum=0)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive, archive.open("pad.npy", "w") as file:
        file.writelines([bytes(2**20)] * 300)

    def refused():
        with pytest.raises(CertificateError, match="would unpack to"):
            verify(wave(), path)

    assert peak_bytes(refused) < 10 * 2**20


def test_scip_starts_whatever_is_on_the_path_or_in_the_working_folder(tmp_path, monkeypatch):
    for name in ("json", "random", "numbers", "pyscipopt"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*filter(None, sys.path), pathlib.Path("nowhere"), None])
    assert_proved(m := wave(), solve(m), 1)


@pytest.mark.parametrize(
    "options",
    [
        {"time_limit": 1e100},
        {"node_limit": 10**30},
        {"memory_limit": 1e30},
        {"rel_gap": 1e30},
        {"abs_gap": 1e300},
    ],
    ids=str,
)
def test_scip_takes_any_legal_value(options):
    results = solve(wave(), options=options)
    assert condition(results) == "optimal" and results.problem.upper_bound >= 1 - 1e-7
