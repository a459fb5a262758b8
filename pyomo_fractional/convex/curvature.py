"""Weighted sums of a few semidefinite matrices, for Newton steps on many faces at once.

The first matrix is the objective's, and the others are those of quadratic constraints. Each is split into a
diagonal and a rest that is still semidefinite.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg

from ..core.arrays import MOST_DENSE_VARIABLES, Array, largest
from ..core.effort import CHOLESKY, FACTOR_PASS, PIVOT
from ..core.factorisations import cholesky
from ..core.matrices import Hessian, Structured, as_array, symmetric_times
from ..core.run import Run
from ..core.tolerances import NEGLIGIBLE, TINY

MOST_ROWS = 200  # with more, their dense system costs more than a sparse solver


class Curvature(ABC):
    """A multiple of an earlier matrix, as for a limit on tracking error, shares its products and blocks."""

    def __init__(self, matrices: Sequence[Hessian]) -> None:
        probe = np.cos(np.arange(len(matrices[0])) ** 2.0)
        images = np.array([probe @ matrix for matrix in matrices])
        distinct: list[int] = []
        multiples = np.zeros((len(matrices),) * 2)
        for index, image in enumerate(images):
            fits = ((k, image @ images[k] / (images[k] @ images[k] + TINY)) for k in distinct)
            same = [(k, c) for k, c in fits if largest(image - c * images[k]) <= NEGLIGIBLE * largest(image)]
            source, multiple = same[0] if same else (index, 1.0)
            multiples[index, source] = multiple
            distinct += [] if same else [index]
        self._multiples = multiples[:, distinct]
        self._matrices: list[Any] = self._stored([matrices[index] for index in distinct])
        self.whole_diagonals = self._multiples @ [matrix.diagonal() for matrix in self._matrices]
        self.diagonals = self._multiples @ [self._spared(matrix) for matrix in self._matrices]

    def times(self, x: Array) -> Array:
        """By row of x, and then by matrix."""
        products = [symmetric_times(matrix, x) for matrix in self._matrices]
        if len(self._multiples) == 1:
            return products[0][:, None]
        return self._multiples @ np.stack(products, axis=1)

    def certain_diagonal(self) -> Array:
        """The first of the `diagonals`, or as much of it as is proved to leave a semidefinite rest."""
        return self.diagonals[0]

    def _stored(self, matrices: list[Hessian]) -> list[Any]:
        return matrices

    @abstractmethod
    def _spared(self, matrix: Any) -> Array:
        """A diagonal that the matrix can lose and stay semidefinite."""

    @abstractmethod
    def effort(self, counts: Array) -> float:
        """Of one Newton step on faces with these many free variables."""

    @abstractmethod
    def solve(self, free: Array, counts: Array, weights: Array, ridge: Array, sides: Array) -> Array:
        """For each face, the `sides` times the inverse of the weighted sum of the matrices, plus a ridge.

        Each face has a row of `free` variables, of which the first `counts` are used.
        """


class DenseCurvature(Curvature):
    def _stored(self, matrices: list[Hessian]) -> list[Array]:
        return [as_array(matrix) for matrix in matrices]

    def certain_diagonal(self) -> Array:
        matrix = self._matrices[0]
        for share in (1.1, 1.05, 1.0, 0.8, 0.5):
            if cholesky(matrix, (matrix.diagonal() == 0) - share * 1.001 * self.diagonals[0]) is not None:
                return share * self.diagonals[0]
        return np.zeros(len(matrix))

    def _spared(self, matrix: Array) -> Array:
        """A multiple of the variances that the other variables leave unexplained, by inverse iteration."""
        is_used = matrix.diagonal() > 0
        factor = cholesky(matrix, ~is_used)
        if factor is None or not is_used.any():
            return np.zeros(len(matrix))
        inverse = linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
        own = is_used / np.einsum("ij,ij->j", inverse, inverse)
        vector = np.cos(np.arange(len(matrix)))
        for _ in range(10):
            vector = inverse @ (own * vector) @ inverse
            vector /= (growth := np.sqrt(vector @ (own * vector)))
        return 0.9 * own / growth  # the iteration may stop a little short

    def effort(self, counts: Array) -> float:
        products = (len(counts) + 5) * 4e-10 * self._matrices[0].size
        return len(self._matrices) * (sum(map(PIVOT, counts.tolist())) + products)

    def solve(self, free: Array, counts: Array, weights: Array, ridge: Array, sides: Array) -> Array:
        solved, weights = np.zeros(sides.shape), weights @ self._multiples
        for face in np.flatnonzero(counts).tolist():
            used, (first, *others) = free[face, : counts[face]], weights[face].tolist()
            places = used[:, None] * ridge.shape[1] + used
            block = self._matrices[0].take(places)
            for weight, matrix in zip(others, self._matrices[1:], strict=True):
                block += weight / first * matrix.take(places)
            block.flat[:: len(used) + 1] += ridge[face, used] / first
            own = sides[face, :, : len(used)].T
            _, found, failed = linalg.lapack.dposv(block.T, own, lower=True, overwrite_a=True)
            solved[face, :, : len(used)] = np.nan if failed else found.T / first
        return solved


class FactorCurvature(Curvature):
    """By the Woodbury identity: inv(d + F'F) = inv(d) - inv(d) F' inv(I + F inv(d) F') F inv(d)."""

    def __init__(self, matrices: Sequence[Structured]) -> None:
        super().__init__(matrices)
        self._factors = np.ascontiguousarray(np.vstack([matrix.factors for matrix in self._matrices]).T)
        self._owners = np.repeat(
            np.arange(len(self._matrices)), [len(each.factors) for each in self._matrices]
        )

    def _spared(self, matrix: Structured) -> Array:
        return matrix.rest.diagonal()

    def effort(self, counts: Array) -> float:
        return FACTOR_PASS(len(counts) * len(self._factors) * (len(self._owners) + 20))

    def solve(self, free: Array, counts: Array, weights: Array, ridge: Array, sides: Array) -> Array:
        diagonal = np.take_along_axis(weights @ self.diagonals + ridge, free, axis=1)
        roots = (np.arange(free.shape[1]) < counts[:, None]) / np.sqrt(diagonal)
        factors = self._factors.take(free, axis=0)
        factors *= roots[:, :, None]
        scales = np.sqrt((weights @ self._multiples)[:, self._owners, None])
        across = factors.transpose(0, 2, 1)
        core = scales * (across @ factors) * scales.transpose(0, 2, 1) + np.eye(len(self._owners))
        whitened = sides * roots[:, None]
        shares = scales * np.linalg.solve(core, scales * (whitened @ factors).transpose(0, 2, 1))
        return (whitened - shares.transpose(0, 2, 1) @ across) * roots[:, None]


def curvature_of(
    hessian: Hessian | None, columns: Array, others: list[Structured], run: Run
) -> Curvature | None:
    """Of the Hessian's block on these columns. None if that is sparse, which Clarabel handles better."""
    if hessian is None:
        return None
    is_whole = len(columns) == len(hessian)
    if isinstance(hessian, np.ndarray):
        block = hessian if is_whole else hessian[columns].take(columns, axis=1)
    else:
        own = (
            hessian
            if is_whole
            else Structured(hessian.factors[:, columns], hessian.rest[columns][:, columns])
        )
        rank = sum(len(each.factors) for each in (own, *others))
        if own.rest_diagonal is not None and rank <= min(2 * MOST_ROWS, len(columns) / 2):
            return FactorCurvature([own, *others])
        if (
            8 * (own.rest.nnz + rank * len(columns)) < len(columns) ** 2
            or len(columns) > MOST_DENSE_VARIABLES
        ):
            return None
        block = own.toarray()
    run.spend((2 + len(others)) * CHOLESKY(len(columns)))
    return DenseCurvature([np.ascontiguousarray(block), *others])
