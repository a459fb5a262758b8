"""A constraint x'Qx == 1 where nothing else depends on the length of x. The solution is scaled to it."""

from typing import Any

from pyomo.core import expr as nodes

from ..core.run import Run
from ..modeling.constants import number
from ..modeling.quadratic_form import QuadraticForm
from ..reading.components import goals_of
from ..reading.statement import Goal, Statement
from .algebra import exponent_of, function_of, is_variable, summands, total, variables_of
from .contract import Evaluate, Rewriting


def unit_norm(statement: Statement, run: Run) -> Rewriting | None:
    norms = {each: norm for each in statement.constraints if (norm := _squared_norm(each)) is not None}
    rest = [each for each in statement.constraints if each not in norms]
    goals = goals_of(statement.objective)
    degrees = [_degree(goal, ignores_constant=True) for goal in goals]
    if len(norms) != 1 or not goals or not set(degrees) <= {0, 1, 2} or not all(map(_is_a_cone, rest)):
        return None
    variables = variables_of(statement)
    if not all(variable.is_continuous() for variable in variables):
        return None
    (square,) = norms.values()
    ratios = []
    for goal, degree in zip(goals, degrees, strict=True):
        terms, constant = summands(goal)
        ratios.append(total(terms) / square ** (degree / 2) + constant if degree else goal)

    def complete(evaluate: Evaluate) -> list[tuple[Any, float]]:
        length = evaluate(square) ** 0.5
        return [(variable, evaluate(variable) / length) for variable in variables]

    new = Statement(Goal(statement.objective.name, tuple(ratios), statement.sign < 0), rest)
    return Rewriting(
        "the unit norm is left to a rescaling", new, complete, holds=lambda evaluate: evaluate(square) > 0
    )


def _squared_norm(constraint: Any) -> Any | None:
    """The expression of second degree that it sets to 1."""
    low, body, high = constraint.to_bounded_expression()
    if low is None or high is None or number(low) != number(high):
        return None
    terms, constant = summands(body)
    size = number(high) - constant
    if size and len(terms) == 1 and exponent_of(terms[0][1]) == 0.5 and terms[0][0] * size > 0:
        terms = [(terms[0][0] ** 2, terms[0][1].args[0])]
        size = size**2
    return total(terms) / size if size and _degree(total(terms)) == 2 else None


def _is_a_cone(constraint: Any) -> bool:
    low, body, high = constraint.to_bounded_expression()
    degree = _degree(body, ignores_constant=True)
    constant = summands(body)[1]
    return degree == 0 or (
        degree is not None and all(end is None or number(end) == constant for end in (low, high))
    )


def _degree(expression: Any, ignores_constant: bool = False) -> float | None:
    """The power of s by which it grows when every variable is multiplied by s > 0, if there is one."""
    terms, constant = summands(expression)
    degrees = {_degree_of_term(node) for _, node in terms}
    if not terms or (constant and not ignores_constant):
        degrees.add(0.0)
    return degrees.pop() if len(degrees) == 1 else None


def _degree_of_term(node: Any) -> float | None:
    if is_variable(node):
        return 1.0
    if isinstance(node, QuadraticForm):
        variables, form = node._read()
        return None if form.linear.any() or form.constant or any(each.fixed for each in variables) else 2.0
    is_binary = isinstance(node, (nodes.ProductExpression, nodes.DivisionExpression))
    if not (is_binary or function_of(node) or exponent_of(node) is not None):
        return None
    first, second = _degree(node.args[0]), _degree(node.args[1]) if is_binary else 0.0
    if first is None or second is None:
        return None
    if is_binary:
        return first + second if isinstance(node, nodes.ProductExpression) else first - second
    exponent = 1.0 if function_of(node) == "abs" else exponent_of(node)
    return first * exponent if exponent is not None else None if first else 0.0
