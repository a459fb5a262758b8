"""What the solver says when it cannot give what was asked for."""

import importlib
import io
import logging

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pyomo.version
import pytest
from pyomo.contrib.iis import compute_infeasibility_explanation
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.util import NoDualsError
from scipy.optimize import linprog

from pyomo_fractional import ModelError, OptionError, QuadraticForm
from pyomo_fractional.modeling import pyomo_version
from pyomo_fractional.solver.conflicts import Conflict


def solve(m, **options):
    return pyo.SolverFactory("regioncheck").solve(m, **options)


def innocent():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 1))
    m.z = pyo.Var(range(2), domain=pyo.Integers, bounds=(0, 9))
    m.idle = pyo.Constraint(range(3), rule=lambda m, i: m.x[i] + m.x[i + 1] <= 3 + i)
    m.obj = pyo.Objective(expr=(1 + m.x[0] ** 2) / (1 + m.x[1] + m.x[3]))
    return m


CONFLICTS = {
    "bounds": (lambda x, z: [x[0] + x[1] >= 3], ["x[0] <= 1", "x[1] <= 1"]),
    "rows": (lambda x, z: [x[0] - x[1] >= 0.1, x[1] - x[2] >= 0.1, x[2] >= x[0]], []),
    "units": (lambda x, z: [1e6 * x[0] - 1e6 * x[1] >= 1e5, 1e-4 * x[1] >= 1e-4 * x[0]], []),
    "cone": (lambda x, z: [x[0] ** 2 + x[1] ** 2 <= 0.5, x[0] + x[1] >= 1.5], []),
    "form": (lambda x, z: [QuadraticForm(x, matrix=np.eye(4)) <= 0.1, sum(x.values()) == 1], []),
    "abs": (lambda x, z: [abs(x[0] - 0.5) + abs(x[1] - 0.5) <= 0.1, x[0] + x[1] >= 1.5], []),
    "ratio": (lambda x, z: [x[0] / (1 + x[1]) >= 2], ["x[0] <= 1", "x[1] >= 0"]),
    "parity": (lambda x, z: [2 * z[0] + 2 * z[1] == 3], []),
    "switch": (lambda x, z: [x[0] <= 1e6 * z[0], z[0] <= 0.5, x[0] >= 0.1], []),
    "exp": (lambda x, z: [pyo.exp(x[0]) + pyo.exp(x[1]) <= 2.5, x[0] + x[1] >= 1], []),
    "nonconvex": (lambda x, z: [x[0] * x[1] >= 0.5, x[0] + x[1] <= 1], []),
}


@pytest.mark.parametrize("kind", CONFLICTS)
def test_the_conflict_is_named(kind):
    m, (rule, bounds) = innocent(), CONFLICTS[kind]
    m.guilty = pyo.ConstraintList()
    names = [m.guilty.add(each).name for each in rule(m.x, m.z)]
    results = solve(m)
    assert str(results.solver.termination_condition) == "infeasible"
    found = results.extra_info.conflict
    assert found[: len(names)] == names and not any("idle" in name for name in found)
    assert set(bounds) <= set(found) and all(name in results.solver.message for name in found)
    assert m.x[0].value is None and m.obj.active and m.idle.active


@pytest.mark.parametrize("seed", range(8))
def test_a_linear_conflict_is_infeasible_and_irreducible(seed):
    random = np.random.default_rng(seed)
    rows, limits = random.standard_normal((40, 5)), random.uniform(-1, 1, 40)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5))
    m.c = pyo.Constraint(range(40), rule=lambda m, i: rows[i] @ np.array([*m.x.values()]) <= limits[i])
    members = [int(name[2:-1]) for name in solve(m).extra_info.conflict]

    def has_point(chosen):
        return linprog(np.zeros(5), rows[chosen], limits[chosen], bounds=(None, None)).success

    assert not has_point(members)
    assert all(has_point([each for each in members if each != dropped]) for dropped in members)


def test_crossed_bounds_and_fixed_variables_are_named():
    m = innocent()
    m.x[0].setlb(2)
    assert solve(m).extra_info.conflict == ["x[0] >= 2", "x[0] <= 1"]
    m = innocent()
    m.z[0].bounds = 0.2, 0.8
    m.uses = pyo.Constraint(expr=m.x[0] <= m.z[0])
    assert solve(m).extra_info.conflict == ["z[0] >= 0.2", "z[0] <= 0.8", "z[0] integer"]
    m = innocent()
    m.x[2].fix(0.25)
    m.demand = pyo.Constraint(expr=m.x[0] + m.x[2] >= 1.5)
    assert "'demand' with x[0] <= 1 with x[2] fixed at 0.25." in solve(m).solver.message


def test_an_ordered_set_takes_part():
    m = innocent()
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    m.demand = pyo.Constraint(expr=m.x[0] + m.x[1] >= 1.5)
    message = solve(m, timelimit=60).solver.message
    assert message.startswith("Infeasible") and ("'one'" in message) == ("'demand'" in message)


def test_a_long_conflict_is_cut_short_in_the_message():
    assert Conflict([], [f"b{i}" for i in range(20)]).sentence().endswith("b11 and 8 more.")


def test_without_an_objective_any_point_will_do():
    m = innocent()
    m.obj.deactivate()
    m.c = pyo.Constraint(expr=m.x[0] + m.x[1] == 1.5)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solve(m)
    assert pyo.check_optimal_termination(results) and results.problem.number_of_objectives == 0
    assert m.x[0].value + m.x[1].value == pytest.approx(1.5)


def test_pyomos_explainer_works():
    m, text, logger = innocent(), io.StringIO(), logging.Logger("mis", logging.INFO)
    m.demand = pyo.Constraint(expr=m.x[0] + m.x[1] >= 2.5)
    logger.addHandler(logging.StreamHandler(text))
    compute_infeasibility_explanation(m, pyo.SolverFactory("regioncheck"), logger=logger)
    assert "demand" in text.getvalue().split("in MIS:")[1].split("guards")[0]


def test_a_kernel_model_is_refused_as_such():
    m = pmo.block()
    m.x = pmo.variable(lb=1, ub=2)
    with pytest.raises(ModelError, match=r"pyomo\.kernel"):
        solve(m)


def test_an_old_pyomo_is_refused_as_such(monkeypatch):
    monkeypatch.setattr(pyomo.version, "version_info", (6, 9, 5, "final", 0))
    with pytest.raises(ImportError, match=r"needs Pyomo 6\.10\.1"):
        importlib.reload(pyomo_version)


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("mipgap", "rel_gap"),
        ("MIPGap", "rel_gap"),
        ("mip_rel_gap", "rel_gap"),
        ("MIPGapAbs", "abs_gap"),
        ("seconds", "time_limit"),
        ("limits/time", "time_limit"),
        ("TimeLimit", "time_limit"),
        ("Threads", "threads"),
    ],
)
def test_other_solvers_options_get_the_right_hint(given, meant):
    with pytest.raises(OptionError, match=f"mean '{meant}'"):
        solve(innocent(), options={given: 1})


@pytest.mark.parametrize("name", ["asin", "acos", "atan", "floor", "ceil", "asinh", "atanh"])
def test_other_functions_are_refused_by_name(name):
    m = innocent()
    m.obj.expr = getattr(pyo, name)(m.x[0] / 2) - m.x[0] * m.x[1]
    with pytest.raises(ModelError, match=f"'obj'.*{name}"):
        solve(m)


def test_missing_duals_are_explained():
    m = innocent()
    m.whole = pyo.Constraint(expr=m.x[0] + m.z[0] >= 1.5)
    assert "duals" not in solve(m).solver.message
    assert (
        "no duals or reduced costs, since the model has integer" in solve(m, suffixes=["dual"]).solver.message
    )
    with pytest.raises(NoDualsError, match="integer"):
        SolverFactory("regioncheck").solve(m).solution_loader.get_duals()


def test_gurobis_pip_licence_is_named_and_can_be_kept_out(monkeypatch):
    gurobipy = pytest.importorskip("gurobipy")
    monkeypatch.setattr("pyomo_fractional.backends.gurobi._Session.is_size_limited", True)
    random, m = np.random.default_rng(0), pyo.ConcreteModel()
    m.x = pyo.Var(range(8), bounds=(-1, 1))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    top, bottom = (QuadraticForm(m.x, factors=random.standard_normal((rank, 8))) for rank in (2, 12))
    m.obj = pyo.Objective(expr=top / bottom, sense=pyo.maximize)
    results = SolverFactory("regioncheck").solve(m, method="exact")
    assert "not for production" in results.extra_info.message and "not for production" in results.solver_log
    monkeypatch.setattr(gurobipy, "Env", None)  # any use of Gurobi now fails
    without = solve(m, method="exact", use_gurobi=False)
    assert pyo.check_optimal_termination(without) and "Gurobi" not in without.solver.message
    assert pyo.value(m.obj) == pytest.approx(results.incumbent_objective, rel=1e-4)
    with pytest.raises(OptionError, match="contradicts"):
        solve(m, certificate="gurobi", use_gurobi=False)
