"""Pyomo's own solver tests, from the installed Pyomo, with regioncheck in the place of HiGHS."""

import inspect

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.tests.solvers import test_solvers as suite

import pyomo_fractional  # noqa: F401

CLASSES = (suite.TestDualSignConvention, suite.TestSolvers, suite.TestLegacySolverInterface)
FOR_HIGHS = [
    (cls, name)
    for cls in CLASSES
    for name in vars(cls)
    if name.startswith("test_") and name.endswith("_highs")
]


def test_the_suite_was_found():
    assert len(FOR_HIGHS) >= 40


@pytest.mark.parametrize(
    ("cls", "name"), FOR_HIGHS, ids=[f"{cls.__name__}.{name}" for cls, name in FOR_HIGHS]
)
def test_passes_where_highs_does(cls, name, monkeypatch):
    ours = SolverFactory.get_class("regioncheck")
    monkeypatch.setattr(suite, "dual_solvers", [("regioncheck", ours)], raising=False)
    monkeypatch.setitem(pyo.SolverFactory._cls, "regioncheck_v2", pyo.SolverFactory.get_class("regioncheck"))
    template = getattr(cls, name).place_as
    arguments = ("regioncheck", ours, None)[: len(inspect.signature(template).parameters) - 1]
    template(cls(name), *arguments)
