"""Quadratic functions as arrays, with any low-rank part kept as factors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from .arrays import Array, cholesky, largest

ROUNDING = 1e-12  # curvature below this share of the largest is rounding error
_CANCELLED = 1e-14  # of its terms: what is left of a coefficient that is 0
_SKIP_ZEROS_FROM = 100  # variables; below that finding the zeros costs more than multiplying them
_PIVOT_MARGIN = 30  # pivots stop this far below the noise, since the errors of many add up
_BLOCK = 256  # rows at a time, so that no second matrix is formed


@dataclass(frozen=True, eq=False)
class Quadratic:
    """sum_i signs[i] * (factors[i] @ x)**2 + x'(matrix)x + linear @ x + constant."""

    linear: Array
    constant: float
    factors: Array
    signs: Array
    matrix: Array | None = None

    @classmethod
    def affine(cls, linear: Array, constant: float = 0.0) -> Quadratic:
        return cls(linear, constant, np.zeros((0, len(linear))), np.zeros(0))

    @classmethod
    def of_squares(cls, rows: Array) -> Quadratic:
        """|rows @ (x, 1)|^2."""
        factors = rows[:, :-1]
        offsets = rows[:, -1]
        return cls(2 * offsets @ factors, float(offsets @ offsets), factors.copy(), np.ones(len(rows)))

    @property
    def size(self) -> int:
        return len(self.linear)

    @property
    def is_affine(self) -> bool:
        return self.matrix is None and not len(self.signs)

    @property
    def is_constant(self) -> bool:
        return self.is_affine and not self.linear.any()

    @property
    def used(self) -> Array:
        return (self.term_sizes > 0) | (self.linear != 0)

    def curvature_times(self, x: Array) -> Array:
        product = (self.signs * (self.factors @ x)) @ self.factors
        if self.matrix is not None:
            product += symmetric_times(self.matrix, x)
        return product

    def __call__(self, x: Array) -> float:
        return float((self.curvature_times(x) + self.linear) @ x + self.constant)

    def with_gradient(self, x: Array) -> tuple[float, Array]:
        product = self.curvature_times(x)
        return float((product + self.linear) @ x + self.constant), 2 * product + self.linear

    def magnitude(self, x: Array) -> float:
        """The size of the terms that add up to the value, which sets its rounding error."""
        x = np.abs(x)
        curved = float(self.term_sizes @ x) ** 2
        return curved + float(np.abs(self.linear) @ x) + abs(self.constant)

    def most(self, reach: Array) -> float:
        """A bound on the size of the value, where no variable is beyond its `reach`."""
        curved = np.sum((np.abs(self.factors) @ reach) ** 2)
        if self.matrix is not None:
            curved += reach @ np.abs(self.matrix) @ reach
        return float(curved + np.abs(self.linear) @ reach + abs(self.constant))

    @cached_property
    def term_sizes(self) -> Array:
        """For each variable, the square root of the size of its quadratic terms."""
        squares = np.einsum("ij,ij->j", self.factors, self.factors)
        if self.matrix is not None:
            diagonal = np.abs(self.matrix.diagonal())
            hollow = np.flatnonzero(diagonal == 0)
            diagonal[hollow] = np.abs(self.matrix[hollow]).max(axis=1, initial=0.0)
            squares = squares + diagonal
        return np.sqrt(squares)

    @cached_property
    def curvature(self) -> Array:
        """The whole symmetric matrix of the quadratic terms. Callers must not write to it."""
        if self.matrix is not None and not len(self.signs):
            return self.matrix
        total = (self.factors.T * self.signs) @ self.factors
        if self.matrix is not None:
            total += self.matrix
        return total

    def block(self, rows: Array, columns: Array) -> Array:
        total = (self.factors[:, rows].T * self.signs) @ self.factors[:, columns]
        if self.matrix is not None:
            total += self.matrix[rows[:, None], columns]
        return total

    @cached_property
    def is_convex(self) -> bool:
        if self.matrix is None and (self.signs > 0).all():
            return True
        return is_semidefinite(self.curvature)

    @cached_property
    def negated(self) -> Quadratic:
        return self.opposite()

    def opposite(self) -> Quadratic:
        """`negated`, without keeping a copy of the matrix alive."""
        opposite = self.times(-1.0)
        vars(opposite)["negated"] = self  # so that negating twice copies nothing
        return opposite

    def times(self, weight: float) -> Quadratic:
        if weight == 1:
            return self
        if weight == 0:
            return Quadratic.affine(np.zeros(self.size))
        return Quadratic(
            weight * self.linear,
            weight * self.constant,
            np.sqrt(abs(weight)) * self.factors,
            np.sign(weight) * self.signs,
            None if self.matrix is None else weight * self.matrix,
        )

    def plus(self, other: Quadratic) -> Quadratic:
        if self.matrix is None or other.matrix is None:
            matrix = other.matrix if self.matrix is None else self.matrix
        else:
            matrix = self.matrix + other.matrix
        return Quadratic(
            self.linear + other.linear,
            self.constant + other.constant,
            np.vstack([self.factors, other.factors]),
            np.concatenate([self.signs, other.signs]),
            matrix,
        )

    def in_units(self, units: Array) -> Quadratic:
        """The same function of x / units."""
        matrix = self.matrix
        if matrix is not None:
            matrix = matrix * units
            matrix *= units[:, None]
        return Quadratic(self.linear * units, self.constant, self.factors * units, self.signs, matrix)

    def _offsets(self) -> Array:
        """What, added inside the squares, comes closest to the linear terms, whatever the variables' sizes."""
        sizes = np.linalg.norm(self.factors, axis=0)
        sizes[sizes == 0] = 1.0
        system, wanted = (2 * self.factors / sizes).T * self.signs, self.linear / sizes
        offsets = np.linalg.lstsq(system, wanted, rcond=None)[0]
        return offsets + np.linalg.lstsq(system, wanted - system @ offsets, rcond=None)[0]

    @cached_property
    def homogenized(self) -> Quadratic:
        """The form in (x, t) that equals this function at t = 1, still factored where it can be."""
        size = self.size
        factors = np.zeros((len(self.signs), size + 1))
        factors[:, :size] = self.factors
        signs = self.signs
        linear = self.linear
        constant = self.constant
        if len(signs) and linear.any():
            offsets = self._offsets()
            rest = linear - 2 * (signs * offsets) @ self.factors
            if (np.abs(rest) <= _CANCELLED * (np.abs(linear) + np.abs(offsets) @ np.abs(self.factors))).all():
                factors[:, size] = offsets
                linear = np.zeros(size)
                constant -= float(signs @ offsets**2)
                if abs(constant) <= _CANCELLED * (offsets @ offsets):
                    constant = 0.0
        if self.matrix is None and not linear.any():
            if constant:
                factors = np.vstack([factors, np.sqrt(abs(constant)) * np.eye(1, size + 1, size)])
                signs = np.append(signs, np.sign(constant))
            return Quadratic(np.zeros(size + 1), 0.0, factors, signs)
        matrix = np.zeros((size + 1, size + 1))
        if self.matrix is not None:
            matrix[:size, :size] = self.matrix
        matrix[size, :size] = matrix[:size, size] = linear / 2
        matrix[size, size] = constant
        return Quadratic(np.zeros(size + 1), 0.0, factors, signs, matrix)

    @cached_property
    def factored(self) -> Quadratic:
        """The same function with all of its curvature in signed factors."""
        if self.matrix is None:
            return self
        for sign in (1.0, -1.0):
            if (sign * self.curvature.diagonal() >= 0).all():
                factors = semidefinite_factors(self.curvature, sign)
                if factors is not None:
                    return replace(self, factors=factors, signs=np.full(len(factors), sign), matrix=None)
        sizes = np.where(self.term_sizes > 0, self.term_sizes, 1.0)
        values, vectors = np.linalg.eigh(self.curvature / np.outer(sizes, sizes))
        kept = np.abs(values) > _CANCELLED * largest(values)
        factors = (vectors[:, kept] * np.sqrt(np.abs(values[kept]))).T * sizes
        return replace(self, factors=factors, signs=np.sign(values[kept]), matrix=None)

    @cached_property
    def convex_part(self) -> Array | None:
        """A semidefinite matrix that is at least the curvature; None when zero will do."""
        if self.is_affine:
            return None
        if self.is_convex:
            return self.curvature
        rising = self.factored.factors[self.factored.signs > 0]
        return rising.T @ rising if len(rising) else None

    def squares(self) -> Array | None:
        """Rows R with value |R @ (x, 1)|^2, or None when this is not a sum of squares."""
        form = self.homogenized
        if form.matrix is None and (form.signs > 0).all():
            return form.factors
        return semidefinite_factors(form.curvature)


def symmetric_times(matrix: Array, x: Array) -> Array:
    """x @ matrix for a point or for rows of points, reading only what sparse points need."""
    if len(matrix) > _SKIP_ZEROS_FROM:
        support = np.flatnonzero(x if x.ndim == 1 else x.any(axis=0))
        if 3 * len(support) < len(matrix):
            return x[..., support] @ matrix[support]
    return x @ matrix


def is_semidefinite(matrix: Array, noise: float = ROUNDING) -> bool:
    """True when raising each diagonal entry by the share `noise` leaves no negative eigenvalue."""
    diagonal = matrix.diagonal()
    if (diagonal < 0).any() or matrix[diagonal == 0].any():
        return False
    return cholesky(matrix, np.where(diagonal > 0, noise * diagonal, 1.0)) is not None


def semidefinite_factors(matrix: Array, sign: float = 1.0, noise: float = ROUNDING) -> Array | None:
    """Rows F with F'F = sign * matrix, as few as its rank; None when there are none."""
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    if matrix[sizes == 0].any():
        return None
    sizes[sizes == 0] = 1.0
    work = matrix / sizes
    work /= sign * sizes[:, None]
    triangle, order, rank, _ = linalg.lapack.dpstrf(work.T, tol=noise / _PIVOT_MARGIN, overwrite_a=True)
    factors = np.zeros((rank, len(matrix)))
    factors[:, order - 1] = np.triu(triangle[:rank])
    factors *= sizes
    rest = order[rank:] - 1
    for start in range(0, len(rest), _BLOCK):
        part = rest[start : start + _BLOCK]
        error = (sign * matrix[part] - factors[:, part].T @ factors) / np.outer(sizes[part], sizes)
        if largest(error) > noise:
            return None
    return factors
