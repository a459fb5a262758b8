import signal
import sys

import pyomo.environ  # noqa: F401  (Pyomo itself must be imported while gurobipy can be)
import pytest

from pyomo_fractional.core import trust
from pyomo_fractional.pipeline.steps import PREPARE
from pyomo_fractional.shapes.quadratic.registry import PROVERS


@pytest.fixture(autouse=True)
def fatal_contradictions(monkeypatch):
    """A bound below a known point fails the test on the spot."""
    monkeypatch.setattr(trust, "CONTRADICTIONS_ARE_FATAL", True)


@pytest.fixture(autouse=True, scope="session")
def ctrl_c_works():
    """A shell starts a background job with Ctrl-C ignored."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def as_for_users(fatal_contradictions, monkeypatch):
    monkeypatch.setattr(trust, "CONTRADICTIONS_ARE_FATAL", False)


@pytest.fixture
def no_gurobi(monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)


@pytest.fixture
def registries():
    """The lists of steps and of provers, which are put back afterwards."""
    steps, provers = PREPARE.copy(), PROVERS.copy()
    yield PREPARE, PROVERS
    PREPARE[:], PROVERS[:] = steps, provers
