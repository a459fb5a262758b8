"""A constraint that only sets the scale, such as x'Qx == 1 or a gross exposure of 1, is met by rescaling."""

import math
from typing import Any

from ..graph.algebra import Algebra
from ..graph.nodes import degree_of, exponent_of, total
from ..graph.statement import Goal, Limit, Statement
from ..reading.expressions import quadratic_of
from .contract import Evaluate, Rewriting


def unit_norm(statement: Statement, algebra: Algebra) -> Rewriting | None:
    """A relaxation: a point of norm 1 keeps its value, but the rescaling may cross a variable's bound."""
    sizes = {each: _size(each, algebra) for each in statement.constraints}
    norms = [size for size in sizes.values() if size is not None]
    if len(norms) != 1 or not statement.goals:
        return None
    ((norm, order),) = norms
    rest = [_as_cones(each, norm, algebra) for each, own in sizes.items() if own is None]
    if None in rest or not all(v.source.is_continuous() for v in statement.variables()):
        return None
    variables = statement.variables()
    ratios = []
    for goal in statement.goals:
        terms, constant = algebra.summands(goal)
        degree = algebra.homogeneity(total(terms))
        if degree is None or (degree and (degree_of(norm) != 2 or degree not in (1, 2))):
            return None
        # Only the root of a convex square is a norm. A product is 0 along whole edges, where a search stalls.
        if degree == 1 and not quadratic_of(norm, algebra.run.check_at_node).is_convex:
            return None
        ratios.append(total(terms) / norm ** (degree / 2) + constant if degree else goal)

    def complete(evaluate: Evaluate) -> list[tuple[Any, float]]:
        length = evaluate(norm) ** (1 / order) if evaluate(norm) > 0 else math.nan
        return [(variable.source, evaluate(variable) / length) for variable in variables]

    goal = Goal(statement.objective.name, tuple(ratios), statement.sign < 0)
    cones = [limit for limits in rest for limit in limits or ()]
    return Rewriting("the unit norm is left to a rescaling", Statement(goal, cones), complete)


def _size(constraint: Any, algebra: Algebra) -> tuple[Any, float] | None:
    """The homogeneous, nonlinear expression that it sets to 1, and the degree of that."""
    low, body, high = constraint.lower, constraint.body, constraint.upper
    if low is None or low != high or degree_of(body) <= 1:
        return None
    terms, constant = algebra.summands(body)
    size = high - constant
    if size and len(terms) == 1 and exponent_of(terms[0][1]) == 0.5 and terms[0][0] * size > 0:
        terms = [(terms[0][0] ** 2, terms[0][1].args[0])]
        size = size**2
    order = algebra.homogeneity(total(terms))
    return (total(terms) / size, order) if size and order and order > 0 else None


def _as_cones(constraint: Any, norm: Any, algebra: Algebra) -> list[Limit] | None:
    """Limits that every multiple of a point meets, and that say the same where the norm is 1."""
    terms, constant = algebra.summands(constraint.body)
    degree = algebra.homogeneity(body := total(terms))
    ends = [
        (end - constant, side)
        for end, side in ((constraint.lower, 1), (constraint.upper, -1))
        if end is not None
    ]
    if degree == 0 or (degree is not None and not any(end for end, _ in ends)):
        return [constraint]
    if degree == degree_of(body) == degree_of(norm) == 2:
        return [Limit(constraint, 0.0, side * (body - end * norm), None) for end, side in ends]
    return None
