"""Curvature by the rules of disciplined convex programming (Grant, Boyd and Ye, 2006).

Each operation is matched to an atom, whose curvature and monotonicity are known. A convex atom stays convex
if each argument is affine, or convex where the atom rises, or concave where it falls; and the other way
round for a concave one. What is said of an expression holds wherever it is defined.
"""

import enum
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..core.quadratic import Quadratic
from .algebra import Algebra
from .nodes import (
    Expression,
    Node,
    Sum,
    Weighted,
    degree_of,
    exponent_of,
    is_constant,
    name_of,
    operation,
    total,
)

LOG_UNITS = {"log": 1.0, "log10": 1 / math.log(10)}
_DEEPEST = 40  # operations within one another; the rules recurse, and no convex model is nested so deeply


class Curvature(enum.Flag):
    UNKNOWN = 0
    CONVEX = 1
    CONCAVE = 2
    AFFINE = CONVEX | CONCAVE

    def times(self, weight: float) -> "Curvature":
        if not weight:
            return Curvature.AFFINE
        return ~self if weight < 0 and self in (Curvature.CONVEX, Curvature.CONCAVE) else self


class Kind(enum.Enum):
    """The functions of an atom's arguments a, b, ..."""

    SAME = "a"
    MAX = "the largest argument"
    MONOMIAL = "the product of |argument|^exponent"
    NORM = "(the sum of |argument|^exponent, plus a quadratic)^(1 / exponent)"
    EXP = "b exp(a / b)"
    LOG = "b log(a / b)"
    LOG_SUM_EXP = "z log(the sum of exp(argument / z)), where z is the last argument"


class Atom(NamedTuple):
    """weight * kind(arguments). A slope is 1 where the kind rises, -1 where it falls, and else 0."""

    kind: Kind
    curvature: Curvature  # of the kind
    arguments: list[Expression]
    slopes: list[float]
    weight: float = 1.0
    exponents: tuple[float, ...] = ()
    quadratic: Expression = 0.0


Factors = list[tuple[Expression, float]]  # bases with their exponents
CONVEX, CONCAVE = Curvature.CONVEX, Curvature.CONCAVE


class Curvatures:
    """`as_quadratic` gives the arrays of a polynomial of second degree, whose curvature needs a matrix."""

    def __init__(self, algebra: Algebra, as_quadratic: Callable[[Expression], Quadratic]) -> None:
        self.algebra = algebra
        self._as_quadratic = as_quadratic
        self._atoms: dict[Node, Atom | None] = {}
        self._known: dict[Node, Curvature] = {}
        self._factors: dict[tuple[Expression, int], tuple[float, Factors]] = {}
        self._depth = 0

    def __call__(self, expression: Expression) -> Curvature:
        if degree_of(expression) <= 1:
            return Curvature.AFFINE
        if (pieces := self.algebra.pieces(expression)) is not None:
            return CONVEX.times(pieces[0])
        if expression not in self._known:
            squares, others = self.by_degree(expression)
            result = self._of_quadratic(squares)
            for weight, node in others:
                if result and weight:
                    result &= self.of_term(node).times(weight)
            self._known[expression] = result
        return self._known[expression]

    def by_degree(self, expression: Expression) -> tuple[Weighted, Weighted]:
        """The terms of second degree, and those beyond."""
        terms = self.algebra.summands(expression)[0]
        return [term for term in terms if term[1].degree == 2], [term for term in terms if term[1].degree > 2]

    def of_term(self, node: Node) -> Curvature:
        atom = self.atom(node)
        return Curvature.UNKNOWN if atom is None else atom.curvature.times(atom.weight)

    def atom(self, node: Node) -> Atom | None:
        """The first reading of an operation whose arguments fit it."""
        if node not in self._atoms and self._depth < _DEEPEST:
            self.algebra.run.check_at_node()
            self._depth += 1
            try:
                self._atoms[node] = next(filter(self._fits, self._readings(node)), None)
            finally:
                self._depth -= 1
        return self._atoms.get(node)

    def sign(self, expression: Expression) -> int:
        """As `Algebra.evident_sign`, which does not see a sum of squares once it is multiplied out."""
        sign = self.algebra.evident_sign(expression)
        if not sign and degree_of(expression) == 2:
            function = self._as_quadratic(expression)
            return int(function.is_sum_of_squares) or -int(function.negated.is_sum_of_squares)
        return sign

    def _fits(self, atom: Atom) -> bool:
        return all(
            (atom.curvature.times(slope) if slope else Curvature.AFFINE) in self(argument)
            for argument, slope in zip(atom.arguments, atom.slopes, strict=True)
        )

    def _of_quadratic(self, terms: Weighted) -> Curvature:
        if not terms:
            return Curvature.AFFINE
        signs = {weight > 0 for weight, _ in terms}
        if len(signs) == 1 and all(exponent_of(node) == 2 for _, node in terms):
            return CONVEX if signs.pop() else CONCAVE
        function = self._as_quadratic(total(terms))
        return Curvature(function.is_convex + 2 * function.negated.is_convex)

    def _readings(self, node: Node) -> Iterator[Atom]:
        name, args = node.name, list(node.args)
        if name == "abs":
            if degree_of(args[0]) > 1 and (sign := self.sign(args[0])):
                yield from self._same(sign * args[0])
            yield Atom(Kind.MONOMIAL, CONVEX, args, [0], exponents=(1.0,))
        elif name in ("max", "min"):
            side = 1.0 if name == "max" else -1.0
            yield Atom(Kind.MAX, CONVEX, [side * arg for arg in args], [1] * len(args), side)
        elif name == "exp":
            yield Atom(Kind.EXP, CONVEX, [args[0], 1.0], [1, 0])
        elif name == "power" and is_constant(args[0]) and args[0] > 0:
            yield Atom(Kind.EXP, CONVEX, [math.log(args[0]) * args[1], 1.0], [1, 0])
        elif name in LOG_UNITS:
            yield Atom(Kind.LOG, CONCAVE, [args[0], 1.0], [1, 0], LOG_UNITS[name])
            yield from self._log_sum_exp(args[0], LOG_UNITS[name])
            yield from self._log_of_product(args[0], LOG_UNITS[name])
        elif name in ("product", "division") or exponent_of(node) is not None:
            yield from self._norm(node)
            for depth in (0, _DEEPEST):  # a base may be convex as a whole, or only in its factors
                yield from self._monomial(*self.factors(node, depth))
            if name == "product":
                for scale, other in (args, args[::-1]):
                    yield from self._perspective_of_log(scale, other)
                    yield from self._perspective(scale, other)
            elif name == "division":
                yield from self._share(*args)

    def _same(self, expression: Expression) -> Iterator[Atom]:
        for curvature in (CONVEX, CONCAVE):
            yield Atom(Kind.SAME, curvature, [expression], [1])

    def factors(self, node: Expression, depth: int = _DEEPEST) -> tuple[float, Factors]:
        """A coefficient and powers whose product is the node. Products are opened up to this depth."""
        if (node, depth) not in self._factors:
            self.algebra.run.check_at_node()
            self._factors[node, depth] = self._factorised(node, depth)
        return self._factors[node, depth]

    def _factorised(self, node: Expression, depth: int) -> tuple[float, Factors]:
        terms, constant = self.algebra.summands(node)
        if not terms or constant or len(terms) > 1:
            return (1.0, [(node, 1.0)]) if terms else (constant, [])
        ((weight, node),) = terms
        own: Factors = []
        if name_of(node) in ("product", "division"):
            own = [(node.args[0], 1.0), (node.args[1], 1.0 if node.name == "product" else -1.0)]
        elif exponent := exponent_of(node):
            own = [(node.args[0], exponent)]
        if not own or depth < 0:
            return weight, [(node, 1.0)]
        result: Factors = []
        for base, exponent in own:
            coefficient, inner = self.factors(base, depth - 1)
            # (ab)^g is a^g b^g for a fractional g only if no factor is negative.
            if coefficient and (
                exponent % 1 == 0 or (coefficient > 0 and all(self.sign(each) > 0 for each, _ in inner))
            ):
                weight *= float(np.float64(coefficient) ** exponent)
                result += [(each, power * exponent) for each, power in inner]
            else:
                result.append((base, exponent))
        return weight, _merged(result)

    def _monomial(self, weight: float, factors: Factors) -> Iterator[Atom]:
        """Concave if the exponents are positive and add up to at most 1.

        Convex if all are negative; or all but one, and they add up to at least 1.
        """
        bases, exponents, slopes = [], [], []
        for base, exponent in factors:
            if exponent > 0 and (order := self._order_as_norm(base)) and len(factors) > 1:
                base, exponent = base ** (1 / order), exponent * order
            if name_of(base) == "abs" and exponent >= 1 and degree_of(base.args[0]) == 1:
                base, sign = base.args[0], 0
            elif exponent % 1:  # its domain makes the base nonnegative
                sign = 1
            elif (sign := self.sign(base)) < 0:
                base, weight, sign = -base, -weight if exponent % 2 else weight, 1
            elif not sign and (exponent < 0 or exponent % 2):
                return
            bases.append(base)
            exponents.append(exponent)
            slopes.append(math.copysign(sign, exponent))
        rising, degree = sum(exponent > 0 for exponent in exponents), round(sum(exponents), 12)
        if rising == len(bases) and degree <= 1 and all(slopes):
            yield Atom(Kind.MONOMIAL, CONCAVE, bases, slopes, weight, tuple(exponents))
        if not rising or (rising == 1 and degree >= 1):
            yield Atom(Kind.MONOMIAL, CONVEX, bases, slopes, weight, tuple(exponents))

    def _order_as_norm(self, base: Expression) -> float | None:
        """The g for which base^(1 / g) may be a norm."""
        squares, others = self.by_degree(base)
        orders = {exponent_of(node) for _, node in others} | ({2.0} if squares else set())
        order = orders.pop() if len(orders) == 1 else None
        return order if order is not None and order > 1 else None

    def _norm(self, node: Node) -> Iterator[Atom]:
        power = exponent_of(node)
        if power is None or not 0 < power < 1 or (order := self._order_as_norm(node.args[0])) is None:
            return
        if round(power * order, 12) > 1:
            yield Atom(Kind.MONOMIAL, CONVEX, [node.args[0] ** (1 / order)], [1], exponents=(power * order,))
        if round(power * order, 12) != 1:
            return
        terms, constant = self.algebra.summands(node.args[0])
        arguments, slopes, rest = [], [], []
        for weight, term in terms:
            if term.degree <= 2:
                rest.append((weight, term))
                continue
            atom = self.atom(term)
            if atom is None or atom.exponents != (order,) or weight * atom.weight <= 0:
                return
            arguments.append((weight * atom.weight) ** (1 / order) * atom.arguments[0])
            slopes.append(atom.slopes[0])
        quadratic = total(rest, constant)
        if order == 2 and (self._as_quadratic(quadratic).is_sum_of_squares if rest else constant >= 0):
            yield Atom(Kind.NORM, CONVEX, arguments, slopes, exponents=(order,), quadratic=quadratic)
        elif not rest and constant >= 0:
            extra = [constant ** (1 / order)] if constant else []
            yield Atom(Kind.NORM, CONVEX, arguments + extra, slopes + [0] * len(extra), exponents=(order,))

    def _log_sum_exp(self, inner: Expression, unit: float) -> Iterator[Atom]:
        terms, constant = self.algebra.summands(inner)
        if constant >= 0 and all(weight > 0 and name_of(node) == "exp" for weight, node in terms):
            arguments = [node.args[0] + math.log(weight) for weight, node in terms]
            arguments += [math.log(constant)] if constant else []
            yield Atom(Kind.LOG_SUM_EXP, CONVEX, [*arguments, 1.0], [1.0] * len(arguments) + [0.0], unit)

    def _log_of_product(self, inner: Expression, unit: float) -> Iterator[Atom]:
        weight, factors = self.factors(inner)
        is_product = len(factors) > 1 or any(exponent != 1 for _, exponent in factors)
        if is_product and weight > 0 and all(self.sign(base) > 0 for base, _ in factors):
            logs = [(unit * exponent, operation("log", base)) for base, exponent in factors]
            yield from self._same(total(logs, unit * math.log(weight)))

    def _perspective(self, scale: Expression, other: Expression) -> Iterator[Atom]:
        """For an affine t >= 0, t f(a) is the perspective of f at (t a, t), which has the curvature of f."""
        if degree_of(scale) != 1 or not self.algebra.divides(other) or self.sign(scale) <= 0:
            return
        if isinstance(other, Sum) or other.name == "division":
            if isinstance(other, Sum) or self.algebra.key(other.args[1])[1] == self.algebra.key(scale)[1]:
                yield from self._same(self._times(scale, other))
            return
        if exponent_of(other) == 0.5:
            terms, constant = self.algebra.summands(other.args[0])
            if constant >= 0 and all(weight > 0 and exponent_of(node) == 2 for weight, node in terms):
                sides = [*(weight**0.5 * node.args[0] for weight, node in terms), constant**0.5]
                arguments = [self._times(scale, each) for each in sides]
                yield Atom(Kind.NORM, CONVEX, arguments, [0] * len(sides), exponents=(2,))
        for atom in self._readings(other):
            atom = atom._replace(arguments=[self._times(scale, each) for each in atom.arguments])
            if atom.kind is Kind.MONOMIAL and (rest := round(1 - sum(atom.exponents), 12)):
                arguments, exponents = [*atom.arguments, scale], (*atom.exponents, rest)
                atom = atom._replace(arguments=arguments, exponents=exponents, slopes=[*atom.slopes, 0])
            if atom.quadratic == 0:
                yield atom

    def _times(self, scale: Expression, expression: Expression) -> Expression:
        """The product, term by term, with each division by a multiple of the scale cancelled."""
        (size, key), (terms, constant) = self.algebra.key(scale), self.algebra.summands(expression)
        products = [(constant, scale)] * bool(constant)
        for weight, node in terms:
            own_size, own_key = self.algebra.key(node.args[1]) if node.name == "division" else (1.0, None)
            products.append(
                (weight * size / own_size, node.args[0]) if own_key == key else (weight, scale * node)
            )
        return total(products)

    def _perspective_of_log(self, scale: Expression, other: Expression) -> Iterator[Atom]:
        """b log(c + a / b) and b log(b / a) for an affine b >= 0, as in a channel's rate and an entropy."""
        terms, constant = self.algebra.summands(other)
        if degree_of(scale) != 1 or constant or len(terms) != 1 or name_of(terms[0][1]) not in LOG_UNITS:
            return
        ((weight, log),) = terms
        weight *= LOG_UNITS[log.name]
        size, key = self.algebra.key(scale)
        top, bottom = self.algebra.as_quotient(log.args[0]) or (log.args[0], 1.0)
        for side, over, under in ((1.0, top, bottom), (-1.0, bottom, top)):
            own_size, own_key = self.algebra.key(under)
            if own_key == key and (self.sign(under) > 0 or (is_constant(over) and over > 0)):
                yield Atom(Kind.LOG, CONCAVE, [over, under], [1, 0], side * weight * size / own_size)

    def _share(self, top: Expression, bottom: Expression) -> Iterator[Atom]:
        """(k D + c) / D is k + c / D."""
        if degree_of(top) == degree_of(bottom) == 1:
            (first, above), (second, below) = map(self.algebra.summands, (top, bottom))
            (size, key), (own_size, own_key) = (self.algebra.key(total(terms)) for terms in (first, second))
            if key == own_key and (rest := above - size / own_size * below):
                yield from self._same(size / own_size + rest / bottom)


def _merged(factors: Factors) -> Factors:
    """With the powers of one base as one. Those that differ in sign or in domain stay apart, as in x / x."""
    exponents: dict[tuple[Expression, bool, bool], float] = defaultdict(float)
    for base, exponent in factors:
        exponents[base, exponent > 0, exponent % 1 == 0] += exponent
    return [(base, exponent) for (base, *_), exponent in exponents.items()]
