"""A constraint x'Qx == 1 where nothing else depends on the length of x. The solution is scaled to it."""

import math
from typing import Any

from ..graph.algebra import Algebra
from ..graph.nodes import exponent_of, total
from ..graph.statement import Goal, Statement
from ..reading.expressions import ExpressionReader
from .contract import Evaluate, Rewriting


def unit_norm(statement: Statement, algebra: Algebra) -> Rewriting | None:
    """A relaxation: a point of norm 1 keeps its value, but the rescaling may cross a variable's bound."""
    squares = {each: _squared_norm(each, algebra) for each in statement.constraints}
    norms = [square for square in squares.values() if square is not None]
    goals = statement.goals
    if len(norms) != 1 or not goals:
        return None
    (square,) = norms
    rest = [each for each, own in squares.items() if own is None]
    variables = statement.variables()
    if not all(_is_a_cone(each, algebra) for each in rest) or not all(
        v.source.is_continuous() for v in variables
    ):
        return None
    ratios = []
    for goal in goals:
        terms, constant = algebra.summands(goal)
        degree = algebra.homogeneity(total(terms))
        if degree is None or degree not in (0, 1, 2) or (degree == 1 and not _is_convex(square, algebra)):
            return None
        ratios.append(total(terms) / square ** (degree / 2) + constant if degree else goal)

    def complete(evaluate: Evaluate) -> list[tuple[Any, float]]:
        length = math.sqrt(evaluate(square)) if evaluate(square) > 0 else math.nan
        return [(variable.source, evaluate(variable) / length) for variable in variables]

    new = Statement(Goal(statement.objective.name, tuple(ratios), statement.sign < 0), rest)
    return Rewriting("the unit norm is left to a rescaling", new, complete)


def _squared_norm(constraint: Any, algebra: Algebra) -> Any | None:
    """The expression of second degree that it sets to 1."""
    low, body, high = constraint.lower, constraint.body, constraint.upper
    if low is None or high is None or low != high:
        return None
    terms, constant = algebra.summands(body)
    size = high - constant
    if size and len(terms) == 1 and exponent_of(terms[0][1]) == 0.5 and terms[0][0] * size > 0:
        terms = [(terms[0][0] ** 2, terms[0][1].args[0])]
        size = size**2
    return total(terms) / size if size and algebra.homogeneity(total(terms)) == 2 else None


def _is_convex(square: Any, algebra: Algebra) -> bool:
    """Only then is its root a norm. A product such as a * b is 0 along whole edges, where a search stalls."""
    reader = ExpressionReader(algebra.run.check, {})
    terms = reader.read(square)
    return terms.is_polynomial and terms.quadratic(len(reader.variables)).is_convex


def _is_a_cone(constraint: Any, algebra: Algebra) -> bool:
    low, body, high = constraint.lower, constraint.body, constraint.upper
    terms, constant = algebra.summands(body)
    degree = algebra.homogeneity(total(terms))
    return degree == 0 or (degree is not None and all(end is None or end == constant for end in (low, high)))
