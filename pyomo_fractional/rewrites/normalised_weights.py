"""Weights divided by their sum, as in x / sum(x), inside a ratio. The sum's powers are taken out."""

from typing import Any

from pyomo.core import expr as nodes
from pyomo.core import sqrt

from ..graph.algebra import Algebra, aiming_at, function_of, total
from ..graph.statement import Statement, goals_of
from ..modeling.quadratic_form import QuadraticForm
from ..modeling.walking import Memo, children, is_variable
from .contract import Rewriting, exact_if


class _OtherFunction(Exception):
    pass


def normalised_weights(statement: Statement, algebra: Algebra) -> Rewriting | None:
    goals = goals_of(statement.objective)
    divisor = _inner_divisor(goals, algebra)
    if divisor is None or not algebra.is_nonnegative(divisor):
        return None
    clearing = _Clearing(divisor, algebra)
    try:
        cleared = [clearing(goal) for goal in goals]
    except _OtherFunction:
        return None
    new = aiming_at(
        statement,
        *(top / divisor**power if power > 0 else top * divisor**-power for top, power in cleared),
        sign=statement.sign,
    )
    return Rewriting("the weights' sum is cancelled", new, fidelity=exact_if(algebra.range(divisor)[0] > 0))


def _key(expression: Any, algebra: Algebra) -> tuple[Any, ...] | None:
    """Equal for equal linear sums."""
    terms, constant = algebra.summands(expression)
    is_linear = bool(terms) and all(is_variable(node) for _, node in terms)
    return (constant, *sorted((id(node), weight) for weight, node in terms)) if is_linear else None


def _inner_divisor(goals: tuple[Any, ...], algebra: Algebra) -> Any | None:
    """A linear sum that something is divided by within a ratio, a product or a power."""
    stack = [child for goal in goals for _, node in algebra.summands(goal)[0] for child in children(node)]
    seen = set()
    while stack:
        node = stack.pop()
        if isinstance(node, nodes.DivisionExpression) and _key(node.args[1], algebra):
            return node.args[1]
        if id(node) not in seen:
            seen.add(id(node))
            stack += children(node)
    return None


class _Clearing:
    """Writes an expression as another one over a power of the divisor."""

    def __init__(self, divisor: Any, algebra: Algebra) -> None:
        self._algebra = algebra
        self._divisor = divisor
        self._key = _key(divisor, algebra)
        self._done: Memo[tuple[Any, float]] = {}
        self._terms: Memo[tuple[Any, float]] = {}

    def __call__(self, expression: Any) -> tuple[Any, float]:
        if id(expression) not in self._done:
            self._algebra.run.check()
            terms, constant = self._algebra.summands(expression)
            for _, node in terms:
                if id(node) not in self._terms:
                    self._terms[id(node)] = self._term(node), node
            cleared = [(weight, *self._terms[id(node)][0]) for weight, node in terms]
            if constant:
                cleared.append((constant, 1.0, 0.0))
            most = max((power for *_, power in cleared), default=0.0)
            top = total([(weight, top * self._divisor ** (most - power)) for weight, top, power in cleared])
            self._done[id(expression)] = (top, most), expression
        return self._done[id(expression)][0]

    def _term(self, node: Any) -> tuple[Any, float]:
        algebra = self._algebra
        if is_variable(node) or isinstance(node, QuadraticForm) or algebra.is_constant(node):
            return node, 0.0
        first, power = self(node.args[0])
        if isinstance(node, nodes.DivisionExpression) and _key(node.args[1], algebra) == self._key:
            return first, power + 1
        if isinstance(node, (nodes.DivisionExpression, nodes.ProductExpression)):
            second, other = self(node.args[1])
            return (
                (first / second, power - other)
                if isinstance(node, nodes.DivisionExpression)
                else (first * second, power + other)
            )
        if (exponent := algebra.exponent_of(node)) is not None:
            return sqrt(first) if exponent == 0.5 else first**exponent, power * exponent
        if function_of(node) == "abs":
            return abs(first), power
        raise _OtherFunction
