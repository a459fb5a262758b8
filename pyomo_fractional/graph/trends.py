"""Whether an expression rises or falls with one variable, everywhere within the bounds."""

import math
from collections.abc import Iterable

from .algebra import Algebra
from .nodes import Expression, Form, Node, Sum, Variable, exponent_of, is_constant
from .walks import bottom_up, operands_of

_RISING = ("exp", "atan", "tanh", "sinh", "max", "min")


def trend(expression: Expression, variable: Variable, algebra: Algebra) -> float:
    """1 if it never falls, -1 if it never rises, 0 if it does not hold the variable, and otherwise nan.

    It is nan too where the variable could leave the expression's domain.
    """
    trends: dict[Expression, float] = {variable: 1.0}
    for node in bottom_up(expression, done=trends):
        own = [trends.get(each, 0.0) for each in operands_of(node)]
        if any(own):
            algebra.run.check_at_node()
            trends[node] = together(a * b for a, b in zip(own, _slopes(node, algebra), strict=True) if a)
    return trends.get(expression, 0.0)


def together(trends: Iterable[float]) -> float:
    """The trend of a sum."""
    signs = {each for each in trends if each}
    return math.nan if len(signs) > 1 else next(iter(signs), 0.0)


def _slopes(node: Node, algebra: Algebra) -> list[float]:
    """The sign of its slope in each operand."""

    def sign(expression: Expression) -> float:
        return algebra.evident_sign(expression) or math.nan

    if isinstance(node, Sum):
        return [(weight > 0) - (weight < 0) or math.nan for weight, _ in node.entries()]
    args = operands_of(node)
    if isinstance(node, Form) or node.name in _RISING:
        return [math.nan if isinstance(node, Form) else 1.0] * len(args)
    if node.name == "product":
        return [sign(args[1]), sign(args[0])]
    low, high = algebra.range(args[-1] if node.name == "division" else args[0])
    if node.name == "division":
        return [sign(args[1]), -sign(args[0]) if low > 0 or high < 0 else math.nan]
    power = 1.0 if node.name == "abs" else exponent_of(node)
    if power is not None and (low > 0 or (low == 0 and power > 0)):
        return [math.copysign(1.0, power), 0.0][: len(args)]
    return [
        1.0 if node.name in ("log", "log10") and low > 0 and not is_constant(each) else math.nan
        for each in args
    ]
