"""The directions at which the tangency program has been solved, and all their inner products."""

from typing import NamedTuple

import numpy as np

from ....convex.tangency import WarmStart
from ....core.arrays import Array


class Solved(NamedTuple):
    """For each direction, the p and the error of its tangency program, and a warm start."""

    directions: Array
    points: Array
    errors: Array
    starts: list[WarmStart]

    def only(self, chosen: Array) -> "Solved":
        starts = [self.starts[index] for index in chosen]
        return Solved(self.directions[chosen], self.points[chosen], self.errors[chosen], starts)


class Vertices:
    """`gram[i, j]` is p_i'P p_j. Of each p only the variables that are ever nonzero are kept."""

    def __init__(self, rank: int, size: int) -> None:
        capacity = 256  # enough for most proofs up to rank 4
        self.count = 0
        self.numbers: dict[bytes, int] = {}  # by direction
        self.starts: list[WarmStart] = []
        self.directions = np.zeros((capacity, rank))
        self.errors = np.zeros(capacity)
        self.weights = np.zeros(capacity)  # the last entry of p, which is 1 / s
        self.gram = np.zeros((capacity, capacity))
        self._is_kept = np.zeros(size + 1, dtype=bool)
        self._columns = np.zeros(0, dtype=np.intp)
        self._blocks: list[Array] = []  # each as wide as `_columns` was when it was added
        self._points: list[Array] = []  # the rows of those blocks

    @property
    def nbytes(self) -> int:
        starts = self.count * getattr(self.starts[0], "nbytes", 0) if self.count else 0
        return self.gram.nbytes + starts + sum(block.nbytes for block in self._blocks)

    def add(self, solved: Solved, images: Array) -> None:
        """`images` has P p for each."""
        new = slice(self.count, self.count + len(images))
        while new.stop > len(self.errors):
            extra = len(self.errors) // 2
            self.directions = np.pad(self.directions, ((0, extra), (0, 0)))
            self.errors = np.pad(self.errors, (0, extra))
            self.weights = np.pad(self.weights, (0, extra))
            self.gram = np.pad(self.gram, (0, extra))
        fresh = np.flatnonzero(solved.points.any(axis=0) & ~self._is_kept)
        self._is_kept[fresh] = True
        self._columns = np.concatenate([self._columns, fresh])
        self._blocks.append(solved.points[:, self._columns])
        self._points += list(self._blocks[-1])
        images = images[:, self._columns]
        products = np.vstack([block @ images[:, : block.shape[1]].T for block in self._blocks])
        self.gram[: new.stop, new] = products
        self.gram[new, : new.stop] = products.T
        self.directions[new] = solved.directions
        self.errors[new] = np.maximum(solved.errors, 0.0)
        self.weights[new] = solved.points[:, -1]
        self.starts += solved.starts
        self.numbers.update((each.tobytes(), k) for k, each in enumerate(solved.directions, self.count))
        self.count = new.stop

    def exported(self, numbers: Array) -> Solved:
        """So that another process need not solve them again."""
        points = np.zeros((len(numbers), len(self._is_kept)))
        for point, number in zip(points, numbers.tolist(), strict=True):
            point[self._columns[: len(self._points[number])]] = self._points[number]
        starts = [self.starts[number] for number in numbers]
        return Solved(self.directions[numbers], points, self.errors[numbers], starts)
