"""A concave objective with no ratio: one convex program."""

import numpy as np

from ...convex.extent import rising_direction, with_implied_bounds
from ...convex.program import ConvexProgram
from ...core.problem import Fact, Problem
from ...core.rays import Ray
from ...core.search import Search
from ...core.step import Step
from ...core.tolerances import LAST_DIGITS
from ...local.starts import first_point

_MANY_ROWS = 400  # these go to an interior-point solver, which has no point to give if it is stopped
_SECONDS_PER_ROW = 5e-4  # three times what it takes for rows of twenty entries


class Concave(Step):
    words = "one convex program"
    needs = (Fact.NO_OFFSET, Fact.NO_NORMS, Fact.CONTINUOUS)

    def accepts(self, search: Search) -> bool:
        return is_concave(search.problem)

    def solve(self, search: Search) -> None:
        solve_concave(search)


def is_concave(problem: Problem) -> bool:
    return (
        problem.is_quotient
        and problem.ratio.denominator.is_constant
        and problem.ratio.numerator.negated.is_convex
    )


def solve_concave(search: Search) -> None:
    problem = search.problem
    run = search.run
    numerator = problem.ratio.numerator
    divisor = problem.ratio.denominator.constant
    hessian = numerator.negated.convex_part
    count = len(problem.feasible.row_lower)
    is_slow = count > _MANY_ROWS and (hessian is not None or bool(problem.feasible.cones))
    may_be_stopped = (
        is_slow
        and (run.settings.time_limit or np.inf) < _SECONDS_PER_ROW * count + run.effort
        and not search.auxiliary
    )
    if may_be_stopped and first_point(search) is None:
        return
    # One small program is solved sooner whole than by growing a working set.
    everyone = np.arange(numerator.size) if numerator.size <= 100 else None
    solution = ConvexProgram(problem.feasible, hessian, run).maximize(numerator.linear, columns=everyone)
    if not solution.accurate and solution.x is not None and not problem.feasible.is_boxed:
        # Against finite bounds a reduced cost need not vanish.
        boxed = ConvexProgram(with_implied_bounds(problem.feasible), hessian, run).maximize(numerator.linear)
        solution = boxed if boxed.x is not None and boxed.dual_bound < solution.dual_bound else solution
    run.iterations += 1
    if solution.x is not None:
        search.offer(solution.x)
    dual_bound = solution.dual_bound + numerator.constant + LAST_DIGITS * abs(numerator.constant)
    search.tighten(-np.inf if solution.empty else dual_bound / divisor, "convex")
    start = None if solution.accurate else first_point(search)
    if start is not None and search.bound == np.inf:
        direction = rising_direction(problem.feasible, numerator.linear, hessian, run)
        if direction is not None:
            search.approach(np.inf, Ray(start, direction))
