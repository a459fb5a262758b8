"""Taking Pyomo expressions apart, without changing them."""

from typing import Any

from pyomo.core import expr as nodes
from pyomo.core import quicksum

from ..modeling.constants import number
from ..modeling.objective import FractionalObjectiveData, compact_expression
from ..modeling.quadratic_form import QuadraticForm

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
