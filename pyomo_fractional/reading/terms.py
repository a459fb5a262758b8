"""An expression taken apart into the kinds of terms that the solver knows."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from ..core.arrays import Array, Rows, require_dense
from ..core.errors import TooLargeError
from ..core.matrices import DENSE_UP_TO, as_matrix
from ..core.quadratic import Quadratic
from ..graph.nodes import exact_sum

_KINDS = ("squares", "forms", "fractions", "absolutes", "roots")
_MOST_LONE_SQUARES = 100  # more squares of single variables are a diagonal, and not factors


@dataclass(eq=False)
class Fraction:
    """With `root` the denominator stands under a square root. It is None when it is not quadratic."""

    numerator: Terms
    denominator: Terms | None
    root: bool
    divisor: Any  # the node that the numerator is divided by, root included


@dataclass(eq=False, slots=True)
class Terms:
    """A weighted sum of terms in numbered columns. Squares of affine terms are not multiplied out."""

    constant: float = 0.0
    constant_error: float = 0.0  # what rounding took from it
    linear: dict[int, float] = field(default_factory=dict)
    left: list[int] = field(default_factory=list)
    right: list[int] = field(default_factory=list)
    products: list[float] = field(default_factory=list)
    squares: list[tuple[float, Terms]] = field(default_factory=list)
    forms: list[tuple[float, Array, Quadratic]] = field(default_factory=list)
    fractions: list[tuple[float, Fraction]] = field(default_factory=list)
    absolutes: list[tuple[float, Terms]] = field(default_factory=list)
    roots: list[tuple[float, Terms]] = field(default_factory=list)

    @property
    def is_curved(self) -> bool:
        return bool(self.products or self.squares or self.forms)

    @property
    def is_polynomial(self) -> bool:
        return not (self.fractions or self.absolutes or self.roots)

    @property
    def is_affine(self) -> bool:
        return self.is_polynomial and not self.is_curved

    @property
    def is_constant(self) -> bool:
        return self.is_affine and not self.linear

    def lone(self, kind: str) -> tuple[float, Any] | None:
        """The weight and the item, if this is just one of the `fractions` or of the `roots`."""
        items = getattr(self, kind)
        others = len(self.fractions) + len(self.absolutes) + len(self.roots) - 1
        alone = len(items) == 1 and not (others or self.is_curved or self.linear or self.constant)
        return items[0] if alone else None

    def add(self, other: Terms, weight: float) -> Terms:
        self.constant += weight * other.constant
        self.constant_error += weight * other.constant_error
        self.add_linear(other, weight)
        self.left += other.left
        self.right += other.right
        self.products += [weight * product for product in other.products]
        for kind in _KINDS:
            getattr(self, kind).extend((weight * own, *rest) for own, *rest in getattr(other, kind))
        return self

    def add_constants(self, constants: list[float]) -> None:
        self.constant, self.constant_error = exact_sum([self.constant, self.constant_error, *constants])

    def add_linear(self, other: Terms, weight: float) -> None:
        linear = self.linear
        for column, coefficient in other.linear.items():
            linear[column] = linear.get(column, 0.0) + weight * coefficient

    def add_product(self, first: Terms, second: Terms, weight: float) -> None:
        """Add the product of two affine sums."""
        if first.linear == second.linear and first.constant == second.constant:
            self.squares.append((weight, first))
            return
        self.constant += weight * first.constant * second.constant
        for one, other in ((first, second), (second, first)):
            if other.constant:
                self.add_linear(one, weight * other.constant)
        self.add_outer(first, second, weight)

    def add_as_squares(self, first: Terms, second: Terms, weight: float) -> None:
        """Add a product without multiplying it out: 4ab = (ka + b/k)^2 - (ka - b/k)^2, with k to balance."""
        one, other = (max(map(abs, each.linear.values())) or 1.0 for each in (first, second))
        k = math.sqrt(other / one)
        for sign in (1.0, -1.0):
            self.squares.append((sign * weight / 4, Terms().add(first, k).add(second, sign / k)))

    def add_outer(self, first: Terms, second: Terms, weight: float) -> None:
        """Add the product of their linear terms."""
        for column, coefficient in first.linear.items():
            self.left += [column] * len(second.linear)
            self.right += second.linear
            self.products += [weight * coefficient * other for other in second.linear.values()]

    def vector(self, size: int) -> Array:
        result = np.zeros(size)
        result[list(self.linear)] = list(self.linear.values())
        return result

    def quadratic(self, size: int, structured: bool = True) -> Quadratic:
        """The polynomial terms as arrays. A form that fills all columns in order is not copied.

        Unless it may be `structured`, each typed square of several variables stays a dense factor.
        """
        total = Quadratic.affine(self.vector(size), self.constant)
        has_matrix = bool(self.products) or any(form.matrix is not None for _, _, form in self.forms)
        lone = sum(len(inner.linear) == 1 for _, inner in self.squares)
        widest = 1 if has_matrix or lone > _MOST_LONE_SQUARES else 0
        if structured and size > DENSE_UP_TO and len(self.squares) > _MOST_LONE_SQUARES:
            widest = int(size**0.5)  # multiplied out, such a square is smaller than a dense factor
        widths = [len(inner.linear) for _, inner in self.squares]
        require_dense(math.isqrt(size * sum(width > widest for width in widths)))
        if sum(width**2 for width in widths if width <= widest) > 25_000_000:  # each takes 50 bytes
            raise TooLargeError(size)
        expanded = Terms(left=[*self.left], right=[*self.right], products=[*self.products])
        rows = []
        signs = []
        for weight, inner in self.squares:
            if len(inner.linear) <= widest:
                expanded.add_outer(inner, inner, weight)
            elif weight and any(inner.linear.values()):
                rows.append(np.sqrt(abs(weight)) * inner.vector(size))
                signs.append(np.sign(weight))
            if inner.constant:
                expanded.add_linear(inner, 2 * weight * inner.constant)
                expanded.constant += weight * inner.constant**2
        factors = np.array(rows).reshape(len(rows), size)
        matrix = expanded._matrix(size) if any(expanded.products) else None
        total = total.plus(
            Quadratic(expanded.vector(size), expanded.constant, factors, np.array(signs), matrix)
        )
        for weight, columns, form in self.forms:
            total = total.plus(_placed(form, columns, size).times(weight))
        return total

    def _matrix(self, size: int) -> Rows:
        if size <= DENSE_UP_TO or 4 * len(self.products) > size**2:
            cells = np.array(self.left) * size + np.array(self.right)
            matrix = np.bincount(cells, self.products, size**2).reshape(size, size)
        else:
            matrix = sparse.csr_array((self.products, (self.left, self.right)), shape=(size, size))
        return as_matrix((matrix + matrix.T) / 2)


def _placed(form: Quadratic, columns: Array, size: int) -> Quadratic:
    if np.array_equal(columns, np.arange(size)):
        return form
    placement = sparse.csr_array(
        (np.ones(len(columns)), (np.arange(len(columns)), columns)), shape=(len(columns), size)
    )
    return form.composed(placement)
