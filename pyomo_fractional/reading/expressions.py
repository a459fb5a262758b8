"""Nodes of the graph read into `Terms`."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.arrays import require_dense
from ..core.quadratic import Quadratic
from ..core.tolerances import FEW_ROUNDINGS
from ..graph.building import LONG_SUM, TERMS_BETWEEN_CHECKS
from ..graph.nodes import Expression, Form, Node, Sum, Variable, Weighted, exponent_of, operation
from ..graph.walks import described, flattened, variables_in
from ..modeling.constants import Unshaped
from .terms import Fraction, Terms

_MOST_PRODUCTS = 4_000_000  # terms that are multiplied out, at 50 bytes each; more are kept as squares
_SPLITTER = 2.0**27 + 1  # cuts a double into two halves whose products are exact


def _product_error(a: float, b: float) -> float:
    """What rounding takes from a * b (Dekker, 1971)."""
    a_high = _SPLITTER * a - (_SPLITTER * a - a)
    b_high = _SPLITTER * b - (_SPLITTER * b - b)
    a_low = a - a_high
    b_low = b - b_high
    return a_high * b_high - a * b + a_high * b_low + a_low * b_high + a_low * b_low


class Unsupported(Unshaped):
    def __init__(
        self, expression: Any, reason: str = "is neither quadratic nor convex where it stands"
    ) -> None:
        super().__init__()
        self.expression = expression
        self.reason = reason

    def __str__(self) -> str:
        return f"{described(self.expression)} {self.reason}"


class ExpressionReader:
    """Numbers the free variables in the order in which it meets them. Calls `check` now and then.

    A column stands for its variable less that variable's entry in `origin`, which is keyed by id.
    """

    def __init__(self, check: Callable[[], None], origin: dict[int, float], expands: bool = False) -> None:
        self.has_long_products = False  # that were kept as squares, unless it `expands` them
        self.origin = origin
        self.centres: dict[int, float] = {}  # by id, a c that was typed as x - c
        self.variables: list[Any] = []  # Pyomo's, by column
        self._expands = expands
        self._check = check
        self._unchecked = 0
        self._columns: dict[Variable, int] = {}
        self._repeats = 0  # terms that were listed again, since their sum is shared
        self._products = 0  # that were multiplied out
        self._divisors: dict[Node, Terms | None] = {}

    def column(self, variable: Variable | None) -> int:
        """The variable's column; None makes a new column that belongs to no variable."""
        if variable in self._columns:
            return self._columns[variable]
        column = len(self.variables)
        self.variables.append(variable and variable.source)
        if variable is not None:
            self._columns[variable] = column
        return column

    def read(self, expression: Expression) -> Terms:
        if not isinstance(expression, Node):
            return Terms(expression)
        terms = Terms()
        constants: list[tuple[float, float]] = []
        for weight, node in self._parts(expression):
            if isinstance(node, Sum):
                self._read_blocks(node, weight, terms, constants)
            elif isinstance(node, Variable):
                self._read_linear({node: 1.0}, weight, terms, constants)
            elif isinstance(node, Form):
                self._read_form(node, weight, terms)
            else:
                self._read_operation(node, weight, terms)
        if constants:
            errors = [_product_error(*pair) for pair in constants] if self.origin else []
            terms.add_constants([weight * held for weight, held in constants] + errors)
        return terms

    def _parts(self, root: Node) -> Weighted:
        """The sums and other terms in a node, with their weights.

        A shared one is listed for each use, since proof files count on a column for each use of an abs().
        Once that has repeated many, as a recursion does, each is listed only once.
        """
        if not isinstance(root, Sum) or not root.terms:
            return [(1.0, root)]
        parts: Weighted = []
        stack: Weighted = [(1.0, root)]
        seen = set()
        while stack:
            weight, node = stack.pop()
            parts.append((weight, node))
            inner = node.terms if isinstance(node, Sum) else []
            if node in seen and (inner or node.name == "division"):
                self._repeats += len(inner) or 1
                if self._repeats > TERMS_BETWEEN_CHECKS:
                    return flattened(root)
            seen.add(node)
            stack += [(weight * own, term) for own, term in reversed(inner)]
        return parts

    def _count(self, terms: int) -> None:
        self._unchecked += terms
        if self._unchecked >= TERMS_BETWEEN_CHECKS:
            self._unchecked = 0
            self._check()

    def _read_blocks(
        self, node: Sum, weight: float, terms: Terms, constants: list[tuple[float, float]]
    ) -> None:
        self._count(1 + len(node.linear) + len(node.products))
        if node.constant:
            constants += [(weight, node.constant), (weight, node.constant_error)]
            if len(node.linear) == 1 and not (node.terms or node.products):
                ((variable, slope),) = node.linear.items()
                if abs(slope) == 1:
                    self.centres.setdefault(id(variable.source), -slope * node.constant)
        self._read_linear(node.linear, weight, terms, constants)
        if node.products and self.origin:
            for product, x, y in zip(node.products, node.left, node.right, strict=True):
                self._count(1)
                terms.add_product(self.read(x * product), self.read(y), weight)
        elif node.products:
            for variable in dict.fromkeys(node.left + node.right):
                self.column(variable)
            terms.left += map(self._columns.__getitem__, node.left)
            terms.right += map(self._columns.__getitem__, node.right)
            terms.products += node.products if weight == 1 else [weight * each for each in node.products]

    def _read_linear(
        self, slopes: dict[Variable, float], weight: float, terms: Terms, constants: list[tuple[float, float]]
    ) -> None:
        linear, columns = terms.linear, self._columns
        for variable, slope in slopes.items():
            column = columns[variable] if variable in columns else self.column(variable)
            linear[column] = linear.get(column, 0.0) + weight * slope
        if self.origin:
            constants += [(weight * slope, self.origin.get(id(v.source), 0.0)) for v, slope in slopes.items()]

    def _read_form(self, node: Form, weight: float, terms: Terms) -> None:
        function = node.function
        if self.origin:
            point = np.array([self.origin.get(id(variable.source), 0.0) for variable in node.variables])
            constant, slope = function.with_gradient(point)
            # About its own centre, what is left of those is only rounding.
            terms_of_slope = np.abs(function.linear) + function.term_sizes * (
                function.term_sizes @ np.abs(point)
            )
            slope[np.abs(slope) <= FEW_ROUNDINGS * terms_of_slope] = 0.0
            constant *= bool(slope.any() or abs(constant) > FEW_ROUNDINGS * function.magnitude(point))
            function = replace(function, linear=slope, constant=constant)
        known = self._columns
        columns = [known[each] if each in known else self.column(each) for each in node.variables]
        terms.forms.append((weight, np.array(columns), function))

    def _read_operation(self, node: Any, weight: float, terms: Terms) -> None:
        if node.name == "product":
            self._multiply(node, self.read(node.args[0]), self.read(node.args[1]), weight, terms)
        elif node.name == "division":
            self._divide(node, self.read(node.args[0]), node.args[1], weight, terms)
        elif (power := exponent_of(node)) is not None:
            self._raise(node, power, weight, terms)
        elif node.name == "abs" and (inner := self.read(node.args[0])).is_affine:
            terms.absolutes.append((weight, inner))
        else:
            raise Unsupported(node)

    def _multiply(self, node: Any, first: Terms, second: Terms, weight: float, terms: Terms) -> None:
        if first.is_affine and second.is_affine and first.linear and second.linear:
            count = len(first.linear) * len(second.linear)
            if count > LONG_SUM**2 and self._products + count > _MOST_PRODUCTS and not self._expands:
                self.has_long_products = True
                terms.add_as_squares(first, second, weight)
            else:
                require_dense(math.isqrt(count))
                self._products += count
                self._count(count)
                terms.add_product(first, second, weight)
            return
        for one, other in ((first, second), (second, first)):
            if one.is_constant:
                terms.add(other, weight * one.constant)
                return
        for one, other in ((first, second), (second, first)):
            if (lone := one.lone("fractions")) and not other.fractions:
                own, fraction = lone
                numerator = Terms()
                self._multiply(node, fraction.numerator, other, 1.0, numerator)
                terms.fractions.append(
                    (weight * own, Fraction(numerator, fraction.denominator, fraction.root, fraction.divisor))
                )
                return
        raise Unsupported(node, "is of more than second degree")

    def _divide(self, node: Any, numerator: Terms, divisor: Any, weight: float, terms: Terms) -> None:
        if divisor not in self._divisors:
            try:
                self._divisors[divisor] = self.read(divisor)
            except Unsupported:
                self._divisors[divisor] = None
                for variable in variables_in(divisor):
                    self.column(variable)
        denominator = self._divisors[divisor]
        if denominator is not None and denominator.is_constant:  # as with a power of 0
            terms.add(numerator, weight * operation("division", 1.0, denominator.constant))
        elif numerator.fractions or (denominator is not None and denominator.fractions):
            raise Unsupported(node, "is a ratio of ratios")
        elif denominator is not None and (lone := denominator.lone("roots")) and lone[0] > 0:
            inner = Terms().add(lone[1], lone[0] ** 2) if lone[0] != 1 else lone[1]
            terms.fractions.append((weight, Fraction(numerator, inner, True, divisor)))
        elif denominator is not None and (lone := denominator.lone("roots")) and lone[0] < 0:
            self._divide(node, numerator, -divisor, -weight, terms)
        else:
            terms.fractions.append((weight, Fraction(numerator, denominator, False, divisor)))

    def _raise(self, node: Any, power: float, weight: float, terms: Terms) -> None:
        if power in (-1, -0.5, -2):
            self._divide(node, Terms(1.0), node.args[0] ** -power, weight, terms)
            return
        base = self.read(node.args[0])
        if power in (0, 1):
            terms.add(base if power else Terms(1.0), weight)
        elif base.is_constant:
            terms.constant += weight * operation("power", base.constant, power)
        elif power == 0.5 and base.is_polynomial:
            terms.roots.append((weight, base))
        elif power == 2 and base.is_affine:
            terms.squares.append((weight, base))
        elif power == 2 and (lone := base.lone("roots")):
            terms.add(lone[1], weight * lone[0] ** 2)
        elif power == 2 and (lone := base.lone("fractions")) and lone[1].numerator.is_affine:
            numerator = lone[1].numerator
            square = (
                Terms(numerator.constant**2) if numerator.is_constant else Terms(squares=[(1.0, numerator)])
            )
            self._divide(node, square, lone[1].divisor ** 2, weight * lone[0] ** 2, terms)
        else:
            raise Unsupported(node)


def quadratic_of(expression: Expression, check: Callable[[], None]) -> Quadratic:
    """A polynomial of at most second degree as arrays, in its own variables alone."""
    reader = ExpressionReader(check, {})
    terms = reader.read(expression)
    return terms.quadratic(max(len(reader.variables), 1))
