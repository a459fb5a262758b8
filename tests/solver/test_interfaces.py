"""Pyomo's habits, on the classic interface and on the new one."""

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError

import pyomo_fractional
from benchmarks.instances import by_name
from pyomo_fractional import OptionError

from ..support.helpers import condition, dot, market, point, portfolio, snapshot, solve, two_variables, typed

FACTORIES = pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory], ids=["classic", "new"])


def model():
    return by_name("gauss-20-3").model()


@FACTORIES
def test_identity(factory):
    with factory("regioncheck") as solver:
        assert solver.available()
        assert ".".join(map(str, solver.version())) == pyomo_fractional.__version__
        assert solver.name == "regioncheck"


def set_item(solver):
    solver.options["rel_gap"] = 0.01
    return solver


@pytest.mark.parametrize(
    "call",
    [
        lambda m: solve(m, rel_gap=0.01),
        lambda m: solve(m, options={"rel_gap": 0.01}),
        lambda m: solve(m, solver_options={"rel_gap": "1e-2"}),
        lambda m: solve(m, options_string="seed=3 rel_gap = 0.01"),
        lambda m: set_item(pyo.SolverFactory("regioncheck")).solve(m),
        lambda m: pyo.SolverFactory("regioncheck", options={"rel_gap": 0.01}).solve(m),
        lambda m: pyo.SolverFactory("regioncheck", rel_gap=0.01).solve(m),
        lambda m: NewFactory("regioncheck").solve(m, rel_gap=0.01),
        lambda m: NewFactory("regioncheck").solve(m, options={"rel_gap": 0.01}),
        lambda m: NewFactory("regioncheck").solve(m, options_string="rel_gap=0.01"),
        lambda m: NewFactory("regioncheck", rel_gap=0.01).solve(m),
        lambda m: set_item(NewFactory("regioncheck")).solve(m),
    ],
)
def test_ways_to_give_an_option(call):
    assert 0.005 < call(model()).extra_info.gap <= 0.01


@FACTORIES
def test_options_do_not_leak(factory):
    solver = factory("regioncheck")
    solver.options["rel_gap"] = 0.01
    assert (
        solver.solve(model(), options={"rel_gap": 1e-6}, timelimit=100, certificate="branch").extra_info.gap
        <= 1e-6
    )
    assert solver.solve(model()).extra_info.gap > 0.005
    assert (solver.config.time_limit, solver.config.certificate) == (None, "auto")
    assert factory("regioncheck").solve(model()).extra_info.gap <= 1e-4


@FACTORIES
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"relgap": 1e-3}, "Did you mean 'rel_gap'"),
        ({"options": {"TimeLimit": 3}}, "Did you mean 'time_limit'"),
        ({"rel_gap": -1}, "rel_gap=-1 is invalid.*at least 0"),
        ({"rel_gap": float("nan")}, "rel_gap=nan"),
        ({"method": "best"}, "one of 'auto', 'local'"),
        ({"threads": 1.5}, "whole number"),
        ({"time_limit": "soon"}, "number of seconds"),
        ({"executor": 4}, "Executor"),
        ({"callback": "print"}, "function"),
        ({"logfile": "no/such/folder/log"}, "folder that exists"),
        ({"options_string": "rel_gap"}, "name=value"),
    ],
)
def test_bad_options(factory, options, message):
    with pytest.raises(OptionError, match=message):
        factory("regioncheck").solve(model(), **options)


@FACTORIES
def test_log(factory, capfd, tmp_path):
    solver = factory("regioncheck")
    solver.solve(by_name("paper-20-2").model(), certificate="gurobi", logfile=tmp_path / "quiet.log")
    assert capfd.readouterr() == ("", "")
    assert "Optimal, with the gap proved (gurobi)" in (tmp_path / "quiet.log").read_text()
    solver.solve(model(), tee=True, logfile=tmp_path / "loud.log")
    log = capfd.readouterr().out
    assert log == (tmp_path / "loud.log").read_text()
    assert "20 variables, 11 linear rows" in log
    assert "maximize quadratic of 3 factors / quadratic" in log
    assert "Regions Nodes Steps Best value Bound Gap Time" in " ".join(log.split())


@FACTORIES
def test_keepfiles_keeps_the_log(factory, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    results = factory("regioncheck").solve(model(), keepfiles=True, symbolic_solver_labels=True)
    assert [Path(results.extra_info.logfile)] == list(tmp_path.iterdir())
    assert "Optimal" in Path(results.extra_info.logfile).read_text()


@FACTORIES
def test_warmstart(factory):
    m = by_name("gauss-40-5-10-126").model()
    best = factory("regioncheck").solve(m).extra_info.history[-1].value
    factory("regioncheck").solve(m, method="local", warmstart=True)
    assert pyo.value(m.obj) == pytest.approx(best)
    factory("regioncheck").solve(m, method="local")
    assert pyo.value(m.obj) < 0.999 * best
    m.x.set_values(dict.fromkeys(m.x, 7.0), skip_validation=True)
    factory("regioncheck").solve(m, warmstart=True)
    assert pyo.value(m.obj) == pytest.approx(best)


@pytest.mark.parametrize("symbolic", [True, False])
def test_load_from(symbolic):
    m, reference = model(), model()
    for each in (m, reference):
        each.dual, each.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    before = snapshot(m)
    results = solve(m, load_solutions=False, symbolic_solver_labels=symbolic)
    assert snapshot(m) == before
    assert ("x(3)" in results.solution(0).variable) == symbolic
    m.solutions.load_from(results)
    solve(reference)
    assert np.array_equal(point(m.x), point(reference.x))
    assert (m.dual[m.budget], m.rc[m.x[0]]) == (
        reference.dual[reference.budget],
        reference.rc[reference.x[0]],
    )


def test_results_can_be_written(tmp_path):
    m, text = model(), io.StringIO()
    results = solve(m, load_solutions=False)
    results.write(ostream=text)
    assert "Termination condition: optimal" in text.getvalue()
    assert f"Message: {results.solver.message}" in text.getvalue()
    assert "Number of variables: 20" in text.getvalue()
    results.write(filename=str(tmp_path / "results.json"), format="json")
    written = json.loads((tmp_path / "results.json").read_text())
    assert written["Solver"][0]["Prover"] == results.solver.prover
    assert written["Problem"][0]["Upper bound"] == results.problem.upper_bound
    assert pyo.check_optimal_termination(results)


def test_store_to():
    m = model()
    results = solve(m)
    m.solutions.store_to(results)
    assert results.solution(0).variable["x[3]"]["Value"] == m.x[3].value


def test_a_block_is_solved_alone():
    m = two_variables(lambda a, b: a)
    m.part = pyo.Block()
    m.part.obj = pyo.Objective(expr=(1 + m.a) / (1 + m.b))
    assert solve(m.part).problem.upper_bound == pytest.approx(0.5)


def test_new_interface_results():
    m, solver = model(), NewFactory("regioncheck")
    results = solver.solve(m, load_solutions=False)
    assert (results.solution_status, m.x[0].value) == (SolutionStatus.optimal, None)
    results.solution_loader.load_vars()
    assert results.incumbent_objective == pytest.approx(pyo.value(m.obj))
    assert 0 < results.objective_bound - results.incumbent_objective <= 1e-4 * results.incumbent_objective
    assert solver.solve(m, method="fast").solution_status == SolutionStatus.feasible


def test_new_interface_on_an_infeasible_model():
    m, solver = (
        two_variables(lambda a, b: a / (1 + b), rules=[lambda a, b: a + b >= 3]),
        NewFactory("regioncheck"),
    )
    with pytest.raises(NoOptimalSolutionError, match="Infeasible"):
        solver.solve(m)
    results = solver.solve(m, raise_exception_on_nonoptimal_result=False, load_solutions=False)
    assert results.termination_condition == TerminationCondition.provenInfeasible


@FACTORIES
@pytest.mark.parametrize("sharpe", [True, False])
@pytest.mark.parametrize("sign", [1, -1])
def test_duals_and_reduced_costs_by_finite_differences(factory, sharpe, sign):
    (means, covariance), m = market(6, seed=3), portfolio(6)
    m.limit = pyo.Param(range(6), initialize=dict(enumerate([1, 0.35, 0.5, 0.09, 0.0, 0.3])), mutable=True)
    m.budget.set_value(sum(m.x.values()) == m.limit[0])
    m.sector = pyo.Constraint(expr=m.x[2] + m.x[3] >= m.limit[1])
    m.turnover = pyo.Constraint(expr=sum(abs(x - 1 / 6) for x in m.x.values()) <= m.limit[2])
    m.tracking = pyo.Constraint(expr=sum((x - 1 / 6) ** 2 for x in m.x.values()) <= m.limit[3] - 0.04)
    for x in m.x.values():
        x.setlb(m.limit[4] + 0.04), x.setub(m.limit[5])
    gain, variance = dot(means, m.x), typed(covariance, m.x)
    ratio = gain / pyo.sqrt(variance) if sharpe else (gain**2 + 1e-5 * m.x[0] ** 2) / variance
    m.obj = pyo.Objective(expr=sign * ratio, sense=pyo.maximize if sign > 0 else pyo.minimize)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))

    def optimum(index=0, step=0.0):
        m.limit[index] += step
        factory("regioncheck").solve(m)
        m.limit[index] -= step
        return pyo.value(m.obj)

    slopes = [(optimum(index, 1e-4) - optimum(index, -1e-4)) / 2e-4 for index in range(6)]
    optimum()
    costs = np.array([m.rc[x] for x in m.x.values()])
    ours = [m.dual[c] for c in (m.budget, m.sector, m.turnover, m.tracking)]
    ours += [costs[point(m.x) < 0.1].sum(), costs[point(m.x) > 0.1].sum()]
    assert ours == pytest.approx(slopes, rel=5e-3, abs=2e-5)
    assert np.count_nonzero(np.abs(slopes) > 1e-3) >= 3


def test_history_and_callback():
    seen = []
    results = solve(by_name("gauss-40-5-10-126").model(), callback=seen.append)
    assert seen == results.extra_info.history
    values, bounds = [p.value for p in seen if p.value is not None], [p.bound for p in seen]
    assert values == sorted(values)
    assert bounds == sorted(bounds, reverse=True)
    assert (values[-1], bounds[-1]) == (results.problem.lower_bound, results.problem.upper_bound)
    assert len(set(values)) > 2


def test_callback_stops_the_solve():
    m = by_name("gauss-75-10").model()
    results = solve(m, callback=lambda progress: progress.value is not None)
    assert condition(results) == "userInterrupt"
    assert pyo.value(m.obj) == pytest.approx(results.problem.lower_bound)


def test_error_in_a_callback_is_raised():
    m = model()
    with pytest.raises(ZeroDivisionError):
        solve(m, callback=lambda progress: 1 / 0)
    assert m.x[0].value is None


def test_pyomo_command(tmp_path):
    (tmp_path / "model.py").write_text(
        "import pyomo.environ as pyo\n"
        "model = m = pyo.ConcreteModel()\n"
        "m.a, m.b = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(1, 2))\n"
        "m.obj = pyo.Objective(expr=(m.a + 2 * m.b) ** 2 / (m.a**2 + m.b**2), sense=pyo.maximize)\n"
    )
    command = [Path(sys.executable).with_name("pyomo"), "solve", "--solver=regioncheck", "model.py"]
    command += [
        "--solver-options=rel_gap=1e-7",
        "--results-format=json",
        "--save-results=out.json",
        "--stream-solver",
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, env=os.environ, check=True)
    assert "rel_gap 1e-07" in done.stdout
    written = json.loads((tmp_path / "out.json").read_text())
    assert written["Solver"][0]["Termination condition"] == "optimal"
    assert written["Solution"][1]["Objective"]["obj"]["Value"] == pytest.approx(5)


def test_importing_loads_no_backend():
    code = "import sys, pyomo_fractional; print(*{'daqp', 'clarabel', 'matplotlib'} & set(sys.modules))"
    assert not subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.strip()
