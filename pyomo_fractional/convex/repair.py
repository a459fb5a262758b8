"""Very small moves of a point that put it back into a set."""

import numpy as np
from scipy import sparse

from ..backends import highs
from ..core.arrays import Array, as_rows, largest
from ..core.errors import RefusedData
from ..core.feasible_set import FeasibleSet
from ..core.run import Run
from ..core.search import Search
from ..core.tolerances import POINT_GAIN, TINY

_MOST_PIVOTS = 2000  # a move that needs more costs more than the solve itself
_LAST_SECONDS = 0.1  # the best point is repaired even when the time is up


def moves_from(x: Array, feasible: FeasibleSet, near: float) -> FeasibleSet:
    """The moves that end in the set, but for constraints with more slack than `near`. Cones are planes."""
    is_near = feasible.misses(x) >= -near
    activity = (feasible.rows @ x)[is_near]
    limits = feasible.row_lower[is_near] - activity, feasible.row_upper[is_near] - activity
    moves = FeasibleSet(as_rows(feasible.rows[is_near]), *limits, feasible.lower - x, feasible.upper - x)
    for cone in feasible.cones:
        image = cone @ np.append(x, 1.0)
        length = float(np.linalg.norm(image[1:]))
        if length > max(image[0] - near, 0.0):
            normal = np.append(-1.0, image[1:] / length) @ cone
            moves = moves.with_rows(normal[None, :-1], -np.inf, image[0] - length)
    return moves


def shortest_move(moves: FeasibleSet, costs: Array, run: Run) -> Array | None:
    """The move with the least sum of costs * |move|. It is magnified, or the backend would take it for 0."""
    unit = moves.misses(np.zeros(moves.size)).max(initial=0.0)
    if not unit:
        return np.zeros(moves.size)
    rows = sparse.csr_array(moves.rows)
    # A move far longer than the largest miss is no repair.
    reach = np.minimum(np.append(moves.upper, -moves.lower) / unit, 1e4)
    ups_and_downs = FeasibleSet(
        as_rows(sparse.hstack([rows, -rows])),
        moves.row_lower / unit,
        moves.row_upper / unit,
        0 * reach,
        reach,
    )
    solver = highs.LinearSolver(ups_and_downs)
    solver.limit_pivots(_MOST_PIVOTS)
    answer = solver.maximize(-np.tile(costs, 2), max(run.remaining(), _LAST_SECONDS))
    return None if answer is None or answer.x is None else unit * np.subtract(*np.split(answer.x, 2))


def repaired(x: Array, feasible: FeasibleSet, run: Run, costs: Array | None = None) -> Array | None:
    """A point of the set next to x, with the same integers, if x misses it only a little."""
    x = feasible.snapped(x)
    rest = feasible.with_integers_at(x).relaxed()
    if costs is None:
        # Variables on a bound should stay there.
        costs = np.where((rest.lower < x) & (x < rest.upper), 1.0, 10.0)
    # No repair reaches a constraint with more slack.
    move = shortest_move(moves_from(x, rest, 1e-4 * largest(x)), costs, run)
    return None if move is None else x + move


def give_back_what_misses_earn(search: Search) -> None:
    """Move the best point onto the rows that it misses within its tolerance, if that shows in its value."""
    problem, feasible, x = search.problem, search.problem.feasible, search.x
    if x is None or search.limit > -np.inf:
        return
    missed = np.flatnonzero((misses := feasible.misses(x)) > 0)
    if not len(missed):
        return
    slopes = np.abs(problem.with_penalties_merged().gradient(x))
    slopes *= (abs(feasible.rows[missed]).sum(axis=0) > 0) & ~feasible.is_integer
    worth = largest(misses[missed] / (feasible.row_weights[missed] + TINY)) * slopes.sum()
    # A value that is itself only noise has nothing to give back.
    if not POINT_GAIN * abs(search.value) < worth < abs(search.value):
        return
    try:
        moved = repaired(x, feasible, search.run)
    except RefusedData:
        return
    point = None if moved is None else problem.completed(moved)
    if point is not None and -np.inf < problem(point) < search.value - POINT_GAIN * abs(search.value):
        search.x, search.value = point, problem(point)


def offer_repaired(search: Search, x: Array) -> bool:
    """An interior-point solver's last digits may miss a row by more than a point is allowed to."""
    problem = search.problem
    if search.offer(x):
        return True
    if problem(x) > search.level() and not problem.feasible.contains(problem.feasible.snapped(x)):
        return (moved := repaired(x, problem.feasible, search.run)) is not None and search.offer(moved)
    return False
