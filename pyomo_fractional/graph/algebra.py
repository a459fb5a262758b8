"""Passes over the graph: terms, ranges, signs, homogeneity and substitution. Each is linear in its nodes."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from ..core.arrays import entries
from ..core.run import Run
from . import ranges
from .nodes import (
    Expression,
    Form,
    Node,
    Sum,
    Variable,
    Weighted,
    exponent_of,
    is_constant,
    is_variable,
    name_of,
    operation,
    total,
)
from .ranges import Range
from .statement import Statement
from .walks import Operands, bottom_up, flattened, operands_of

Result = TypeVar("Result")


class Algebra:
    """What is known of the expressions of one solve. Each fact is found once, with an eye on the clock."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self._homogeneities: dict[Node, float | None] = {}
        self._ranges: dict[Node, Range] = {}
        self._summands: dict[Node, tuple[Weighted, float]] = {}

    def range(self, expression: Expression) -> Range:
        """Limits on its values where it is defined, by its form and the variables' bounds alone."""
        if is_constant(expression):
            return expression, expression
        return self._fold(expression, lambda node: ranges.of_node(node, self.range), self._ranges)

    def is_nonnegative(self, expression: Expression) -> bool:
        return self.range(expression)[0] >= 0

    def evident_sign(self, expression: Expression) -> int:
        """1 or -1 if its range keeps to one side of 0; else 0."""
        low, high = self.range(expression)
        return 1 if low >= 0 else -1 if high <= 0 else 0

    def is_whole(self, expression: Expression) -> bool:
        """Whether it is a sum of whole multiples of integer variables."""
        terms, constant = self.summands(expression)
        return constant % 1 == 0 and all(
            weight % 1 == 0 and is_variable(node) and node.source.is_integer() for weight, node in terms
        )

    def homogeneity(self, expression: Expression) -> float | None:
        """The power of s by which it grows when every variable is multiplied by s > 0, if there is one."""
        if is_constant(expression):
            return 0.0

        def operands(node: Node) -> Any:
            return [term for _, term in self.summands(node)[0]] if isinstance(node, Sum) else node.args

        return self._fold(expression, self._homogeneity, self._homogeneities, operands)

    def summands(self, expression: Expression) -> tuple[Weighted, float]:
        """The terms that are no sums, each once with its weight; and the constant."""
        if not isinstance(expression, Sum):
            return ([], expression) if is_constant(expression) else ([(1.0, expression)], 0.0)
        if expression not in self._summands:
            self.run.check()
            weights: dict[Node, float] = {}
            constant = 0.0
            for weight, node in flattened(expression):
                own = [(1.0, node)]
                if isinstance(node, Sum):
                    constant += weight * node.constant
                    own = node.entries()[: len(node.linear) + len(node.products)]
                for share, term in own:
                    weights[term] = weights.get(term, 0.0) + weight * share
            # Even with no weight, a function limits the domain.
            terms = [(weight, node) for node, weight in weights.items() if weight or math.isinf(node.degree)]
            self._summands[expression] = terms, constant
        return self._summands[expression]

    def as_quotient(self, expression: Expression) -> tuple[Expression, Expression] | None:
        """The numerator and the denominator of a multiple of one ratio plus a constant."""
        terms, constant = self.summands(expression)
        if len(terms) != 1 or name_of(terms[0][1]) != "division":
            return None
        weight, node = terms[0]
        numerator, denominator = node.args
        return total(
            [(weight, numerator), (constant, denominator)]
        ) if constant else weight * numerator, denominator

    def lone_term(self, statement: Statement) -> tuple[float, Expression, float] | None:
        """The weight, the term and the constant of an objective that has no more."""
        terms, constant = self.summands(statement.goals[0]) if len(statement.goals) == 1 else ([], 0.0)
        return (*terms[0], constant) if len(terms) == 1 and terms[0][0] else None

    def substitution(self, replacements: dict[Variable, Expression]) -> Callable[[Expression], Expression]:
        """Replaces these variables. What holds none of them is not copied."""
        memo: dict[Any, Expression] = dict(replacements)

        def rebuilt(node: Node) -> Expression:
            old = operands_of(node)
            new = [each if is_constant(each) else memo[each] for each in old]
            if all(first is second for first, second in zip(new, old, strict=True)):
                return node
            if isinstance(node, Sum):
                return total(zip((weight for weight, _ in node.entries()), new, strict=True), node.constant)
            return _written_out(node, new) if isinstance(node, Form) else operation(node.name, *new)

        return lambda each: each if is_constant(each) else self._fold(each, rebuilt, memo)

    def _fold(
        self,
        root: Node,
        rule: Callable[[Node], Result],
        memo: dict[Node, Result],
        operands: Operands = operands_of,
    ) -> Result:
        """Apply the rule from the leaves up, so that the memo has the results for a node's operands."""
        for count, node in enumerate(bottom_up(root, operands=operands, done=memo), 1):
            memo[node] = rule(node)
            if count % 1000 == 0:
                self.run.check()
        return memo[root]

    def _homogeneity(self, node: Node) -> float | None:
        if isinstance(node, Variable | Form):
            return node.function.homogeneous_degree if isinstance(node, Form) else 1.0
        if isinstance(node, Sum):
            terms, constant = self.summands(node)
            degrees = {self.homogeneity(term) for _, term in terms} | (
                {0.0} if constant or not terms else set()
            )
            return degrees.pop() if len(degrees) == 1 else None
        known = [degree for arg in node.args if (degree := self.homogeneity(arg)) is not None]
        if len(known) < len(node.args) or node.name == "unknown operation":
            return None
        if node.name in ("product", "division"):
            return known[0] + (known[1] if node.name == "product" else -known[1])
        exponent = 1.0 if node.name == "abs" else exponent_of(node)
        return known[0] * exponent if exponent is not None else None if any(known) else 0.0


def _written_out(form: Form, x: list[Expression]) -> Expression:
    function = form.function
    terms = [(weight, each) for weight, each in zip(function.linear.tolist(), x, strict=True) if weight]
    for sign, row in zip(function.signs.tolist(), function.factors.tolist(), strict=True):
        terms.append((sign, total(zip(row, x, strict=True)) ** 2))
    if function.matrix is not None:
        listed = zip(*(each.tolist() for each in entries(function.matrix)), strict=True)
        terms += [(entry, x[i] * x[j]) for i, j, entry in listed]
    return total(terms, function.constant)
