"""Binaries that only switch a continuous variable on and off, recognised and projected out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...convex.extent import with_implied_bounds
from ...core.arrays import Array, as_rows, dense, entries
from ...core.feasible_set import FeasibleSet
from ...core.problem import Problem
from ...core.tolerances import BACKEND_TOLERANCE, DATA_ROUNDING, LAST_DIGITS, NEGLIGIBLE

OFF, FREE, ON = -1, 0, 1


@dataclass(frozen=True, eq=False)
class SideRows:
    """on_variables @ x + on_indicators @ on <= limits: the rows that mix several variables and indicators."""

    on_variables: Array
    on_indicators: Array
    limits: Array

    def if_missed(self, x: Array, state: Array) -> tuple[Array, float, Array] | None:
        """The rows in x alone, with each free indicator at its most lenient; None if x meets them."""
        lenient = np.minimum(self.on_indicators, 0.0) @ (state == FREE)
        limits = self.limits - self.on_indicators @ (state == ON) - lenient
        return (self.on_variables, -np.inf, limits) if self._are_missed(x, limits).any() else None

    def blamed(self, x: Array, on: Array) -> Array:
        """Which indicators stand in a row that this point misses."""
        is_missed = self._are_missed(x, self.limits - self.on_indicators @ on)
        return np.abs(self.on_indicators[is_missed]).sum(axis=0) > 0

    def _are_missed(self, x: Array, limits: Array) -> Array:
        return self.on_variables @ x - limits > BACKEND_TOLERANCE * (np.abs(self.on_variables) @ np.abs(x))


@dataclass(frozen=True, eq=False)
class IndicatorModel:
    """A problem with its indicators projected out, as under a cardinality limit.

    Indicator i holds `relaxed`'s variable columns[i] at 0 if it is off, and in [low[i], high[i]] if on.
    The indicators that are on, as a vector of 0 and 1, meet count_lower <= counts @ on <= count_upper.
    """

    whole: Problem
    relaxed: Problem  # in the continuous variables, which are the whole problem's `kept`
    kept: Array
    binaries: Array  # the whole problem's column for each indicator
    is_inverted: Array  # whether that binary is 0 when the indicator is on
    columns: Array
    low: Array
    high: Array
    counts: Array
    count_lower: Array
    count_upper: Array
    side: SideRows | None  # they are not in `relaxed`
    cut_off: float = -np.inf  # bounds the choices that `without` has left out

    def without(self, is_off: Array) -> IndicatorModel:
        """With these indicators off for good, and their variables gone."""
        whole, is_left = self.whole.feasible, ~is_off
        lower = whole.lower.copy()  # which is where `restored` leaves a column that it is not given
        lower[self.kept[self.columns[is_off]]], lower[self.binaries[is_off]] = 0.0, self.is_inverted[is_off]
        relaxed, used = self.problem_within(np.where(is_off, OFF, FREE))
        side = self.side and SideRows(
            self.side.on_variables[:, used], self.side.on_indicators[:, is_left], self.side.limits
        )
        return replace(
            self,
            whole=replace(self.whole, feasible=replace(whole, lower=lower)),
            relaxed=relaxed,
            kept=self.kept[used],
            columns=np.searchsorted(used, self.columns[is_left]),
            counts=self.counts[:, is_left],
            side=side,
            **{name: getattr(self, name)[is_left] for name in ("binaries", "is_inverted", "low", "high")},
        )

    def problem_within(self, state: Array) -> tuple[Problem, Array]:
        """The relaxed problem of a node on the variables that are not off, and which those are."""
        (lower,), (upper,) = self.box(state[None])
        used = np.delete(np.arange(len(lower)), self.columns[state == OFF])
        feasible = replace(self.relaxed.feasible, lower=lower, upper=upper).on_columns(used)
        problem = self.relaxed.with_parts([part.on_columns(used) for part in self.relaxed.parts])
        return replace(problem, feasible=feasible), used

    def on_at(self, whole_point: Array) -> Array:
        return (whole_point[self.binaries] > 0.5) != self.is_inverted

    def restored(self, x: Array, on: Array) -> Array:
        whole = self.whole.feasible.lower.copy()  # any other integers are fixed
        whole[self.kept] = x
        whole[self.binaries] = on != self.is_inverted
        return whole

    def box(self, states: Array) -> tuple[Array, Array]:
        """The variables' bounds, for each row of states."""
        feasible = self.relaxed.feasible
        lower, upper = (np.tile(limits, (len(states), 1)) for limits in (feasible.lower, feasible.upper))
        for limits, own in ((lower, self.low), (upper, self.high)):
            limits[:, self.columns] = np.where(
                states == FREE, limits[:, self.columns], np.where(states == ON, own, 0.0)
            )
        return lower, upper

    def propagate(self, state: Array) -> bool:
        """Set the indicators that the counts leave no choice, in place. False if they cannot be met."""
        rows, limits = self._halves
        while True:
            is_free = state == FREE
            room = limits - rows @ (state == ON) - self._negative_parts @ is_free
            if (room < 0).any():
                return False
            tight = np.flatnonzero(room < self._heaviest)
            is_forced = is_free & (np.abs(rows[tight]) > room[tight, None])
            if not is_forced.any():
                return True
            row = is_forced.any(axis=1).argmax()
            state[is_forced[row]] = np.where(rows[tight[row], is_forced[row]] > 0, OFF, ON)

    def picks(self, state: Array) -> int:
        """The most of the free indicators that can still be turned on."""
        rows, limits = self.caps
        is_free = state == FREE
        most = int(np.count_nonzero(is_free))
        for row, room in zip(rows, limits - rows @ (state == ON), strict=True):
            weights = row[is_free]
            counted = weights[weights > 0]
            if len(counted):
                most = min(most, len(weights) - len(counted) + int(room / counted.min()))
        return most

    def completed(self, state: Array, x: Array) -> Array | None:
        """Indicators that allow x as it is, with as few on as may be; None if those do not."""
        values = x[self.columns]
        on = (state == ON) | (np.abs(values) > self._noise)
        rows, limits = self._halves
        is_within = (values >= self.low - self._noise) & (values <= self.high + self._noise)
        return on if (rows @ on <= limits).all() and is_within[on].all() else None

    def allows(self, state: Array, x: Array | None) -> bool:
        if x is None:
            return False
        values = x[self.columns]
        is_within = np.where(state == ON, (self.low <= values) & (values <= self.high), values == 0)
        return bool((is_within | (state == FREE)).all())

    def rounded(self, state: Array, scores: Array) -> Array | None:
        """Turn on the indicators with the highest scores while they fit, and others only if forced."""
        for indicator in np.argsort(-scores).tolist():
            if state[indicator] != FREE:
                continue
            if not scores[indicator] > 0 and self.propagate(
                rest := np.where(state == FREE, np.int8(OFF), state)
            ):
                return rest
            for setting in (ON, OFF):
                trial = state.copy()
                trial[indicator] = setting
                if self.propagate(trial):
                    break
            else:
                return None
            state = trial
        return state.copy()

    @cached_property
    def caps(self) -> tuple[Array, Array]:
        """The limits that only grow tighter as indicators are turned on."""
        rows, limits = self._halves
        is_cap = (rows >= 0).all(axis=1)
        return rows[is_cap], limits[is_cap]

    @cached_property
    def _halves(self) -> tuple[Array, Array]:
        limits = np.append(self.count_upper, -self.count_lower) + DATA_ROUNDING
        return np.vstack([self.counts, -self.counts])[np.isfinite(limits)], limits[np.isfinite(limits)]

    @cached_property
    def _negative_parts(self) -> Array:
        return np.minimum(self._halves[0], 0.0)

    @cached_property
    def _heaviest(self) -> Array:
        return np.abs(self._halves[0]).max(axis=1)

    @cached_property
    def _noise(self) -> Array:
        return NEGLIGIBLE * np.minimum(np.maximum(-self.low, self.high), 1.0)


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
    is_side = is_limited & (integers > 0) & (others > 0) & ~is_link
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
    relaxed = Problem(problem.ratios, rest).with_parts([part.on_columns(kept) for part in problem.parts])
    return IndicatorModel(
        problem,
        relaxed,
        kept,
        binaries,
        is_inverted,
        columns,
        np.maximum(low, rest.lower[columns]),
        np.minimum(high, rest.upper[columns]),
        np.where(is_inverted, -counts, counts),
        feasible.row_lower[is_count] - moved,
        feasible.row_upper[is_count] - moved,
        _side_rows(feasible, np.flatnonzero(is_side), kept, binaries, is_inverted) if is_side.any() else None,
    )


def _side_rows(
    feasible: FeasibleSet, chosen: Array, kept: Array, binaries: Array, is_inverted: Array
) -> SideRows:
    errors = 0.0 if feasible.limit_errors is None else feasible.limit_errors[chosen]
    limits = np.append(feasible.row_upper[chosen] + errors, -feasible.row_lower[chosen] - errors)
    rows = dense(feasible.rows[chosen])
    rows, limits = np.vstack([rows, -rows])[np.isfinite(limits)], limits[np.isfinite(limits)]
    weights = rows[:, binaries]
    rounding = LAST_DIGITS * len(binaries) * np.abs(weights).sum(axis=1)  # a big-M cancels against its limit
    return SideRows(
        rows[:, kept], np.where(is_inverted, -weights, weights), limits - weights @ is_inverted + rounding
    )
