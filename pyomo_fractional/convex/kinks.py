"""Columns that only bound a piecewise linear function of one variable, seen as kinks of that variable.

abs(x - c) is read as a column t with the rows t >= x - c and t >= c - x. Users type the same with
purchases and sales, or with long and short parts. If a larger t only does harm, then t is the largest of its
lines, and every row and cost is piecewise linear in x. So x is cut at its kinks into segments,

    x = the sum over k of piece_k, less the kinks,        piece_k between the ends of segment k,

and rows and costs are linear in the pieces. A convex program fills them in order by itself (Dantzig, 1956).
Points and multipliers are carried back to the original columns and rows, where they are checked.
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..core.arrays import Array, dense, entries
from ..core.feasible_set import FeasibleSet
from ..core.tolerances import NEGLIGIBLE, TINY

_MOST_LINES = 6  # for one column; the work grows with their square


class _Lines(NamedTuple):
    """For each column t, the lines slope * x + intercept on one side of it, padded with infinite ones."""

    slopes: Array
    intercepts: Array
    rows: Array  # the row that says so; a bound has none, and points past the last
    weights: Array  # that row's multiplier for each unit of the line's


class Segments:
    """`columns` are the variables that stay, and `rows` are the rows that are not used up by kinks or bounds.

    `is_flat` marks the columns that no quadratic term holds. `in_heads` has the coefficient of each in the
    head of a cone, where a larger value helps.
    """

    def __init__(self, feasible: FeasibleSet, is_flat: Array, in_heads: Array) -> None:
        self._count = len(feasible.row_lower)
        row, column, value = entries(feasible.rows)
        is_limited = np.isfinite(feasible.row_lower) | np.isfinite(feasible.row_upper)
        row, column, value = (each[is_limited[row]] for each in (row, column, value))
        is_pair = np.bincount(row, minlength=self._count) <= 2
        flats = np.bincount(row, is_flat[column], self._count)
        is_link = (is_pair & (flats == 1))[row]
        on_flat, on_owner = is_link & is_flat[column], is_link & ~is_flat[column]
        partner, slope = np.full(self._count, -1), np.zeros(self._count)
        partner[row[on_owner]], slope[row[on_owner]] = column[on_owner], value[on_owner]

        def any_of(mask: Array) -> Array:
            return np.bincount(column[mask], minlength=feasible.size) > 0

        has_upper, has_lower = np.isfinite(feasible.row_upper)[row], np.isfinite(feasible.row_lower)[row]
        hurts = any_of(~is_link & np.where(value > 0, has_upper, has_lower)) | (in_heads < 0)
        helps = any_of(~is_link & np.where(value > 0, has_lower, has_upper)) | (in_heads > 0)
        owner = np.full(feasible.size, -1)
        np.maximum.at(owner, column[on_flat], partner[row[on_flat]])
        is_shared = any_of(on_flat & (partner[row] >= 0) & (partner[row] != owner[column]))
        is_crowded = np.bincount(column[on_flat], minlength=feasible.size) >= _MOST_LINES
        signs = np.where(
            helps, -1.0, 1.0
        )  # a column that only helps is the least of its lines, so it is negated
        is_floored = np.isfinite(np.where(helps, feasible.upper, feasible.lower))
        is_floored |= any_of(on_flat & np.where(signs[column] * value > 0, has_lower, has_upper))
        is_kink = is_flat & ~(hurts & helps) & ~is_shared & ~is_crowded & is_floored
        is_kink &= (in_heads == 0) | (owner < 0)
        self.kinks, self.columns = np.flatnonzero(is_kink), np.flatnonzero(~is_kink)
        self._signs = signs[self.kinks]
        place = np.where(is_kink, np.cumsum(is_kink), np.cumsum(~is_kink)) - 1
        self._owners = np.where(owner[self.kinks] < 0, 0, place[owner[self.kinks]])
        links = np.flatnonzero(on_flat & is_kink[column])
        own = place[column[links]], row[links], signs[column[links]] * value[links], slope[row[links]]
        self._below, above = (self._lines(feasible, *own, side) for side in (1.0, -1.0))
        alone = np.flatnonzero((np.bincount(row, minlength=self._count) == 1)[row] & ~is_kink[column])
        self._narrow(feasible, above, row[alone], place[column[alone]], value[alone])
        is_limited[row[links]] = is_limited[row[alone]] = False
        self.rows = np.flatnonzero(is_limited)
        self._cut()

    def _lines(
        self, feasible: FeasibleSet, kink: Array, row: Array, on_kink: Array, on_owner: Array, side: float
    ) -> _Lines:
        """Those below each column for the side 1, and those above it for -1."""
        count = len(self.kinks)
        limits = np.where(side * on_kink > 0, feasible.row_lower[row], feasible.row_upper[row])
        bounds = np.where(side * self._signs > 0, feasible.lower[self.kinks], feasible.upper[self.kinks])
        kink, row, on_kink, on_owner, limits = (
            each[np.isfinite(limits)] for each in (kink, row, on_kink, on_owner, limits)
        )
        places = kink, 1 + _ranks(kink)
        shape = count, places[1].max(initial=0) + 1
        lines = _Lines(
            np.zeros(shape), np.full(shape, -side * np.inf), np.full(shape, self._count), np.zeros(shape)
        )
        lines.intercepts[:, 0] = self._signs * bounds
        lines.slopes[places], lines.intercepts[places] = -on_owner / on_kink, limits / on_kink
        lines.rows[places], lines.weights[places] = row, -side / on_kink
        return lines

    def _narrow(self, feasible: FeasibleSet, above: _Lines, row: Array, column: Array, value: Array) -> None:
        """Bound each variable by its rows of one entry, and by keeping the lines below under those above.

        Each limit reads rate * x <= room. `_pushes` turns a reduced cost on it into multipliers of its rows.
        """
        below = self._below
        rates = below.slopes[:, :, None] - above.slopes[:, None, :]
        rooms = above.intercepts[:, None, :] - below.intercepts[:, :, None]
        kink, low, high = pairs = np.nonzero(np.isfinite(rooms))
        none, ones = np.full(2 * len(row), self._count), np.ones(len(row))
        owners = np.concatenate([self._owners[kink], column, column])
        rates = np.concatenate([rates[pairs], value, -value])
        rooms = np.concatenate([rooms[pairs], feasible.row_upper[row], -feasible.row_lower[row]])
        rows = np.array([[*below.rows[kink, low], *row, *row], [*above.rows[kink, high], *none]], dtype=int)
        weights = np.array(
            [np.r_[below.weights[kink, low], ones, -ones], np.r_[above.weights[kink, high], 0 * none]]
        )
        ends, self._pushes = [], []
        for side, bounds in ((-1.0, feasible.lower), (1.0, feasible.upper)):
            reach = np.where(side * rates > 0, rooms / np.where(rates != 0, np.abs(rates), 1.0), np.inf)
            end = side * bounds[self.columns]
            tighter = np.flatnonzero(reach < end[owners])
            tighter = tighter[np.argsort(reach[tighter])]
            best = tighter[np.unique(owners[tighter], return_index=True)[1]]
            end[owners[best]] = reach[best]
            ends.append(side * end)
            self._pushes.append(
                self._to_rows(weights[:, best] / rates[best], rows[:, best], owners[best], len(end))
            )
        self._ends = np.array(ends)
        self.is_empty = bool((ends[0] > ends[1]).any() or (rooms[rates == 0] < 0).any())

    def _cut(self) -> None:
        """Find the kinks, where the largest line changes, and the line that is largest on each segment."""
        below, (lower, upper) = self._below, self._ends
        rises = below.slopes[:, :, None] - below.slopes[:, None, :]
        with np.errstate(all="ignore"):
            crossings = (below.intercepts[:, None, :] - below.intercepts[:, :, None]) / rises
            starts = np.fmax.reduce(np.where(rises > 0, crossings, -np.inf), axis=2)
            stops = np.fmin.reduce(np.where(rises < 0, crossings, np.inf), axis=2)
            is_corner = stops - starts > NEGLIGIBLE * np.abs(starts)
        is_corner &= (lower[self._owners, None] < starts) & (starts < upper[self._owners, None])
        found = np.unique(self._owners[np.nonzero(is_corner)[0]] + 1j * starts[is_corner])
        owners = found.real.astype(int)
        ranks = _ranks(owners)
        # A variable with fewer kinks than others gets spare ones, at which nothing changes.
        corners = np.tile(np.clip(0.0, lower, upper), (ranks.max(initial=-1) + 1, 1))
        corners[ranks, owners] = found.imag
        ends = np.vstack([lower, np.sort(corners, axis=0), upper])
        self.lower, self.upper, self.shift = ends[:-1], ends[1:], corners.sum(axis=0)
        near = np.clip(0.0, self.lower, self.upper)
        inside = (np.maximum(self.lower, near - 1) + np.minimum(self.upper, near + 1)) / 2
        lines = (below.slopes * inside[:, self._owners, None] + below.intercepts).argmax(axis=2)
        each, size = np.arange(len(self.kinks)), len(self.columns)
        slopes = [(below.slopes[each, line], (self._owners, each)) for line in lines]
        self._slopes = [sparse.csr_array(own, shape=(size, len(each))) for own in slopes]
        self._links = [
            self._to_rows(below.weights[each, k], below.rows[each, k], each, len(each)) for k in lines
        ]
        self._anchor = self.point(inside[:1])[0], np.clip(inside[0], self.lower, self.upper)

    def _to_rows(self, weights: Array, rows: Array, columns: Array, size: int) -> sparse.csr_array:
        places = rows.ravel(), np.broadcast_to(columns, rows.shape).ravel()
        return sparse.csr_array((weights.ravel(), places), shape=(self._count + 1, size))[:-1]

    def are_convex(self, costs: Array) -> bool:
        """Whether these rows of costs, which are to be maximised, reward no kink."""
        return bool((costs[:, self.kinks] * self._signs <= 0).all())

    def in_pieces(self, functions: Array) -> tuple[Array, Array]:
        """Rows on the original columns as slopes, by row, segment and variable, and constants."""
        functions = dense(functions)
        slopes = np.repeat(functions[:, None, self.columns], len(self.lower), axis=1)
        if (on_kinks := functions[:, self.kinks] * self._signs).any():
            slopes += self._rates(on_kinks)
        point, pieces = self._anchor
        return slopes, functions @ point - slopes.reshape(len(functions), pieces.size) @ pieces.ravel()

    def _rates(self, on_kinks: Array) -> Array:
        return np.stack([(slopes @ on_kinks.T).T for slopes in self._slopes], axis=1)

    def point(self, x: Array) -> Array:
        """Rows of values of the `columns` as points in all the original ones."""
        if not len(self.kinks):
            return x
        whole = np.empty((len(x), len(self.columns) + len(self.kinks)))
        whole[:, self.columns] = x
        owners = x[:, self._owners]
        lines = zip(self._below.slopes.T, self._below.intercepts.T, strict=True)
        whole[:, self.kinks] = self._signs * reduce(np.maximum, (a * owners + b for a, b in lines))
        return whole

    def multipliers(self, reduced: Array) -> Array:
        """For the rows that were used up, so that they absorb the `reduced` costs which the others leave.

        Each kink's price goes to the lines of the two segments whose slopes enclose its variable's cost.
        """
        prices = np.maximum(-self._signs * reduced[:, self.kinks], 0.0)
        rates, costs = self._rates(prices), reduced[:, self.columns]
        total = np.zeros((self._count, len(reduced)))
        left = prices
        for segment, links in enumerate(self._links if len(self.kinks) else ()):
            beyond = np.zeros(prices.shape)
            if segment + 1 < len(self._links):
                rise = np.maximum(rates[:, segment + 1] - rates[:, segment], TINY)
                beyond = prices * (np.clip(costs - rates[:, segment], 0.0, rise) / rise)[:, self._owners]
            total += links @ (left - beyond).T
            left = beyond
        for pushes, side, end in zip(self._pushes, (np.minimum, np.maximum), (0, -1), strict=True):
            if pushes.nnz:
                total += pushes @ side(costs - rates[:, end], 0.0).T
        return total.T


def _ranks(groups: Array) -> Array:
    """How many earlier entries are in the same group."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty(len(groups), dtype=int)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks
