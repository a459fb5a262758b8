"""Taking Pyomo expressions apart, without changing them, in time linear in their distinct nodes."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from pyomo.core import expr as nodes
from pyomo.core import quicksum

from ..core.run import Run
from ..modeling.constants import number
from ..modeling.quadratic_form import QuadraticForm
from ..modeling.walking import Memo, Result, children, fold, is_variable, variables_in
from . import ranges
from .ranges import Range
from .statement import Goal, Statement, goals_of

Weighted = list[tuple[float, Any]]
_NODES_BETWEEN_CHECKS = 1000  # of the clock: a few milliseconds


class Algebra:
    """What is known of the expressions of one solve. Each fact is found once, with an eye on the clock."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self._visits = 0
        self._degrees: Memo[float] = {}
        self._homogeneities: Memo[float | None] = {}
        self._ranges: Memo[Range] = {}
        self._summands: Memo[tuple[Weighted, float]] = {}

    def degree(self, expression: Any) -> float:
        """As a polynomial in the variables that are not fixed; infinity if it is none."""
        return self._fold(expression, self._degree, self._degrees)

    def is_constant(self, expression: Any) -> bool:
        return self.degree(expression) == 0

    def range(self, expression: Any) -> Range:
        """Limits on its values where it is defined, by its form and the variables' bounds alone."""
        return self._fold(expression, self._range, self._ranges)

    def is_nonnegative(self, expression: Any) -> bool:
        return self.range(expression)[0] >= 0

    def evident_sign(self, expression: Any) -> int:
        """1 or -1 if its range keeps to one side of 0; else 0."""
        low, high = self.range(expression)
        return 1 if low >= 0 else -1 if high <= 0 else 0

    def is_whole(self, expression: Any) -> bool:
        """Whether it is a sum of whole multiples of integer variables."""
        terms, constant = self.summands(expression)
        return constant % 1 == 0 and all(
            weight % 1 == 0 and is_variable(node) and node.is_integer() for weight, node in terms
        )

    def homogeneity(self, expression: Any) -> float | None:
        """The power of s by which it grows when every variable is multiplied by s > 0, if there is one."""
        return self._fold(expression, self._homogeneity, self._homogeneities, self._factors_of)

    def summands(self, expression: Any) -> tuple[Weighted, float]:
        """The terms that are no sums or multiples, each once with its weight; and the constant."""
        if id(expression) not in self._summands:
            self._summands[id(expression)] = self._collected(expression), expression
        return self._summands[id(expression)][0]

    def exponent_of(self, node: Any) -> float | None:
        """Of a constant power or a square root, whose base is node.args[0]."""
        if isinstance(node, nodes.PowExpression) and self.is_constant(node.args[1]):
            return number(node.args[1])
        return 0.5 if function_of(node) == "sqrt" else None

    def as_quotient(self, expression: Any) -> tuple[Any, Any] | None:
        """The numerator and the denominator of a multiple of one ratio plus a constant."""
        terms, constant = self.summands(expression)
        if len(terms) != 1 or not isinstance(terms[0][1], nodes.DivisionExpression):
            return None
        weight, node = terms[0]
        top, bottom = node.args
        return weight * top + constant * bottom, bottom

    def lone_term(self, statement: Statement) -> tuple[float, Any, float] | None:
        """The weight, the term and the constant of an objective that has no more."""
        goals = goals_of(statement.objective)
        terms, constant = self.summands(goals[0]) if len(goals) == 1 else ([], 0.0)
        return (*terms[0], constant) if len(terms) == 1 and terms[0][0] else None

    def substitution(self, replacements: dict[int, Any]) -> Callable[[Any], Any]:
        """Replaces the variables of these ids. What holds none of them is not copied."""
        memo: Memo[Any] = {key: (new, None) for key, new in replacements.items()}

        def rebuilt(node: Any, new: list[Any]) -> Any:
            if all(first is second for first, second in zip(new, children(node), strict=True)):
                return node
            if isinstance(node, QuadraticForm):
                return self._fold(node.args[0], rebuilt, memo)
            if node.is_named_expression_type():
                return new[0]
            if isinstance(node, (nodes.SumExpression, nodes.ProductExpression)):
                return node._apply_operation(new)
            return node.create_node_with_local_data(tuple(new))

        return lambda expression: self._fold(expression, rebuilt, memo)

    def _fold(
        self,
        expression: Any,
        rule: Callable[[Any, list[Result]], Result],
        memo: Memo[Result],
        operands: Callable[[Any], Sequence[Any]] = children,
    ) -> Result:
        if id(expression) in memo:
            return memo[id(expression)][0]

        def timed(node: Any, results: list[Result]) -> Result:
            self._tick()
            return rule(node, results)

        return fold(expression, timed, memo, operands)

    def _tick(self) -> None:
        self._visits += 1
        if self._visits % _NODES_BETWEEN_CHECKS == 0:
            self.run.check()

    def _degree(self, node: Any, degrees: list[float]) -> float:
        if not any(degrees):
            return float(is_variable(node))
        if isinstance(node, QuadraticForm):
            return 2.0
        if isinstance(node, (nodes.SumExpression, nodes.NegationExpression)) or _is_named(node):
            return max(degrees)
        if isinstance(node, nodes.ProductExpression):
            return sum(degrees)
        if isinstance(node, nodes.DivisionExpression) and not degrees[1]:
            return degrees[0]
        power = number(node.args[1]) if isinstance(node, nodes.PowExpression) and not degrees[1] else 0.0
        return degrees[0] * power if power > 0 and power % 1 == 0 else math.inf

    def _range(self, node: Any, operands: list[Range]) -> Range:
        if self.is_constant(node):
            return (value := number(node)), value
        return ranges.of_operation(node, operands)

    def _factors_of(self, node: Any) -> Sequence[Any]:
        """The terms of a sum or a multiple, and the operands of anything else."""
        if self.is_constant(node) or isinstance(node, QuadraticForm):
            return ()
        return children(node) if self._linear_parts(node) is None else [t for _, t in self.summands(node)[0]]

    def _homogeneity(self, node: Any, degrees: list[float | None]) -> float | None:
        if self.is_constant(node) or is_variable(node):
            return self.degree(node)
        if isinstance(node, QuadraticForm):
            variables, form = node._read()
            return None if form.linear.any() or form.constant or any(v.fixed for v in variables) else 2.0
        if self._linear_parts(node) is not None:
            alike = {*degrees, 0.0} if self.summands(node)[1] or not degrees else {*degrees}
            return alike.pop() if len(alike) == 1 else None
        known = [degree for degree in degrees if degree is not None]
        if len(known) < len(degrees):
            return None
        if isinstance(node, nodes.ProductExpression):
            return sum(known)
        if isinstance(node, nodes.DivisionExpression):
            return known[0] - known[1]
        exponent = 1.0 if function_of(node) == "abs" else self.exponent_of(node)
        return known[0] * exponent if exponent is not None else None if any(known) else 0.0

    def _linear_parts(self, node: Any) -> Weighted | None:
        """The operands, with their weights, of a sum or a multiple that is not constant."""
        if self.is_constant(node) or is_variable(node) or isinstance(node, QuadraticForm):
            return None
        args = children(node)
        if isinstance(node, nodes.SumExpression) or _is_named(node):
            return [(1.0, arg) for arg in args]
        if isinstance(node, nodes.NegationExpression):
            return [(-1.0, args[0])]
        if isinstance(node, nodes.ProductExpression):
            for factor, other in (args, args[::-1]):
                if self.is_constant(factor):
                    return [(number(factor), other)]
        if isinstance(node, nodes.DivisionExpression) and self.is_constant(args[1]) and number(args[1]):
            return [(1 / number(args[1]), args[0])]
        return None

    def _collected(self, expression: Any) -> tuple[Weighted, float]:
        """Weights flow down from the root, and a shared sum passes its own on once it has them all."""
        parts: dict[int, Weighted | None] = {}

        def operands(node: Any) -> list[Any]:
            if id(node) not in parts:
                parts[id(node)] = self._linear_parts(node)
            return [part for _, part in reversed(parts[id(node)] or ())]

        finished: Memo[None] = {}
        self._fold(expression, lambda *_: None, finished, operands)
        weights = dict.fromkeys(finished, 0.0) | {id(expression): 1.0}
        for key in reversed(finished):
            for weight, part in parts[key] or ():
                weights[id(part)] += weights[key] * weight
        terms = []
        constant = 0.0
        for key, (_, node) in finished.items():
            if parts[key] is None and self.is_constant(node):
                constant += weights[key] * number(node)
            elif parts[key] is None and (weights[key] or math.isinf(self.degree(node))):
                terms.append((weights[key], node))  # even with no weight, a function limits the domain
        return terms, constant


def _is_named(node: Any) -> bool:
    return bool(getattr(node, "is_named_expression_type", bool)())


def total(terms: Weighted, constant: float = 0.0) -> Any:
    return quicksum([weight * node for weight, node in terms]) + constant


def function_of(node: Any) -> str | None:
    """The name of a function of one argument."""
    return node.getname() if isinstance(node, nodes.UnaryFunctionExpression) else None


def aiming_at(statement: Statement, *goals: Any, sign: float) -> Statement:
    return Statement(Goal(statement.objective.name, goals, sign < 0), statement.constraints)


def variables_of(statement: Statement) -> list[Any]:
    members = (variable for each in statement.ordered_sets for variable in each.get_variables())
    return list(variables_in(*statement.expressions(), *members).values())
