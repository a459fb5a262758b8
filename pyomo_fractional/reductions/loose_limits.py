"""Limits that were typed for "none", such as 1e9 or sys.maxsize.

Without them the problem is a relaxation, and far better scaled. If its optimum meets them, it is
the optimum. If not, they come back, the smallest first.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..search import Search, Solve, attempt
from ..tolerances import DISTANCES
from .presolve import limit_sizes, presolved, without_limits
from .scaling import solve_rescaled

HUGE = 1e5  # times the variables' natural size
_TIER = 1e3  # limits within this factor of each other come back together


def solve(search: Search, solve_rest: Solve) -> None:
    problem = search.problem
    feasible = problem.feasible
    row_lower, row_upper = limit_sizes(feasible)
    is_range, is_free = feasible.row_lower < feasible.row_upper, feasible.lower < feasible.upper
    sizes = np.concatenate(
        [-row_lower[is_range], row_upper[is_range], -feasible.lower[is_free], feasible.upper[is_free]]
    )
    sizes = sizes[np.isfinite(sizes) & (sizes >= HUGE)]
    if not len(sizes):
        solve_rest(search)
        return
    while len(sizes):
        looser = presolved(without_limits(feasible, sizes.min()))
        relaxation = search.relaxed(replace(problem, feasible=looser, least_denominator=0.0))
        fault = attempt(relaxation, partial(solve_rescaled, solve=solve_rest))
        if relaxation.ray is not None and not search.offer_ray(relaxation.ray):
            for distance in DISTANCES:  # close to a supremum, and still within the limits
                search.offer(relaxation.ray.cleaned(looser).at(distance))
        is_ours = fault is None and relaxation.limit < relaxation.value <= search.value
        if search.settled or (is_ours and search.is_local):
            return
        sizes = sizes[sizes > _TIER * sizes.min()]
    solve_rescaled(search, solve_rest)
