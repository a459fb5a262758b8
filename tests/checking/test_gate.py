"""The last check weakens a false claim, wherever in the search it came from."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_fractional.backends import scip
from pyomo_fractional.core.errors import DenominatorError, VanishingError
from pyomo_fractional.core.problem import Status
from pyomo_fractional.core.rays import Ray
from pyomo_fractional.pipeline import steps
from pyomo_fractional.solver import as_read

from ..support.helpers import condition, solve, typed_model


def spoil_outcome(monkeypatch, **changes):
    real = as_read.maximize
    monkeypatch.setattr(as_read, "maximize", lambda *arguments: replace(real(*arguments), **changes))


def ratio():
    return typed_model([(0, None), (0, 1)], lambda a, b: (a + b) / (2 + b), lambda a, b: a <= 3)


def test_an_infeasible_point_is_discarded(monkeypatch):
    spoil_outcome(monkeypatch, x=np.array([3.001, 0.0]))
    m = ratio()
    results = solve(m)
    assert (condition(results), m.x[0].value) == ("solverFailure", None)
    assert "misses the constraint 'c[1]' by 0.001" in results.solver.message


def test_a_value_that_is_not_the_points_is_corrected(monkeypatch):
    spoil_outcome(monkeypatch, x=np.array([2.0, 0.0]))
    results = solve(ratio())
    assert (condition(results), results.problem.lower_bound) == ("feasible", 1.0)


def test_a_bound_below_the_point_is_withdrawn(monkeypatch, as_for_users):
    spoil_outcome(monkeypatch, value=1.0, bound=1.0)
    results = solve(ratio())
    assert (condition(results), results.problem.upper_bound) == ("feasible", np.inf)


def false_ray(limit):
    def claim(search):
        search.offer(np.array([1.0, 0.0]))
        search.tighten(limit, "convex")
        search.approach(limit, Ray(search.x, np.array([1.0, 0.0])))

    return claim


def raising(error):
    def claim(search):
        raise error

    return claim


@pytest.mark.parametrize(
    ("claim", "reason"),
    [
        (lambda search: search.tighten(-np.inf, "convex"), "no certificate"),
        (false_ray(np.inf), "no ray"),
        (false_ray(1.6), "whether a point attains it is open"),
        (raising(VanishingError(0, np.ones(2))), "sign to be settled"),
        (
            raising(DenominatorError("it changes sign", 0, np.ones(2), (np.zeros(2), np.ones(2)))),
            "sign to be",
        ),
    ],
)
def test_a_claim_without_a_witness_is_weakened(claim, reason, monkeypatch):
    real = steps.solve
    monkeypatch.setattr(steps, "solve", lambda search: real(search) if search.auxiliary else claim(search))
    results = solve(ratio())
    assert condition(results) in ("feasible", "solverFailure")
    assert reason in results.solver.message
    assert results.problem.upper_bound >= 1.5


def test_a_tie_with_a_ray_is_an_optimum(monkeypatch):
    real = steps.solve
    monkeypatch.setattr(
        steps, "solve", lambda search: real(search) if search.auxiliary else false_ray(1.0)(search)
    )
    m = typed_model([(0, None), (0, 1)], lambda a, b: (a + b) / (a + 1))
    assert (condition(solve(m)), pyo.value(m.obj)) == ("optimal", 1)


@pytest.mark.parametrize("near", [0.0, 1e-30, 1e-9, 2e-8])
@pytest.mark.parametrize("term", [lambda a: 1 / a, lambda a: a**-1, lambda a: a**-0.5, lambda a: -pyo.log(a)])
def test_a_pole_excuses_no_violation(term, near, monkeypatch):
    m = typed_model([(0, 1)], lambda a: a**3, lambda a: term(a) + pyo.sin(a) <= 2, sense=pyo.minimize)
    false_claim = [{"x": [near], "bound": 0.0, "nodes": 1, "status": "optimal"}]
    monkeypatch.setattr(scip, "reports", lambda *_: (report for report in false_claim))
    results = solve(m)
    assert condition(results) in ("feasible", "solverFailure") and "SCIP" in results.solver.message
    assert m.x[0].value is None or term(m.x[0].value) <= 2


def test_two_points_of_one_sign_are_no_change_of_sign(monkeypatch):
    """The first is close to 0 beside the size of its terms, but it is positive."""
    points = np.array([1e4, 1e4]), np.array([5.0, 0.0])
    fault = DenominatorError("it changes sign", 0, points[0], points)
    spoil_outcome(monkeypatch, fault=fault, x=None, status=Status.FAILED)
    results = solve(typed_model([(0, 1e4)] * 2, lambda a, b: a / (1e-4 + a - b + b * (1e4 - a) / 5e3)))
    assert condition(results) == "solverFailure"
