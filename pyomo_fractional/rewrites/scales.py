"""A group of variables whose scale is free, or is merely fixed by a norm, gets the scale that is easiest."""

import math
from typing import Any

from ..core.search import ValueMap
from ..graph.algebra import Algebra
from ..graph.isolation import factors_of, product_of
from ..graph.nodes import Expression, Variable, degree_of, exponent_of, name_of, total
from ..graph.statement import Goal, Limit, Statement
from ..graph.walks import variables_in
from ..reading.expressions import quadratic_of
from .contract import Evaluate, Rewriting

Group = frozenset[Variable]


def scales(statement: Statement, algebra: Algebra) -> Rewriting | None:
    return _without_norms(statement, algebra) or _with_equal_roots(statement, algebra)


def _without_norms(statement: Statement, algebra: Algebra) -> Rewriting | None:
    """A relaxation: a point of norm 1 keeps its value, but the rescaling may cross a limit."""
    norms = {each: size for each in statement.constraints if (size := _size(each, algebra)) is not None}
    if not norms or not statement.goals:
        return None
    limits = [each for each in statement.constraints if each not in norms]
    groups = [frozenset(variables_in(norm)) for norm, _ in norms.values()]
    if len(norms) == 1:  # other variables, such as shortfalls, then grow with it
        groups = [groups[0] | {each for each in statement.variables() if each.source.is_continuous()}]
    members = [each for group in groups for each in group]
    if len(set(members)) < len(members) or not all(each.source.is_continuous() for each in members):
        return None
    sums = [algebra.summands(goal) for goal in statement.goals]
    goals = [total(terms) for terms, _ in sums]
    for group, (norm, _) in zip(groups, norms.values(), strict=True):
        degrees = [algebra.homogeneity(goal, group) for goal in goals]
        cones = [_as_cones(each, norm, group, algebra) for each in limits]
        if None in cones or not all(_can_divide(degree, norm, algebra) for degree in degrees):
            return None
        goals = [_divided(goal, norm ** ((own or 0) / 2)) for goal, own in zip(goals, degrees, strict=True)]
        limits = [limit for own in cones for limit in own or ()]
        if len(groups) > 2 and any(degrees):
            return None  # nothing reads a product of so many roots

    def complete(evaluate: Evaluate) -> list[tuple[Any, float]]:
        values = []
        for group, (norm, order) in zip(groups, norms.values(), strict=True):
            length = evaluate(norm) ** (1 / order) if evaluate(norm) > 0 else math.nan
            values += [(variable.source, evaluate(variable) / length) for variable in group]
        return values

    ratios = tuple(goal + constant for goal, (_, constant) in zip(goals, sums, strict=True))
    goal = Goal(statement.objective.name, ratios, statement.sign < 0)
    return Rewriting("the unit norm is left to a rescaling", Statement(goal, limits), complete)


def _divided(goal: Expression, divisor: Expression) -> Expression:
    return goal if divisor == 1 else goal / divisor


def _can_divide(degree: float | None, norm: Expression, algebra: Algebra) -> bool:
    if degree is None or (degree and (degree_of(norm) != 2 or degree not in (1, 2))):
        return False
    # Only the root of a convex square is a norm. A product is 0 along whole edges, where a search stalls.
    return degree != 1 or quadratic_of(norm, algebra.run.check_at_node).is_convex


def _size(constraint: Limit, algebra: Algebra) -> tuple[Expression, float] | None:
    """The homogeneous, nonlinear expression that it sets to 1, and the degree of that."""
    low, body, high = constraint.lower, constraint.body, constraint.upper
    if low is None or low != high or degree_of(body) <= 1:
        return None
    terms, constant = algebra.summands(body)
    size = low - constant
    if size and len(terms) == 1 and exponent_of(terms[0][1]) == 0.5 and terms[0][0] * size > 0:
        terms = [(terms[0][0] ** 2, terms[0][1].args[0])]
        size = size**2
    order = algebra.homogeneity(total(terms)) if size else None
    return (total(terms) / size, order) if order and order > 0 else None


def _as_cones(constraint: Limit, norm: Expression, group: Group, algebra: Algebra) -> list[Limit] | None:
    """Limits that say the same where the norm is 1, and that every smaller multiple of a point meets."""
    terms, constant = algebra.summands(constraint.body)
    degree = algebra.homogeneity(body := total(terms), group)
    sides = ((constraint.lower, 1), (constraint.upper, -1))
    ends = [(end - constant, side) for end, side in sides if end is not None]
    if degree == degree_of(body) == degree_of(norm) == 2 and any(end for end, _ in ends):
        return [Limit(constraint, 0.0, side * (body - end * norm), None) for end, side in ends]
    has_integers = any(variable not in group for variable in variables_in(body))
    is_cone = degree == 0 or (degree is not None and not any(end for end, _ in ends))
    return (
        [constraint] if is_cone or (has_integers and _allows_shrinking(constraint, group, algebra)) else None
    )


def _allows_shrinking(limit: Limit, group: Group, algebra: Algebra) -> bool:
    """Whether it goes on holding as the group's variables shrink towards 0 together, as x <= u * z does."""
    terms, constant = algebra.summands(limit.body)
    is_own = [not group.isdisjoint(variables_in(node)) for _, node in terms]
    own, rest = ([term for term, mine in zip(terms, is_own, strict=True) if mine == side] for side in (1, 0))
    degree = algebra.homogeneity(total(own), group)
    if degree is None or degree <= 0:
        return degree == 0
    low, high = algebra.range(total(rest, constant))
    return (limit.lower is None or limit.lower <= low) and (limit.upper is None or high <= limit.upper)


def _with_equal_roots(statement: Statement, algebra: Algebra) -> Rewriting | None:
    """N / sqrt(A B) is 2 N / (A + B) once the larger of A and B is shrunk to the other, as in a correlation.

    Elsewhere it is larger in size, so the two have the same optimum if that is positive.
    """
    if (lone := algebra.lone_term(statement)) is None:
        return None
    weight, node, constant = lone
    squares: list[Expression] = []
    rest = []
    size, factors = factors_of(node)
    for base, exponent in factors:
        if (exponent_of(base) or 0) * exponent == -0.5:
            inner = base.args[0]
            squares += inner.args if name_of(inner) == "product" and degree_of(inner) == 4 else [inner]
        else:
            rest.append((base, exponent))
    groups, numerator = [frozenset(variables_in(each)) for each in squares], product_of(rest)
    if len(groups) != 2 or groups[0] & groups[1] or degree_of(numerator) != 2:
        return None
    for group, square in zip(groups, squares, strict=True):
        ranges = (algebra.range(each) if each.source.is_continuous() else (1, 1) for each in group)
        degrees = degree_of(square), algebra.homogeneity(square), algebra.homogeneity(numerator, group)
        if degrees != (2, 2, 1) or not all(low <= 0 <= high for low, high in ranges):
            return None
        is_norm = quadratic_of(square, algebra.run.check_at_node).is_convex
        if not (is_norm and all(_allows_shrinking(each, group, algebra) for each in statement.constraints)):
            return None
    goal = 2 * weight * size * (numerator / (squares[0] + squares[1])) + constant
    zero = statement.sign * constant
    return Rewriting(
        "the two groups of variables get equal scales",
        statement.aiming_at(goal, sign=statement.sign),
        values=ValueMap(lambda value: value if value == -math.inf else max(value, zero)),
    )
