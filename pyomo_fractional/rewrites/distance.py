"""The distance of a ratio from a target, by abs() or a square, is the larger of its excess and its lack."""

import numpy as np

from ..core.trust import Fidelity
from ..graph.algebra import Algebra
from ..graph.nodes import exponent_of, name_of
from ..graph.statement import Statement
from .contract import Rewriting
from .monotone import through


def distance(statement: Statement, algebra: Algebra) -> Rewriting | None:
    lone = algebra.lone_term(statement)
    if lone is None:
        return None
    weight, node, constant = lone
    power = 1.0 if name_of(node) == "abs" else exponent_of(node)
    parts = algebra.as_quotient(node.args[0]) if power in (1, 2) else None
    if parts is None or power is None or (power == 1 and name_of(node) != "abs"):
        return None
    sign = statement.sign * np.sign(weight)
    if sign < 0:
        goals = (node.args[0], -node.args[0])
        exponent = power
    else:  # the largest distance is that of one ratio of squares
        goals, exponent = (parts[0] ** 2 / parts[1] ** 2,), power / 2  # type: ignore[assignment]
    values = through(
        lambda value: np.maximum(value, 0.0) ** exponent, abs(weight), statement.sign * constant, sign
    )
    return Rewriting(
        "a distance from a target is taken apart",
        statement.aiming_at(*goals, sign=sign),
        values=values,
        fidelity=Fidelity.EXACT,
    )
