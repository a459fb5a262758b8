"""A concave objective with no ratio: one convex program."""

import numpy as np

from ..convex.extent import rising_direction, with_implied_bounds
from ..convex.program import ConvexProgram
from ..rays import Ray
from ..search import Search
from ..tolerances import LAST_DIGITS
from .starts import first_point


def accepts(search: Search) -> bool:
    ratio = search.problem.ratio
    return ratio.denominator.is_constant and ratio.numerator.negated.is_convex


def solve_concave(search: Search) -> None:
    problem, run = search.problem, search.run
    top, divisor = problem.ratio.numerator, problem.ratio.denominator.constant
    hessian = top.negated.convex_part
    solution = ConvexProgram(problem.feasible, hessian, run).maximize(top.linear)
    if not solution.accurate and solution.x is not None and not problem.feasible.is_boxed:
        # Against finite bounds a reduced cost need not vanish.
        boxed = ConvexProgram(with_implied_bounds(problem.feasible), hessian, run).maximize(top.linear)
        solution = boxed if boxed.x is not None and boxed.ceiling < solution.ceiling else solution
    run.iterations += 1
    if solution.x is not None:
        search.offer(solution.x)
    ceiling = solution.ceiling + top.constant + LAST_DIGITS * abs(top.constant)
    search.tighten(-np.inf if solution.empty else ceiling / divisor, "convex")
    start = None if solution.accurate else first_point(search)
    if start is not None and search.bound == np.inf:
        direction = rising_direction(problem.feasible, top.linear, hessian, run)
        if direction is not None:
            search.approach(np.inf, Ray(start, direction))
