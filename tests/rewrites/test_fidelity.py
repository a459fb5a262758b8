"""Each rewrite is the relaxation that it must be, and is exact where it says so. Ranges hold too."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_fractional.core.run import Run
from pyomo_fractional.core.settings import Settings
from pyomo_fractional.core.trust import Fidelity
from pyomo_fractional.graph.algebra import Algebra, variables_of
from pyomo_fractional.graph.components import statement_of
from pyomo_fractional.graph.statement import goals_of
from pyomo_fractional.modeling.walking import nodes_in
from pyomo_fractional.rewrites.defined_variable import defined_variable
from pyomo_fractional.rewrites.distance import distance
from pyomo_fractional.rewrites.monotone import monotone
from pyomo_fractional.rewrites.normalised_weights import normalised_weights
from pyomo_fractional.rewrites.squared_cone import squared_cone

from ..support.helpers import typed_model


def ratio(a, b):
    return (a - b) / (3 + b)


BOXES = [[(-2, 2), (-1, 2)], [(0, 2), (0, 1)], [(1.5, 2), (0.5, 1)]]
OUTER = [pyo.log, pyo.exp, pyo.sqrt, lambda r: r**2, lambda r: r**3, lambda r: r**-1.5, lambda r: 0.5**r]
CASES = [
    *((monotone, lambda a, b, t, f=f: 1 - 2 * f(ratio(a, b)), ()) for f in OUTER),
    (monotone, lambda a, b, t: pyo.log(a) - pyo.log(b), ()),
    (distance, lambda a, b, t: abs(ratio(a, b) - 0.1), ()),
    (distance, lambda a, b, t: 2 - (ratio(a, b) - 0.1) ** 2, ()),
    (normalised_weights, lambda a, b, t: (a / (a + b)) / (1 + (b / (a + b)) ** 2), ()),
    (squared_cone, lambda a, b, t: a + t, (lambda a, b, t: t**2 <= a * b,)),
    (squared_cone, lambda a, b, t: a + t, (lambda a, b, t: t**2 + 0.1 <= a**2,)),
    (defined_variable, lambda a, b, t: t + a, (lambda a, b, t: t == ratio(a, b),)),
    (defined_variable, lambda a, b, t: t, (lambda a, b, t: t == pyo.sqrt(a),)),
    (defined_variable, lambda a, b, t: b, (lambda a, b, t: t == pyo.log(a),)),
    (defined_variable, lambda a, b, t: t, (lambda a, b, t: t <= ratio(a, b),)),
    (defined_variable, lambda a, b, t: t, (lambda a, b, t: t >= ratio(a, b), lambda a, b, t: t >= a * b)),
]


def at(expression):
    try:
        value = pyo.value(expression, exception=False)
    except (ArithmeticError, ValueError, TypeError):
        return math.nan
    return value if isinstance(value, (int, float)) else math.nan


def worth(statement):
    """At the variables' values; minus infinity where it is infeasible or undefined."""
    for constraint in statement.constraints:
        low, body, high = constraint.to_bounded_expression()
        if (
            not (-math.inf if low is None else low) - 1e-9
            <= at(body)
            <= (math.inf if high is None else high) + 1e-9
        ):
            return -math.inf
    if any(not v.lb - 1e-9 <= v.value <= v.ub + 1e-9 for v in variables_of(statement)):
        return -math.inf
    values = [statement.sign * at(goal) for goal in goals_of(statement.objective)]
    return -math.inf if np.isnan(values).any() else min(values)


def rewritings(rewrite, objective, rules):
    for box, sense in itertools.product(BOXES, (pyo.maximize, pyo.minimize)):
        m = typed_model([*box, (-0.3, 0.3)], objective, *rules, sense=sense)
        statement = statement_of(m)
        rewriting = rewrite(statement, Algebra(Run(Settings())))
        while rewriting is not None:
            yield m, statement, rewriting
            rewriting = rewriting.stricter


@pytest.mark.parametrize(("rewrite", "objective", "rules"), CASES)
def test_a_rewrite_keeps_its_word(rewrite, objective, rules):
    compared = 0
    for m, statement, rewriting in rewritings(rewrite, objective, rules):
        for shares in np.random.default_rng(0).random((40, 3)):
            for variable, share in zip(m.x.values(), shares.tolist(), strict=True):
                variable.value = variable.lb + share * (variable.ub - variable.lb)
            before, inner = worth(statement), worth(rewriting.statement)
            promised = rewriting.values.outward(inner)
            assert before <= promised + 1e-9
            if inner > -math.inf:
                for variable, value in rewriting.complete(at):
                    variable.set_value(value, skip_validation=True)
                after = worth(statement)
                assert after <= promised + 1e-9
                compared += after > -math.inf
                # Points outside a function's domain do no harm if they are the worst.
                is_worst = rewrite is monotone and after == -math.inf and inner < 0
                if rewriting.fidelity == Fidelity.EXACT and not is_worst:
                    assert after == pytest.approx(promised)
    assert compared


def random_expression(random, leaves, depth):
    if not depth:
        return leaves[random.integers(len(leaves))]
    a, b = (random_expression(random, leaves, random.integers(depth)) for _ in range(2))
    power = float(random.choice([-2, -1, -0.5, 0.5, 2, 3]))
    options = [a + b, a - 2 * b, a * b, a / b, a**power, a**b, abs(a), pyo.exp(a), pyo.log(a), pyo.sin(a)]
    return options[random.integers(len(options))]


def test_ranges_and_homogeneity_hold_at_random_points():
    random = np.random.default_rng(0)
    m = typed_model([(-2, 1), (0, 3), (0.5, 2), (-3, 0)], lambda *x: x[0])
    variables = list(m.x.values())
    checked = 0
    for _ in range(400):
        expression = random_expression(random, variables, 3)
        algebra = Algebra(Run(Settings()))
        (low, high), degree = algebra.range(expression), algebra.homogeneity(expression)
        for _ in range(10):
            for variable in variables:
                variable.value = float(random.choice([*variable.bounds, random.uniform(*variable.bounds)]))
            if all(math.isfinite(at(node)) for node in nodes_in(expression)):
                value = at(expression)
                noise = 1e-9 * (1 + abs(value))
                assert low - noise <= value <= high + noise, str(expression)
                for variable in variables:
                    variable.set_value(2 * variable.value, skip_validation=True)
                assert degree is None or at(expression) == pytest.approx(2**degree * value), str(expression)
                checked += 1
    assert checked > 1000
