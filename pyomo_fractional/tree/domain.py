"""The part of the feasible set that a node stands for, and every way to split one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Box, unit_rows
from ..core.feasible_set import FeasibleSet

LOW, HIGH = 0, 1  # the rows of `ranges`


class LocalCut(NamedTuple):
    """low <= normal @ x <= high."""

    normal: Array
    low: float
    high: float


@dataclass(eq=False, slots=True)
class Domain:
    """Plain data, so that it can travel to a worker. An indicator's state is its binary's bounds.

    Each split returns domains that cover this one, and that have arrays of their own.
    """

    lower: Array
    upper: Array
    ranges: Array | None = None  # of quantities that are no variables, such as the ratios of a sum
    cell: Array | None = None  # unit vectors, as rows, whose cone holds the factors of the numerator
    cuts: tuple[LocalCut, ...] = ()
    sides: tuple[tuple[int, float], ...] = ()  # the column of an abs(), and the sign of what is inside it

    @classmethod
    def of(cls, feasible: FeasibleSet) -> Domain:
        return cls(feasible.lower.copy(), feasible.upper.copy())

    @property
    def box(self) -> Box:
        return self.lower, self.upper

    def copy(self) -> Domain:
        ranges = None if self.ranges is None else self.ranges.copy()
        return Domain(self.lower.copy(), self.upper.copy(), ranges, self.cell, self.cuts, self.sides)

    def restricted(self, feasible: FeasibleSet) -> FeasibleSet:
        """The set within the bounds and the cuts."""
        for normal, low, high in self.cuts:
            feasible = feasible.with_rows(normal[None], low, high)
        return replace(feasible, lower=self.lower, upper=self.upper)

    def split_at(self, column: int, below: float, above: float | None = None) -> list[Domain]:
        """A variable is at most `below`, or at least `above`, which by default is the same."""
        down, up = self.copy(), self.copy()
        down.upper[column], up.lower[column] = below, below if above is None else above
        return [down, up]

    def split_integer(self, column: int, value: float) -> list[Domain]:
        """Next to this value, but so that neither part is empty."""
        below = min(max(value // 1, self.lower[column]), self.upper[column] - 1)
        return self.split_at(column, below, below + 1)

    def split_range(self, quantities: int | slice, at: float) -> list[Domain]:
        down, up = self.copy(), self.copy()
        assert down.ranges is not None and up.ranges is not None
        down.ranges[HIGH, quantities] = up.ranges[LOW, quantities] = at
        return [down, up]

    def split_kink(self, column: int) -> list[Domain]:
        return [replace(self.copy(), sides=(*self.sides, (column, sign))) for sign in (-1.0, 1.0)]

    def split_across(self, normal: Array, at: float) -> list[Domain]:
        return [self.cut(normal, -np.inf, at), self.cut(normal, at, np.inf)]

    def split_cell(self, rank: int) -> list[Domain]:
        """Into the orthants, and after that across the cell's longest edge."""
        if self.cell is None:
            cells = np.array([np.diag(signs) for signs in product((1.0, -1.0), repeat=rank)])
        else:
            ends = np.array(np.unravel_index((self.cell @ self.cell.T).argmin(), self.cell.shape))
            middle = unit_rows(self.cell[ends].sum(axis=0, keepdims=True))
            cells = halved(self.cell[None], ends[None], middle)
        return [replace(self.copy(), cell=cell) for cell in cells]

    def cut(self, normal: Array, low: float, high: float) -> Domain:
        return replace(self.copy(), cuts=(*self.cuts, LocalCut(normal, low, high)))


def halved(cells: Array, edges: Array, middles: Array) -> Array:
    """Each cell twice, with the middle of its edge in the place of either end.

    A cell lists its vertices, or their numbers. An edge is given by the places of its ends in that list.
    """
    halves, each = np.repeat(cells, 2, axis=0), np.arange(len(cells))
    halves[2 * each, edges[:, 0]] = halves[2 * each + 1, edges[:, 1]] = middles
    return halves
