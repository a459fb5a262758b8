"""Passes over the graph: terms, ranges, signs, homogeneity and substitution. Each is linear in its nodes."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np
from pyomo.core.expr import SumExpression

from ..core.arrays import entries
from ..core.effort import WRITING_OUT
from ..core.run import Run
from ..core.tolerances import FEW_ROUNDINGS
from ..modeling.quadratic_form import QuadraticForm
from . import ranges
from .nodes import (
    Expression,
    Form,
    Node,
    Sum,
    Variable,
    Weighted,
    degree_of,
    exponent_of,
    is_constant,
    is_variable,
    name_of,
    operation,
    total,
)
from .ranges import Range
from .statement import Statement
from .walks import Operands, bottom_up, flattened, operands_of, operations_of

Result = TypeVar("Result")


class Algebra:
    """What is known of the expressions of one solve. Each fact is found once, with an eye on the clock."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self._homogeneities: dict[frozenset[Variable] | None, dict[Node, float | None]] = {}
        self._divides: dict[Node, bool] = {}
        self._keys: dict[Expression, tuple[float, Hashable]] = {}
        self._pieces: dict[Node, tuple[float, list[Expression]]] = {}
        self._ranges: dict[Node, Range] = {}
        self._summands: dict[Node, tuple[Weighted, float]] = {}

    def range(self, expression: Expression) -> Range:
        """Limits on its values where it is defined, by its form and the variables' bounds alone."""
        if is_constant(expression):
            return expression, expression
        if expression in self._ranges:
            return self._ranges[expression]
        if is_variable(expression):
            low, high = expression.source.bounds
            self._ranges[expression] = (-math.inf if low is None else low, math.inf if high is None else high)
            return self._ranges[expression]
        return self._fold(expression, self._range, self._ranges, _beyond_linear)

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

    def homogeneity(self, expression: Expression, group: frozenset[Variable] | None = None) -> float | None:
        """The power of s by which it grows when the group, or every variable, is multiplied by s > 0."""
        if is_constant(expression):
            return 0.0

        def operands(node: Node) -> Any:
            return [term for _, term in self.summands(node)[0]] if isinstance(node, Sum) else node.args

        known = self._homogeneities.setdefault(group, {})
        if expression in known:
            return known[expression]
        return self._fold(expression, lambda node: self._homogeneity(node, group), known, operands)

    def divides(self, expression: Expression) -> bool:
        """Whether anything in it is divided by variables."""

        def operands(node: Node) -> list[Expression]:
            return [each for each in operations_of(node) if math.isinf(degree_of(each))]

        def rule(node: Node) -> bool:
            is_own = node.name == "division" or (exponent_of(node) or 0.0) < 0
            return is_own or any(self._divides[each] for each in operands(node))

        return math.isinf(degree_of(expression)) and self._fold(expression, rule, self._divides, operands)

    def summands(self, expression: Expression) -> tuple[Weighted, float]:
        """The terms that are no sums, each once with its weight; and the constant.

        A first power is opened too, so the terms of a linear expression are variables.
        """
        while exponent_of(expression) == 1:
            expression = expression.args[0]
        if not isinstance(expression, Sum):
            return ([], expression) if is_constant(expression) else ([(1.0, expression)], 0.0)
        if expression not in self._summands:
            self.run.check_at_node(1 + (len(expression.linear) + len(expression.products)) / 10)
            weights: dict[Node, float] = {}
            constant = 0.0
            for weight, node in flattened(expression):
                own = [(1.0, node)]
                if isinstance(node, Sum):
                    constant += weight * node.constant
                    own = node.entries()[: len(node.linear) + len(node.products)]
                elif exponent_of(node) == 1:
                    own, inner = self.summands(node)
                    constant += weight * inner
                for share, term in own:
                    weights[term] = weights.get(term, 0.0) + weight * share
            # Even with no weight, a function limits the domain.
            terms = [(weight, node) for node, weight in weights.items() if weight or math.isinf(node.degree)]
            self._summands[expression] = terms, constant
        return self._summands[expression]

    def pieces(self, expression: Expression) -> tuple[float, list[Expression]] | None:
        """An affine function plus a multiple of one abs() is the larger (1) or the smaller (-1) of two.

        Like terms are collected in each, so the pieces of (abs(r) - r) / 2 are 0 and -r.
        """
        if not isinstance(expression, Sum) or not _has_one_kink(expression):
            return None
        if (
            len(expression.terms) == 1
            and not expression.linear
            and (inner := self.pieces(expression.terms[0][1]))
        ):
            weight = expression.terms[0][0]
            return inner[0] * math.copysign(1.0, weight), [
                total([(weight, each)], expression.constant) for each in inner[1]
            ]
        if expression not in self._pieces:
            parts = flattened(expression)
            ((weight, kink),) = (part for part in parts if not isinstance(part[1], Sum))
            blocks = [part for part in parts if part[1] is not kink]
            within = flattened(kink.args[0]) if isinstance(kink.args[0], Sum) else [(-1.0, -kink.args[0])]
            sides = [
                _affine(blocks + [(side * weight * own, node) for own, node in within]) for side in (1, -1)
            ]
            self._pieces[expression] = math.copysign(1.0, weight), sides
        return self._pieces[expression]

    def collected(self, affine: Expression) -> Expression:
        """As one flat sum."""
        return _affine(flattened(affine)) if isinstance(affine, Sum) else affine

    def key(self, expression: Expression) -> tuple[float, Hashable]:
        """A factor, and a key that all multiples of an expression share, however often they are typed."""
        if expression not in self._keys:
            terms, constant = self.summands(expression)
            terms = sorted(terms, key=lambda term: id(term[1]))
            size = next((weight for weight, _ in terms if weight), 1.0)
            shares = tuple(
                (float(f"{weight / size:.13e}"), node) for weight, node in (*terms, (constant, None))
            )
            self._keys[expression] = size, shares
        return self._keys[expression]

    def as_quotient(self, expression: Expression) -> tuple[Expression, Expression] | None:
        """The numerator and the denominator of a constant plus ratios that all have the same denominator."""
        terms, constant = self.summands(expression) if math.isinf(degree_of(expression)) else ([], 0.0)
        if not terms or any(name_of(node) != "division" for _, node in terms):
            return None
        denominator = terms[0][1].args[1]
        if any(self.key(node.args[1]) != self.key(denominator) for _, node in terms[1:]):
            return None
        numerators = [(weight, node.args[0]) for weight, node in terms]
        return total([*numerators, (constant, denominator)] if constant else numerators), denominator

    def lone_term(self, statement: Statement) -> tuple[float, Expression, float] | None:
        """The weight, the term and the constant of an objective that has no more."""
        terms, constant = self.summands(statement.goals[0]) if len(statement.goals) == 1 else ([], 0.0)
        return (*terms[0], constant) if len(terms) == 1 and terms[0][0] else None

    def substitution(
        self, replacements: dict[Variable, Expression], is_chained: bool = False
    ) -> Callable[[Expression], Expression]:
        """Replaces these variables, and if it `is_chained` in later replacements too. The rest is shared."""
        memo: dict[Any, Expression] = {}

        def rebuilt(node: Node) -> Expression:
            old = operands_of(node)
            new = [each if is_constant(each) else memo[each] for each in old]
            if all(first is second for first, second in zip(new, old, strict=True)):
                return node
            if isinstance(node, Sum):
                return total(zip((weight for weight, _ in node.entries()), new, strict=True), node.constant)
            if isinstance(node, Form):
                return self._over_common_divisor(node, new) or _written_out(node, new, self.run)
            return _product(*new) if node.name == "product" else operation(node.name, *new)

        for variable, new in replacements.items():
            memo[variable] = self._fold(new, rebuilt, memo) if is_chained and not is_constant(new) else new
        return lambda each: each if is_constant(each) else self._fold(each, rebuilt, memo)

    def _over_common_divisor(self, form: Form, shares: list[Expression]) -> Expression | None:
        """A form of shares x / D is that of the x, over D^2. So it stays a product of matrices."""
        function, tops, weights, keys = form.function, [], [], set()
        if function.homogeneous_degree != 2 or (function.signs < 0).any():
            return None
        for share in shares:
            terms, constant = self.summands(share)
            if constant or len(terms) != 1 or name_of(terms[0][1]) != "division":
                return None
            (top, divisor), weight = terms[0][1].args, terms[0][0]
            inner, constant = self.summands(top)
            if constant or len(inner) != 1 or not is_variable(inner[0][1]):
                return None
            size, key = self.key(divisor)
            keys.add(key)
            tops.append(inner[0][1])
            weights.append(weight * inner[0][0] / size)
        if len(keys) > 1 or len(set(tops)) < len(tops):
            return None
        function, sources = function.in_units(np.array(weights) * size), [each.source for each in tops]
        parts = {"factors": function.factors if len(function.signs) else None, "matrix": function.matrix}
        typed = [QuadraticForm(sources, **{role: own}) for role, own in parts.items() if own is not None]
        return Form(tops, function, SumExpression(typed)) / divisor**2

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
                self.run.check_at_node(200)
        return memo[root]

    def _range(self, node: Node) -> Range:
        low, high = ranges.of_node(node, self.range, self._ranges)
        is_multiple = isinstance(node, Sum) and len(node.terms) == 1 and not node.linear
        if not is_multiple and (found := self.pieces(node)) is not None:
            pick = max if found[0] > 0 else min
            least, most = map(pick, zip(*map(self.range, found[1]), strict=True))
            return max(low, least), min(high, most)
        return low, high

    def _homogeneity(self, node: Node, group: frozenset[Variable] | None) -> float | None:
        if isinstance(node, Variable):
            return float(group is None or node in group)
        if isinstance(node, Form):
            is_in = {group is None or each in group for each in node.variables}
            return 0.0 if is_in == {False} else node.function.homogeneous_degree if len(is_in) == 1 else None
        if isinstance(node, Sum):
            terms, constant = self.summands(node)
            degrees = {self.homogeneity(term, group) for _, term in terms} | (
                {0.0} if constant or not terms else set()
            )
            return degrees.pop() if len(degrees) == 1 else None
        known = [degree for arg in node.args if (degree := self.homogeneity(arg, group)) is not None]
        if len(known) < len(node.args) or node.name == "unknown operation":
            return None
        if node.name in ("product", "division"):
            return known[0] + (known[1] if node.name == "product" else -known[1])
        exponent = 1.0 if node.name == "abs" else exponent_of(node)
        return known[0] * exponent if exponent is not None else None if any(known) else 0.0


def _product(first: Expression, second: Expression) -> Expression:
    """With (c / D) * N as c N / D, since that is the form in which a ratio is read."""
    for one, other in ((first, second), (second, first)):
        is_multiple = isinstance(one, Sum) and len(one.entries()) == 1 and not one.constant
        weight, node = one.entries()[0] if is_multiple else (1.0, one)
        if name_of(node) == "division" and is_constant(node.args[0]):
            return (weight * node.args[0] * other) / node.args[1]
    return first * second


def _beyond_linear(node: Node) -> Sequence[Expression]:
    return (
        operands_of(node)[len(node.linear) :]
        if isinstance(node, Sum) and node.products
        else operations_of(node)
    )


def _affine(blocks: Weighted) -> Expression:
    """The linear blocks and the constants of these sums, added up."""
    result = Sum()
    slopes = result.linear
    for weight, node in blocks:
        for variable, slope in node.linear.items():
            slope *= weight
            after = slopes.get(variable, 0.0) + slope
            slopes[variable] = after if abs(after) > FEW_ROUNDINGS * abs(slope) else 0.0
    result.linear = {variable: slope for variable, slope in slopes.items() if slope}
    constants = [weight * node.constant for weight, node in blocks]
    return result.finished(
        constants if abs(sum(constants)) > FEW_ROUNDINGS * max(map(abs, constants)) else []
    )


def _has_one_kink(node: Node) -> bool:
    """Whether it is affine but for one abs() of an affine function."""
    for _ in range(5):  # of nested sums; more would make a long recursion slow
        curved = [term for _, term in node.terms if term.degree > 1] if isinstance(node, Sum) else []
        if len(curved) != 1 or getattr(node, "products", None):
            break
        node = curved[0]
    return name_of(node) == "abs" and degree_of(node.args[0]) == 1


def _written_out(form: Form, x: list[Expression], run: Run) -> Expression:
    function = form.function
    run.spend(WRITING_OUT(function.factors.size + (0 if function.matrix is None else function.matrix.size)))
    terms = [(weight, each) for weight, each in zip(function.linear.tolist(), x, strict=True) if weight]
    for sign, row in zip(function.signs.tolist(), function.factors.tolist(), strict=True):
        terms.append((sign, total(zip(row, x, strict=True)) ** 2))
    if function.matrix is not None:
        listed = zip(*(each.tolist() for each in entries(function.matrix)), strict=True)
        terms += [(entry, x[i] * x[j]) for i, j, entry in listed]
    return total(terms, function.constant)
