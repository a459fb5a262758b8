"""Pyomo expressions read into `Terms`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import expr as nodes
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import native_numeric_types

from ..core.arrays import require_dense
from ..core.matrices import as_matrix
from ..core.quadratic import Quadratic
from ..modeling.constants import Unreadable, Unshaped, brief, number
from ..modeling.objective import FractionalObjectiveData, compact_expression
from ..modeling.quadratic_form import QuadraticForm
from ..modeling.walking import is_fixed, variables_in
from .terms import Fraction, Terms

_TERMS_BETWEEN_CHECKS = 10_000  # of the clock: a few milliseconds
_LONG_SUM = 200  # terms; in a longer one the squares of single variables are a diagonal
_MOST_PRODUCTS = 4_000_000  # terms that are multiplied out, at 50 bytes each; more are kept as squares
_LIKELY_PENALTY = 1e5  # a square with a larger weight stays a square, where a penalty can be recognised
_SPLITTER = 2.0**27 + 1  # cuts a double into two halves whose products are exact


def _product_error(a: float, b: float) -> float:
    """What rounding takes from a * b (Dekker, 1971)."""
    a_high = _SPLITTER * a - (_SPLITTER * a - a)
    b_high = _SPLITTER * b - (_SPLITTER * b - b)
    a_low = a - a_high
    b_low = b - b_high
    return a_high * b_high - a * b + a_high * b_low + a_low * b_high + a_low * b_low


def _value_of(node: Any, *operands: float) -> float:
    """Of a node whose operands are constant. They may still hold free variables, as x**0 does."""
    return number(node if is_fixed(node) else node.create_node_with_local_data(operands))


class Unsupported(Unshaped):
    def __init__(self, expression: Any, reason: str = "is not supported") -> None:
        super().__init__()
        self.expression = expression
        self.reason = reason

    def __str__(self) -> str:
        return (
            f"{brief(self.expression)} {self.reason}. Write it with linear and quadratic terms, abs() of "
            "linear terms and sqrt() of quadratics, or ratios of those"
        )


class ExpressionReader:
    """Numbers the free variables in the order in which it meets them. Calls `check` now and then.

    A column stands for its variable less that variable's entry in `origin`, which is keyed by id.
    """

    def __init__(
        self, check: Callable[[], None], origin: dict[int, float], structured: bool, expands: bool = False
    ) -> None:
        self._structured = structured
        self._expands = expands or not structured
        self.has_long_products = False  # that were kept as squares
        self.origin = origin
        self.centres: dict[int, float] = {}  # by id, a c that was typed as x - c
        self._check = check
        self._unchecked = 0
        self.variables: list[Any] = []
        self._columns: dict[int, int] = {}
        self._sums: dict[int, tuple[Any, Terms | None]] = {}  # those met so far; with terms if met again
        self._products = 0  # that were multiplied out
        self._divisors: dict[int, tuple[Any, Terms | None]] = {}

    def column(self, variable: Any) -> int:
        """The variable's column; None makes a new column that belongs to no variable."""
        column = self._columns.get(id(variable))
        if column is None:
            column = len(self.variables)
            self.variables.append(variable)
            if variable is not None:
                self._columns[id(variable)] = column
        return column

    def read(self, expression: Any, is_shared: bool = False) -> Terms:
        # Sums and constant factors go on a stack, so that long chains of them cannot overflow Python's.
        terms = Terms()
        stack = [(expression, 1.0)]
        constants: list[tuple[float, float]] = []
        while stack:
            node, weight = stack.pop()
            self._count(1)
            if node.__class__ in native_numeric_types:
                constants.append((weight, float(node)))
            elif isinstance(node, nodes.SumExpression):
                known = None if is_shared and node is expression else self._shared(node)
                if known is None:
                    self._read_sum(node, weight, terms, stack)
                else:
                    terms.add(replace(known, constant=0.0, constant_error=0.0), weight)
                    constants += [(weight, known.constant), (weight, known.constant_error)]
            elif not hasattr(node, "is_potentially_variable"):
                constants.append((weight, number(node)))
            elif node.is_variable_type() and not node.fixed:
                column = self.column(node)
                terms.linear[column] = terms.linear.get(column, 0.0) + weight
                if id(node) in self.origin:
                    constants.append((weight, self.origin[id(node)]))
            elif node.is_variable_type() or not node.is_potentially_variable():
                constants.append((weight, number(node)))
            elif isinstance(node, QuadraticForm):
                self._read_form(node, weight, terms)
            elif isinstance(node, FractionalObjectiveData):
                stack.append((compact_expression(node), weight))
            elif node.is_named_expression_type():
                if node.args[0] is None:
                    raise Unreadable(f"the Expression '{node.name}' is empty; give it a value")
                stack.append((node.args[0], weight))
            elif isinstance(node, nodes.NegationExpression):
                stack.append((node.args[0], -weight))
            else:
                self._read_operation(node, weight, terms, stack)
        if constants:
            errors = [_product_error(*pair) for pair in constants] if self.origin else []
            terms.add_constants([weight * held for weight, held in constants] + errors)
        return terms

    def _count(self, terms: int) -> None:
        self._unchecked += terms
        if self._unchecked >= _TERMS_BETWEEN_CHECKS:
            self._unchecked = 0
            self._check()

    def _shared(self, node: Any) -> Terms | None:
        """The terms of a sum that was met before, so that a recursion is not walked once for each use."""
        if id(node) not in self._sums:
            self._sums[id(node)] = node, None
            return None
        known = self._sums[id(node)][1]
        if known is None:
            known = self.read(node, is_shared=True).merged()
            # The builder changes a fraction whose top holds abs() or sqrt(), so that is read anew each time.
            if all(fraction.top.is_polynomial for _, fraction in known.fractions):
                self._sums[id(node)] = node, known
        return known

    def _read_sum(self, node: Any, weight: float, terms: Terms, stack: list[tuple[Any, float]]) -> None:
        args = node.args
        later = []
        if len(args) == 2:
            self._note_centre(*args)
        for start in range(0, len(args), _TERMS_BETWEEN_CHECKS):
            later += self._read_summands(args[start : start + _TERMS_BETWEEN_CHECKS], weight, terms)
        stack += reversed(later)

    def _note_centre(self, first: Any, second: Any) -> None:
        if first.__class__ in native_numeric_types:
            first, second = second, first
        if second.__class__ in native_numeric_types:
            is_monomial = first.__class__ is nodes.MonomialTermExpression
            slope, variable = first.args if is_monomial else (1, first)
            is_variable = getattr(variable, "is_variable_type", bool)() and not variable.fixed
            if is_variable and slope.__class__ in native_numeric_types and abs(slope) == 1:
                self.centres.setdefault(id(variable), -slope * float(second))

    def _read_summands(self, args: Sequence[Any], weight: float, terms: Terms) -> list[tuple[Any, float]]:
        """The hot loop: c * x and c * x * y are taken here, and all else is returned."""
        self._count(len(args))
        if self.origin:
            return [(term, weight) for term in args]
        linear = terms.linear
        columns = self._columns
        later: list[tuple[Any, float]] = []
        monomial = nodes.MonomialTermExpression
        product = nodes.ProductExpression
        numeric = native_numeric_types
        power = nodes.PowExpression
        reads_diagonal = self._structured and len(args) > _LONG_SUM
        for term in args:
            kind = term.__class__
            if reads_diagonal and (kind is power or (kind is product and term.args[1].__class__ is power)):
                coefficient, square = (1.0, term) if kind is power else term.args
                variable, exponent = square.args
                is_plain = variable.__class__ is VarData and exponent.__class__ in numeric and exponent == 2
                if (
                    is_plain
                    and coefficient.__class__ in numeric
                    and abs(weight * coefficient) < _LIKELY_PENALTY
                    and not variable.fixed
                ):
                    place = self.column(variable)
                    terms.left.append(place)
                    terms.right.append(place)
                    terms.products.append(weight * float(coefficient))
                    continue
            if kind is monomial:
                coefficient, variable = term.args
                if coefficient.__class__ in numeric and not variable.fixed:
                    column = columns.get(id(variable))
                    if column is None:
                        column = self.column(variable)
                    linear[column] = linear.get(column, 0.0) + weight * float(coefficient)
                    continue
            elif kind is product:
                first, second = term.args
                if first.__class__ is monomial and id(second) in columns:
                    coefficient, variable = first.args
                    if coefficient.__class__ in numeric and id(variable) in columns:
                        terms.left.append(columns[id(variable)])
                        terms.right.append(columns[id(second)])
                        terms.products.append(weight * float(coefficient))
                        continue
                self._read_operation(term, weight, terms, later)
                continue
            elif kind is VarData and id(term) in columns:
                place = columns[id(term)]
                linear[place] = linear.get(place, 0.0) + weight
                continue
            later.append((term, weight))
        return later

    def _read_form(self, node: QuadraticForm, weight: float, terms: Terms) -> None:
        variables, form = node._read()
        free = np.array([not variable.fixed for variable in variables])
        if self.origin or not free.all():
            point = np.array([number(v) if v.fixed else self.origin.get(id(v), 0.0) for v in variables])
            constant, slope = form.with_gradient(point)
            matrix = None if form.matrix is None else as_matrix(form.matrix[free][:, free])
            form = Quadratic(slope[free], constant, form.factors[:, free], form.signs, matrix)
        if free.any():
            terms.forms.append((weight, np.array([self.column(v) for v in variables if not v.fixed]), form))
        else:
            terms.constant += weight * form.constant

    def _read_operation(self, node: Any, weight: float, terms: Terms, stack: list[tuple[Any, float]]) -> None:
        if isinstance(node, nodes.ProductExpression):
            left, right = node.args
            if right.__class__ in native_numeric_types or not right.is_potentially_variable():
                left, right = right, left
            first = self.read(left)
            if first.is_constant:
                stack.append((right, weight * first.constant))
            else:
                self._multiply(node, first, self.read(right), weight, terms)
        elif isinstance(node, nodes.DivisionExpression):
            self._divide(node, self.read(node.args[0]), node.args[1], weight, terms)
        elif isinstance(node, nodes.PowExpression):
            self._raise(node, weight, terms)
        elif isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in ("abs", "sqrt"):
            self._wrap(node, node.getname(), self.read(node.args[0]), weight, terms)
        elif isinstance(node, nodes.Expr_ifExpression) and is_fixed(node.args[0]):
            stack.append((node.args[1 if number(node.args[0]) else 2], weight))
        elif is_fixed(node):
            terms.constant += weight * number(node)
        else:
            raise Unsupported(node)

    def _multiply(self, node: Any, first: Terms, second: Terms, weight: float, terms: Terms) -> None:
        if first.is_affine and second.is_affine and first.linear and second.linear:
            count = len(first.linear) * len(second.linear)
            if count > _LONG_SUM**2 and self._products + count > _MOST_PRODUCTS and not self._expands:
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
                top = Terms()
                self._multiply(node, fraction.top, other, 1.0, top)
                terms.fractions.append(
                    (weight * own, Fraction(top, fraction.bottom, fraction.root, fraction.divisor))
                )
                return
        raise Unsupported(node, "is of more than second degree")

    def _divide(self, node: Any, top: Terms, divisor: Any, weight: float, terms: Terms) -> None:
        if id(divisor) not in self._divisors:
            try:
                self._divisors[id(divisor)] = divisor, self.read(divisor)
            except Unsupported:
                self._divisors[id(divisor)] = divisor, None
                for variable in variables_in(divisor).values():
                    self.column(variable)
        bottom = self._divisors[id(divisor)][1]
        if bottom is not None and bottom.is_constant:
            if bottom.constant == 0:
                raise Unreadable(f"it divides by {brief(divisor)}, which is 0; change that denominator")
            terms.add(top, weight / bottom.constant)
        elif top.fractions or (bottom is not None and bottom.fractions):
            raise Unsupported(node, "is a ratio of ratios")
        elif bottom is not None and (lone := bottom.lone("roots")) and lone[0] > 0:
            inner = Terms().add(lone[1], lone[0] ** 2) if lone[0] != 1 else lone[1]
            terms.fractions.append((weight, Fraction(top, inner, True, divisor)))
        elif bottom is not None and (lone := bottom.lone("roots")) and lone[0] < 0:
            self._divide(node, top, -divisor, -weight, terms)
        else:
            terms.fractions.append((weight, Fraction(top, bottom, False, divisor)))

    def _raise(self, node: Any, weight: float, terms: Terms) -> None:
        exponent = self.read(node.args[1])
        power = exponent.constant if exponent.is_constant else None
        if power in (-1, -0.5, -2):
            self._divide(node, Terms(1.0), node.args[0] ** -power, weight, terms)
            return
        base = self.read(node.args[0])
        if base.is_constant and power is not None:
            terms.constant += weight * _value_of(node, base.constant, power)
        elif power in (0, 1):
            terms.add(base if power else Terms(1.0), weight)
        elif power == 0.5:
            self._wrap(node, "sqrt", base, weight, terms)
        elif power == 2 and base.is_affine:
            terms.squares.append((weight, base))
        elif power == 2 and (lone := base.lone("roots")):
            terms.add(lone[1], weight * lone[0] ** 2)
        elif power == 2 and (lone := base.lone("fractions")) and lone[1].top.is_affine:
            top = lone[1].top
            square = Terms(top.constant**2) if top.is_constant else Terms(squares=[(1.0, top)])
            self._divide(node, square, lone[1].divisor ** 2, weight * lone[0] ** 2, terms)
        else:
            raise Unsupported(node)

    def _wrap(self, node: Any, name: str, inner: Terms, weight: float, terms: Terms) -> None:
        if inner.is_constant:
            terms.constant += weight * _value_of(node, inner.constant)
        elif name == "abs" and inner.is_affine:
            terms.absolutes.append((weight, inner))
        elif name == "sqrt" and inner.is_polynomial:
            terms.roots.append((weight, inner))
        else:
            raise Unsupported(node)
