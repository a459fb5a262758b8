"""Unbounded sets taken as they are, where a cross-section is not needed or not possible.

Our provers hold on any set, but an ascent that runs away has found no maximum.
"""

import numpy as np

from ...core.arrays import largest
from ...core.problem import Fact, Problem
from ...core.rays import Ray, limit_along
from ...core.search import Search
from ...core.step import Step
from ...core.tolerances import FAR_OUT, NEGLIGIBLE
from ...core.trust import Fidelity
from ..convex import concave
from ..paper.region_check import solve_local
from .default import solve_default


class Unbounded(Step):
    words = "an unbounded set"
    needs = (Fact.POSITIVE_DENOMINATORS,)

    def solve(self, search: Search) -> None:
        _follow_ascent(search)


def _follow_ascent(search: Search) -> None:
    _search_in_place(search)
    assert search.x is not None
    if not search.closed and largest(search.x) >= FAR_OUT:
        x = search.x
        # The entries that grew make the direction.
        ray = Ray(x, np.where(np.abs(x) > 1e-4 * largest(x), x / largest(x), 0.0))
        limit = limit_along(search.problem, ray)
        if limit >= search.value - NEGLIGIBLE * abs(search.value):
            search.approach(max(limit, search.value), ray)
            _bound_near_limit(search)
    if search.limit < np.inf and search.bound > search.level(search.limit):
        search.run.note("The feasible set is unbounded and the optimum may not exist; bound the variables.")


def _bound_near_limit(search: Search) -> None:
    ratio = search.problem.ratio
    level = search.level(search.limit)
    if np.isfinite(level) and not search.is_local:
        excess = ratio.excess(level)
        test = search.side_search(Problem.polynomial(excess, search.problem.feasible), search.gap)
        if concave.is_concave(test.problem):
            concave.solve_concave(test)
            if test.x is not None and test.bound <= 0:
                search.tighten(level, "convex")


def _search_in_place(search: Search) -> None:
    trial = search.reduced(search.problem, fidelity=Fidelity.RESTRICTION)
    if search.is_local:
        solve_local(trial)
    else:
        solve_default(trial)
    if trial.x is not None and largest(trial.x) < FAR_OUT:
        search.tighten(trial.bound, trial.prover)
