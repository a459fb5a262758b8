"""Affine over affine.

On a bounded set, or with scenarios, Dinkelbach's iteration (1967) solves a few warm linear programs.
On any other set, and on a large one, it is one linear program (Charnes and Cooper, 1962):
max n @ z with d @ z = 1.
"""

import numpy as np

from ...convex.dense_program import is_mostly_slack
from ...convex.extent import with_implied_bounds
from ...convex.program import is_large_lp
from ...core.arrays import largest
from ...core.problem import Fact, Form, Problem
from ...core.quadratic import Quadratic
from ...core.ranges import linear_range
from ...core.search import Search
from ...core.step import PASS_ON, Ending, Step
from ...core.trust import Fidelity
from .concave import solve_concave
from .dinkelbach import solve_concave_over_convex
from .perspective import cone_over, follow_ray, point_of, settle_ray


class LinearFractional(Step):
    words = "a linear ratio"
    forms = (Form.RATIO,)
    needs = (Fact.POSITIVE_DENOMINATORS, Fact.CONTINUOUS)

    def accepts(self, search: Search) -> bool:
        problem = search.problem
        return problem.is_quotient and all(part.is_affine for part in problem.parts)

    def solve(self, search: Search) -> None:
        problem = search.problem
        has_floor = problem.least_denominator > 0
        suits_levels = (has_floor and is_mostly_slack(problem.feasible)) or (
            problem.apex is None and with_implied_bounds(problem.feasible).is_boxed
        )
        iterates_first = suits_levels and not is_large_lp(problem.feasible)
        if iterates_first:
            solve_concave_over_convex(search)
        if not search.settled:
            _solve_on_cone(search)
        if not iterates_first and (suits_levels or has_floor) and not search.settled:
            solve_concave_over_convex(search)
        if problem.apex is not None and search.x is None:
            raise problem.apex


class LinearOnCone(Step):
    """Where every multiple of a point is feasible and as good, the denominator may simply be 1."""

    words = "one linear program"
    forms = (Form.RATIO,)
    needs = (Fact.NO_PENALTIES, Fact.NO_NORMS, Fact.NO_OFFSET, Fact.CONTINUOUS)

    def accepts(self, search: Search) -> bool:
        problem, feasible = search.problem, search.problem.feasible
        if not (problem.is_affine and problem.ratio.ignores_scale and problem.floors is None):
            return False
        limits = np.concatenate([feasible.row_lower, feasible.row_upper, feasible.lower, feasible.upper])
        is_cone = not limits[np.isfinite(limits)].any()
        least = linear_range(problem.ratio.denominator.linear, feasible.lower, feasible.upper)[0]
        return is_cone and bool(least >= 0)

    def solve(self, search: Search) -> Ending:
        numerator, denominator = search.problem.parts
        unit = largest(denominator.linear) or 1.0
        section = search.problem.feasible.with_rows(denominator.linear[None] / unit, 1.0, 1.0)
        linear = search.reduced(
            Problem.polynomial(numerator.times(1 / unit), section), lambda x: x, fidelity=Fidelity.POINTS
        )
        solve_concave(linear)
        if linear.x is not None:  # else the ratio is nowhere defined, which the next steps report
            search.tighten(linear.bound, linear.prover)
        return None if search.closed else PASS_ON


def _solve_on_cone(search: Search) -> None:
    feasible = search.problem.feasible
    ratio = search.problem.ratio
    numerator, denominator = (
        np.append(part.linear, part.constant) for part in (ratio.numerator, ratio.denominator)
    )
    unit = largest(denominator)
    section = cone_over(feasible).with_rows(denominator[None] / unit, 1.0, 1.0)
    program = Problem.polynomial(Quadratic.affine(numerator / unit), section)
    linear = search.reduced(program, lambda z: point_of(feasible, z))
    solve_concave(linear)
    if linear.ray is not None:
        follow_ray(search, linear.ray.direction[:-1])
    elif linear.x is not None and point_of(feasible, linear.x) is None:
        settle_ray(search, linear.x[:-1], linear.value)
