"""A cone typed as squares, a^2 + b^2 <= t^2 or <= t * u, where the bounds keep the sign of t and u."""

from typing import Any

from ..core.trust import Fidelity
from ..graph.algebra import Algebra
from ..graph.nodes import degree_of, exponent_of, name_of, operation, total
from ..graph.statement import Limit, Statement
from .contract import Rewriting


def squared_cone(statement: Statement, algebra: Algebra) -> Rewriting | None:
    cones = [_as_cone(constraint, algebra) for constraint in statement.constraints]
    if not any(cones):
        return None
    constraints = [cone or constraint for cone, constraint in zip(cones, statement.constraints, strict=True)]
    return Rewriting(
        "a cone that is typed as squares gets its square root",
        Statement(statement.objective, constraints),
        fidelity=Fidelity.EXACT,
    )


def _as_cone(constraint: Any, algebra: Algebra) -> Limit | None:
    low, body, high = constraint.lower, constraint.body, constraint.upper
    if (low is None) == (high is None) or degree_of(body) != 2:
        return None
    terms, constant = algebra.summands(body - high if low is None else -(body - low))
    heights = [(weight, node) for weight, node in terms if weight < 0 and _sides(node, algebra)]
    if len(heights) != 1 or constant < 0:
        return None
    ((weight, product),) = heights
    first, second = _sides(product, algebra)
    squares = total([term for term in terms if term[1] is not product], constant) / -weight
    if degree_of(squares) > 2:
        return None
    for sign in (1.0, -1.0):
        if algebra.is_nonnegative(sign * first) and algebra.is_nonnegative(sign * second):
            skew = 0.0 if first is second else ((first - second) / 2) ** 2
            return Limit(
                constraint, None, operation("sqrt", squares + skew) - sign * (first + second) / 2, 0.0
            )
    return None


def _sides(node: Any, algebra: Algebra) -> tuple[Any, ...]:
    """The two linear factors of a square or a product."""
    if exponent_of(node) == 2:
        sides = (node.args[0], node.args[0])
    else:
        sides = tuple(node.args) if name_of(node) == "product" else ()
    return sides if all(degree_of(side) == 1 for side in sides) else ()
