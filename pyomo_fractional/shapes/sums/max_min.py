"""The worst of several ratios, where beating a level is a convex condition on each.

The generalised Dinkelbach step of Crouzeix, Ferland and Schaible (1985) maximises the least of
(N - level * D) / D(x) for the best point x. It covers linear ratios, Sharpe ratios, and concave over convex.
"""

import numpy as np

from ...convex.cones import with_at_most_zero
from ...core.arrays import Array, largest
from ...core.feasible_set import FeasibleSet
from ...core.problem import Fact, Form, Problem
from ...core.quadratic import Quadratic
from ...core.search import Gap, Search
from ...core.step import PASS_ON, Ending, Step, attempt
from ...core.tolerances import FAR_OUT
from ...presolve.scaling import solve_rescaled
from ..convex.dinkelbach import iterate_levels


class WorstCase(Step):
    words = "the worst of several ratios"
    forms = (Form.MINIMUM,)
    needs = (Fact.POSITIVE_DENOMINATORS,)

    def accepts(self, search: Search) -> bool:
        return all(ratio.numerator.negated.is_convex for ratio in search.problem.ratios)

    def solve(self, search: Search) -> Ending:
        problem = search.problem
        assert problem.floors is not None
        size = problem.feasible.size
        floors = np.array(problem.floors) ** [ratio.power for ratio in problem.ratios]

        def test(level: float) -> None:
            assert search.x is not None
            unit = max(abs(ratio(search.x)) for ratio in problem.ratios) or 1.0
            scales = unit * np.array([ratio.denominator(search.x) ** ratio.power for ratio in problem.ratios])
            gap = Gap(0.01, (level - search.value) / unit / 4)  # the sign of the margin matters most
            feasible = _above(problem, level, scales)
            if feasible is None and level < 0:  # a convex denominator helps a negative ratio
                feasible = _above(problem, level := 0.0, scales)
            if feasible is None:
                return
            step = search.side_search(
                Problem.polynomial(Quadratic.affine(np.eye(1, size + 1, size)[0]), feasible), gap
            )
            attempt(step, solve_rescaled)
            if step.x is not None:
                search.offer(step.x[:-1])
            if Fact.BOXED not in problem.facts and largest(search.x) > FAR_OUT:
                return
            if -np.inf < step.bound <= 0:
                search.tighten(level, step.prover)
            elif 0 < step.bound < 1 and floors.all():
                search.tighten(level + step.bound * (scales / floors).max(), step.prover)

        if search.find_point():
            iterate_levels(search, test)
        return None if search.closed else PASS_ON


def _above(problem: Problem, level: float, scales: Array) -> FeasibleSet | None:
    """The (x, s) with s <= 1 and each N - level * D >= s * scale. None if that is not convex."""
    feasible = problem.feasible.with_columns(np.array([-np.inf]), np.ones(1))
    margin = Quadratic.affine(np.eye(1, feasible.size, feasible.size - 1)[0])
    for ratio, scale in zip(problem.ratios, scales, strict=True):
        shortfall = margin.plus(ratio.numerator.padded(1).times(-1 / scale))
        denominator = ratio.denominator.padded(1)
        if ratio.root:
            narrower = with_at_most_zero(feasible, shortfall, level / scale, denominator)
        else:
            shortfall = shortfall.plus(denominator.times(level / scale))
            narrower = with_at_most_zero(feasible, shortfall) if shortfall.is_convex else None
        if narrower is None:
            return None
        feasible = narrower
    return feasible
