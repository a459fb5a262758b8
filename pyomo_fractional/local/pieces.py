"""The part of a smooth problem that one local solve works on: a box, and a side of each kink."""

import numpy as np

from ..core.arrays import Array, Box, as_rows
from ..core.feasible_set import FeasibleSet
from ..core.smooth import SmoothProblem
from ..core.tolerances import BACKEND_TOLERANCE, DATA_ROUNDING, INTERIOR_NOISE, NEGLIGIBLE, NOISE_FLOOR

_WIDE = 10.0  # times its natural size: a wider range says nothing of a variable's size


class Piece:
    """Its rows are the linear ones, the nonlinear ones, and one for each kink of several variables.

    A linear row that is left with one variable becomes a bound, so that fixed integers cost nothing.
    """

    def __init__(self, problem: SmoothProblem, box: Box, is_dropped: Array | None = None) -> None:
        self.problem, linear, tape = problem, problem.linear, problem.tape
        self.lower, self.upper = lower, upper = box[0].copy(), box[1].copy()
        (row, column, value), count = problem.row_entries, len(linear.row_lower)
        is_open = np.ones(count, dtype=bool) if is_dropped is None else ~is_dropped
        self.is_empty = False
        for _ in range(3):  # a bound may fix a variable, which frees further rows
            is_free = (lower < upper)[column]
            fixed = value * np.where(is_free, 0.0, lower[column])
            rest, free = np.bincount(row, fixed, count), np.bincount(row, is_free, count)
            room = DATA_ROUNDING * (np.bincount(row, np.abs(fixed), count) + NOISE_FLOOR)
            is_missed = (rest < linear.row_lower - room) | (rest > linear.row_upper + room)
            self.is_empty |= bool((is_missed & is_open & (free == 0)).any())
            lone = np.flatnonzero(is_free & (is_open & (free == 1))[row])
            is_open &= free > 1
            if not len(lone):
                break
            ends = np.array([linear.row_lower - rest, linear.row_upper - rest])[:, row[lone]] / value[lone]
            np.maximum.at(lower, column[lone], ends.min(axis=0))
            np.minimum.at(upper, column[lone], ends.max(axis=0))
            self.is_empty |= bool((lower > upper + NEGLIGIBLE * problem.units).any())
            np.minimum(lower, upper, out=lower)
        self.kept = kept = np.flatnonzero(is_open)
        self.rows, self.count = as_rows(linear.rows[kept]), len(kept)
        self._simple = np.flatnonzero(problem.kink_columns >= 0)
        self._columns, self._places = problem.kink_columns[self._simple], problem.kink_places[self._simple]
        self._general = general = np.flatnonzero(problem.kink_columns < 0)
        self._first_kink = len(kept) + len(problem.limited)
        self.slots = np.append(problem.limited, tape.kink_arguments[general])
        self.row_lower = np.concatenate([linear.row_lower[kept], problem.lower, np.zeros(len(general))])
        self.row_upper = np.concatenate(
            [linear.row_upper[kept], problem.upper, np.full(len(general), np.inf)]
        )
        width = linear.upper - linear.lower
        self.grows = width > _WIDE * problem.units  # whether a variable's unit grows with its value
        self.units = np.where(self.grows | (width == 0), problem.units, width)

    def as_set(self) -> FeasibleSet:
        """Its bounds and its linear rows."""
        count = self.count
        return FeasibleSet(self.rows, self.row_lower[:count], self.row_upper[:count], self.lower, self.upper)

    def sides_at(self, x: Array, values: Array, before: Array | None = None) -> Array:
        """A term on its kink keeps the side that it had `before`, or else takes one that its bounds allow."""
        arguments = values[self.problem.tape.kink_arguments]
        if before is not None:
            return np.where(np.abs(arguments) > INTERIOR_NOISE, np.sign(arguments), before)
        sides = np.where(arguments < 0, -1.0, 1.0)
        sides[self._simple[self.upper[self._columns] <= self._places]] = -1.0
        return sides

    def box_on(self, sides: Array) -> Box:
        if not len(self._simple):
            return self.lower, self.upper
        lower, upper, is_above = self.lower.copy(), self.upper.copy(), sides[self._simple] > 0
        places = np.clip(self._places, lower[self._columns], upper[self._columns])
        np.maximum.at(lower, self._columns[is_above], places[is_above])
        np.minimum.at(upper, self._columns[~is_above], places[~is_above])
        return lower, upper

    def signs(self, sides: Array) -> Array:
        """Of the rows on the tape."""
        return np.append(np.ones(len(self.problem.limited)), sides[self._general])

    def heights(self, x: Array, values: Array, sides: Array | None) -> Array:
        """Of all rows. Without `sides`, each kink is taken to be on its right side."""
        heights = np.concatenate([self.rows @ x, values[self.slots]])
        if len(self._general):
            kinks = heights[self._first_kink :]
            kinks[:] = np.abs(kinks) if sides is None else kinks * sides[self._general]
        return heights

    def tolerances(self, x: Array, values: Array) -> Array:
        """What rounding alone may leave of each row."""
        return NEGLIGIBLE * np.append(abs(self.rows) @ np.abs(x), np.abs(values[self.slots]))

    def seeds(self, weight: float, multipliers: Array, sides: Array) -> Array:
        """The Lagrangian's weight on each slot."""
        own = multipliers[self.count :] * self.signs(sides)
        seeds = np.bincount(self.slots, own, self.problem.tape.size).astype(float, copy=False)
        seeds[self.problem.goal] -= weight
        return seeds

    def turning(self, x: Array, sides: Array, adjoints: Array, costs: Array, multipliers: Array) -> Array:
        """The terms that are held on their kinks, and that gain on the other side.

        With a the Lagrangian's slope in |u|, and v its slope along the present side, the other has 2a - v.
        """
        if not len(sides):
            return np.zeros(0, dtype=bool)
        columns, places, simple = self._columns, self._places, self._simple
        pressures = np.zeros(len(sides))
        pressures[self._general] = -multipliers[self._first_kink :]
        is_held = pressures > 0
        pressures[simple] = sides[simple] * costs[columns]
        has_room = np.where(sides[simple] > 0, self.lower[columns] < places, self.upper[columns] > places)
        is_held[simple] = (x[columns] == places) & has_room & (pressures[simple] >= 0)
        return is_held & (2 * adjoints[self.problem.tape.kinks] < pressures * (1 - BACKEND_TOLERANCE))

    def release(self, multipliers: Array, turning: Array) -> None:
        multipliers[self._first_kink :][turning[self._general]] = 0.0
