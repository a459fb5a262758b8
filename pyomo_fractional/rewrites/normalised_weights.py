"""Weights divided by their sum, as in x / sum(x), inside a ratio. The sum's powers are taken out."""

from typing import Any

from ..graph.algebra import Algebra
from ..graph.nodes import Form, exponent_of, is_constant, is_variable, name_of, total
from ..graph.statement import Statement
from ..graph.walks import operands_of
from .contract import Rewriting, exact_if


class _OtherFunction(Exception):
    pass


def normalised_weights(statement: Statement, algebra: Algebra) -> Rewriting | None:
    goals = statement.goals
    divisor = _inner_divisor(goals, algebra)
    if divisor is None or not algebra.is_nonnegative(divisor):
        return None
    clearing = _Clearing(divisor, algebra)
    try:
        cleared = [clearing(goal) for goal in goals]
    except _OtherFunction:
        return None
    new = statement.aiming_at(
        *(
            numerator / divisor**power if power > 0 else numerator * divisor**-power
            for numerator, power in cleared
        ),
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
    stack = [child for goal in goals for _, node in algebra.summands(goal)[0] for child in operands_of(node)]
    seen = set()
    while stack:
        node = stack.pop()
        if is_constant(node):
            continue
        if name_of(node) == "division" and _key(node.args[1], algebra):
            return node.args[1]
        if id(node) not in seen:
            seen.add(id(node))
            stack += operands_of(node)
    return None


class _Clearing:
    """Writes an expression as another one over a power of the divisor."""

    def __init__(self, divisor: Any, algebra: Algebra) -> None:
        self._algebra = algebra
        self._divisor = divisor
        self._key = _key(divisor, algebra)
        self._done: dict[Any, tuple[Any, float]] = {}
        self._terms: dict[Any, tuple[Any, float]] = {}

    def __call__(self, expression: Any) -> tuple[Any, float]:
        if expression not in self._done:
            self._algebra.run.check()
            terms, constant = self._algebra.summands(expression)
            for _, node in terms:
                if node not in self._terms:
                    self._terms[node] = self._term(node)
            cleared = [(weight, *self._terms[node]) for weight, node in terms]
            if constant:
                cleared.append((constant, 1.0, 0.0))
            most = max((power for *_, power in cleared), default=0.0)
            numerator = total(
                [
                    (weight, numerator * self._divisor ** (most - power))
                    for weight, numerator, power in cleared
                ]
            )
            self._done[expression] = numerator, most
        return self._done[expression]

    def _term(self, node: Any) -> tuple[Any, float]:
        algebra = self._algebra
        if is_variable(node) or isinstance(node, Form) or is_constant(node):
            return node, 0.0
        first, power = self(node.args[0])
        if name_of(node) == "division" and _key(node.args[1], algebra) == self._key:
            return first, power + 1
        if node.name in ("division", "product"):
            second, other = self(node.args[1])
            return (
                (first / second, power - other)
                if name_of(node) == "division"
                else (first * second, power + other)
            )
        if (exponent := exponent_of(node)) is not None:
            return first**exponent, power * exponent
        if name_of(node) == "abs":
            return abs(first), power
        raise _OtherFunction
