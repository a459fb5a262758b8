"""Walks over Pyomo expressions that visit a shared subexpression once, and never recurse.

Pyomo's own walks repeat it for each use, which takes exponential time on a recursion.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from pyomo.core.expr.numvalue import native_types

Result = TypeVar("Result")
Memo = dict[int, tuple[Result, Any]]  # by id, with the node, since an id is unique only while that lives


def children(node: Any) -> Sequence[Any]:
    """The operands. Those of a QuadraticForm are its variables, so that it is not written out."""
    if node.__class__ in native_types or not getattr(node, "is_expression_type", bool)():
        return ()
    return node._operands() if hasattr(node, "_operands") else node.args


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


def is_variable(node: Any) -> bool:
    """Whether it is a variable that is not fixed."""
    return getattr(node, "is_variable_type", bool)() and not node.fixed


def variables_in(*expressions: Any) -> dict[int, Any]:
    """The variables that are not fixed, by id."""
    return {id(node): node for node in nodes_in(*expressions) if is_variable(node)}


def is_fixed(expression: Any) -> bool:
    return not any(map(is_variable, nodes_in(expression)))


def fold(
    expression: Any,
    rule: Callable[[Any, list[Result]], Result],
    memo: Memo[Result],
    operands: Callable[[Any], Sequence[Any]] = children,
) -> Result:
    """Apply `rule` to each node and the results of its operands, from the leaves up."""
    stack = [expression]
    while stack:
        node = stack[-1]
        if id(node) not in memo:
            args = operands(node)
            if waiting := [arg for arg in args if id(arg) not in memo]:
                stack += waiting
                continue
            memo[id(node)] = rule(node, [memo[id(arg)][0] for arg in args]), node
        stack.pop()
    return memo[id(expression)][0]
