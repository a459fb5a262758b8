"""Putting each variable that ends next to a bound or a kink exactly on it.

Users feed one answer into the next model and count its nonzeros, so a backend's noise must not reach them.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..convex.repair import repaired
from ..core.arrays import Array, entries, largest
from ..core.feasible_set import FeasibleSet
from ..core.norms import Norm, tightened
from ..core.run import Run
from ..core.search import Search
from ..core.tolerances import FINEST_GAP, NEGLIGIBLE
from ..presolve.bounds import presolved, with_singletons_as_bounds
from ..presolve.scale import largest_multiple, scale_free_groups

_DISTANCES = (1e-6, 1e-9, 1e-13)  # of the point's size; a smaller one is tried if the larger does harm
_HELD = 1e3  # times the cost of moving a variable that was not snapped


def enlarge(search: Search, lifts: dict[int, Norm]) -> None:
    """Where every multiple of the best point is as good, take the largest that the limits allow."""
    problem = search.problem
    assert search.x is not None
    if groups := scale_free_groups(problem, is_stopped=True):
        point = problem.completed(
            tightened(lifts, largest_multiple(problem, tightened(lifts, search.x), groups))
        )
        if point is not None and math.isclose(problem(point), search.value, rel_tol=FINEST_GAP):
            search.x = point


def snapped(search: Search, lifts: dict[int, Norm]) -> Array:
    """The best point, snapped as far as it stays feasible, as good, and within the gap of the bound."""
    problem, x = search.problem, search.x
    assert x is not None
    rest = presolved(problem.feasible.with_integers_at(x)) if problem.feasible.integers else problem.feasible
    # A thousandth of the gap may be given up.
    least = search.value - 1e-3 * (search.gap.limit(search.value) - search.value)
    is_proved = search.bound <= search.gap.limit(search.value)
    for point in _candidates(
        tightened(lifts, x), with_singletons_as_bounds(rest).relaxed(), lifts, search.run
    ):
        if (point == x).all():
            break
        if (completed := problem.completed(point)) is not None:
            value = problem(completed)
            if value >= least and not (is_proved and search.bound > search.gap.limit(value)):
                return completed
    return x


def _candidates(x: Array, feasible: FeasibleSet, lifts: dict[int, Norm], run: Run) -> Iterator[Array]:
    is_lift = np.zeros(len(x), dtype=bool)
    is_lift[[*lifts]] = True
    columns, places = _places(x, feasible, lifts)
    size = max(largest(x[~is_lift & (feasible.lower < feasible.upper)]), _DISTANCES[0])

    def nearest(point: Array, near: float) -> tuple[Array, Array]:
        is_near = (np.abs(point[columns] - places) <= near) & ~is_lift[columns]
        point, is_held = point.copy(), np.zeros(len(x), dtype=bool)
        point[columns[is_near]] = places[is_near]  # of several places for one variable, the last counts
        is_held[columns[is_near]] = True
        _follow_rows(point, is_held, feasible, near)
        return tightened(lifts, feasible.snapped(point)), is_held

    for distance in _DISTANCES:
        point, is_held = nearest(x, distance * size)
        if (point != x)[~is_lift].any() and not feasible.contains(point, NEGLIGIBLE):
            moved = repaired(point, feasible, run, np.where(is_held, _HELD, 1.0))
            point = point if moved is None else nearest(moved, NEGLIGIBLE * size)[0]
        yield point


def _places(x: Array, feasible: FeasibleSet, lifts: dict[int, Norm]) -> tuple[Array, Array]:
    """Columns and their special values: 0, then kinks, then the nearer bound."""
    everyone = np.arange(len(x))
    kinks = [n for n in lifts.values() if n.is_absolute and len(n.columns) == 1 and n.rows[0, 0]]
    at_kinks = np.array([-kink.rows[0, 1] / kink.rows[0, 0] for kink in kinks])
    bounds = np.where(x - feasible.lower <= feasible.upper - x, feasible.lower, feasible.upper)
    columns = np.concatenate([everyone, everyone[[kink.columns[0] for kink in kinks]], everyone])
    return columns, np.concatenate([0 * x, at_kinks, bounds]) + 0.0


def _follow_rows(x: Array, is_held: Array, feasible: FeasibleSet, near: float) -> None:
    """Snap the last free variable of a row too: with nothing traded, x - bought + sold == old is x == old."""
    row, column, value = entries(feasible.rows)
    is_last = ~is_held[column] & (np.bincount(row, ~is_held[column])[row] == 1)
    if not is_last.any():
        return
    row, column, value = row[is_last], column[is_last], value[is_last]
    rest = (feasible.rows @ (x * is_held))[row]
    for limits in (feasible.row_lower, feasible.row_upper):
        places = (limits[row] - rest) / value + 0.0
        is_near = np.abs(x[column] - places) <= near
        x[column[is_near]] = places[is_near]
        is_held[column[is_near]] = True
