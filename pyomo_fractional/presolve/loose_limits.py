"""Limits that were typed for "none", such as 1e9 or sys.maxsize.

Without them the problem is a relaxation, and far better scaled. If its optimum meets them, it is
the optimum. If not, they come back, the smallest first.
"""

import numpy as np

from ..core.arrays import Array
from ..core.feasible_set import FeasibleSet
from ..core.problem import Fact
from ..core.search import Search
from ..core.step import Step, attempt
from ..core.tolerances import DISTANCES
from ..core.trust import Fidelity
from .bounds import HUGE, limit_sizes, presolved, without_limits
from .scaling import solve_rescaled


class LooseLimits(Step):
    words = "huge limits are set apart"
    needs = (Fact.AS_TYPED, Fact.NO_NORMS)

    def accepts(self, search: Search) -> bool:
        return bool(len(_huge_sizes(search.problem.feasible)))

    def solve(self, search: Search) -> None:
        problem = search.problem.retracting(Fact.AS_TYPED)
        sizes = _huge_sizes(problem.feasible)
        while len(sizes):
            looser = presolved(without_limits(problem.feasible, sizes.min()))
            relaxation = search.reduced(problem.on(looser))
            fault = attempt(relaxation, solve_rescaled)
            if relaxation.ray is not None and not search.offer_ray(relaxation.ray):
                for distance in DISTANCES:  # close to a supremum, and still within the limits
                    search.offer(relaxation.ray.cleaned(looser).at(distance))
            is_ours = fault is None and relaxation.limit < relaxation.value <= search.value
            if search.settled or (is_ours and search.is_local):
                return
            sizes = sizes[sizes > 1e3 * sizes.min()]  # limits of a similar size come back together
        solve_rescaled(search.reduced(problem, fidelity=Fidelity.EXACT))


def _huge_sizes(feasible: FeasibleSet) -> Array:
    row_lower, row_upper = limit_sizes(feasible)
    is_range = feasible.row_lower < feasible.row_upper
    is_free = feasible.lower < feasible.upper
    sizes = np.concatenate(
        [-row_lower[is_range], row_upper[is_range], -feasible.lower[is_free], feasible.upper[is_free]]
    )
    return sizes[np.isfinite(sizes) & (sizes >= HUGE)]
