"""Convex and concave terms replaced by new variables that bound them, each through a few small cones.

A new variable can always equal its term, so the result is a relaxation wherever the term stands. It is tight
where a larger convex term, or a smaller concave one, does no good.
"""

import math
from typing import Any

from pyomo.core import Any as AnyIndex
from pyomo.core import Var

from ..core.atoms import EXP, LOG
from ..core.tolerances import DATA_ROUNDING, INFINITE
from ..graph.curvature import CONCAVE, CONVEX, Atom, Curvature, Curvatures, Kind
from ..graph.nodes import Expression, Node, Variable, degree_of, is_constant, operation, total
from ..graph.ranges import ANYTHING, Range
from ..graph.statement import Epigraph, Limit


class Epigraphs:
    """Collects the new `limits`, which are named after the `owner` of the moment."""

    def __init__(self, curvatures: Curvatures) -> None:
        self.owner: Any = None
        self.limits: list[Limit] = []
        self.kinds: dict[Kind, tuple[Any, Node]] = {}  # of the atoms replaced, each with its first term
        self.has_changed = False
        self._curvatures = curvatures
        self._algebra = curvatures.algebra
        self._terms: dict[Node, Expression] = {}
        self._affines: dict[Node, Expression] = {}
        self._new = Var(AnyIndex, dense=False, name="term")
        self._new.construct()

    def readable(self, expression: Expression, wanted: Curvature) -> Expression:
        """With each term of the wanted curvature in a form that can be read. Other terms stay as they are."""
        if degree_of(expression) <= 2:
            return expression
        typed, constant = self._algebra.summands(expression)
        terms = [term for term in typed if term[0]]  # a term without weight only limits the domain
        new = [
            (
                weight,
                self._term(node)
                if node.degree > 2 and wanted in self._curvatures.of_term(node).times(weight)
                else node,
            )
            for weight, node in terms
        ]
        self.has_changed |= new != typed
        return expression if new == typed else total(new, constant)

    def _term(self, node: Node) -> Expression:
        if node not in self._terms:
            atom = self._curvatures.atom(node)
            assert atom is not None
            is_plain = all(degree_of(argument) <= 1 for argument in atom.arguments)
            is_norm = node.name == "abs" or (
                atom.kind is Kind.NORM and atom.exponents == (2,) and not atom.arguments
            )
            if is_plain and is_norm:  # the reading keeps these itself, for the methods that exploit them
                self._terms[node] = node
            else:
                self.kinds.setdefault(atom.kind, (self.owner, node))
                low, high = (
                    sorted(end / atom.weight for end in self._algebra.range(node))
                    if atom.weight
                    else ANYTHING
                )
                self._terms[node] = atom.weight * self._of_atom(atom, (low, high))
        return self._terms[node]

    def _of_atom(self, atom: Atom, limits: Range) -> Expression:
        sides = [atom.curvature.times(slope) for slope in atom.slopes]
        if atom.kind is Kind.SAME:
            return self.readable(atom.arguments[0], atom.curvature)
        if atom.kind is Kind.MAX:
            return self._above([self.readable(each, CONVEX) for each in atom.arguments], 1.0, limits)
        arguments = [*map(self._affine, atom.arguments, sides)]
        if atom.kind is Kind.EXP:
            return self._cone(EXP, arguments[0], arguments[1], limits)
        if atom.kind is Kind.LOG:
            return self._cone(LOG, arguments[0], arguments[1], limits)
        if atom.kind is Kind.MONOMIAL:
            return self._monomial(atom, arguments, limits)
        if atom.exponents == (2,):
            return operation("sqrt", total([(1.0, each**2) for each in arguments]) + atom.quadratic)
        result = self._variable(limits)
        if atom.kind is Kind.NORM:  # the sum of |a|^g s^(1 - g) is at most s
            shares = [
                (1.0, self._cone(atom.exponents[0], each, result, (0.0, limits[1]))) for each in arguments
            ]
            self._require(result - total(shares))
        else:  # the sum of z exp((a - s) / z) is at most z
            *arguments, scale = arguments
            most = self._algebra.range(scale)[1]
            self._require(
                scale - total([(1.0, self._cone(EXP, a - result, scale, (0.0, most))) for a in arguments])
            )
        return result

    def _monomial(self, atom: Atom, bases: list[Expression], limits: Range) -> Expression:
        pairs = sorted(zip(atom.exponents, bases, strict=True), key=lambda pair: -pair[0])
        if atom.curvature is CONCAVE:
            return self._mean(pairs, limits)
        exponent, base = pairs.pop(0) if pairs[0][0] > 0 else (1 - sum(atom.exponents), 1.0)
        if (
            exponent % 1
            and not is_constant(base)
            and 1 in atom.slopes
            and not self._algebra.is_nonnegative(base)
        ):
            self._require(base)  # its domain
        if exponent == 1 or (exponent == 2 and not pairs):
            return abs(base) ** exponent if exponent == 1 else base**2
        # |a|^g b^-h c^-k is |a|^g m^(1 - g), for the mean m of b and c with weights h and k over g - 1.
        mean = self._mean([(own / (1 - exponent), each) for own, each in pairs], (0.0, math.inf))
        return self._cone(exponent, base, mean, limits)

    def _mean(self, pairs: list[tuple[float, Expression]], limits: Range) -> Expression:
        """The product of the bases' powers, two at a time. The exponents add up to at most 1."""
        rest = 1 - sum(exponent for exponent, _ in pairs)
        mean: Expression
        (reached, mean), *others = ([(rest, 1.0)] if round(rest, 12) > 0 else []) + pairs
        for count, (exponent, base) in enumerate(others, 1):
            reached += exponent
            mean = self._cone(
                exponent / reached, base, mean, limits if count == len(others) else (0.0, math.inf)
            )
        return mean

    def _affine(self, expression: Expression, curvature: Curvature) -> Expression:
        if degree_of(expression) <= 1:
            return expression
        if expression not in self._affines:
            side, pieces = self._algebra.pieces(expression) or (1.0 if curvature is CONVEX else -1.0, [])
            pieces = pieces or [self.readable(expression, curvature)]
            is_done = len(pieces) == 1 and degree_of(pieces[0]) <= 1
            self._affines[expression] = (
                pieces[0] if is_done else self._above(pieces, side, self._algebra.range(expression))
            )
        return self._affines[expression]

    def _above(self, pieces: list[Expression], side: float, limits: Range) -> Variable:
        """A variable that is at least each piece; with a side of -1, at most."""
        variable = self._variable(limits)
        for piece in pieces:
            if not is_constant(piece) or piece != variable.source.bounds[side < 0]:
                self._require(side * (variable - piece))
        return variable

    def _cone(self, exponent: float, p: Expression, q: Expression, limits: Range) -> Variable:
        if exponent % 4 == 0 < exponent < EXP:  # squares of squares are solved more surely than a high power
            p, exponent = self._cone(exponent / 2, p, q, (0.0, math.inf)), 2.0
        variable = self._variable(limits)
        if exponent in (LOG, EXP):
            term = q * operation("log" if exponent == LOG else "exp", p / q)
        else:
            term = (abs(p) if exponent > 1 else p) ** exponent * q ** (1 - exponent)
        body = variable - term if exponent > 1 else term - variable
        self.limits.append(
            Epigraph(self.owner, 0.0, body, None, variable=variable, arguments=(p, q), exponent=exponent)
        )
        return variable

    def _require(self, nonnegative: Expression) -> None:
        self.limits.append(Limit(self.owner, 0.0, nonnegative, None))

    def _variable(self, limits: Range) -> Variable:
        """It is held within the term's range, which may show the sign of a denominator."""
        low, high = (end + side * DATA_ROUNDING * abs(end) for end, side in zip(limits, (-1, 1), strict=True))
        source = self._new[len(self._new)]
        source.bounds = low if abs(low) < INFINITE else None, high if abs(high) < INFINITE else None
        return Variable(1.0, source)
