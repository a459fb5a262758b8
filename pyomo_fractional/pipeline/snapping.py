"""Putting each variable that ends next to a bound or a kink exactly on it.

Users feed one answer into the next model and count its nonzeros, so a backend's noise must not reach them.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from ..convex.propagation import implied_box
from ..core.arrays import Array, entries, largest
from ..core.feasible_set import FeasibleSet
from ..core.norms import Norm, tightened
from ..core.search import Search
from ..core.tolerances import LAST_DIGITS
from ..reductions.presolve import presolved

_DISTANCES = (1e-6, 1e-9, 1e-13)  # of the point's size; a smaller one is tried if the larger does harm
_ROUNDING = 1e-13  # of the point's size: a move that no row can feel
_LOSS = 1e-3  # of the gap may be given up
_REPAIRS = 3  # each may push further variables onto their bounds


def snapped(search: Search, lifts: dict[int, Norm]) -> Array:
    """The best point, snapped as far as it stays feasible, as good, and within the gap of the bound."""
    problem, x = search.problem, search.x
    assert x is not None
    fixed = problem.feasible.with_integers_at(x)
    rest = presolved(fixed).relaxed() if fixed.integers else fixed
    least = search.value - _LOSS * (search.gap.limit(search.value) - search.value)
    is_proved = search.bound <= search.gap.limit(search.value)
    for point in _candidates(tightened(lifts, x), rest, lifts, bool(fixed.integers)):
        if (point == x).all():
            break
        value = problem(point)
        is_good = value >= least and not (is_proved and search.bound > search.gap.limit(value))
        if is_good and problem.feasible.contains(point):
            return point
    return x


def _candidates(
    x: Array, feasible: FeasibleSet, lifts: dict[int, Norm], has_indicators: bool
) -> Iterator[Array]:
    is_lift = np.zeros(len(x), dtype=bool)
    is_lift[[*lifts]] = True
    columns, places = _places(feasible, lifts, has_indicators)
    size = largest(x[~is_lift & (feasible.lower < feasible.upper)])
    for distance in _DISTANCES:
        is_near = (np.abs(x[columns] - places) <= distance * max(size, _DISTANCES[0])) & ~is_lift[columns]
        point = x.copy()
        point[columns[is_near]] = places[is_near]  # of several places for one variable, the last counts
        point = tightened(lifts, feasible.snapped(point))
        if largest(point - x) > _ROUNDING * size:
            is_free = feasible.lower < feasible.upper
            is_free[columns[is_near]] = False
            point = _repaired(point, is_free, feasible, lifts, distance * size)
        yield point


def _places(feasible: FeasibleSet, lifts: dict[int, Norm], has_indicators: bool) -> tuple[Array, Array]:
    """Columns and their special values: 0, kinks, rows of one variable, bounds. Later ones are preferred."""
    everyone = np.arange(feasible.size)
    kinks = [norm for norm in lifts.values() if norm.is_absolute and len(norm.columns) == 1]
    kinks = [norm for norm in kinks if norm.rows[0, 0]]
    row, column, value = entries(feasible.rows)
    is_alone = np.bincount(row)[row] == 1
    row, column, value = row[is_alone], column[is_alone], value[is_alone]
    groups = [
        (everyone, np.zeros(feasible.size)),
        (everyone[[norm.columns[0] for norm in kinks]], [-n.rows[0, 1] / n.rows[0, 0] for n in kinks]),
        (column, feasible.row_lower[row] / value),
        (column, feasible.row_upper[row] / value),
        (everyone, feasible.lower),
        (everyone, feasible.upper),
    ]
    if has_indicators:  # what is switched off must be 0, even through a chain of rows
        lower, upper = implied_box(feasible)
        is_off = (lower == 0) & (upper == 0)
        groups.append((everyone[is_off], lower[is_off]))
    columns, places = zip(*groups, strict=True)
    return np.concatenate(columns), np.concatenate(places) + 0.0


def _repaired(x: Array, is_free: Array, feasible: FeasibleSet, lifts: dict[int, Norm], near: float) -> Array:
    """The least move of the free variables that puts x back on each row and cone that is nearly active."""
    for column, norm in lifts.items():
        is_free[column] = x[column] > 0 and is_free[norm.columns].any()
    for _ in range(_REPAIRS):
        normals, shortfalls = _active(x, feasible, near)
        _free_slacks(normals, shortfalls, x, is_free, feasible, lifts)
        moved = x.copy()
        moved[is_free] += lsqr(normals[:, is_free], shortfalls, atol=_ROUNDING, btol=_ROUNDING)[0]
        x = tightened(lifts, feasible.snapped(_with_lone_variables_solved(moved, is_free, feasible)))
        is_inside = (feasible.lower < x) & (x < feasible.upper)
        if is_inside[is_free].all():
            break
        is_free &= is_inside
    return x


def _active(x: Array, feasible: FeasibleSet, near: float) -> tuple[sparse.csr_array, Array]:
    """The normals of the nearly active rows and cones, and the change that each needs in order to hold."""
    activity = feasible.rows @ x
    is_active = feasible.misses(x) >= -near
    normals = [sparse.csr_array(feasible.rows[is_active])]
    shortfalls = [(np.clip(activity, feasible.row_lower, feasible.row_upper) - activity)[is_active]]
    for cone in feasible.cones:
        image = cone @ np.append(x, 1.0)
        length = float(np.linalg.norm(image[1:]))
        if length > max(image[0] - near, 0.0):
            normals.append(sparse.csr_array((np.append(-1.0, image[1:] / length) @ cone)[None, :-1]))
            shortfalls.append(np.array([min(image[0] - length, 0.0)]))
    return sparse.csr_array(sparse.vstack(normals)), np.concatenate(shortfalls)


def _free_slacks(
    normals: sparse.csr_array,
    shortfalls: Array,
    x: Array,
    is_free: Array,
    feasible: FeasibleSet,
    lifts: dict[int, Norm],
) -> None:
    """A missed row with no free variable gets one back, such as the sale of a holding that was only dust."""
    is_stuck = (abs(normals) @ is_free == 0) & (np.abs(shortfalls) > LAST_DIGITS * largest(x))
    appearances = np.bincount(normals.indices, minlength=len(x))
    for row in np.flatnonzero(is_stuck):
        own = slice(normals.indptr[row], normals.indptr[row + 1])
        columns, directions = normals.indices[own], normals.data[own] * shortfalls[row]
        can_move = np.where(directions > 0, feasible.upper[columns], feasible.lower[columns]) != x[columns]
        movable = [column for column in columns[can_move] if column not in lifts]
        if movable:
            is_free[min(reversed(movable), key=appearances.__getitem__)] = True


def _with_lone_variables_solved(x: Array, is_free: Array, feasible: FeasibleSet) -> Array:
    """With no purchase and no sale, x - bought + sold == old then gives x == old to the last bit."""
    row, column, value = entries(feasible.rows)
    is_lone = is_free[column] & (np.bincount(row, is_free[column])[row] == 1)
    is_lone &= (feasible.row_lower == feasible.row_upper)[row]
    rest = feasible.row_lower - feasible.rows @ np.where(is_free, 0.0, x)
    x[column[is_lone]] = rest[row[is_lone]] / value[is_lone]
    return x
