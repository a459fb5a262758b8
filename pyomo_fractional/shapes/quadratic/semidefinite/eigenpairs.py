"""The few eigenpairs below a limit, of a matrix T - G'AG that changes a little from step to step.

Forming the matrix and decomposing it take n^3 each. In between, a block of vectors is corrected by
preconditioned Rayleigh-Ritz steps (Knyazev, 2001), which take n^2 for each vector. They need not be exact,
since a proof is always confirmed by a Cholesky factorisation.
"""

import numpy as np
from scipy import linalg

from ....core.arrays import Array, largest
from ....core.factorisations import cholesky
from ....core.matrices import DENSE_UP_TO

_SPARE = 6  # vectors above the limit, among which the next ones to cross it are found


class LowestEigenpairs:
    def __init__(self, target: Array, rows: Array) -> None:
        """Products with G and A are made in the precision of `rows`."""
        self._target, self._rows = target, rows
        self._count = 0  # that were below the limit last time
        self._block = np.zeros((len(target), 0))
        self._factor: Array | None = None  # of a recent matrix, shifted to be definite
        self._steps = self._next_exact = 0

    @property
    def is_tracking(self) -> bool:
        """Whether the next step will do without the whole matrix."""
        has_room = self._count + _SPARE / 3 <= self._block.shape[1]
        return self._factor is not None and has_room and self._steps < self._next_exact

    def below(self, limit: float, weights: Array) -> tuple[Array, Array]:
        values, vectors = self._tracked(weights) if self.is_tracking else self._exact(limit, weights)
        self._steps += 1
        self._count = int(np.count_nonzero(values < limit))
        self._block = vectors[:, : self._count + _SPARE]
        return values[: self._count], vectors[:, : self._count]

    def _exact(self, limit: float, weights: Array) -> tuple[Array, Array]:
        matrix = self._target - self._rows.T @ weights @ self._rows
        size, wanted = len(matrix), 2 * (self._count + _SPARE)
        self._factor = None
        if size > DENSE_UP_TO and 4 * wanted < size:  # in a small matrix, tracking saves nothing
            values, vectors, _, _, failed = linalg.lapack.dsyevr(matrix, range="I", iu=wanted)
            if not failed and values[wanted - 1] >= limit:
                self._factor = cholesky(matrix, 2 * abs(values[0]) + limit)
                self._next_exact = 3 * self._steps // 2 + 1  # the matrix changes less and less
                return values[:wanted], vectors
        floor = -2 * size * largest(matrix) - limit
        if 4 * self._count < size and floor < limit:
            values, vectors, count, _, failed = linalg.lapack.dsyevr(matrix, range="V", vl=floor, vu=limit)
            if not failed:
                return values[:count], vectors[:, :count]
        return np.linalg.eigh(matrix)

    def _tracked(self, weights: Array) -> tuple[Array, Array]:
        def times(vectors: Array) -> Array:
            spread = self._rows @ vectors.astype(self._rows.dtype)
            return self._target @ vectors - self._rows.T @ (weights @ spread)

        block = self._block
        images = times(block)
        corrections = linalg.lapack.dpotrs(self._factor, images - block @ (block.T @ images), lower=True)[0]
        fresh = np.linalg.qr(np.hstack([block, corrections]))[0][:, block.shape[1] :]
        basis = np.hstack([block, fresh])
        values, turn = np.linalg.eigh(basis.T @ np.hstack([images, times(fresh)]))
        return values, basis @ turn
