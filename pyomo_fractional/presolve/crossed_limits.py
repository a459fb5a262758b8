"""The first step of every search."""

import numpy as np

from ..core.effort import CHOLESKY
from ..core.search import Search
from ..core.step import PASS_ON, Ending, Step


class CrossedLimits(Step):
    """Ends a search whose lower limits pass its upper ones, or whose test of convexity would overrun."""

    words = "limits that cross"

    def solve(self, search: Search) -> Ending:
        problem = search.problem
        is_dense = any(isinstance(part.matrix, np.ndarray) for part in problem.parts)
        search.run.spend(CHOLESKY(problem.feasible.size) if is_dense and problem.floors is None else 0.0)
        if not problem.feasible.has_crossed_limits:
            return PASS_ON
        search.tighten(-np.inf, "interval")
        return None
