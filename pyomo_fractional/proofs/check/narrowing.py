"""What the rows imply for the bounds, once some integers are fixed."""

from dataclasses import replace

import numpy as np

from ...core.arrays import Array, entries
from ...core.feasible_set import FeasibleSet
from .rounding import slop_of


def narrowed(feasible: FeasibleSet) -> FeasibleSet | None:
    """The same set with narrower bounds, or None if it is empty.

    A row fixes an integer that cannot move by one, and bounds a variable that is its only unfixed one.
    """
    row, column, value = entries(feasible.rows)
    count = len(feasible.row_lower)
    row = np.append(row, row + count)
    column = np.tile(column, 2)
    value = np.append(value, -value)
    limits = np.append(feasible.row_upper, -feasible.row_lower)
    row, column, value = (each[np.isfinite(limits[row])] for each in (row, column, value))
    whole = feasible.is_integer
    lower = np.where(whole, np.ceil(feasible.lower), feasible.lower)
    upper = np.where(whole, np.floor(feasible.upper), feasible.upper)
    slop = slop_of(feasible.size)

    def by_row(weights: Array) -> Array:
        return np.bincount(row, weights, 2 * count)

    unfixed = -1
    while (lower <= upper).all():
        is_free = (lower < upper)[column]
        least = value * np.where(value > 0, lower[column], upper[column])
        room = limits - by_row(least) + slop * (np.abs(limits) + by_row(np.abs(least)))
        if (room < 0).any():
            return None
        if np.count_nonzero(lower < upper) == unfixed:
            return replace(feasible, lower=lower, upper=upper)
        unfixed = int(np.count_nonzero(lower < upper))
        held = np.where(is_free, 0.0, least)
        rest = limits - by_row(held)
        # A limit that one term cancels, as in x <= u * (1 - z) at z = 1, gives exactly 0.
        is_exact = (rest == 0) & (by_row((held != 0) * (1.0 + (np.abs(lower[column]) != 1))) <= 1)
        rest += np.where(is_exact, 0.0, slop * (np.abs(limits) + by_row(np.abs(held))))
        is_last = is_free & (by_row(is_free) == 1)[row] & ~whole[column]
        is_stuck = is_free & whole[column] & (np.abs(value) > room[row])
        ends = np.where(is_stuck, np.where(value > 0, lower[column], upper[column]), rest[row] / value)
        for tighten, bounds, side in ((np.minimum, upper, value > 0), (np.maximum, lower, value < 0)):
            chosen = (is_last | is_stuck) & side
            tighten.at(bounds, column[chosen], ends[chosen])
    return None
