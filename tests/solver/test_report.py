"""The report, the logger, and a light import."""

import logging
import pickle
import subprocess
import sys

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

from benchmarks import markets
from pyomo_fractional import CertificateError, ModelError, OptionError, report

from ..support.helpers import snapshot, solve, two_variables


def refinery(price=3):
    m = two_variables(lambda a, b: (price * a + b) / (b + 5), a=(0, 9), b=(0, 9))
    m.cap = pyo.Constraint(
        ["<b>oil</b>", "gas"], rule=lambda m, k: m.a + m.b <= 4 if k == "gas" else m.a <= 3
    )
    return m


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
def test_it_names_what_binds_and_what_that_costs(factory):
    results = factory("regioncheck").solve(m := refinery())
    before, own = snapshot(m), report(m, results)
    tables = {name: table.to_numpy().tolist() for name, table in own.tables().items()}
    assert (own.status, own.value, own.is_feasible, own.is_verified) == ("optimal", 1.8, True, None)
    assert tables["ratios"] == [["obj", 9, 5, 1.8]] and snapshot(m) == before
    assert tables["constraints"] == [["cap[<b>oil</b>]", 3, 3, pytest.approx(3 / 5)]]
    assert tables["bounds"] == [["b", "lower", 0, pytest.approx(-4 / 25)]]
    assert "oil" in str(own) and "gas" not in str(own)
    assert "&lt;b&gt;oil" in own._repr_html_() and "<b>" not in own._repr_html_()


def test_a_ratio_that_was_multiplied_out_is_shown():
    m = two_variables(lambda a, b: b, b=(0, 9), rules=[lambda a, b: b * (1 + a) == 4 * a])
    assert report(m, solve(m)).tables()["ratios"].to_numpy().tolist() == [["obj", 4, 2, 2]]


@pytest.mark.parametrize(
    ("a", "is_feasible", "is_verified"), [(3, True, True), (2.99, True, False), (3.01, False, False)]
)
def test_an_audit_checks_the_file_and_the_present_point(a, is_feasible, is_verified, tmp_path):
    path = str(tmp_path / "proof.npz")
    results = solve(m := refinery(), certificate_file=path)
    m.a.value = a
    own = report(m, results, path)
    assert (own.is_feasible, own.is_verified, "NOT" in str(own)) == (
        is_feasible,
        is_verified,
        not is_verified,
    )
    m.a.setub(8)
    with pytest.raises(CertificateError, match="changed"):
        report(m, results, path)


def test_results_of_another_model_are_refused_and_those_of_a_copy_are_not():
    results = pickle.loads(pickle.dumps(solve(m := refinery())))
    assert report(m.clone(), results).value == 1.8
    solve(other := refinery(4))
    with pytest.raises(ModelError, match="another model"):
        report(other, results)
    with pytest.raises(OptionError, match="needs the results"):
        report(m, pyo.SolverFactory("highs").solve(two_variables(lambda a, b: a + b)))


def test_an_infeasible_model_shows_its_conflict():
    m = refinery()
    m.more = pyo.Constraint(expr=m.a >= 3.5)
    own = report(m, solve(m))
    assert own.value is None and {*own.tables()["conflict"]["name"]} == {"more", "cap[<b>oil</b>]"}


def test_it_stays_short_and_needs_no_pandas(monkeypatch):
    m = markets.market(2000).sharpe()
    own = report(m, solve(m))
    assert len(own.tables()["bounds"]) > 1000 and len(str(own).splitlines()) < 35
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="need pandas"):
        own.tables()


def test_the_log_goes_to_the_logger(caplog):
    with caplog.at_level(logging.INFO, "pyomo_fractional"):
        results = SolverFactory("regioncheck").solve(refinery())
    assert caplog.messages == [line for line in results.solver_log.splitlines() if line]


def test_the_import_loads_no_scipy_and_no_backend():
    script = (
        "import sys, pyomo.environ as pyo; before = set(sys.modules); import pyomo_fractional;"
        "pyo.ConcreteModel().FractionalObjective;"
        "pyo.SolverFactory('regioncheck'); pyo.TransformationFactory('fractional.regions');"
        "sys.exit(len({'scipy', 'highspy', 'clarabel', 'daqp', 'gurobipy'} & set(sys.modules) - before))"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
