"""A model to first order at a point, whose duals are the model's own, whichever route found the point."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Var

from ..core.arrays import Array
from ..core.run import Run
from ..core.settings import Settings
from ..graph.algebra import Algebra
from ..graph.nodes import (
    Expression,
    Form,
    Node,
    Sum,
    Variable,
    degree_of,
    exponent_of,
    is_constant,
    operation,
    total,
)
from ..graph.quotients import Quotients
from ..graph.statement import DeferredLimit, Goal, Limit, Statement
from ..graph.walks import bottom_up, operations_of, variables_in
from ..modeling.constants import Unreadable
from ..reading.expressions import quadratic_of
from ..reading.model import Reading, read_model

_KINK = 1e-6  # of its terms: an argument this near a kink is on it
_STEP = 1e-6  # of an argument, for a central difference, which is then good to about ten digits


def linearised(reading: Reading, x: Array, units: Array | float) -> tuple[Reading, Array] | None:
    """The linear model, with its kinks, and x in its columns. None where a slope is infinite."""
    statement = reading.statement
    if statement is None or statement.ordered_sets:
        return None
    owner = statement.objective or Goal("none", (), False)  # in whose name the kinks are added
    points = zip(reading.values_at(x).tolist(), (units + 0 * x).tolist(), strict=True)
    tangents = _Tangents(dict(zip(map(id, reading.variables), points, strict=True)), owner)
    compiled = [each for each in statement.constraints if isinstance(each, DeferredLimit)]
    try:
        goal = statement.objective and Goal(
            owner.name, (tangents.of(statement.goals[0]),), statement.sign < 0
        )
        own = statement.constraints[: len(statement.constraints) - len(compiled)]
        limits = [new for each in own for new in tangents.of_limit(each, reading.quotients)]
    except (Unreadable, ArithmeticError, ValueError):
        return None
    linear = read_model(Statement(goal, tangents.limits + limits + compiled, compiled=statement.compiled))
    # The bounds are those of the solve, whatever has become of the variables since.
    solved = reading.problem.feasible
    box = zip(solved.lower + reading.origin, solved.upper + reading.origin, strict=True)
    ends = dict(zip(map(id, reading.variables), box, strict=True)) | {id(None): (-np.inf, np.inf)}
    lower, upper = np.array([ends.get(id(each), (-np.inf, np.inf)) for each in linear.variables]).T
    problem = replace(linear.problem, feasible=replace(linear.problem.feasible, lower=lower, upper=upper))
    point = np.array([tangents.values.get(id(each), (0.0,))[0] for each in linear.variables])
    return replace(linear, problem=problem), linear.tightened(point)


class _Tangents:
    """`values` holds each variable's value and its natural size, by id."""

    def __init__(self, values: dict[int, tuple[float, float]], owner: Any) -> None:
        self.values = values
        self.limits: list[Limit] = []
        self._owner = owner
        self._algebra = Algebra(Run(Settings()))
        self._kinks: dict[Hashable, Variable] = {}
        self._known: dict[Node, tuple[float, float, Expression]] = {}  # a value, a size and a tangent

    def of(self, expression: Expression) -> Expression:
        return expression if degree_of(expression) <= 1 else self._at(expression)[2]

    def of_limit(self, limit: Limit, quotients: Quotients) -> list[Limit]:
        """The constraint to first order. Only a result that keeps its `new_variables` gets a dual."""
        parts = quotients.of(limit.typed) if math.isinf(degree_of(limit.body)) else None
        if parts is not None and self._is_zero(parts[1]):  # it then holds as multiplied out
            ends = ((limit.lower, 1.0), (limit.upper, -1.0))
            slacks = [side * (parts[0] - end * parts[1]) for end, side in ends if end is not None]
            return [Limit(limit, 0.0, self.of(slack), None) for slack in slacks]
        return [Limit(limit.typed, limit.lower, self.of(limit.body), limit.upper, ())]

    def _is_zero(self, expression: Expression) -> bool:
        value, size, _ = self._at(expression)
        return abs(value) <= _KINK * size

    def _at(self, expression: Expression) -> tuple[float, float, Expression]:
        if is_constant(expression):
            return expression, abs(expression), expression
        if expression not in self._known:
            for node in bottom_up(expression, operands=operations_of, done=self._known):
                self._known[node] = self._rule(node)
        return self._known[expression]

    def _rule(self, node: Node) -> tuple[float, float, Expression]:
        slopes: Any
        operands: Sequence[Expression]
        if isinstance(node, Variable):
            value, unit = self.values[id(node.source)]
            return value, abs(value) + 1e-2 * unit, node
        if isinstance(node, Sum):
            value, slopes, operands = self._of_sum(node)
        elif isinstance(node, Form):
            operands = node.variables
            value, slopes = node.function.with_gradient(np.array([self._at(each)[0] for each in operands]))
        elif (kink := self._kink(node) or self._apex(node)) is not None:
            return kink
        else:
            operands = node.args
            value, slopes = self._derivatives(node)
        known = [self._at(each) for each in operands]
        if not np.isfinite([value, *slopes]).all():
            raise Unreadable
        shift = value - sum(slope * own[0] for slope, own in zip(slopes, known, strict=True))
        size = abs(value) + sum(abs(slope) * own[1] for slope, own in zip(slopes, known, strict=True))
        if node.degree <= 1:
            return value, size, node
        return value, size, total(zip(slopes, (own[2] for own in known), strict=True), shift)

    def _of_sum(self, node: Sum) -> tuple[float, list[float], list[Expression]]:
        """Its value, and its slope in each operand."""
        slopes: dict[Expression, float] = defaultdict(float, node.linear)
        for weight, term in node.terms:
            slopes[term] += weight
        value = node.constant + sum(slope * self._at(each)[0] for each, slope in slopes.items())
        for weight, left, right in zip(node.products, node.left, node.right, strict=True):
            first, second = self.values[id(left.source)][0], self.values[id(right.source)][0]
            value += weight * first * second
            slopes[left] += weight * second
            slopes[right] += weight * first
        return value, [*slopes.values()], [*slopes]

    def _apex(self, node: Node) -> tuple[float, float, Expression] | None:
        """The root of a sum of squares is its own first-order model where it is 0."""
        if exponent_of(node) != 0.5 or degree_of(node.args[0]) != 2:
            return None
        value = self._at(node.args[0])[0]
        sizes = np.array([self._at(each)[1] for each in variables_in(node)])
        terms = quadratic_of(node.args[0], lambda: None).magnitude(np.full(len(sizes), sizes.max()))
        return (0.0, terms**0.5, node) if value <= _KINK**2 * terms else None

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
        # The same abs() may be typed twice, as in Omega's gains and losses, and its two uses must agree.
        key = node.name, frozenset(map(self._algebra.key, active))
        if key in self._kinks:
            return value, size, self._kinks[key]
        new = Var(name="kink")
        new.construct()
        variable = self._kinks[key] = Variable(1.0, new)
        self.values[id(new)] = value, size
        self.limits += [Limit(self._owner, 0.0, side * (variable - tangent), None) for tangent in active]
        return value, size, variable
