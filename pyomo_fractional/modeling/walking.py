"""Walks over Pyomo expressions that visit a shared subexpression once, and never recurse.

Pyomo's own walks repeat it for each use, which takes exponential time on a recursion.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from pyomo.core.expr.numvalue import native_types

Result = TypeVar("Result")


def children(node: Any) -> Sequence[Any]:
    """The operands. Those of a QuadraticForm are its variables, so that it is not written out."""
    if node.__class__ in native_types or not getattr(node, "is_expression_type", bool)():
        return ()
    return node._operands() if hasattr(node, "_operands") else node.args


def unnamed(node: Any) -> Any:
    """What a named expression stands for."""
    while getattr(node, "is_named_expression_type", bool)():
        node = node.args[0]
    return node


def nodes_in(*expressions: Any) -> Iterator[Any]:
    """Each node once, from left to right, and before its operands."""
    seen = set()
    stack = list(reversed(expressions))
    while stack:
        node = stack.pop()
        if node.__class__ not in native_types and id(node) not in seen:
            seen.add(id(node))
            yield node
            stack += reversed(children(node))


def free_variables(expression: Any) -> list[Any]:
    return [
        node for node in nodes_in(expression) if getattr(node, "is_variable_type", bool)() and not node.fixed
    ]


def fold(
    expression: Any,
    rule: Callable[[Any, list[Result]], Result],
) -> Result:
    """Apply `rule` to each node and the results of its operands, from the leaves up."""
    memo: dict[int, Result] = {}
    stack = [expression]
    while stack:
        node = stack[-1]
        if id(node) not in memo:
            args = children(node)
            if waiting := [arg for arg in args if id(arg) not in memo]:
                stack += waiting
                continue
            memo[id(node)] = rule(node, [memo[id(arg)] for arg in args])
        stack.pop()
    return memo[id(expression)]
