"""Limits that are dust, such as the 1e-11 in abs(x - 1e-11) where another solver meant 0.

They split one vertex into several that no tolerance can tell apart, and every method slows down. So they
are moved into variables that appear only linearly. With t = u - 1e-11, the rows t >= |x - 1e-11| imply
u >= |x|, and what is left is a relaxation without dust. Its points are repaired on their way back.
"""

from dataclasses import replace

import numpy as np

from ..convex.repair import repaired, shortest_move
from ..core.arrays import Array, largest
from ..core.feasible_set import FeasibleSet
from ..core.problem import Fact, Problem
from ..core.run import Run
from ..core.search import Search
from ..core.step import PASS_ON, Ending, Step, attempt
from .bounds import with_singletons_as_bounds

_DUST = 1e-6  # of 1, or of the largest limit or bound if that is smaller


class Dust(Step):
    needs = (Fact.AS_TYPED, Fact.NO_NORMS)

    def accepts(self, search: Search) -> bool:
        if search.auxiliary or search.problem.feasible.dust is None:
            return False
        limits, is_clean = _row_limits(search.problem.feasible)
        return bool(limits[is_clean].any())

    def solve(self, search: Search) -> Ending:
        problem = search.problem
        feasible = with_singletons_as_bounds(problem.feasible)
        limits, is_clean = _row_limits(feasible)
        shift = _shift(replace(problem, feasible=feasible), limits, is_clean, search.run)
        if shift is None:
            return PASS_ON
        lower, upper = np.where(is_clean, 0.0, limits - feasible.rows @ shift)
        swept = replace(
            feasible,
            row_lower=lower,
            row_upper=upper,
            lower=np.where(feasible.lower == 0, 0.0, feasible.lower - shift),
            upper=np.where(feasible.upper == 0, 0.0, feasible.upper - shift),
        )
        parts = [replace(part, constant=part.constant + part.linear @ shift) for part in problem.parts]
        relaxation = search.reduced(
            problem.with_parts(parts).on(swept), lambda y: repaired(y + shift, feasible, search.run)
        )
        relaxation.starts = search.starts
        attempt(relaxation)
        is_done = search.settled or (search.is_local and search.x is not None and relaxation.ray is None)
        return None if is_done else PASS_ON


def _row_limits(feasible: FeasibleSet) -> tuple[Array, Array]:
    """The lower and the upper ones, and which of them are 0 but for dust."""
    limits = np.array([feasible.row_lower, feasible.row_upper])
    ends = np.concatenate([*limits, feasible.lower, feasible.upper])
    size = min(largest(ends[np.isfinite(ends)]), 1.0)
    return limits, np.abs(limits) <= _DUST * size * np.minimum(feasible.row_weights, 1.0)


def _shift(problem: Problem, limits: Array, is_clean: Array, run: Run) -> Array | None:
    """An s such that x - s meets each of those limits, and each bound of 0, as an exact 0."""
    feasible = problem.feasible
    is_held = _is_nonlinear(problem) | feasible.is_integer
    rows = is_clean.any(axis=0)
    shifts = FeasibleSet(
        feasible.rows[rows],
        np.where(is_clean[1], limits[1], -np.inf)[rows],
        np.where(is_clean[0], limits[0], np.inf)[rows],
        np.where(is_held | (feasible.upper == 0), 0.0, -np.inf),
        np.where(is_held | (feasible.lower == 0), 0.0, np.inf),
    )
    return shortest_move(shifts, np.ones(feasible.size), run)


def _is_nonlinear(problem: Problem) -> Array:
    in_cones = [abs(cone[:, :-1]).sum(axis=0) for cone in problem.feasible.cones]
    return np.any([*(part.term_sizes for part in problem.parts), *in_cones], axis=0)
