"""Terms that dwarf the rest of an objective, kept apart so that they cannot round it away."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .arrays import Array
from .quadratic import Quadratic


@dataclass(frozen=True, eq=False)
class Penalty:
    """sign * (slopes @ (x[columns] - zeros) + |squares @ (x, 1)|^2), added to `problem.parts[part]`.

    No term in the bracket is negative within the variables' bounds. The least of them is
    `dominance` times as large as the part's other terms, and its size is about `size`.
    """

    part: int
    sign: float
    columns: Array
    slopes: Array
    zeros: Array
    squares: Array
    size: float
    dominance: float

    def __call__(self, x: Array) -> float:
        misses = self.squares @ np.append(x, 1.0)
        return self.sign * float(self.slopes @ (x[self.columns] - self.zeros) + misses @ misses)

    def quadratic(self) -> Quadratic:
        linear = np.zeros(self.squares.shape[1] - 1)
        linear[self.columns] = self.slopes
        affine = Quadratic.affine(linear, -float(self.slopes @ self.zeros))
        return affine.plus(Quadratic.of_squares(self.squares)).times(self.sign)

    def in_units(self, units: Array) -> Penalty:
        own = units[self.columns]
        squares = self.squares * np.append(units, 1.0)
        return replace(self, slopes=self.slopes * own, zeros=self.zeros / own, squares=squares)
