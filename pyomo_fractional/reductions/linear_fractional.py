"""Affine over affine.

On a bounded set, Dinkelbach's iteration (1967) solves a few linear programs, each warm from the last.
On any other it is one linear program (Charnes and Cooper, 1962): max n @ z with d @ z = 1.
"""

import numpy as np

from ..arrays import largest
from ..convex.extent import with_implied_bounds
from ..convex.program import ConvexProgram
from ..methods.concave import solve_concave
from ..methods.starts import first_point
from ..problem import Problem
from ..quadratic import Quadratic
from ..search import Search
from ..tolerances import LAST_DIGITS
from .perspective import cone_over, follow_ray, point_of, settle_ray

_MOST_STEPS = 100  # the iteration converges superlinearly, so this is only a guard


def accepts(problem: Problem) -> bool:
    return all(part.is_affine for part in problem.parts) and not problem.feasible.integers


def solve(search: Search) -> None:
    """The denominator must not be negative on the set, and the set must not be empty."""
    problem = search.problem
    is_positive = problem.least_denominator > 0
    if not (is_positive and with_implied_bounds(problem.feasible).is_boxed):
        _solve_on_cone(search)
    if is_positive and not search.settled:
        _iterate(search)


def _iterate(search: Search) -> None:
    problem = search.problem
    top, bottom = problem.ratio.numerator, problem.ratio.denominator
    if first_point(search) is None:
        return
    program, level = ConvexProgram(problem.feasible, None, search.run), search.value
    for _ in range(_MOST_STEPS):
        search.run.iterations += 1
        solution = program.maximize(top.linear - level * bottom.linear)
        improved = solution.x is not None and search.offer(solution.x)
        rounding = LAST_DIGITS * (abs(top.constant) + abs(level * bottom.constant))
        excess = solution.ceiling + top.constant - level * bottom.constant + rounding
        if not solution.empty:
            search.tighten(problem.bound_from(level, excess), "convex")
        if not improved and (search.closed or level > search.value):
            return
        level = search.value if improved else search.level()


def _solve_on_cone(search: Search) -> None:
    feasible, ratio = search.problem.feasible, search.problem.ratio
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
