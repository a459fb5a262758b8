"""Weights divided by their sum, as in x / sum(x), inside a ratio. The sum's powers are taken out."""

from typing import Any

from pyomo.core import expr as nodes
from pyomo.core import sqrt

from ..core.run import Run
from ..modeling.quadratic_form import QuadraticForm
from ..reading.components import goals_of
from ..reading.statement import Statement
from .algebra import (
    aiming_at,
    children,
    exponent_of,
    function_of,
    is_constant,
    is_nonnegative,
    is_variable,
    summands,
    total,
)
from .contract import Rewriting


class _OtherFunction(Exception):
    pass


def normalised_weights(statement: Statement, run: Run) -> Rewriting | None:
    goals = goals_of(statement.objective)
    divisor = _inner_divisor(*goals)
    if divisor is None or not is_nonnegative(divisor):
        return None
    clearing = _Clearing(divisor)
    try:
        cleared = [clearing(goal) for goal in goals]
    except _OtherFunction:
        return None
    new = aiming_at(
        statement,
        *(top / divisor**power if power > 0 else top * divisor**-power for top, power in cleared),
        sign=statement.sign,
    )
    return Rewriting("the weights' sum is cancelled", new, holds=lambda evaluate: evaluate(divisor) > 0)


def _key(expression: Any) -> tuple[Any, ...] | None:
    """Equal for equal linear sums."""
    terms, constant = summands(expression)
    is_linear = bool(terms) and all(is_variable(node) for _, node in terms)
    return (constant, *sorted((id(node), weight) for weight, node in terms)) if is_linear else None


def _inner_divisor(*goals: Any) -> Any | None:
    """A linear sum that something is divided by within a ratio, a product or a power."""
    stack = [child for goal in goals for _, node in summands(goal)[0] for child in children(node)]
    seen = set()
    while stack:
        node = stack.pop()
        if isinstance(node, nodes.DivisionExpression) and _key(node.args[1]):
            return node.args[1]
        if id(node) not in seen:
            seen.add(id(node))
            stack += children(node)
    return None


class _Clearing:
    """Writes an expression as another one over a power of the divisor."""

    def __init__(self, divisor: Any) -> None:
        self._divisor = divisor
        self._key = _key(divisor)
        self._done: dict[int, tuple[Any, float]] = {}

    def __call__(self, expression: Any) -> tuple[Any, float]:
        if id(expression) not in self._done:
            terms, constant = summands(expression)
            cleared = [(weight, *self._term(node)) for weight, node in terms] + [(constant, 1.0, 0.0)] * bool(
                constant
            )
            most = max((power for *_, power in cleared), default=0.0)
            top = total([(weight, top * self._divisor ** (most - power)) for weight, top, power in cleared])
            self._done[id(expression)] = top, most
        return self._done[id(expression)]

    def _term(self, node: Any) -> tuple[Any, float]:
        if is_variable(node) or isinstance(node, QuadraticForm) or is_constant(node):
            return node, 0.0
        first, power = self(node.args[0])
        if isinstance(node, nodes.DivisionExpression) and _key(node.args[1]) == self._key:
            return first, power + 1
        if isinstance(node, (nodes.DivisionExpression, nodes.ProductExpression)):
            second, other = self(node.args[1])
            return (
                (first / second, power - other)
                if isinstance(node, nodes.DivisionExpression)
                else (first * second, power + other)
            )
        if (exponent := exponent_of(node)) is not None:
            return sqrt(first) if exponent == 0.5 else first**exponent, power * exponent
        if function_of(node) == "abs":
            return abs(first), power
        raise _OtherFunction
