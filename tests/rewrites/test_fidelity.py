"""Each rewrite is the relaxation that it must be, and is exact where it says so. Ranges hold too."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_fractional.core.run import Run
from pyomo_fractional.core.settings import Settings
from pyomo_fractional.core.trust import Fidelity
from pyomo_fractional.graph.algebra import Algebra
from pyomo_fractional.graph.building import statement_of
from pyomo_fractional.graph.components import components_of
from pyomo_fractional.graph.walks import as_typed
from pyomo_fractional.rewrites.common_factors import common_factors
from pyomo_fractional.rewrites.definitions import definitions
from pyomo_fractional.rewrites.distance import distance
from pyomo_fractional.rewrites.monotone import monotone
from pyomo_fractional.rewrites.projection import projection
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
    (common_factors, lambda a, b, t: (a / (a + b)) / (1 + (b / (a + b)) ** 2), ()),
    (squared_cone, lambda a, b, t: a + t, (lambda a, b, t: t**2 <= a * b,)),
    (squared_cone, lambda a, b, t: a + t, (lambda a, b, t: t**2 + 0.1 <= a**2,)),
    (projection, lambda a, b, t: a - b, (lambda a, b, t: t * b == a / 9,)),
    (projection, lambda a, b, t: a, (lambda a, b, t: -t * b >= a - 1, lambda a, b, t: 1 - 2 * t <= 0.8)),
    (definitions, lambda a, b, t: t + a, (lambda a, b, t: t == ratio(a, b),)),
    (definitions, lambda a, b, t: t, (lambda a, b, t: t == pyo.sqrt(a),)),
    (definitions, lambda a, b, t: b, (lambda a, b, t: t == pyo.log(a),)),
    (definitions, lambda a, b, t: t, (lambda a, b, t: t <= ratio(a, b),)),
    (definitions, lambda a, b, t: t, (lambda a, b, t: t >= ratio(a, b), lambda a, b, t: t >= a * b)),
]


def at(expression):
    try:
        value = pyo.value(as_typed(expression), exception=False)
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
    if any(
        not v.lb - 1e-9 <= v.value <= v.ub + 1e-9 for v in (each.source for each in statement.variables())
    ):
        return -math.inf
    values = [statement.sign * at(goal) for goal in statement.goals]
    return -math.inf if np.isnan(values).any() else min(values)


def rewritings(rewrite, objective, rules):
    for box, sense in itertools.product(BOXES, (pyo.maximize, pyo.minimize)):
        m = typed_model([*box, (-0.3, 0.3)], objective, *rules, sense=sense)
        statement = statement_of(components_of(m))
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
