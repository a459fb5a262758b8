"""Anderson acceleration of a fixed-point iteration x -> g(x), whose residual is r = g(x) - x.

With the latest changes of r and of g as the columns of R and G, the next iterate is g - G w, where w
minimises |r - R w|. Anderson, "Iterative procedures for nonlinear integral equations", 1965.
"""

import numpy as np
from scipy import linalg

from ....core.arrays import Array

_RIDGE = 1e-9  # of the Gram matrix's trace, since successive changes are nearly parallel
_RESIDUAL_RIDGE = 1e-8  # of the squared residual, which keeps the weights small when the changes vanish


class Anderson:
    def __init__(self, size: int, memory: int, precision: np.dtype) -> None:
        self._residual_changes = np.empty((memory, size), dtype=precision)
        self._image_changes = np.empty((memory, size), dtype=precision)
        self._gram = np.zeros((memory, memory))
        self._products = np.zeros(memory)
        self._count = 0
        self._last: tuple[Array, Array, float] | None = None

    def forget(self) -> None:
        self._count = 0
        self._last = None

    def next(self, image: Array, residual: Array, length: float) -> Array:
        """The next iterate, from the plain one and its `residual` of that `length`."""
        last = self._last
        self._last = (image, residual, length)
        if last is None or not len(self._gram):
            return image
        if self._count and length > 2 * last[2]:
            self.forget()  # the extrapolation overshot: take the plain step it replaced
            return last[0]
        slot = self._count % len(self._gram)
        self._count += 1
        used = min(self._count, len(self._gram))
        changes = self._residual_changes[:used]
        np.subtract(residual, last[1], out=changes[slot])
        np.subtract(image, last[0], out=self._image_changes[slot])
        self._gram[slot, :used] = self._gram[:used, slot] = changes @ changes[slot]
        # R'r needs no pass over R, since r has moved by the newest column.
        self._products[:used] += self._gram[slot, :used]
        self._products[slot] = changes[slot] @ residual
        gram = self._gram[:used, :used].copy()
        gram.flat[:: used + 1] += _RIDGE * gram.trace() + _RESIDUAL_RIDGE * length**2
        _, weights, failed = linalg.lapack.dposv(gram, self._products[:used])
        return image if failed else image - weights.astype(changes.dtype) @ self._image_changes[:used]
