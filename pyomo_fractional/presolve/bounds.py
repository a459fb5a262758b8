"""The same set with numbers that a tolerance can be applied to.

Each big-M shrinks to the bound that it switches, fixed integers move into the rows' limits, and
limits that are far from binding shrink or go. Rows and columns keep their numbers. After
Savelsbergh, "Preprocessing and probing techniques for mixed integer programming problems", 1994.
"""

import math
from dataclasses import replace

import numpy as np

from ..convex.propagation import HalfRows, implied_box
from ..core.arrays import Array, entries, from_entries, largest, largest_in_groups
from ..core.feasible_set import FeasibleSet
from ..core.tolerances import INFINITE, NEGLIGIBLE

HUGE = 1e5  # times the variables' natural size: a limit this large may have been typed for "none"
_FAR = 1e2  # a limit this many times beyond what can be reached is worth changing
_LARGE = 1e3  # without integers or limits beyond this, there is nothing to do
_MARGIN = 1e-9  # of a shrunken big-M, for the rounding of its bound


def presolved(feasible: FeasibleSet, implying: FeasibleSet | None = None) -> FeasibleSet:
    """With `implying`, a subset, the result need only keep the points of that subset."""
    row_lower, row_upper = limit_sizes(feasible)
    limits = np.concatenate([row_lower, row_upper, feasible.lower, feasible.upper])
    if feasible.has_crossed_limits or not (
        feasible.integers or largest(limits[np.isfinite(limits)]) > _LARGE
    ):
        return feasible
    feasible = without_limits(feasible, INFINITE)
    low, high = implied_box(feasible if implying is None else implying)
    feasible = _with_tighter_bounds(feasible, low, high)
    if feasible.integers and not feasible.has_crossed_limits:
        feasible = _with_smaller_big_ms(_without_fixed_integers(feasible), low, high)
    return feasible if feasible.has_crossed_limits else _without_slack_rows(feasible)


def limit_sizes(feasible: FeasibleSet) -> tuple[Array, Array]:
    """The rows' limits over their largest coefficients."""
    row, _, value = entries(feasible.rows)
    heaviest = largest_in_groups(row, np.abs(value), len(feasible.row_lower))
    heaviest[heaviest == 0] = 1.0
    return feasible.row_lower / heaviest, feasible.row_upper / heaviest


def without_limits(feasible: FeasibleSet, size: float) -> FeasibleSet:
    """The set without its lower limits below -size and its upper limits above size."""
    row_lower, row_upper = limit_sizes(feasible)
    is_range = feasible.row_lower < feasible.row_upper
    is_free = feasible.lower < feasible.upper
    return replace(
        feasible,
        row_lower=np.where(is_range & (row_lower <= -size), -np.inf, feasible.row_lower),
        row_upper=np.where(is_range & (row_upper >= size), np.inf, feasible.row_upper),
        lower=np.where(is_free & (feasible.lower <= -size), -np.inf, feasible.lower),
        upper=np.where(is_free & (feasible.upper >= size), np.inf, feasible.upper),
    )


def with_singletons_as_bounds(feasible: FeasibleSet) -> FeasibleSet:
    """Each row of one continuous variable becomes that variable's bounds, and has no limits left."""
    row, column, value = entries(feasible.rows)
    is_alone = (np.bincount(row)[row] == 1) & ~feasible.is_integer[column]
    if not is_alone.any():
        return feasible
    row, column, value = row[is_alone], column[is_alone], value[is_alone]
    ends = np.sort([feasible.row_lower[row] / value, feasible.row_upper[row] / value], axis=0)
    lower, upper = feasible.lower.copy(), feasible.upper.copy()
    np.maximum.at(lower, column, ends[0])
    np.minimum.at(upper, column, ends[1])
    if feasible.has_crossed_limits or (lower > upper).any():
        return feasible  # bounds are held exactly, and rows within a tolerance
    row_lower, row_upper = feasible.row_lower.copy(), feasible.row_upper.copy()
    row_lower[row], row_upper[row] = -np.inf, np.inf
    return replace(feasible, row_lower=row_lower, row_upper=row_upper, lower=lower, upper=upper)


def _with_tighter_bounds(feasible: FeasibleSet, low: Array, high: Array) -> FeasibleSet:
    """A continuous variable's new bound is never active, so that the multipliers stay as they were."""
    reach = np.maximum(np.abs(low), np.abs(high))
    reach[reach == 0] = 1.0
    lower, upper = feasible.lower, feasible.upper
    lower = np.where(np.isfinite(lower) & (lower < -_FAR * reach), -2 * reach, lower)
    upper = np.where(np.isfinite(upper) & (upper > _FAR * reach), 2 * reach, upper)
    whole = feasible.is_integer
    return replace(feasible, lower=np.where(whole, low, lower), upper=np.where(whole, high, upper))


def _without_fixed_integers(feasible: FeasibleSet) -> FeasibleSet:
    row, column, value = entries(feasible.rows)
    count = len(feasible.row_lower)
    fixed = (feasible.is_integer & (feasible.lower == feasible.upper))[column]
    if not fixed.any():
        return feasible
    terms = value[fixed] * feasible.lower[column[fixed]]
    moved = np.bincount(row[fixed], terms, count)
    errors = np.zeros(count) if feasible.limit_errors is None else feasible.limit_errors
    touched = np.bincount(row[fixed], minlength=count) > 0
    row_lower = feasible.row_lower - moved + errors * touched
    row_upper = feasible.row_upper - moved + errors * touched
    emptied = touched & (np.bincount(row[~fixed], minlength=count) == 0)
    room = NEGLIGIBLE * np.bincount(row[fixed], np.abs(terms) * (terms != np.round(terms)), count)
    holds = (row_lower <= room) & (row_upper >= -room)
    return replace(
        feasible,
        rows=from_entries(row[~fixed], column[~fixed], value[~fixed], feasible.rows.shape),
        row_lower=np.where(emptied, np.where(holds, -np.inf, 1.0), row_lower),
        row_upper=np.where(emptied, np.where(holds, np.inf, -1.0), row_upper),
        limit_errors=errors * ~touched,
    )


def _with_smaller_big_ms(feasible: FeasibleSet, low: Array, high: Array) -> FeasibleSet:
    """A row that can miss its limit by at most e holds once an integer with a larger coefficient leaves
    its worst value. So that coefficient can be e."""
    halves = HalfRows(feasible)
    worst = np.where(halves.value > 0, high[halves.column], low[halves.column])
    most = halves.value * worst
    is_one_sided = np.isinf(feasible.row_upper - feasible.row_lower)[halves.source]
    excess = halves.sums(most) - halves.limit
    is_big = feasible.is_integer[halves.column] & (np.abs(halves.value) > 2.0 * excess[halves.row])
    chosen = np.flatnonzero(is_one_sided & (halves.sums(is_big) > 0))
    if not len(chosen):
        return feasible
    errors = (
        np.zeros(len(feasible.row_lower)) if feasible.limit_errors is None else feasible.limit_errors.copy()
    )
    row_lower, row_upper = feasible.row_lower.copy(), feasible.row_upper.copy()
    starts = np.searchsorted(halves.row, np.arange(len(halves.limit) + 1))
    value = halves.value.copy()
    for half in chosen.tolist():
        own = slice(starts[half], starts[half + 1])
        source = halves.source[half]
        side = halves.side[half]
        big = is_big[own]
        limit = [halves.limit[half], side * errors[source], *-most[own][big]]
        rest = most[own][~big]
        needed = max(-math.fsum([*limit, *-rest]), 0.0)
        if not feasible.is_integer[halves.column[own]].all():
            needed += _MARGIN * (needed + np.abs(rest).sum())
        # A row that only rounding could miss would otherwise shrink to a strict one on that noise.
        rounded = np.abs(most[own][most[own] != np.round(most[own])]).sum()
        if needed <= NEGLIGIBLE * min(rounded, 1e3 * np.abs(value[own]).min()):
            row_lower[source], row_upper[source] = -np.inf, np.inf
        elif needed < np.abs(value[own][big]).min():
            value[own][big] = np.sign(value[own][big]) * needed
            limit += [*(value[own] * worst[own])[big]]
            (row_upper if side > 0 else row_lower)[source] = side * math.fsum(limit)
            errors[source] = side * math.fsum([*limit, -math.fsum(limit)])
    row, column, old = entries(feasible.rows)
    kept = ~np.isin(row, halves.source[chosen])
    changed = np.isin(halves.row, chosen)
    rows = from_entries(
        np.concatenate([row[kept], halves.source[halves.row[changed]]]),
        np.concatenate([column[kept], halves.column[changed]]),
        np.concatenate([old[kept], (value * halves.side[halves.row])[changed]]),
        feasible.rows.shape,
    )
    return replace(feasible, rows=rows, row_lower=row_lower, row_upper=row_upper, limit_errors=errors)


def _without_slack_rows(feasible: FeasibleSet) -> FeasibleSet:
    halves = HalfRows(feasible)
    terms = np.abs(halves.value) * np.maximum(-feasible.lower, feasible.upper)[halves.column]
    is_slack = halves.limit > _FAR * halves.sums(terms)
    row_lower, row_upper = feasible.row_lower.copy(), feasible.row_upper.copy()
    row_upper[halves.source[is_slack & (halves.side > 0)]] = np.inf
    row_lower[halves.source[is_slack & (halves.side < 0)]] = -np.inf
    return replace(feasible, row_lower=row_lower, row_upper=row_upper)


def big_m_sizes(feasible: FeasibleSet) -> tuple[Array, Array, Array]:
    """For each nonzero its row, its column, and how many times an integer's dwarfs the row's small ones."""
    row, column, value = entries(feasible.rows)
    count = len(feasible.row_lower)
    sizes = np.abs(value)
    heaviest = largest_in_groups(row, sizes, count)
    is_big = feasible.is_integer[column] & (sizes * _FAR >= heaviest[row])
    small = largest_in_groups(row[~is_big], sizes[~is_big], count)
    is_limited = np.isfinite(feasible.row_lower) | np.isfinite(feasible.row_upper)
    is_big &= (is_limited & (small > 0))[row]
    return row, column, np.where(is_big, sizes / np.where(small > 0, small, 1.0)[row], 0.0)
