"""Dinkelbach's iteration (1967), and its use where each N - L * D is concave.

Maximising N - L * D at a level L gives a better point if the maximum is positive. A bound e on that
maximum gives N / D <= L + max(e, 0) / min D. The levels rise superlinearly.
"""

from collections.abc import Callable

from ...convex.program import ConvexProgram
from ...core.matrices import weighted_sum
from ...core.problem import Fact, Problem
from ...core.search import Search
from ...core.step import PASS_ON, Ending, Step
from ...core.tolerances import LAST_DIGITS
from ...local.starts import first_point


def iterate_levels(search: Search, test: Callable[[float], None], polishes: bool = False) -> None:
    """Test rising levels until the gap closes or no better point comes. A test offers points and bounds.

    Each level is the one that would close the gap. If it `polishes`, the best value itself is tested
    until that settles, which gives the exact optimum and a tighter bound.
    """
    level = search.value if polishes else search.level()
    for _ in range(100):  # only a guard, since a handful is usual
        if search.closed and not polishes:
            return
        to_beat = search.level() if polishes else search.value
        test(level)
        has_settled = not search.value > to_beat
        if has_settled and (search.closed or level > search.value or not polishes or search.x is None):
            return
        level = search.value if polishes and not has_settled else search.level()


class ConcaveOverConvex(Step):
    """For structured problems, which the provers would make dense."""

    words = "a series of convex programs"
    needs = (Fact.POSITIVE_DENOMINATORS, Fact.DEFINED)

    def accepts(self, search: Search) -> bool:
        return search.problem.is_structured and is_concave_over_convex(search.problem)

    def solve(self, search: Search) -> Ending:
        solve_concave_over_convex(search)
        return None if search.closed else PASS_ON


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
    numerator, denominator = problem.parts
    if first_point(search) is None:
        return
    program = ConvexProgram(problem.feasible, numerator.negated.convex_part, run)

    def test(level: float) -> None:
        nonlocal program
        run.iterations += 1
        if not denominator.is_affine:
            level = max(level, 0.0)
            terms = [
                (weight, part.convex_part)
                for weight, part in ((1.0, numerator.negated), (level, denominator))
            ]
            curved = [(weight, part) for weight, part in terms if weight and part is not None]
            program = ConvexProgram(
                problem.feasible, weighted_sum(curved, numerator.size) if curved else None, run
            )
        solution = program.maximize(numerator.linear - level * denominator.linear)
        if solution.x is not None:
            search.offer(solution.x)
        rounding = LAST_DIGITS * (abs(numerator.constant) + abs(level * denominator.constant))
        excess = solution.dual_bound + numerator.constant - level * denominator.constant + rounding
        if not solution.empty:
            search.tighten(problem.bound_from(level, excess), "convex")

    iterate_levels(search, test, polishes=True)
