"""The most of z'Cz for z = (s, 1) with -1 <= s <= 1, by the triangle inequalities (Burer and Letchford).

For any three entries of z, and signs whose product is positive, 1 + ±z_i z_j ± z_i z_k ± z_j z_k >= 0.
With the last entry among them, these are the products of two bounds. The relaxation asks them, and the rows,
of a semidefinite X that stands for zz'. Write them as limits + A(X) >= 0. Any y >= 0 and d >= 0 then give

    z'Cz  <=  y @ limits + sum(d) + len(z) * the largest eigenvalue of (C + A'(y) - diag(d)).

The multipliers come from ADMM, which projects in turn on the inequalities and on the semidefinite cone.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from ....core.arrays import Array
from ....core.factorisations import eigenvalues, eigh
from ....core.tolerances import SUM_ROUNDING, TINY

STEPS = 20  # in a round, between two searches for missed triangles
_SIGNS = np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
_PENALTY = 0.3  # of ADMM, for a cost whose entries are about 1
_RELAXATION = 1.6  # the usual over-relaxation
_SWEEPS = 6  # gradient steps of each projection on the inequalities, which starts from the last one
_NEW_PER_ROW = 15  # triangles that a round adds for each row of X
_MISSED = 1e-3  # a triangle that is missed by less is not worth adding


@dataclass(frozen=True, eq=False)
class Triangles:
    """The state of ADMM. It suits any cost and any rows of the same shapes, so it is a warm start too."""

    moments: Array  # X
    dual: Array  # the scaled multiplier of the semidefinite cone
    numbers: Array  # of the triangles in use: four for each triple
    prices: Array  # y over the penalty: those of the rows, and then those of the triangles

    @classmethod
    def cold(cls, size: int, rows: int) -> Triangles:
        return cls(np.eye(size), np.zeros((size, size)), np.zeros(0, dtype=int), np.zeros(rows))

    def after_round(self, cost: Array, rows: Array) -> tuple[Triangles, float]:
        """The next state, and a bound on z'Cz where rows @ z >= 0."""
        size, constant, cost = len(cost), cost[-1, -1], cost.copy()
        cost[-1, -1] = 0.0
        unit = float(np.linalg.norm(cost)) / size * _PENALTY or 1.0
        cost /= unit
        numbers, prices = self._with_missed(len(rows))
        inequalities, limits = _inequalities(rows, numbers)
        transposed, sizes = inequalities.T.tocsr(), abs(inequalities)
        lengths = 2 / (sizes @ sizes.sum(axis=0) + TINY)  # short enough for a gradient step, by Gershgorin
        moments, dual = self.moments, self.dual
        for _ in range(STEPS):
            target = moments + cost - dual
            misses, ahead = -limits - inequalities @ target.ravel(), prices
            for sweep in range(_SWEEPS):
                moved = np.maximum(ahead + lengths * (misses - inequalities @ (transposed @ ahead) / 2), 0.0)
                ahead, prices = moved + sweep / (sweep + 3) * (moved - prices), moved
            shift = (transposed @ prices).reshape(size, size)
            shift = (shift + shift.T) / 2
            # The last entry of z is 1, so its multiplier may have either sign.
            on_diagonal = np.append(np.maximum(target.diagonal()[:-1] - 1, 0.0), target[-1, -1] - 1)
            shift.flat[:: size + 1] -= on_diagonal
            mixed = _RELAXATION * (target + shift) + (1 - _RELAXATION) * moments + dual
            values, vectors = eigh(mixed)
            kept = vectors[:, values > 0]
            moments = (kept * values[values > 0]) @ kept.T
            dual = mixed - moments
        bound = prices @ limits + on_diagonal.sum() + size * max(eigenvalues(cost + shift)[-1], 0.0)
        terms = prices @ (np.abs(limits) + sizes.sum(axis=1)) + np.abs(on_diagonal).sum() + np.abs(cost).sum()
        state = Triangles(moments, dual, numbers, prices)
        return state, float(constant + unit * (bound + size * SUM_ROUNDING * terms))

    def _with_missed(self, rows: int) -> tuple[Array, Array]:
        """The triangles that have a price, and those that X misses most; and their prices."""
        size, is_priced = len(self.moments), self.prices[rows:] > 0
        misses = (-1 - self.moments.ravel()[_sides(size)] @ _SIGNS.T).ravel()
        misses[self.numbers[is_priced]] = 0.0
        new = np.flatnonzero(misses > _MISSED)
        new = new[np.argsort(-misses[new])[: _NEW_PER_ROW * size]]
        prices = np.concatenate([self.prices[:rows], self.prices[rows:][is_priced], np.zeros(len(new))])
        return np.append(self.numbers[is_priced], new), prices


def _inequalities(rows: Array, numbers: Array) -> tuple[sparse.csr_array, Array]:
    """A on the entries of X above its diagonal, and the limits. A row reads the last column of X."""
    size = rows.shape[1]
    row, column = np.nonzero(rows[:, :-1])
    owners = np.append(row, len(rows) + np.arange(len(numbers)).repeat(3))
    places = np.append(column * size + size - 1, _sides(size)[numbers // 4])
    values = np.append(rows[row, column], _SIGNS[numbers % 4])
    matrix = sparse.csr_array((values, (owners, places)), (len(rows) + len(numbers), size**2))
    return matrix, np.append(rows[:, -1], np.ones(len(numbers)))


@lru_cache(maxsize=1)
def _sides(size: int) -> Array:
    """For each i < j < k, the places of ij, ik and jk in a flattened matrix."""
    is_before = np.less.outer(np.arange(size), np.arange(size))
    i, j, k = np.nonzero(is_before[:, :, None] & is_before)
    return np.column_stack([i * size + j, i * size + k, j * size + k]).astype(np.int32)
