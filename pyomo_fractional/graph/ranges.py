"""Interval arithmetic on one operation: limits on its values, wherever it is defined."""

import math
from collections.abc import Callable

import numpy as np

from .nodes import Expression, Form, Node, Sum, Variable

Range = tuple[float, float]
ANYTHING = (-math.inf, math.inf)
_RISING: dict[str, Callable[[float], float]] = {
    "exp": np.exp,
    "log": lambda x: np.log(max(x, 0.0)),
    "log10": lambda x: np.log10(max(x, 0.0)),
    "sqrt": lambda x: np.sqrt(max(x, 0.0)),
    "atan": np.arctan,
    "tanh": np.tanh,
    "sinh": np.sinh,
}


def of_node(node: Node, range_of: Callable[[Expression], Range], known: dict[Node, Range]) -> Range:
    """From the ranges of its operands. Those that are `known` save a call for each term of a long sum."""
    with np.errstate(all="ignore"):
        low, high = _limits(node, range_of, known)
    return (float(low), float(high)) if low <= high else ANYTHING


def _limits(node: Node, range_of: Callable[[Expression], Range], known: dict[Node, Range]) -> Range:
    if isinstance(node, Variable):
        low, high = node.source.bounds
        return -math.inf if low is None else low, math.inf if high is None else high
    if isinstance(node, Form):
        return (0.0, math.inf) if node.function.is_sum_of_squares else ANYTHING
    if isinstance(node, Sum):
        least = most = 0.0
        for weight, term in node.entries():
            low, high = known[term] if term in known else range_of(term)
            if weight > 0:
                least, most = least + weight * low, most + weight * high
            elif weight < 0:
                least, most = least + weight * high, most + weight * low
        return least + node.constant, most + node.constant
    name, operands = node.name, [range_of(arg) for arg in node.args]
    lows, highs = zip(*operands, strict=True)
    first = operands[0]
    if name == "product":
        return _power(first, 2) if node.args[0] is node.args[1] else _product(*operands)
    if name == "division":
        return _product(first, _reciprocal(operands[1]))
    if name == "power":
        if lows[1] == highs[1]:
            return _power(first, lows[1])
        corners = [np.float64(base) ** power for base in first for power in operands[1]]
        return (min(corners), max(corners)) if first[0] >= 0 else ANYTHING
    if name.startswith("if"):
        return min(lows[1:]), max(highs[1:])
    if name in ("max", "min"):
        pick = max if name == "max" else min
        return pick(lows), pick(highs)
    if name in _RISING:
        return _RISING[name](first[0]), _RISING[name](first[1])
    return {"abs": _absolute(first), "sin": (-1, 1), "cos": (-1, 1), "cosh": (1, math.inf)}.get(
        name, ANYTHING
    )


def _product(first: Range, second: Range) -> Range:
    corners = [one * other if one and other else 0.0 for one in first for other in second]
    return min(corners), max(corners)


def _reciprocal(limits: Range) -> Range:
    low, high = limits
    if low < 0 < high:
        return ANYTHING
    return 1 / high if high else -math.inf, 1 / low if low else math.inf


def _absolute(limits: Range) -> Range:
    return max(limits[0], -limits[1], 0.0), max(-limits[0], limits[1])


def _power(base: Range, exponent: float) -> Range:
    if exponent < 0:
        return _reciprocal(_power(base, -exponent))
    if exponent % 2 == 0:
        base = _absolute(base)
    elif exponent % 1:
        base = max(base[0], 0.0), max(base[1], 0.0)
    return np.float64(base[0]) ** exponent, np.float64(base[1]) ** exponent
