"""A model to first order at a point, whose duals are the model's own, whichever route found the point."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Var

from ..core.arrays import Array
from ..graph.nodes import Expression, Form, Node, Sum, Variable, is_constant, operation, total
from ..graph.statement import Goal, Limit, Statement
from ..graph.walks import bottom_up
from ..modeling.constants import Unreadable
from ..reading.model import Reading, read_model

_KINK = 1e-6  # of its terms: an argument this near a kink is on it
_STEP = 1e-6  # of an argument, for a central difference, which is then good to about ten digits


def linearised(reading: Reading, x: Array, units: Array | float) -> tuple[Reading, Array] | None:
    """The linear model, with its kinks, and x in its columns. None where a slope is infinite."""
    statement = reading.statement
    if statement is None or statement.objective is None or statement.ordered_sets:
        return None
    tangents = _Tangents(
        dict(
            zip(
                map(id, reading.variables),
                zip(x.tolist(), (units + 0 * x).tolist(), strict=True),
                strict=True,
            )
        ),
        statement.objective,
    )
    try:
        goal = Goal(statement.objective.name, (tangents.of(statement.goals[0]),), statement.sign < 0)
        limits = [
            Limit(each.typed, each.lower, tangents.of(each.body), each.upper, ())
            for each in statement.constraints
        ]
    except (Unreadable, ArithmeticError):
        return None
    linear = read_model(Statement(goal, limits + tangents.limits))
    # The bounds are those of the solve, whatever has become of the variables since.
    feasible, own = linear.problem.feasible, reading.problem.feasible
    ends = dict(zip(map(id, reading.variables), zip(own.lower, own.upper, strict=True), strict=True))
    lower, upper = np.array([ends.get(id(each), (-np.inf, np.inf)) for each in linear.variables]).T
    problem = replace(linear.problem, feasible=replace(feasible, lower=lower, upper=upper))
    point = np.array([tangents.values.get(id(each), (0.0,))[0] for each in linear.variables])
    return replace(
        linear, problem=problem, rows=[None if isinstance(row, Limit) else row for row in linear.rows]
    ), point


class _Tangents:
    """`values` holds each variable's value and its natural size, by id."""

    def __init__(self, values: dict[int, tuple[float, float]], owner: Any) -> None:
        self.values = values
        self.limits: list[Limit] = []
        self._owner = owner
        self._known: dict[Node, tuple[float, float, Expression]] = {}  # a value, a size and a tangent

    def of(self, expression: Expression) -> Expression:
        for node in bottom_up(expression, done=self._known):
            self._known[node] = self._rule(node)
        return self._at(expression)[2]

    def _at(self, expression: Expression) -> tuple[float, float, Expression]:
        return (
            (expression, abs(expression), expression) if is_constant(expression) else self._known[expression]
        )

    def _rule(self, node: Node) -> tuple[float, float, Expression]:
        slopes: Any
        operands: Sequence[Expression]
        if isinstance(node, Variable):
            value, unit = self.values[id(node.source)]
            return value, abs(value) + 1e-2 * unit, node
        if isinstance(node, Sum):
            slopes, operands = zip(*node.entries(), strict=True)
            value = node.constant + sum(slope * self._at(each)[0] for slope, each in node.entries())
        elif isinstance(node, Form):
            operands = node.variables
            value, slopes = node.function.with_gradient(np.array([self._at(each)[0] for each in operands]))
        elif (kink := self._kink(node)) is not None:
            return kink
        else:
            operands = node.args
            value, slopes = self._derivatives(node)
        known = [self._at(each) for each in operands]
        if not np.isfinite([value, *slopes]).all():
            raise Unreadable
        shift = value - sum(slope * own[0] for slope, own in zip(slopes, known, strict=True))
        size = abs(value) + sum(abs(slope) * own[1] for slope, own in zip(slopes, known, strict=True))
        return value, size, total(zip(slopes, (own[2] for own in known), strict=True), shift)

    def _derivatives(self, node: Node) -> tuple[float, list[float]]:
        values = [self._at(arg)[0] for arg in node.args]
        value, slopes = operation(node.name, *values), []
        for place, arg in enumerate(node.args):
            step = 0.0 if is_constant(arg) else _STEP * (abs(values[place]) or _STEP * self._at(arg)[1])
            ends = [
                operation(node.name, *values[:place], values[place] + side * step, *values[place + 1 :])
                for side in (-1, 1)
            ]
            if node.name == "power" and not place and not values[0] and values[1] > 1:
                ends = [0.0, 0.0]
            slopes.append((ends[1] - ends[0]) / (2 * step) if step else 0.0)
        return value, slopes

    def _kink(self, node: Node) -> tuple[float, float, Expression] | None:
        """Where several pieces of abs(), max or min are active, a new variable is held beyond each."""
        if node.name not in ("abs", "max", "min"):
            return None
        side = -1.0 if node.name == "min" else 1.0
        pieces = [self._at(arg) for arg in node.args]
        pieces += [(-pieces[0][0], pieces[0][1], -pieces[0][2])] if node.name == "abs" else []
        value, size, _ = max(pieces, key=lambda piece: side * piece[0])
        active = [
            tangent for own, own_size, tangent in pieces if abs(own - value) <= _KINK * (size + own_size)
        ]
        if len(active) == 1:
            return value, size, active[0]
        new = Var(name="kink")
        new.construct()
        variable = Variable(1.0, new)
        self.values[id(new)] = value, size
        self.limits += [Limit(self._owner, 0.0, side * (variable - tangent), None) for tangent in active]
        return value, size, variable
