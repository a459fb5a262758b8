"""What an interior point says of the integers: which can be made whole, and which are worth a split.

An interior-point solver leaves an indicator anywhere in its free range. So each integer that only linear rows
hold is judged by the range that those rows leave it, and not by its value.
"""

import numpy as np

from ...convex.propagation import HalfRows
from ...core.arrays import Array
from ...core.feasible_set import FeasibleSet
from ...core.tolerances import INTEGRALITY

_NOISE = 1e-3  # of a unit: what a rough solve leaves of an integer, or of a row that holds one


class Integers:
    """`is_curved` says which variables are held by more than rows. `also` are further ones to propagate."""

    def __init__(self, feasible: FeasibleSet, is_curved: Array, also: Array) -> None:
        self.is_whole = feasible.is_integer
        is_watched = self.is_whole.copy()
        is_watched[also] = True
        self._rows = rows = HalfRows(feasible.on_rows(np.flatnonzero(abs(feasible.rows) @ is_watched)))
        self._is_on_whole = self.is_whole[rows.column]
        self._room = self._rooms()
        # An integer is pushed the way that the rows of integers alone prefer, or else down.
        is_pure = rows.sums(~self._is_on_whole)[rows.row] == 0
        is_linking = self._is_on_whole & ~is_pure
        self._caps, self._floors = (np.flatnonzero(is_linking & (side * rows.value > 0)) for side in (1, -1))
        self._is_curved = is_curved | (np.bincount(rows.column, is_linking, feasible.size) == 0)
        self._falls = np.bincount(rows.column, is_pure * np.sign(rows.value), feasible.size) >= 0

    def propagated(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The bounds that the rows imply. They cross if no point is left."""
        whole = self.is_whole
        for _ in range(
            4 if len(self._rows.limit) else 0
        ):  # a binary, its count, other binaries, their variables
            low, high = self._rows.implied(lower, upper, self._rows.value != 0)
            low[whole], high[whole] = np.ceil(low[whole] - INTEGRALITY), np.floor(high[whole] + INTEGRALITY)
            is_settled = (low == lower)[whole].all() and (high == upper)[whole].all()
            lower, upper = low, high
            if is_settled or (low > high).any():
                break
        return lower, upper

    def fit(self, x: Array) -> bool:
        return bool((self._slacks(x) >= -self._room).all())

    def rounded(self, x: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """x with whole integers; x with each integer pushed to the end of its range; and their doubts.

        A doubt is positive for an integer that cannot be made whole, or not together with the others.
        """
        point, pushed = x.copy(), x.copy()
        is_open = self.is_whole & (lower < upper)
        is_left = is_open.copy()
        for _ in range(2):  # one that is settled may free another
            low, high = self._ranges(point, lower, upper)
            end = np.where(self._falls, low, high)
            end = np.where(np.isinf(end), point, end)
            whole = np.where(self._falls, np.ceil(end - _NOISE), np.floor(end + _NOISE))
            settles = is_left & (low - _NOISE <= whole) & (whole <= high + _NOISE)
            pushed[is_left] = end[is_left]
            point[settles] = whole[settles]
            is_left &= ~settles
        middle = np.where(
            is_left, (np.where(np.isinf(low), x, low) + np.where(np.isinf(high), x, high)) / 2, x
        )
        point[is_left] = np.round(middle[is_left])
        rows = self._rows
        moves = (point - pushed)[rows.column] * np.sign(rows.value)
        is_blamed = (self._slacks(point) < -self._room)[rows.row] & (moves > _NOISE) & is_open[rows.column]
        doubts = np.zeros(len(x))
        # Of the indicators that overfill a count, that of the largest holding matters most.
        doubts[rows.column[is_blamed]] = 1 - moves[is_blamed].clip(max=1 - _NOISE)
        low, high = low[is_left], high[is_left]
        doubts[is_left] = np.minimum(low - np.floor(low + _NOISE), np.ceil(high - _NOISE) - high).clip(
            _NOISE, 1.0
        )
        return point, pushed, doubts

    def _rooms(self) -> Array:
        rows = self._rows
        least = np.full(len(rows.limit), np.inf)
        np.minimum.at(least, rows.row[self._is_on_whole], np.abs(rows.value[self._is_on_whole]))
        return _NOISE * np.minimum(least, 1.0)

    def _slacks(self, x: Array) -> Array:
        return self._rows.limit - self._rows.sums(self._rows.value * x[self._rows.column])

    def _ranges(self, x: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """What the rows that hold continuous variables leave each integer, while the others stay."""
        rows = self._rows
        ends = x[rows.column] + np.maximum(self._slacks(x), 0.0)[rows.row] / rows.value
        low, high = np.where(self._is_curved, x, lower), np.where(self._is_curved, x, upper)
        np.minimum.at(high, rows.column[self._caps], ends[self._caps])
        np.maximum.at(low, rows.column[self._floors], ends[self._floors])
        return low, high
