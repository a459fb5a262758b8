"""A geometric program: products and ratios of sums of monomials are convex in the variables' logarithms."""

import math
from typing import Any

import numpy as np
from pyomo.core import Var

from ..core.search import ValueMap
from ..graph.algebra import Algebra
from ..graph.curvature import CONCAVE, LOG_UNITS, Curvatures
from ..graph.nodes import (
    Expression,
    Node,
    Variable,
    exponent_of,
    name_of,
    operation,
    total,
)
from ..graph.statement import Goal, Limit, Statement
from ..graph.walks import bottom_up
from ..reading.expressions import quadratic_of
from .contract import Rewriting


class _NotPositive(Exception):
    """An expression is not built from positive parts alone."""


def geometric(statement: Statement, algebra: Algebra) -> Rewriting | None:
    variables = statement.variables()
    if not statement.goals or not all(
        v.source.is_continuous() and 0 <= algebra.range(v)[0] < algebra.range(v)[1] for v in variables
    ):
        return None
    logs = _Logarithms(variables, algebra)
    try:
        goals, values = logs.objective(statement)
        sides = [(each, *parts) for each in statement.constraints for parts in _sides(each, algebra)]
        limits = [Limit(each, 0.0, logs(large) - logs(small), None) for each, small, large in sides]
    except _NotPositive:
        return None
    curvatures = Curvatures(algebra, lambda expression: quadratic_of(expression, algebra.run.check_at_node))
    if not all(CONCAVE in curvatures(each) for each in (*goals, *(limit.body for limit in limits))):
        return None
    if not _Positives(statement, [parts for _, *parts in sides], algebra).known.issuperset(variables):
        return None
    convex = Statement(Goal(statement.objective.name, goals, False), limits)
    used = set(convex.variables())
    return Rewriting(
        "a geometric program is convex in the logarithms of its variables",
        convex,
        lambda evaluate: [
            (x.source, math.exp(min(evaluate(logs(x)), 700))) for x in variables if logs(x) in used
        ],
        values,
    )


def _sides(limit: Limit, algebra: Algebra) -> list[tuple[Expression, Expression]]:
    """Each finite limit as small <= large, with no negative term on either side."""
    sides = []
    for end, side in ((limit.lower, 1.0), (limit.upper, -1.0)):
        if end is not None:
            top, bottom = algebra.as_quotient(limit.body) or (limit.body, 1.0)
            if not algebra.is_nonnegative(bottom):
                raise _NotPositive
            terms, constant = algebra.summands(side * (top - end * bottom))
            small, large = (
                total([(s * w, node) for w, node in terms if s * w > 0], max(s * constant, 0.0))
                for s in (-1, 1)
            )
            sides += [(small, large)] if small != 0 else []
    return sides


class _Logarithms:
    """Gives the logarithm of a positive expression, in new variables that are the logarithms of the old."""

    def __init__(self, variables: list[Variable], algebra: Algebra) -> None:
        self._algebra = algebra
        new = Var(range(len(variables)), name="log")
        new.construct()
        self._known: dict[Node, Expression] = {}
        for variable, own in zip(variables, new.values(), strict=True):
            own.bounds = tuple(
                math.log(end) if 0 < end < math.inf else None for end in algebra.range(variable)
            )
            self._known[variable] = Variable(1.0, own)

    def objective(self, statement: Statement) -> tuple[tuple[Expression, ...], ValueMap]:
        """The goals to maximise, and the way back from their value."""
        sums = [self._algebra.summands(statement.sign * goal) for goal in statement.goals]
        if all(name_of(node) in LOG_UNITS for terms, _ in sums for _, node in terms):
            logs = (
                total([(w * LOG_UNITS[node.name], self(node.args[0])) for w, node in terms], constant)
                for terms, constant in sums
            )
            return tuple(logs), ValueMap()
        offset = sums[0][1] if len(sums) == 1 else 0.0
        side = math.copysign(1.0, next(weight for terms, _ in sums for weight, _ in terms))

        def outward(value: float) -> float:
            """A maximised product may be 0 even where no positive point is feasible."""
            with np.errstate(over="ignore"):
                return offset + side * float(np.exp(side * value))

        return tuple(
            side * self(side * total(terms, constant - offset)) for terms, constant in sums
        ), ValueMap(outward)

    def __call__(self, expression: Expression) -> Expression:
        terms, constant = self._algebra.summands(expression)
        if constant < 0 or any(weight <= 0 for weight, _ in terms) or not (terms or constant):
            raise _NotPositive
        self._algebra.run.check_at_node(len(terms))
        logs = [self._of_term(node) + math.log(weight) for weight, node in terms]
        logs += [math.log(constant)] if constant else []
        return (
            logs[0]
            if len(logs) == 1
            else operation("log", total((1.0, operation("exp", each)) for each in logs))
        )

    def _of_term(self, node: Node) -> Expression:
        if node not in self._known:
            self._algebra.run.check_at_node()
            if node.name in ("product", "division"):
                first, second = map(self, node.args)
                self._known[node] = first + second if node.name == "product" else first - second
            elif (exponent := exponent_of(node)) is not None:
                self._known[node] = exponent * self(node.args[0])
            elif node.name in ("max", "min"):
                self._known[node] = operation(node.name, *map(self, node.args))
            else:
                raise _NotPositive
        return self._known[node]


class _Positives:
    """The expressions that are above 0 at every feasible point that is worth more than nothing."""

    def __init__(self, statement: Statement, sides: list[list[Expression]], algebra: Algebra) -> None:
        self._algebra = algebra
        self.known: set[Any] = {each for each in statement.variables() if algebra.range(each)[0] > 0}
        for node in bottom_up(*statement.goals, *(each for pair in sides for each in pair)):
            if node.name == "division" or node.name in LOG_UNITS or (exponent_of(node) or 0.0) < 0:
                self._learn(node.args[node.name == "division"])
        for goal in statement.goals:
            terms, _ = algebra.summands(statement.sign * goal)
            if len(terms) == 1 and terms[0][0] > 0:
                self._learn(terms[0][1])
        count = -1
        while count < (count := len(self.known)):
            self._answers: dict[Expression, bool] = {}  # for one round, since more is known in the next
            for small, large in sides:
                if self._is_positive(small):
                    self._learn(large)

    def _is_positive(self, expression: Expression) -> bool:
        if expression not in self._answers:
            self._algebra.run.check_at_node()
            terms, constant = self._algebra.summands(expression)
            self._answers[expression] = constant > 0 or any(
                node in self.known or (bool(node.args) and all(map(self._is_positive, _factors(node))))
                for _, node in terms
            )
        return self._answers[expression]

    def _learn(self, positive: Expression) -> None:
        terms, constant = self._algebra.summands(positive)
        if len(terms) == 1 and not constant and (node := terms[0][1]) not in self.known:
            self.known.add(node)
            for factor in () if node.name == "max" else _factors(node):
                self._learn(factor)


def _factors(node: Node) -> tuple[Expression, ...]:
    return node.args[:1] if node.name == "power" else node.args
