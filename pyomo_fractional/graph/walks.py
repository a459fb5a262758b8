"""Walks over the graph. Each visits a shared node once, and none recurses."""

from collections.abc import Callable, Container, Iterator, Sequence
from itertools import chain
from typing import Any

from pyomo.core.expr import SumExpression

from ..modeling.constants import brief
from .nodes import Expression, Form, Node, Sum, Variable, Weighted, in_pyomo

Operands = Callable[[Node], Sequence[Expression]]


def operands_of(node: Node) -> Sequence[Expression]:
    if isinstance(node, Sum):
        return [term for _, term in node.entries()]
    return node.variables if isinstance(node, Form) else node.args


def bottom_up(
    *roots: Expression, operands: Operands = operands_of, done: Container[Node] = ()
) -> Iterator[Any]:
    """Each node after its operands, from left to right. Those that are `done` are not entered."""
    seen: set[Node] = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            yield node
        elif isinstance(node, Node) and node not in seen and node not in done:
            seen.add(node)
            stack.append((node, True))
            stack += [(operand, False) for operand in reversed(operands(node))]


def operations_of(node: Node) -> Sequence[Expression]:
    """The operands without the blocks of a sum, which hold most of a large model."""
    return [term for _, term in node.terms] if isinstance(node, Sum) else node.args


def variables_in(*expressions: Expression) -> dict[Variable, None]:
    """As a set that keeps their order."""
    found: dict[Any, Any] = {}
    seen: set[Node] = set()
    stack = list(reversed(expressions))
    while stack:
        node = stack.pop()
        if isinstance(node, Variable):
            found[node] = None
        elif isinstance(node, Node) and node not in seen:
            seen.add(node)
            if isinstance(node, Sum):
                found.update(node.linear)
                found.update(dict.fromkeys(chain(*zip(node.left, node.right, strict=True))))
            stack += reversed(node.variables if isinstance(node, Form) else operations_of(node))
    return dict.fromkeys(found)


def flattened(root: Sum) -> Weighted:
    """The sums within a sum, and their other terms, each once with its whole weight.

    A shared sum passes its weight on only once it has all of it, so a recursion takes linear time.
    """

    def terms_of(node: Node) -> list[Expression]:
        return [term for _, term in reversed(node.terms)] if isinstance(node, Sum) else []

    weights = dict.fromkeys(reversed([*bottom_up(root, operands=terms_of)]), 0.0) | {root: 1.0}
    for node in weights:
        for weight, term in node.terms if isinstance(node, Sum) else ():
            weights[term] += weights[node] * weight
    return [(weight, node) for node, weight in weights.items()]


def as_typed(expression: Expression) -> Any:
    """As a Pyomo expression, for the last check and for messages. What was read is the user's own."""
    if not isinstance(expression, Node):
        return expression

    def untyped(node: Node) -> Sequence[Expression]:
        return operands_of(node) if node.source is None else ()

    for node in bottom_up(expression, operands=untyped) if expression.source is None else ():
        if node.source is None and isinstance(node, Sum):
            # Pyomo's own addition would flatten a shared sum once for each use.
            terms = [weight * term.source for weight, term in node.entries()]
            node.source = SumExpression(terms + [node.constant] * bool(node.constant))
        elif node.source is None:
            node.source = in_pyomo(node.name, [getattr(arg, "source", arg) for arg in node.args])
    return expression.source


def described(expression: Expression) -> str:
    return brief(as_typed(expression))
