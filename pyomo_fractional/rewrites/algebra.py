"""Taking Pyomo expressions apart, without changing them."""

import math
from typing import Any

from pyomo.common.errors import PyomoException
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core import expr as nodes
from pyomo.core import quicksum

from ..modeling.constants import number
from ..modeling.objective import FractionalObjectiveData, compact_expression
from ..modeling.quadratic_form import QuadraticForm
from ..reading.components import goals_of
from ..reading.statement import Goal, Statement

Weighted = list[tuple[float, Any]]


def children(node: Any) -> tuple[Any, ...]:
    if isinstance(node, QuadraticForm):
        return tuple(node._read()[0])
    if isinstance(node, FractionalObjectiveData):
        return (compact_expression(node),)
    return tuple(node.args) if getattr(node, "is_expression_type", bool)() else ()


def variables_in(*expressions: Any) -> dict[int, Any]:
    """The free variables, by id."""
    found = {}
    seen = set()
    stack = list(reversed(expressions))
    while stack:
        node = stack.pop()
        if id(node) not in seen:
            seen.add(id(node))
            stack += reversed(children(node))
            if is_variable(node):
                found[id(node)] = node
    return found


def is_variable(node: Any) -> bool:
    return getattr(node, "is_variable_type", bool)() and not node.fixed


def is_constant(node: Any) -> bool:
    return not is_variable(node) and not variables_in(node)


def summands(expression: Any) -> tuple[Weighted, float]:
    """The terms that are no sums or multiples, each with its weight; and the constant."""
    terms = []
    constant = 0.0
    stack = [(1.0, expression)]
    while stack:
        weight, node = stack.pop()
        args = children(node)
        if isinstance(node, nodes.SumExpression) or (
            getattr(node, "is_named_expression_type", bool)() and not isinstance(node, QuadraticForm)
        ):
            stack += [(weight, arg) for arg in reversed(args)]
        elif is_constant(node):
            constant += weight * number(node)
        elif isinstance(node, nodes.NegationExpression):
            stack.append((-weight, args[0]))
        elif isinstance(node, nodes.ProductExpression) and is_constant(args[0]):
            stack.append((weight * number(args[0]), args[1]))
        elif isinstance(node, nodes.ProductExpression) and is_constant(args[1]):
            stack.append((weight * number(args[1]), args[0]))
        elif isinstance(node, nodes.DivisionExpression) and is_constant(args[1]) and number(args[1]):
            stack.append((weight / number(args[1]), args[0]))
        elif weight:
            terms.append((weight, node))
    return terms, constant


def total(terms: Weighted, constant: float = 0.0) -> Any:
    return quicksum([weight * node for weight, node in terms]) + constant


def substituted(expression: Any, replacements: dict[int, Any]) -> Any:
    """With the nodes of these ids replaced. What holds none of them is not copied."""
    done = dict(replacements)
    stack = [expression]
    while stack:
        node = stack[-1]
        args = () if id(node) in done else children(node)
        if waiting := [arg for arg in args if id(arg) not in done]:
            stack += waiting
            continue
        stack.pop()
        new = tuple(done[id(arg)] for arg in args)
        if all(first is second for first, second in zip(new, args, strict=True)):
            done.setdefault(id(node), node)
        elif isinstance(node, QuadraticForm):
            done[id(node)] = substituted(node.args[0], replacements)
        elif node.is_named_expression_type():
            done[id(node)] = new[0]
        else:
            done[id(node)] = (
                node._apply_operation(new)
                if isinstance(node, (nodes.SumExpression, nodes.ProductExpression))
                else node.create_node_with_local_data(new)
            )
    return done[id(expression)]


def function_of(node: Any) -> str | None:
    """The name of a function of one argument."""
    return node.getname() if isinstance(node, nodes.UnaryFunctionExpression) else None


def exponent_of(node: Any) -> float | None:
    """Of a constant power or a square root, whose base is node.args[0]."""
    if isinstance(node, nodes.PowExpression) and is_constant(node.args[1]):
        return number(node.args[1])
    return 0.5 if function_of(node) == "sqrt" else None


def as_quotient(expression: Any) -> tuple[Any, Any] | None:
    """The numerator and the denominator of a multiple of one ratio plus a constant."""
    terms, constant = summands(expression)
    if len(terms) != 1 or not isinstance(terms[0][1], nodes.DivisionExpression):
        return None
    weight, node = terms[0]
    top, bottom = node.args
    return weight * top + constant * bottom, bottom


def is_nonnegative(expression: Any) -> bool:
    """By its form and the variables' bounds alone."""
    terms, least = summands(expression)
    for weight, node in terms:
        if is_variable(node):
            end = node.lb if weight > 0 else node.ub
            least += -math.inf if end is None else weight * end
        elif weight < 0 or not _is_nonnegative_term(node):
            return False
    return least >= 0


def evident_sign(expression: Any) -> int:
    """1 or -1 if its form or interval arithmetic shows that it keeps to one side of 0; else 0."""
    if is_nonnegative(expression):
        return 1
    if getattr(expression, "polynomial_degree", int)() is None:
        return 0
    try:
        low, high = compute_bounds_on_expr(expression)
    except (PyomoException, ArithmeticError):  # a node that it does not know, or an overflow
        return 0
    return 1 if low is not None and low >= 0 else -1 if high is not None and high <= 0 else 0


def _is_nonnegative_term(node: Any) -> bool:
    if isinstance(node, QuadraticForm):
        return node._read()[1].is_sum_of_squares
    if isinstance(node, (nodes.ProductExpression, nodes.DivisionExpression)):
        return node.args[0] is node.args[1] or all(map(is_nonnegative, node.args))
    if (power := exponent_of(node)) is not None:
        return power % 2 != 1 or is_nonnegative(node.args[0])
    return function_of(node) in ("abs", "exp")


def lone_term(statement: Statement) -> tuple[float, Any, float] | None:
    """The weight, the term and the constant of an objective that has no more."""
    goals = goals_of(statement.objective)
    terms, constant = summands(goals[0]) if len(goals) == 1 else ([], 0.0)
    return (*terms[0], constant) if len(terms) == 1 else None


def aiming_at(statement: Statement, *goals: Any, sign: float) -> Statement:
    return Statement(Goal(statement.objective.name, goals, sign < 0), statement.constraints)


def variables_of(statement: Statement) -> list[Any]:
    bodies = (constraint.to_bounded_expression()[1] for constraint in statement.constraints)
    members = (variable for each in statement.ordered_sets for variable in each.get_variables())
    return list(variables_in(*goals_of(statement.objective), *bodies, *members).values())
