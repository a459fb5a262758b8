"""Binaries that only switch a continuous variable on and off, recognised and projected out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...convex.extent import with_implied_bounds
from ...core.arrays import Array, as_rows, dense, entries
from ...core.feasible_set import FeasibleSet
from ...core.problem import Problem
from ...core.tolerances import DATA_ROUNDING
from ...tree.domain import Domain

OFF, FREE, ON = -1, 0, 1


@dataclass(frozen=True, eq=False)
class IndicatorModel:
    """A problem with its indicators projected out, as under a cardinality limit.

    Indicator i holds `relaxed`'s variable columns[i] at 0 if it is off, and in [low[i], high[i]] if on.
    The indicators that are on, as a vector of 0 and 1, meet counts @ on <= most. No count is negative.
    """

    relaxed: Problem  # in the continuous variables, which are the whole problem's `kept`
    size: int  # of the whole problem
    kept: Array
    binaries: Array  # the whole problem's column for each indicator
    is_inverted: Array  # whether that binary is 0 when the indicator is on
    columns: Array
    low: Array
    high: Array
    counts: Array
    most: Array

    def state_in(self, domain: Domain) -> Array:
        """OFF, FREE or ON for each indicator."""
        lower, upper, own = domain.lower, domain.upper, self.kept[self.columns]
        state = (lower[self.binaries] + upper[self.binaries] - 1).astype(np.int8)
        state[self.is_inverted] *= -1
        state[(state == FREE) & (lower[own] == 0) & (upper[own] == 0)] = OFF
        return state

    def fix(self, domain: Domain, which: Array, setting: int) -> None:
        binaries = self.binaries[which]
        domain.lower[binaries] = domain.upper[binaries] = (setting == ON) != self.is_inverted[which]

    def widened(self, x: Array) -> Array:
        """A point of the relaxed problem in the whole one's columns. The binaries get no whole values."""
        whole = np.full(self.size, 0.5)
        whole[self.kept] = x
        return whole

    def own_part(self, whole: Array | None) -> Array | None:
        return None if whole is None else whole[self.kept]

    def on_binaries(self, values: Array) -> Array:
        """A value for each indicator, in the whole problem's columns."""
        return np.bincount(self.binaries, values, self.size)

    def preferring(self, merits: Array) -> tuple[Array, Array]:
        """The binaries' values with every indicator of some merit on, and the merits in their columns."""
        return self.on_binaries((merits > 0) != self.is_inverted), self.on_binaries(merits)

    def problem_within(self, state: Array) -> tuple[Problem, Array]:
        """The relaxed problem of a node on the variables that are not off, and which those are."""
        (lower,), (upper,) = self.box(state[None])
        used = np.delete(np.arange(len(lower)), self.columns[state == OFF])
        feasible = replace(self.relaxed.feasible, lower=lower, upper=upper).on_columns(used)
        problem = self.relaxed.with_parts([part.on_columns(used) for part in self.relaxed.parts])
        return replace(problem, feasible=feasible), used

    def box(self, states: Array) -> tuple[Array, Array]:
        """The variables' bounds, for each row of states."""
        feasible = self.relaxed.feasible
        lower, upper = (np.tile(limits, (len(states), 1)) for limits in (feasible.lower, feasible.upper))
        for limits, own in ((lower, self.low), (upper, self.high)):
            limits[:, self.columns] = np.where(
                states == FREE, limits[:, self.columns], np.where(states == ON, own, 0.0)
            )
        return lower, upper

    def picks(self, state: Array) -> int:
        """The most of the free indicators that can still be turned on."""
        rows, limits = self.counts, self.most + DATA_ROUNDING
        is_free = state == FREE
        most = int(np.count_nonzero(is_free))
        for row, room in zip(rows, limits - rows @ (state == ON), strict=True):
            weights = row[is_free]
            counted = weights[weights > 0]
            if len(counted):
                most = min(most, len(weights) - len(counted) + int(room / counted.min()))
        return most


def recognised(problem: Problem) -> IndicatorModel | None:
    """None unless every unfixed integer is such an indicator. The set must be presolved."""
    feasible = problem.feasible
    whole = feasible.is_integer
    is_indicator = whole & (feasible.lower < feasible.upper)
    binaries = np.flatnonzero(is_indicator)
    kept = np.flatnonzero(~whole)
    are_binary = (feasible.lower[binaries] == 0).all() and (feasible.upper[binaries] == 1).all()
    is_elsewhere = problem.used[whole].any() or any(
        abs(cone[:, np.flatnonzero(whole)]).sum() for cone in feasible.cones
    )
    if not len(binaries) or not are_binary or is_elsewhere:
        return None
    count = len(feasible.row_lower)
    row, column, value = entries(feasible.rows)
    is_limited = np.isfinite(feasible.row_lower) | np.isfinite(feasible.row_upper)
    integers, others = (np.bincount(row[mask[column]], minlength=count) for mask in (whole, ~whole))
    is_link = is_limited & (integers == 1) & (others == 1)
    if (whole & ~is_indicator)[column[is_limited[row]]].any():
        return None
    binary, governed = (is_link[row] & mask[column] for mask in (whole, ~whole))
    pairs = np.unique(np.column_stack([column[binary], column[governed]]), axis=0)
    if not np.array_equal(pairs[:, 0], binaries) or len(np.unique(pairs[:, 1])) < len(pairs):
        return None
    is_plain = is_limited & (integers == 0) & (others != 1)
    is_count = is_limited & (others == 0) & (integers > 0)
    # A row on one variable, as x >= 0 * z, would be active together with its bound, and no face has both.
    alone = ((integers == 0) & (others == 1))[row]
    own_limits = np.sort(
        np.array([feasible.row_lower, feasible.row_upper])[:, row[alone]] / value[alone], axis=0
    )
    lower, upper = feasible.lower.copy(), feasible.upper.copy()
    np.maximum.at(lower, column[alone], own_limits[0])
    np.minimum.at(upper, column[alone], own_limits[1])
    cones = tuple(as_rows(cone[:, [*kept, feasible.size]]) for cone in feasible.cones)
    rows = as_rows(feasible.rows[np.flatnonzero(is_plain)][:, kept])
    rest = FeasibleSet(
        rows,
        feasible.row_lower[is_plain],
        feasible.row_upper[is_plain],
        lower[kept],
        upper[kept],
        cones,
    )

    links = np.flatnonzero(is_link)
    own = np.searchsorted(binaries, column[binary])
    errors = 0.0 if feasible.limit_errors is None else feasible.limit_errors[links]
    ranges = []
    for setting in (0.0, 1.0):
        limits = np.array([feasible.row_lower[links], feasible.row_upper[links]])
        ends = np.sort((limits - setting * value[binary] + errors) / value[governed], axis=0)
        low, high = lower[pairs[:, 1]], upper[pairs[:, 1]]
        np.maximum.at(low, own, ends[0])
        np.minimum.at(high, own, ends[1])
        ranges.append(np.array([low, high]))
    is_inverted = (ranges[0] != 0).any(axis=0)
    off = np.where(is_inverted, ranges[1], ranges[0])
    (low, high) = np.where(is_inverted, ranges[0], ranges[1])
    if off.any() or (low > high).any() or (lower > upper).any():
        return None
    columns = np.searchsorted(kept, pairs[:, 1])
    rest.lower[columns], rest.upper[columns] = np.minimum(low, 0.0), np.maximum(high, 0.0)
    rest = with_implied_bounds(rest)
    counts = dense(feasible.rows[np.flatnonzero(is_count)][:, binaries])
    moved = counts @ is_inverted
    counts = np.where(is_inverted, -counts, counts)
    counts = np.vstack([counts, -counts])
    most = np.append(feasible.row_upper[is_count] - moved, moved - feasible.row_lower[is_count])
    is_cap = np.isfinite(most) & (counts >= 0).all(axis=1)
    relaxed = Problem(problem.ratios, rest, floors=problem.floors)
    return IndicatorModel(
        relaxed.with_parts([part.on_columns(kept) for part in problem.parts]),
        feasible.size,
        kept,
        binaries,
        is_inverted,
        columns,
        np.maximum(low, rest.lower[columns]),
        np.minimum(high, rest.upper[columns]),
        counts[is_cap],
        most[is_cap],
    )
