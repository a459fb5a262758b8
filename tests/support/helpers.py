"""Small tools shared by the tests."""

import io

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_fractional  # noqa: F401

TRAP, TRAP_OPTIMUM = "gauss-40-5-10-126", 55.38706883  # a single ascent misses this optimum


def solve(model, **options):
    return pyo.SolverFactory("regioncheck").solve(model, **options)


def condition(results):
    return str(results.solver.termination_condition)


def point(variable):
    return np.array([item.value for item in variable.values()])


def assert_proved(model, results, expected, gap=1e-4):
    """Optimal, at the expected value, with a bound that is valid and within the gap."""
    assert condition(results) == "optimal", results.solver.message
    objective = next(model.component_data_objects(pyo.Objective, active=True))
    assert pyo.value(objective) == pytest.approx(expected, rel=1e-6, abs=1e-9)
    low, high, noise = results.problem.lower_bound, results.problem.upper_bound, 1e-6 * abs(expected) + 1e-9
    assert low - noise <= expected <= high + noise
    assert 0 <= high - low <= gap * abs(expected) + 1e-7 * (expected == 0)


def two_variables(objective, sense=pyo.maximize, a=(0, 1), b=(0, 1), rules=()):
    """A model in `a` and `b`; the objective and each rule are functions of the two."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=a), pyo.Var(bounds=b)
    m.obj = pyo.Objective(expr=objective(m.a, m.b), sense=sense)
    m.c = pyo.ConstraintList()
    for rule in rules:
        m.c.add(rule(m.a, m.b))
    return m


def typed_model(bounds, objective, *rules, sense=pyo.maximize, integers=()):
    """A variable for each pair of bounds. The objective and each rule are functions of all of them."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        range(len(bounds)),
        bounds=lambda _, j: bounds[j],
        domain=lambda _, j: pyo.Integers if j in integers else pyo.Reals,
    )
    m.obj = pyo.Objective(expr=objective(*m.x.values()), sense=sense)
    m.c = pyo.ConstraintList()
    for rule in rules:
        m.c.add(rule(*m.x.values()))
    return m


def on_line(a, b):
    return a + b == 1


def portfolio(size, bounds=(0, None)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=bounds)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    return m


def dot(coefficients, variable):
    return sum(float(c) * item for c, item in zip(coefficients, variable.values(), strict=True))


def typed(matrix, variable):
    return sum(float(c) * variable[i] * variable[j] for (i, j), c in np.ndenumerate(matrix))


def market(size, seed=0, observations=None):
    """Means and a covariance with a common factor."""
    random = np.random.default_rng(seed)
    count = observations or 4 * size
    sample = 0.04 * (random.standard_normal((count, size)) + random.standard_normal((count, 1)))
    return random.normal(0.004, 0.006, size), np.cov(sample.T)


def five_cycle():
    m = portfolio(5)
    squares = sum(x**2 for x in m.x.values())
    edges = sum(m.x[i] * m.x[(i + 1) % 5] for i in range(5))
    m.obj = pyo.Objective(
        expr=(sum(m.x.values()) ** 2 + 2 * squares) / (2 * squares + 2 * edges), sense=pyo.maximize
    )
    return m


def snapshot(model):
    text = io.StringIO()
    model.pprint(ostream=text)
    return text.getvalue()
