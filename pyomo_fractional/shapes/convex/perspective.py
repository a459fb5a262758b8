"""A set as a cone in z = (x, t), and the way back: x = z[:-1] / t, or a ray when t = 0."""

from dataclasses import replace

import numpy as np

from ...core.arrays import Array, entries, from_entries, largest, widened
from ...core.feasible_set import FeasibleSet
from ...core.matrices import DENSE_UP_TO
from ...core.rays import Ray
from ...core.search import Search
from ...core.tolerances import DISTANCES, NEARBY, QP_TOLERANCE
from ...local.ascent import Ascent
from ...local.starts import first_point

_AT_INFINITY_IF_INTERIOR = 1e-6  # of z's size: a t that an interior-point solver cannot tell from 0
_AT_INFINITY = 1e-8  # of z's size: a t that the other backends cannot tell from 0
_TIE_AT_ZERO = 1e-3  # of what counts as zero


def cone_over(feasible: FeasibleSet) -> FeasibleSet:
    """All (t * x, t) with x in the set and t > 0, and their limits. Rows read >= 0 or = 0."""
    size = feasible.size
    count = len(feasible.row_lower)
    row, column, value = entries(feasible.rows)
    row, column = np.concatenate([row, count + np.arange(size)]), np.concatenate([column, np.arange(size)])
    value = np.concatenate([value, np.ones(size)])
    low = np.concatenate([feasible.row_lower, feasible.lower])
    high = np.concatenate([feasible.row_upper, feasible.upper])
    is_row = np.arange(count + size) < count
    floored = np.isfinite(low) & (is_row | (low != 0))
    capped = np.isfinite(high) & (is_row | (high != 0)) & (low != high)
    pieces = []
    first = 0
    for chosen, limits, sign in ((floored, low, 1.0), (capped, high, -1.0)):
        number = first + np.cumsum(chosen) - 1
        kept = chosen[row]
        pieces.append((number[row[kept]], column[kept], sign * value[kept]))
        pieces.append((number[chosen], np.full(chosen.sum(), size), -sign * limits[chosen]))
        first += chosen.sum()
    new_row, new_column, new_value = (np.concatenate(kind) for kind in zip(*pieces, strict=True))
    return FeasibleSet(
        from_entries(new_row, new_column, new_value, (first, size + 1)),
        np.zeros(first),
        np.concatenate([np.where((low == high)[floored], 0.0, np.inf), np.full(capped.sum(), np.inf)]),
        np.append(np.where(feasible.lower >= 0, 0.0, -np.inf), 0.0),
        np.append(np.where(feasible.upper <= 0, 0.0, np.inf), np.inf),
        tuple(widened(cone, size + 2) for cone in feasible.cones),
    )


def point_of(feasible: FeasibleSet, z: Array) -> Array | None:
    """The point that z stands for; None for a ray."""
    endless = ~np.isfinite(np.where(z[:-1] > 0, feasible.upper, feasible.lower))
    is_interior = bool(feasible.cones) or feasible.size > DENSE_UP_TO  # then Clarabel has solved it
    if z[-1] <= (_AT_INFINITY_IF_INTERIOR if is_interior else _AT_INFINITY) * largest(z[:-1][endless]):
        return None
    return z[:-1] / z[-1]


def follow_ray(search: Search, direction: Array) -> None:
    """The cone says that the ratio grows without limit in this direction. That holds if a ray shows it."""
    start = first_point(search)
    if start is not None:
        search.offer_ray(Ray(start, direction))


def settle_ray(search: Search, ray: Array, limit: float) -> None:
    """The best of the cone is a ray, along which the ratio tends to `limit`.

    Either some point ties with it, or the supremum is not attained. Then the search gets the
    nearest point of the ray that is within the gap.
    """
    problem = search.problem
    origin = first_point(search)
    if origin is None:
        return
    if largest(origin) > 1e3:  # a ray from further out would hide a tie nearer by
        near = search.side_search(problem, search.gap)
        origin = origin if first_point(near) is None or near.x is None else near.x
    ray = ray / (largest(ray) or 1.0)
    reach = 1 + largest(origin)
    boxed = replace(problem, feasible=problem.feasible.within(100 * reach))
    tie = Ascent(boxed, search.run).follow(origin + NEARBY * reach * ray, origin)
    search.offer(tie)
    if problem(tie) >= limit - QP_TOLERANCE * abs(limit) - _TIE_AT_ZERO * search.gap.zero:
        return
    search.approach(limit, Ray(origin, ray))
    goal = limit - (search.level(limit) - limit)
    for distance in reach * DISTANCES:
        if search.value < goal:
            search.offer(origin + distance * ray)
