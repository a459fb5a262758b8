"""The expression graph means what the Pyomo expression means, and shares what that shares."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_fractional.core.run import Run
from pyomo_fractional.core.settings import Settings
from pyomo_fractional.graph.algebra import Algebra
from pyomo_fractional.graph.building import GraphBuilder
from pyomo_fractional.graph.walks import as_typed, bottom_up, variables_in
from pyomo_fractional.modeling.walking import nodes_in

from ..support.helpers import condition, solve, typed_model


def at(expression):
    try:
        value = pyo.value(expression, exception=False)
    except (ArithmeticError, ValueError, TypeError):
        return math.nan
    return value if isinstance(value, int | float) else math.nan


def random_expression(random, leaves, depth):
    if not depth:
        return leaves[random.integers(len(leaves))]
    a, b = (random_expression(random, leaves, random.integers(depth)) for _ in range(2))
    power = float(random.choice([-2, -1, -0.5, 0.5, 2, 3]))
    options = [a + b, a - 2 * b, a * b, a / b, a**power, a**b, abs(a), pyo.exp(a), pyo.log(a), pyo.sin(a)]
    return options[random.integers(len(options))]


def samples():
    """Random expressions with their nodes, each at several points where it is defined."""
    random = np.random.default_rng(0)
    m = typed_model([(-2, 1), (0, 3), (0.5, 2), (-3, 0)], lambda *x: x[0])
    variables = list(m.x.values())
    for _ in range(400):
        typed = random_expression(random, variables, 3)
        node = GraphBuilder().expression(typed)
        for _ in range(10):
            for variable in variables:
                variable.value = float(random.choice([*variable.bounds, random.uniform(*variable.bounds)]))
            if all(math.isfinite(at(each)) for each in nodes_in(typed)):
                yield typed, node, variables


def test_ranges_and_homogeneity_hold_at_random_points():
    degrees = []
    for typed, node, variables in samples():
        algebra = Algebra(Run(Settings()))
        (low, high), degree, value = algebra.range(node), algebra.homogeneity(node), at(typed)
        noise = 1e-9 * (1 + abs(value))
        assert low - noise <= value <= high + noise, str(typed)
        for variable in variables:
            variable.set_value(2 * variable.value, skip_validation=True)
        assert degree is None or at(typed) == pytest.approx(2**degree * value), str(typed)
        degrees.append(degree)
    assert len(degrees) > 1000 and len(set(degrees)) > 8


def test_an_expression_rebuilt_from_its_nodes_has_the_same_value():
    for typed, node, _ in samples():
        doubled_and_halved = {x: (2 * x) / 2 + 0 * x for x in variables_in(node)}
        rebuilt = Algebra(Run(Settings())).substitution(doubled_and_halved)(node)
        assert at(as_typed(rebuilt)) == pytest.approx(at(typed), abs=1e-12), str(typed)


def test_params_and_fixed_variables_become_numbers():
    m = typed_model([(0, 1)] * 2, lambda a, b: a)
    m.p = pyo.Param(initialize=3, mutable=True)
    m.x[1].fix(0.5)
    node = GraphBuilder().expression(m.p * m.x[1] * m.x[0] + pyo.exp(0 * m.p) + m.x[0] / m.x[1])
    ((weight, variable),), constant = Algebra(Run(Settings())).summands(node)
    assert (weight, variable.source is m.x[0], constant) == (3.5, True, 1)


def recursion(length):
    """Each term uses the last two, so written out it would have 2^length leaves."""
    m = typed_model([(0, 1)] * 2, lambda a, b: a)
    m.level = pyo.Expression(range(length))
    m.level[0], m.level[1] = m.x[0], m.x[1]
    for t in range(2, length):
        m.level[t] = 0.5 * m.level[t - 1] + 0.5 * m.level[t - 2]
    m.obj.expr, m.obj.sense = m.level[length - 1] / (1 + m.x[0]), pyo.maximize
    return m


def test_a_recursion_has_as_many_nodes_as_it_has_steps():
    m = recursion(1000)
    assert len([*bottom_up(GraphBuilder().expression(m.obj.expr))]) <= 1005
    results = solve(m)  # Pyomo's own value() would never end on this objective
    assert condition(results) == "optimal"
    assert results.problem.lower_bound == pytest.approx(2 / 3)  # the levels tend to (a + 2b) / 3
