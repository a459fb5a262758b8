"""A backend that errs, cycles or lies may cost time, but never the right answer."""

from dataclasses import replace
from itertools import count

import gurobipy
import numpy as np
import pytest

from benchmarks.instances import by_name
from pyomo_fractional import BackendError, OptionError
from pyomo_fractional.backends import clarabel, daqp, gurobi, highs
from pyomo_fractional.backends.answer import Answer, GlobalAnswer
from pyomo_fractional.core.feasible_set import FeasibleSet

from ..support.helpers import TRAP, TRAP_OPTIMUM, assert_proved, condition, five_cycle, solve, two_variables

OPTIMA = {TRAP: TRAP_OPTIMUM, "paper-75-2": 0.07732273087}


def crash(x, multipliers):
    raise RuntimeError("injected")


FAULTS = {
    "crash": crash,
    "cycling": lambda x, multipliers: None,
    "nan": lambda x, multipliers: (x * np.nan, multipliers),
    "infeasible point": lambda x, multipliers: (1.3 * x + 0.01, multipliers),
    "poor point": lambda x, multipliers: (np.full(len(x), 1 / len(x)), multipliers),
    "wrong multipliers": lambda x, multipliers: (x, -2 * multipliers),
}


def inject(monkeypatch, owner, name, spoil, period):
    real, calls, spoilt = getattr(owner, name), count(), []

    def faulty(*arguments):
        answer = real(*arguments)
        if answer is None or next(calls) % period:
            return answer
        spoilt.append(answer)
        return spoil(answer)

    monkeypatch.setattr(owner, name, faulty)
    return spoilt


def on_answer(fault):
    def spoil(answer):
        changed = None if answer.x is None else fault(answer.x, answer.multipliers)
        return changed and replace(answer, x=changed[0], multipliers=changed[1])

    return spoil


@pytest.mark.parametrize("name", OPTIMA)
@pytest.mark.parametrize("fault", FAULTS)
def test_daqp_faults(name, fault, monkeypatch, no_gurobi):
    period = 1 if name.startswith("paper") else 60
    spoilt = [
        inject(monkeypatch, owner, "solve", lambda found: FAULTS[fault](*found), period)
        for owner in (daqp, daqp.WarmSolver)
    ]
    m = by_name(name).model()
    assert_proved(m, solve(m, certificate="branch"), OPTIMA[name])
    assert any(spoilt)


@pytest.mark.parametrize("fault", [*FAULTS, "false claim of emptiness"])
@pytest.mark.parametrize("method", ["auto", "exact"])
def test_highs_faults(fault, method, monkeypatch, no_gurobi):
    spoil = (
        on_answer(FAULTS[fault]) if fault in FAULTS else lambda answer: Answer(None, answer.multipliers + 1)
    )
    spoilt = inject(monkeypatch, highs.LinearSolver, "maximize", spoil, 1)
    m = by_name("paper-75-2").model()
    assert_proved(
        m, solve(m, method=method, certificate="branch", decomposition="eigen"), OPTIMA["paper-75-2"]
    )
    assert spoilt


@pytest.mark.parametrize("fault", ["crash", "poor point"])
def test_nothing_is_claimed_when_every_backend_fails(fault, monkeypatch, no_gurobi):
    for owner in (daqp, daqp.WarmSolver):
        inject(monkeypatch, owner, "solve", lambda found: FAULTS[fault](*found), 1)
    for owner in (clarabel, highs.LinearSolver):
        inject(monkeypatch, owner, "maximize", on_answer(FAULTS[fault]), 1)
    results = solve(by_name("gauss-25-5").model(), certificate="branch", node_limit=200)
    assert condition(results) in ("solverFailure", "feasible", "maxIterations")
    assert results.problem.upper_bound >= 33.90333154


def refuse(monkeypatch, owner, name, code):
    def refusal(*arguments, **options):
        raise gurobipy.GurobiError(code, "injected")

    monkeypatch.setattr(owner, name, refusal)


class SizeLimited(gurobipy.Model):
    pass


@pytest.fixture(params=["missing", "no licence", "too large"])
def without_licence(request, monkeypatch):
    if request.param == "missing":
        request.getfixturevalue("no_gurobi")
    elif request.param == "no licence":
        refuse(monkeypatch, gurobipy, "Env", 10009)
    else:
        monkeypatch.setattr(gurobipy, "Model", SizeLimited)
        refuse(monkeypatch, SizeLimited, "optimize", 10010)
    return {"missing": "not installed", "no licence": "no valid licence", "too large": "size-limited"}[
        request.param
    ]


@pytest.mark.parametrize("method", ["auto", "exact", "ibaraki"])
def test_auto_does_without_gurobi(method, without_licence):
    m = by_name("paper-75-2").model()
    assert_proved(m, solve(m, method=method), OPTIMA["paper-75-2"])


def test_gurobi_by_name_says_the_way_out(without_licence):
    with pytest.raises(BackendError, match=f"{without_licence}.*certificate='auto'"):
        solve(five_cycle(), certificate="gurobi")


def test_a_bound_below_a_known_point_is_not_believed(monkeypatch):
    monkeypatch.setattr(gurobi.GlobalModel, "solve", lambda *_, **__: GlobalAnswer(None, -np.inf, True))
    assert condition(solve(five_cycle(), certificate="gurobi")) == "feasible"


def test_highs_refusing_its_data_is_an_error():
    limits = np.zeros(1), np.ones(1), np.zeros(2), np.ones(2)
    with pytest.raises(BackendError, match="HiGHS refused the constraints"):
        highs.LinearSolver(FeasibleSet(np.array([[1e16, 1.0]]), *limits))


def test_a_panic_in_clarabel_is_a_failed_solve(monkeypatch):
    def panic(*arguments):
        raise type("PanicException", (BaseException,), {})

    monkeypatch.setattr("clarabel.DefaultSolver", panic)
    m = two_variables(lambda a, b: a + b, rules=[lambda a, b: a**2 + b**2 <= 1])
    results = solve(m)
    assert condition(results) in ("feasible", "solverFailure")
    assert results.problem.upper_bound >= 2**0.5


@pytest.fixture
def gurobi_parameters(monkeypatch, tmp_path):
    """Writes gurobi.env, and returns the parameters of each model that Gurobi then solves."""
    seen = []

    class Watched(gurobipy.Model):
        def optimize(self, *arguments):
            seen.append({name: getattr(self.Params, name) for name in ("Threads", "Seed", "TimeLimit")})
            super().optimize(*arguments)

    def write(text):
        (tmp_path / "gurobi.env").write_text(text)
        return seen

    monkeypatch.setattr(gurobipy, "Model", Watched)
    monkeypatch.chdir(tmp_path)
    return write


def test_gurobi_env_is_respected(gurobi_parameters, tmp_path):
    seen = gurobi_parameters("# mine\nThreads 1\nseed 7\nTimeLimit 50\nLogFile mine.log\n")
    assert condition(solve(by_name("gauss-12-2").model(), certificate="gurobi")) == "optimal"
    assert seen[0] == {"Threads": 1, "Seed": 7, "TimeLimit": 50}
    assert "Explored" in (tmp_path / "mine.log").read_text()
    solve(by_name("gauss-12-2").model(), certificate="gurobi", threads=2)
    assert seen[-1]["Threads"] == 2


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("NodeLimit 0", "NodeLimit that gurobi.env sets"),
        ("Cutoff 1e9", "'cutoff'"),
        ("PSDTol 1e-3", "PSDTol"),
    ],
)
def test_gurobi_says_in_words_why_it_stopped(line, words, gurobi_parameters):
    gurobi_parameters(line + "\n")
    results = solve(by_name("gauss-12-2").model(), certificate="gurobi")
    assert condition(results) == "feasible"
    assert words in results.solver.message


def test_one_gurobi_environment_for_a_solve(monkeypatch):
    made, make = [], gurobipy.Env
    monkeypatch.setattr(gurobipy, "Env", lambda **options: made.append(make(**options)) or made[-1])
    results = solve(by_name("gauss-12-2").model(), method="exact", certificate="gurobi")
    assert (condition(results), len(made)) == ("optimal", 1)
    assert results.solver.regions > 1


def test_an_absurd_thread_count():
    with pytest.raises(OptionError, match="threads=100000 is invalid"):
        solve(five_cycle(), threads=100_000)


def test_a_failed_warm_start_is_tried_again_from_cold(monkeypatch):
    solver = highs.LinearSolver(
        FeasibleSet(np.ones((1, 2)), np.zeros(1), np.ones(1), np.zeros(2), np.ones(2))
    )
    real, faults = solver._run, ["kSolveError"]
    monkeypatch.setattr(solver, "_run", lambda *args: faults.pop() if faults else real(*args))
    assert solver.maximize(np.array([1.0, 2.0]), np.inf).x.tolist() == [0, 1]
