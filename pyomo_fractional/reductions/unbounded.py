"""Unbounded sets taken as they are, where a cross-section is not needed or not possible.

Our provers hold on any set, but a climb that runs away has found no maximum.
"""

import numpy as np

from ..arrays import largest
from ..methods import concave
from ..methods.ascent import Ascent
from ..methods.default import solve_default
from ..methods.region_check import solve_local
from ..problem import Problem
from ..rays import Ray, limit_along
from ..search import Search

_FAR = 1e5  # a scaled point this large has most likely run away, and a bound near it is not trusted
_LARGE_PART = 1e-4  # of a runaway point: the entries that grew
_SAME = 1e-12  # a relative difference that is rounding error


def solve_if_concave(search: Search) -> bool:
    """When N - level * D is concave, a summit at a finite point is proved by one convex program."""
    top, bottom = search.problem.ratio.numerator, search.problem.ratio.denominator
    if not (top.negated.is_convex and bottom.is_convex) or search.method != "auto":
        return False
    assert search.x is not None
    summit = Ascent(search.problem, search.run).climb(search.x)
    if largest(summit) >= _FAR or not (bottom.is_affine or search.problem(summit) >= 0):
        return False
    search.offer(summit)
    _search_in_place(search)
    return search.closed


def solve(search: Search) -> None:
    _search_in_place(search)
    assert search.x is not None
    if not search.closed and largest(search.x) >= _FAR:
        x = search.x
        ray = Ray(x, np.where(np.abs(x) > _LARGE_PART * largest(x), x / largest(x), 0.0))
        limit = limit_along(search.problem, ray)
        if limit >= search.value - _SAME * abs(search.value):
            search.approach(max(limit, search.value), ray)
            _bound_near_limit(search)
    if search.limit < np.inf and search.bound > search.level(search.limit):
        search.run.note("The feasible set is unbounded and the optimum may not exist; bound the variables.")


def _bound_near_limit(search: Search) -> None:
    ratio, level = search.problem.ratio, search.level(search.limit)
    if np.isfinite(level) and search.method not in ("local", "fast"):
        excess = ratio.numerator.plus(ratio.denominator.times(-level))
        test = search.aside(Problem.polynomial(excess, search.problem.feasible), search.gap)
        if concave.accepts(test):
            concave.solve_concave(test)
            if test.x is not None and test.bound <= 0:
                search.tighten(level, "convex")


def _search_in_place(search: Search) -> None:
    trial = search.reduced(search.problem, whole=False)
    if search.method in ("local", "fast"):
        solve_local(trial)
    else:
        solve_default(trial, trust_gurobi=False)
    if trial.x is not None and largest(trial.x) < _FAR:
        search.tighten(trial.bound, trial.prover)
