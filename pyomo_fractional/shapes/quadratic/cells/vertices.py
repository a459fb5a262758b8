"""The directions at which the tangency program has been solved, and all their inner products."""

import numpy as np

from ....convex.tangency import Face, Tangency
from ....core.arrays import Array

_FIRST_CAPACITY = 256  # enough for most proofs up to rank 4


class Vertices:
    """`gram[i, j]` is p_i'P p_j. Of each p only the variables that are ever nonzero are kept."""

    def __init__(self, rank: int, size: int) -> None:
        self.count = 0
        self.faces: list[Face] = []
        self.directions = np.zeros((_FIRST_CAPACITY, rank))
        self.errors = np.zeros(_FIRST_CAPACITY)
        self.weights = np.zeros(_FIRST_CAPACITY)  # the last entry of p, which is 1 / s
        self.gram = np.zeros((_FIRST_CAPACITY, _FIRST_CAPACITY))
        self._is_kept = np.zeros(size + 1, dtype=bool)
        self._columns = np.zeros(0, dtype=np.intp)
        self._blocks: list[Array] = []  # each as wide as `_columns` was when it was added

    @property
    def nbytes(self) -> int:
        faces = self.count * len(self._is_kept)
        return self.gram.nbytes + faces + sum(block.nbytes for block in self._blocks)

    def add(self, directions: Array, solved: list[Tangency]) -> None:
        new = slice(self.count, self.count + len(solved))
        while new.stop > len(self.errors):
            extra = len(self.errors) // 2
            self.directions = np.pad(self.directions, ((0, extra), (0, 0)))
            self.errors = np.pad(self.errors, (0, extra))
            self.weights = np.pad(self.weights, (0, extra))
            self.gram = np.pad(self.gram, (0, extra))
        points = np.array([tangency.p for tangency in solved])
        fresh = np.flatnonzero(points.any(axis=0) & ~self._is_kept)
        self._is_kept[fresh] = True
        self._columns = np.concatenate([self._columns, fresh])
        self._blocks.append(points[:, self._columns])
        images = np.array([tangency.image[self._columns] for tangency in solved])
        products = np.vstack([block @ images[:, : block.shape[1]].T for block in self._blocks])
        self.gram[: new.stop, new] = products
        self.gram[new, : new.stop] = products.T
        self.directions[new] = directions
        self.errors[new] = [max(tangency.error, 0.0) for tangency in solved]
        self.weights[new] = points[:, -1]
        self.faces += [tangency.face for tangency in solved]
        self.count = new.stop
