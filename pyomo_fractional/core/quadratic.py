"""Quadratic functions as arrays, with any low-rank part kept as factors and a large matrix kept sparse."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from .arrays import Array, Rows, dense, largest, require_dense, scaled
from .factorisations import eigh, least_squares, triangular_factor
from .matrices import (
    DENSE_UP_TO,
    ROUNDING,
    Hessian,
    Structured,
    as_matrix,
    is_semidefinite,
    semidefinite_factors,
    symmetric_times,
)
from .tolerances import PRODUCT_ROUNDING

_CENTRED = 1e-13  # of the linear terms: the residual at which conjugate gradients have found a centre


@dataclass(frozen=True, eq=False)
class Quadratic:
    """sum_i signs[i] * (factors[i] @ x)**2 + x'(matrix)x + linear @ x + constant."""

    linear: Array
    constant: float
    factors: Array
    signs: Array
    matrix: Rows | None = None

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
    def homogeneous_degree(self) -> int | None:
        """The degree that all its terms have, if they have the same."""
        present = [bool(self.constant), bool(self.linear.any()), not self.is_affine]
        return present.index(True) if sum(present) == 1 else None

    @property
    def used(self) -> Array:
        return (self.term_sizes > 0) | (self.linear != 0)

    @property
    def is_structured(self) -> bool:
        """Whether its whole matrix would be far larger than what is stored."""
        is_large = self.size > DENSE_UP_TO and 2 * len(self.signs) < self.size
        return is_large and not isinstance(self.matrix, np.ndarray)

    def curvature_times(self, x: Array) -> Array:
        """For a point, or for rows of points."""
        product = (self.signs * (x @ self.factors.T)) @ self.factors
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
        root = float(self.term_sizes @ x)
        return root * root + float(np.abs(self.linear) @ x) + abs(self.constant)

    @cached_property
    def term_sizes(self) -> Array:
        """For each variable, the square root of the size of its quadratic terms."""
        squares = np.einsum("ij,ij->j", self.factors, self.factors)
        if self.matrix is not None:
            diagonal = np.abs(self.matrix.diagonal())
            hollow = np.flatnonzero(diagonal == 0)
            if len(hollow):
                diagonal[hollow] = dense(abs(self.matrix[hollow]).max(axis=1)).ravel()
            squares = squares + diagonal
        return np.sqrt(squares)

    @cached_property
    def curvature(self) -> Array:
        """The whole symmetric matrix of the quadratic terms. Callers must not write to it."""
        if self.matrix is not None and not len(self.signs):
            return dense(self.matrix)
        require_dense(self.size)
        total = (self.factors.T * self.signs) @ self.factors
        if self.matrix is not None:
            total += dense(self.matrix)
        return total

    @property
    def diagonal(self) -> Array:
        """Of the `curvature`, which is not formed."""
        return self.signs @ self.factors**2 + (0.0 if self.matrix is None else self.matrix.diagonal())

    def block(self, rows: Array, columns: Array) -> Array:
        total = (self.factors[:, rows].T * self.signs) @ self.factors[:, columns]
        if isinstance(self.matrix, np.ndarray):
            total += self.matrix[rows[:, None], columns]
        elif self.matrix is not None:
            total += dense(self.matrix[rows][:, columns])
        return total

    @cached_property
    def is_convex(self) -> bool:
        if self.matrix is None and (self.signs > 0).all():
            return True
        if not self.is_structured:
            return is_semidefinite(self.curvature)
        if self._has_convex_pieces:
            return True
        if not len(self.signs) or (self.diagonal < -ROUNDING * self.term_sizes**2).any():
            return False
        used = np.flatnonzero(self.term_sizes)
        require_dense(len(used))
        return is_semidefinite(self.block(used, used))

    @cached_property
    def _has_convex_pieces(self) -> bool:
        return bool((self.signs > 0).all()) and (self.matrix is None or is_semidefinite(self.matrix))

    @cached_property
    def is_sum_of_squares(self) -> bool:
        """Whether it is |R @ (x, 1)|^2 for some R."""
        if self.linear.any():
            return self.is_convex and self.homogenized.is_convex
        return self.constant >= 0 and self.is_convex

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
            matrix = as_matrix(self.matrix + other.matrix)
        return Quadratic(
            self.linear + other.linear,
            self.constant + other.constant,
            np.vstack([self.factors, other.factors]),
            np.concatenate([self.signs, other.signs]),
            matrix,
        )

    def on_columns(self, columns: Array, signs: Array | None = None) -> Quadratic:
        """The function of y, where x[columns[i]] gets signs[i] * y[i], and the other variables are 0."""
        matrix = None if self.matrix is None else as_matrix(self.matrix[columns][:, columns])
        if isinstance(matrix, np.ndarray):
            matrix = np.ascontiguousarray(matrix)
        part = Quadratic(self.linear[columns], self.constant, self.factors[:, columns], self.signs, matrix)
        part = part if signs is None else part.in_units(signs)
        if vars(self).get("is_convex"):
            vars(part)["is_convex"] = True  # so that it is not factorised again
        return part

    def composed(self, rows: Rows) -> Quadratic:
        """The function of y, where x = rows @ y for a sparse matrix."""
        count, size = rows.shape
        matrix = self.matrix
        if isinstance(matrix, np.ndarray) and (size <= DENSE_UP_TO or 2 * count > size):
            matrix = np.ascontiguousarray(rows.T @ (matrix @ rows))
        elif matrix is not None:
            matrix = as_matrix(rows.T @ sparse.csr_array(matrix) @ rows)
        return Quadratic(self.linear @ rows, self.constant, self.factors @ rows, self.signs, matrix)

    def padded(self, count: int) -> Quadratic:
        """The same function of `count` more variables, which come last."""
        matrix = self.matrix
        if matrix is not None:
            matrix = as_matrix(sparse.block_diag([matrix, sparse.csr_array((count, count))], format="csr"))
        factors = np.pad(self.factors, ((0, 0), (0, count)))
        return Quadratic(np.pad(self.linear, (0, count)), self.constant, factors, self.signs, matrix)

    def in_units(self, units: Array) -> Quadratic:
        """The same function of x / units."""
        matrix = None if self.matrix is None else scaled(self.matrix, units, units)
        return Quadratic(self.linear * units, self.constant, self.factors * units, self.signs, matrix)

    def _offsets(self) -> Array:
        """The constants inside the squares that best give the linear terms, in any units."""
        sizes = np.linalg.norm(self.factors, axis=0)
        sizes[sizes == 0] = 1.0
        system = (2 * self.factors / sizes).T * self.signs
        wanted = self.linear / sizes
        offsets = least_squares(system, wanted)
        return offsets + least_squares(system, wanted - system @ offsets)

    @cached_property
    def homogenized(self) -> Quadratic:
        """The form in (x, t) that equals this function at t = 1, still factored where it can be."""
        size = self.size
        if self.is_structured and self.matrix is not None:
            return self._homogenized_sparse()
        factors = np.zeros((len(self.signs), size + 1))
        factors[:, :size] = self.factors
        signs = self.signs
        linear = self.linear
        constant = self.constant
        if len(signs) and linear.any():
            offsets = self._offsets()
            rest = linear - 2 * (signs * offsets) @ self.factors
            if (
                np.abs(rest) <= PRODUCT_ROUNDING * (np.abs(linear) + np.abs(offsets) @ np.abs(self.factors))
            ).all():
                factors[:, size] = offsets
                linear = np.zeros(size)
                constant -= float(signs @ offsets**2)
                if abs(constant) <= PRODUCT_ROUNDING * (offsets @ offsets):
                    constant = 0.0
        if self.matrix is None and not linear.any():
            if constant:
                factors = np.vstack([factors, np.sqrt(abs(constant)) * np.eye(1, size + 1, size)])
                signs = np.append(signs, np.sign(constant))
            return Quadratic(np.zeros(size + 1), 0.0, factors, signs)
        if self.is_structured:
            matrix = _bordered(sparse.csr_array((size, size)), linear / 2, constant)
            return Quadratic(np.zeros(size + 1), 0.0, factors, signs, matrix)
        matrix = np.zeros((size + 1, size + 1))
        if self.matrix is not None:
            matrix[:size, :size] = dense(self.matrix)
        matrix[size, :size] = matrix[:size, size] = linear / 2
        matrix[size, size] = constant
        return Quadratic(np.zeros(size + 1), 0.0, factors, signs, matrix)

    def _homogenized_sparse(self) -> Quadratic:
        """About its centre, if it has one, so that the factors and the matrix each stay semidefinite."""
        assert self.matrix is not None
        offsets = np.zeros(len(self.signs))
        border = self.linear / 2
        corner = self.constant
        if len(self.signs) and self.linear.any() and self._has_convex_pieces:
            sizes = np.where(self.term_sizes > 0, self.term_sizes**2, 1.0)
            operator = LinearOperator(self.matrix.shape, self.curvature_times, dtype=float)
            jacobi = sparse.diags_array(
                1 / np.where(self.matrix.diagonal() > 0, self.matrix.diagonal(), sizes)
            )
            # Factors and a diagonal need about one step for each factor.
            centre, failed = cg(operator, -border, rtol=_CENTRED, maxiter=200, M=jacobi)
            if not failed:
                offsets = -self.factors @ centre
                border = border - offsets @ self.factors
                corner = corner - float(offsets @ offsets)
        factors = np.column_stack([self.factors, offsets])
        return Quadratic(
            np.zeros(self.size + 1), 0.0, factors, self.signs, _bordered(self.matrix, border, corner)
        )

    @cached_property
    def factored(self) -> Quadratic:
        """The same function with all of its curvature in signed factors."""
        if self.matrix is None:
            return self
        if self.is_structured and not self.term_sizes.all():
            used = np.flatnonzero(self.term_sizes)
            require_dense(len(used))
            small = replace(Quadratic.affine(np.zeros(len(used))), matrix=self.block(used, used)).factored
            factors = np.zeros((len(small.signs), self.size))
            factors[:, used] = small.factors
            return replace(self, factors=factors, signs=small.signs, matrix=None)
        for sign in (1.0, -1.0):
            if (sign * self.curvature.diagonal() >= 0).all():
                root = semidefinite_factors(self.curvature, sign)
                if root is not None:
                    return replace(self, factors=root, signs=np.full(len(root), sign), matrix=None)
        sizes = np.where(self.term_sizes > 0, self.term_sizes, 1.0)
        values, vectors = eigh(self.curvature / np.outer(sizes, sizes))
        kept = np.abs(values) > PRODUCT_ROUNDING * largest(values)
        factors = (vectors[:, kept] * np.sqrt(np.abs(values[kept]))).T * sizes
        return replace(self, factors=factors, signs=np.sign(values[kept]), matrix=None)

    @cached_property
    def convex_part(self) -> Hessian | None:
        """A semidefinite matrix that is at least the curvature; None when zero will do."""
        if self.is_affine:
            return None
        if self.is_structured:
            rising = self.factors[self.signs > 0]
            nothing = sparse.csr_array((self.size, self.size))
            if self.matrix is not None and is_semidefinite(self.matrix):
                return Structured(rising, self.matrix)
            if self.matrix is None or is_semidefinite(-self.matrix):
                return Structured(rising, nothing) if len(rising) else None
        if self.is_convex:
            return self.curvature
        rising = self.factored.factors[self.factored.signs > 0]
        return rising.T @ rising if len(rising) else None

    def squares(self) -> Array | None:
        """Rows R with value |R @ (x, 1)|^2, or None when this is not a sum of squares."""
        form = self.homogenized
        if form.matrix is None and (form.signs > 0).all():
            return form.factors
        if form.is_structured:
            return form.factored.factors if form.is_convex else None
        return semidefinite_factors(form.curvature)


def _bordered(matrix: Rows, border: Array, corner: float) -> Rows:
    column = sparse.csr_array(border[:, None])
    return sparse.block_array([[matrix, column], [column.T, sparse.csr_array([[corner]])]], format="csr")


def few_squares(function: Quadratic, most: int) -> Array | None:
    """At most so many rows R with value |R @ (x, 1)|^2, if there are such and they are cheap to find."""
    is_wide = min(len(function.signs), function.size) > most
    if function.is_structured and function.matrix is not None:  # a sparse matrix has about full rank
        is_wide |= np.count_nonzero(function.term_sizes) ** 2 > 8 * function.matrix.nnz
    rows = None if is_wide or not function.is_convex else function.factored.squares()
    if rows is not None and len(rows) > rows.shape[1]:
        rows = triangular_factor(rows)
    return rows if rows is not None and 0 < len(rows) <= most else None


def combination(weights: Array, parts: list[Quadratic]) -> Quadratic:
    return reduce(
        Quadratic.plus, (part.times(weight) for weight, part in zip(weights.tolist(), parts, strict=True))
    )
