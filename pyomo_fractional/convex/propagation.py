"""The bounds that single rows and ellipsoids imply, rounded outward."""

import numpy as np
from scipy import sparse

from ..core.arrays import Array, entries, largest_in_groups
from ..core.factorisations import CHOLESKY_RATE, announce, cholesky
from ..core.feasible_set import FeasibleSet
from ..core.tolerances import DATA_ROUNDING, LAST_DIGITS


class HalfRows:
    """Each finite limit of a row as value @ x[column] <= limit. `source` is its row and `side` its sign."""

    def __init__(self, feasible: FeasibleSet) -> None:
        row, column, value = entries(feasible.rows)
        count = len(feasible.row_lower)
        limits = np.concatenate([feasible.row_upper, -feasible.row_lower])
        finite = np.flatnonzero(np.isfinite(limits))
        doubled = np.concatenate([row, row + count])
        kept = np.isfinite(limits)[doubled]
        self.row = np.searchsorted(finite, doubled[kept])
        self.column = np.tile(column, 2)[kept]
        self.value = np.concatenate([value, -value])[kept]
        self.limit = limits[finite]
        self.source = finite % max(count, 1)
        self.side = np.where(finite < count, 1.0, -1.0)

    def sums(self, terms: Array) -> Array:
        return np.bincount(self.row, terms, len(self.limit)).astype(float, copy=False)

    def least_terms(self, lower: Array, upper: Array) -> Array:
        return self.value * np.where(self.value > 0, lower[self.column], upper[self.column])

    def implied(self, lower: Array, upper: Array, usable: Array) -> tuple[Array, Array]:
        """One round: the bound from each `usable` entry when the rest of its row is at its least."""
        row = self.row
        least = self.least_terms(lower, upper)
        sizes = np.abs(least)
        largest = largest_in_groups(row, sizes, len(self.limit))
        # The largest term is kept out of the sum, since it could not be subtracted again.
        is_largest = sizes == largest[row]
        is_largest &= self.sums(is_largest)[row] == 1
        rest = np.where(is_largest, 0.0, least)
        apart = self.sums(np.where(is_largest, least, 0.0))
        with np.errstate(invalid="ignore"):
            others = self.sums(rest)[row] + np.where(is_largest, 0.0, apart[row] - least)
        terms = (self.sums(np.abs(rest)) + np.abs(self.limit))[row] + np.where(is_largest, 0.0, largest[row])
        room = self.limit[row] - np.nan_to_num(others, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
        room += LAST_DIGITS * (self.sums(np.ones(len(row)))[row] + 2) * terms + DATA_ROUNDING * np.abs(room)
        reach = room / self.value
        rising = usable & (self.value > 0)
        falling = usable & (self.value < 0)
        low, high = lower.copy(), upper.copy()
        np.minimum.at(high, self.column[rising], reach[rising])
        np.maximum.at(low, self.column[falling], reach[falling])
        return low, high


def implied_box(feasible: FeasibleSet, noise: float = 0.0) -> tuple[Array, Array]:
    """Bounds that hold on the whole set. They cross only for an integer that has no value left.

    No bound is drawn from a coefficient below `noise` times its row's largest.
    """
    lower = feasible.lower
    upper = feasible.upper
    whole = feasible.is_integer
    if feasible.has_crossed_limits:
        return lower, upper
    for cone in feasible.cones:
        low, high = _ellipsoid_box(cone, feasible.size)
        lower, upper = np.clip(low, lower, upper), np.clip(high, lower, upper)
    halves = HalfRows(feasible)
    sizes = np.abs(halves.value)
    usable = sizes > noise * largest_in_groups(halves.row, sizes, len(halves.limit))[halves.row]
    for _ in range(20):  # a longer chain of rows is cheaper to settle by a linear program
        low, high = halves.implied(lower, upper, usable)
        if (low > high)[~whole].any():
            break  # a linear program will say so, with a certificate
        low[whole], high[whole] = np.ceil(low[whole] - DATA_ROUNDING), np.floor(high[whole] + DATA_ROUNDING)
        shrunk = (high - low < 0.7 * (upper - lower)).any()
        shrunk |= np.isinf([low, high]).sum() < np.isinf([lower, upper]).sum()
        lower, upper = low, high
        if not shrunk or (low > high).any():
            break
    return lower, upper


def _ellipsoid_box(cone: Array, size: int) -> tuple[Array, Array]:
    low, high = np.full(size, -np.inf), np.full(size, np.inf)
    if sparse.issparse(cone):
        return low, high
    used = np.flatnonzero(cone[1:, :-1].any(axis=0))
    if cone[0, :-1].any() or not 0 < len(used) < len(cone):
        return low, high
    factors = cone[1:, used]
    offsets = cone[1:, -1]
    gram = factors.T @ factors
    if cholesky(gram, -1e-9 * gram.diagonal()) is None:  # a flatter ellipsoid bounds nothing usefully
        return low, high
    announce(6 * CHOLESKY_RATE, gram.shape)
    inverse = np.linalg.inv(gram)
    centre = -inverse @ (offsets @ factors)
    radius = abs(cone[0, -1]) * np.sqrt(inverse.diagonal())
    radius += 1e-6 * (radius + np.abs(centre))  # the inverse has lost up to nine digits
    low[used], high[used] = centre - radius, centre + radius
    return low, high
