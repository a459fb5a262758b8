"""Limits that were typed for "none", such as 1e9 or sys.maxsize.

Without them the problem is a relaxation, and far better scaled. If its optimum meets them, it is
the optimum. If not, they come back, the smallest first.
"""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.feasible_set import FeasibleSet
from ..core.search import Search
from ..core.step import Reduction, Solving, attempt
from ..core.tolerances import DISTANCES
from ..core.trust import Fidelity
from .bounds import HUGE, limit_sizes, presolved, without_limits
from .scaling import rescaled

_TIER = 1e3  # limits within this factor of each other come back together


class LooseLimits(Reduction):
    def accepts(self, search: Search) -> bool:
        return search.problem.is_as_typed and bool(len(_huge_sizes(search.problem.feasible)))

    def reduce(self, search: Search) -> Solving[None]:
        problem = replace(search.problem, is_as_typed=False)
        sizes = _huge_sizes(problem.feasible)
        while len(sizes):
            looser = presolved(without_limits(problem.feasible, sizes.min()))
            relaxation = search.reduced(problem.on(looser))
            fault = yield from attempt(relaxation, rescaled(relaxation))
            if relaxation.ray is not None and not search.offer_ray(relaxation.ray):
                for distance in DISTANCES:  # close to a supremum, and still within the limits
                    search.offer(relaxation.ray.cleaned(looser).at(distance))
            is_ours = fault is None and relaxation.limit < relaxation.value <= search.value
            if search.settled or (is_ours and search.is_local):
                return
            sizes = sizes[sizes > _TIER * sizes.min()]
        yield from rescaled(search.reduced(problem, fidelity=Fidelity.EXACT))


def _huge_sizes(feasible: FeasibleSet) -> Array:
    row_lower, row_upper = limit_sizes(feasible)
    is_range = feasible.row_lower < feasible.row_upper
    is_free = feasible.lower < feasible.upper
    sizes = np.concatenate(
        [-row_lower[is_range], row_upper[is_range], -feasible.lower[is_free], feasible.upper[is_free]]
    )
    return sizes[np.isfinite(sizes) & (sizes >= HUGE)]
