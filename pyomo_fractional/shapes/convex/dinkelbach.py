"""Dinkelbach's iteration (1967) where each N - L * D is concave: a few convex programs, and no tree.

L is the best value so far, and each maximiser raises it, superlinearly. A bound e on the maximum
gives N / D <= L + max(e, 0) / min D.
"""

from ...convex.program import ConvexProgram
from ...core.matrices import weighted_sum
from ...core.problem import Problem
from ...core.search import Search
from ...core.tolerances import LAST_DIGITS
from ...local.starts import first_point

_MOST_STEPS = 100  # the iteration converges superlinearly, so this is only a guard


def is_concave_over_convex(problem: Problem) -> bool:
    return (
        problem.is_quotient
        and problem.ratio.numerator.negated.is_convex
        and problem.ratio.denominator.is_convex
    )


def solve_concave_over_convex(search: Search) -> None:
    """Over a curved denominator only levels from 0 on can be tested, so a negative optimum stays open."""
    problem = search.problem
    run = search.run
    top, bottom = problem.ratio.numerator, problem.ratio.denominator
    if first_point(search) is None:
        return
    program = ConvexProgram(problem.feasible, top.negated.convex_part, run)
    level = search.value
    for _ in range(_MOST_STEPS):
        run.iterations += 1
        if not bottom.is_affine:
            level = max(level, 0.0)
            terms = [(weight, part.convex_part) for weight, part in ((1.0, top.negated), (level, bottom))]
            curved = [(weight, part) for weight, part in terms if weight and part is not None]
            program = ConvexProgram(problem.feasible, weighted_sum(curved, top.size) if curved else None, run)
        solution = program.maximize(top.linear - level * bottom.linear)
        before = search.level()
        improved = solution.x is not None and search.offer(solution.x)
        rounding = LAST_DIGITS * (abs(top.constant) + abs(level * bottom.constant))
        excess = solution.dual_bound + top.constant - level * bottom.constant + rounding
        if not solution.empty:
            search.tighten(problem.bound_from(level, excess), "convex")
        has_settled = not improved or search.value <= before
        if has_settled and (search.closed or level > search.value):
            return
        level = search.level() if has_settled else search.value
