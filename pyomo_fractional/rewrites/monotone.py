"""A monotone function of one ratio has the ratio's own best point."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.search import ValueMap
from ..graph.algebra import Algebra
from ..graph.nodes import exponent_of, is_constant, name_of, operation
from ..graph.statement import Statement
from .contract import Rewriting, exact_if

Rising = Callable[[float], float]
_RISING: dict[str | None, tuple[Rising, bool]] = {  # and whether it needs a positive argument
    "log": (lambda value: np.log(max(value, 0.0)), True),
    "log10": (lambda value: np.log10(max(value, 0.0)), True),
    "exp": (np.exp, False),
    "atan": (np.arctan, False),
    "tanh": (np.tanh, False),
}


def monotone(statement: Statement, algebra: Algebra) -> Rewriting | None:
    lone = algebra.lone_term(statement) or _difference_of_logs(statement, algebra)
    if lone is None:
        return None
    weight, node, constant = lone
    sign = statement.sign * np.sign(weight)
    found = _unwrapped(node, sign, algebra)
    if found is None:
        return None
    inner, rising, needs_positive = found
    # Where the argument is not positive, the new statement has points that the old one lacks. They are
    # its worst if the argument is maximised.
    return Rewriting(
        "a monotone function is taken off the ratio",
        statement.aiming_at(inner, sign=sign),
        values=through(rising, abs(weight), statement.sign * constant, sign),
        fidelity=exact_if(not needs_positive or sign > 0 or algebra.range(inner)[0] > 0),
    )


def through(rising: Rising, weight: float, constant: float, sign: float) -> ValueMap:
    """For an objective weight * rising(g) + constant, in which sign * g is maximised."""

    def outward(value: float) -> float:
        with np.errstate(all="ignore"):
            return (
                value
                if value == -np.inf
                else float(weight * sign * rising(np.float64(sign * value)) + constant)
            )

    return ValueMap(outward)


def _unwrapped(node: Any, sign: float, algebra: Algebra) -> tuple[Any, Rising, bool] | None:
    if name_of(node) in _RISING:
        return node.args[0], *_RISING[name_of(node)]
    if name_of(node) == "division":
        parts = algebra.as_quotient(node.args[1]) if is_constant(node.args[0]) else None
        return parts and (node.args[0] * parts[1] / parts[0], float, False)
    if name_of(node) == "power" and is_constant(node.args[0]) and node.args[0] > 0:
        return np.log(node.args[0]).item() * node.args[1], np.exp, False
    power = exponent_of(node)
    base = node.args[0] if node.args else None
    if power is not None and power < 0 and (parts := algebra.as_quotient(base)):
        power = -power
        base = parts[1] / parts[0]
    if power is None or power <= 0:
        return None
    is_even = power % 2 == 0
    if is_even and not (algebra.is_nonnegative(base) or sign < 0):  # a negative base could be the best
        return None
    exponent = power
    if power % 2 == 1:
        return base, lambda value: np.sign(value) * abs(value) ** exponent, False
    return base, lambda value: np.maximum(value, 0.0) ** exponent, not algebra.is_nonnegative(base)


def _difference_of_logs(statement: Statement, algebra: Algebra) -> tuple[float, Any, float] | None:
    goals = statement.goals
    terms, constant = algebra.summands(goals[0]) if len(goals) == 1 else ([], 0.0)
    if [name_of(node) for _, node in terms] != ["log", "log"] or not 0 != terms[0][0] == -terms[1][0]:
        return None
    numerator, denominator = (node.args[0] for _, node in terms)
    return (
        (terms[0][0], operation("log", numerator / denominator), constant)
        if algebra.is_nonnegative(denominator)
        else None
    )
