"""Weighted sums of a few semidefinite matrices, for Newton steps on many faces at once.

The first matrix is the objective's, and the others are those of quadratic constraints. Each is split into a
diagonal and a rest that is still semidefinite.
"""

import numpy as np
from scipy import linalg

from ..core.arrays import MOST_DENSE_VARIABLES, Array, cholesky
from ..core.effort import CHOLESKY, FACTOR_PASS, PIVOT
from ..core.matrices import Hessian, Structured, symmetric_times
from ..core.run import Run

MOST_ROWS = 200  # with more, their dense system costs more than a sparse solver


class DenseCurvature:
    def __init__(self, matrices: list[Array]) -> None:
        self._matrices = matrices
        self.diagonals = np.array([_diagonal_within(matrix) for matrix in matrices])
        self.whole_diagonals = np.array([matrix.diagonal() for matrix in matrices])

    def times(self, x: Array, first: int | None = None) -> Array:
        """By matrix, or only for the `first` ones, and then by row of x."""
        return np.array([symmetric_times(matrix, x) for matrix in self._matrices[:first]])

    def effort(self, counts: Array) -> float:
        """Of one Newton step on faces with these many free variables."""
        products = len(counts) * 2e-10 * self._matrices[0].size
        return len(self._matrices) * (sum(map(PIVOT, counts.tolist())) + products)

    def solve(self, free: Array, counts: Array, weights: Array, ridge: Array, sides: Array) -> Array:
        """For each face, the `sides` times the inverse of a block: on the first `counts` of `free`."""
        solved = np.zeros(sides.shape)
        for face in np.flatnonzero(counts).tolist():
            used = free[face, : counts[face]]
            block = self._matrices[0][used].take(used, axis=1)
            for weight, matrix in zip(weights[face, 1:].tolist(), self._matrices[1:], strict=True):
                if weight:
                    block += weight * matrix[used].take(used, axis=1)
            block.flat[:: len(used) + 1] += ridge[face, used]
            _, found, failed = linalg.lapack.dposv(
                block.T, sides[face, :, : len(used)].T, lower=True, overwrite_a=True
            )
            solved[face, :, : len(used)] = np.nan if failed else found.T
        return solved


class FactorCurvature:
    """By the Woodbury identity: inv(d + F'F) = inv(d) - inv(d) F' inv(I + F inv(d) F') F inv(d)."""

    def __init__(self, matrices: list[Structured]) -> None:
        self._matrices = matrices
        self._factors = np.ascontiguousarray(np.vstack([matrix.factors for matrix in matrices]).T)
        self._owners = np.repeat(np.arange(len(matrices)), [len(matrix.factors) for matrix in matrices])
        self.diagonals = np.array([matrix.rest_diagonal for matrix in matrices])
        self.whole_diagonals = np.array([matrix.diagonal() for matrix in matrices])

    def times(self, x: Array, first: int | None = None) -> Array:
        return np.array([x @ matrix for matrix in self._matrices[:first]])

    def effort(self, counts: Array) -> float:
        return FACTOR_PASS(len(counts) * len(self._factors) * (len(self._owners) + 20))

    def solve(self, free: Array, counts: Array, weights: Array, ridge: Array, sides: Array) -> Array:
        diagonal = np.einsum("bj,jbf->bf", weights, self.diagonals[:, free]) + np.take_along_axis(
            ridge, free, 1
        )
        roots = (np.arange(free.shape[1]) < counts[:, None]) / np.sqrt(diagonal)
        factors = self._factors.take(free, axis=0)
        factors *= roots[:, :, None]
        scales = np.sqrt(weights[:, self._owners, None])
        across = factors.transpose(0, 2, 1)
        core = scales * (across @ factors) * scales.transpose(0, 2, 1) + np.eye(len(self._owners))
        whitened = sides * roots[:, None]
        shares = scales * np.linalg.solve(core, scales * (whitened @ factors).transpose(0, 2, 1))
        return (whitened - shares.transpose(0, 2, 1) @ across) * roots[:, None]


Curvature = DenseCurvature | FactorCurvature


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
    run.spend((1 + len(others)) * CHOLESKY(len(columns)))
    return DenseCurvature([block, *(each.toarray() for each in others)])


def _diagonal_within(matrix: Array) -> Array:
    """About the largest multiple of its own diagonal that the matrix can spare, by inverse iteration."""
    diagonal = matrix.diagonal()
    factor = cholesky(matrix, diagonal == 0)
    if factor is None or not diagonal.any():
        return np.zeros(len(matrix))
    vector = np.cos(np.arange(len(matrix)))
    for _ in range(8):
        vector = linalg.lapack.dpotrs(factor, diagonal * vector, lower=True)[0]
        growth = np.sqrt(vector @ (diagonal * vector))
        vector /= growth
    return 0.8 * diagonal / growth
