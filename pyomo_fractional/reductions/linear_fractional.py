"""Affine over affine.

On a bounded set, Dinkelbach's iteration (1967) solves a few linear programs, each warm from the last.
On any other it is one linear program (Charnes and Cooper, 1962): max n @ z with d @ z = 1.
"""

import numpy as np

from ..convex.extent import with_implied_bounds
from ..convex.program import ConvexProgram
from ..core.arrays import largest
from ..core.problem import Problem
from ..core.quadratic import Quadratic
from ..core.search import Search
from ..core.tolerances import LAST_DIGITS
from ..methods.concave import solve_concave
from ..methods.starts import first_point
from .contract import Method
from .perspective import cone_over, follow_ray, point_of, settle_ray

_MOST_STEPS = 100  # the iteration converges superlinearly, so this is only a guard


class LinearFractional(Method):
    def accepts(self, search: Search) -> bool:
        problem = search.problem
        return problem.is_quotient and all(part.is_affine for part in problem.parts)

    def solve(self, search: Search) -> None:
        problem = search.problem
        is_positive = problem.least_denominator > 0
        if not (is_positive and with_implied_bounds(problem.feasible).is_boxed):
            _solve_on_cone(search)
        if is_positive and not search.settled:
            _iterate(search)
        if problem.apex is not None and search.x is None:
            raise problem.apex


def _iterate(search: Search) -> None:
    problem = search.problem
    top, bottom = problem.ratio.numerator, problem.ratio.denominator
    if first_point(search) is None:
        return
    program = ConvexProgram(problem.feasible, None, search.run)
    level = search.value
    for _ in range(_MOST_STEPS):
        search.run.iterations += 1
        solution = program.maximize(top.linear - level * bottom.linear)
        improved = solution.x is not None and search.offer(solution.x)
        rounding = LAST_DIGITS * (abs(top.constant) + abs(level * bottom.constant))
        excess = solution.dual_bound + top.constant - level * bottom.constant + rounding
        if not solution.empty:
            search.tighten(problem.bound_from(level, excess), "convex")
        if not improved and (search.closed or level > search.value):
            return
        level = search.value if improved else search.level()


def _solve_on_cone(search: Search) -> None:
    feasible = search.problem.feasible
    ratio = search.problem.ratio
    top, bottom = (np.append(part.linear, part.constant) for part in (ratio.numerator, ratio.denominator))
    unit = largest(bottom)
    section = cone_over(feasible).with_rows(bottom[None] / unit, 1.0, 1.0)
    program = Problem.polynomial(Quadratic.affine(top / unit), section)
    linear = search.reduced(program, lambda z: point_of(feasible, z))
    solve_concave(linear)
    if linear.ray is not None:
        follow_ray(search, linear.ray.direction[:-1])
    elif linear.x is not None and point_of(feasible, linear.x) is None:
        settle_ray(search, linear.x[:-1], linear.value)
