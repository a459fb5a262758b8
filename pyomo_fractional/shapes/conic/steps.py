"""The steps that take powers, logarithms and nonconvex limits, and ratios that are best posed on cones."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...core.arrays import Array, largest
from ...core.problem import Fact, Form, Problem
from ...core.search import Search
from ...core.step import PASS_ON, Ending, Step, attempt
from ...local.sums import LocalSolver
from ...presolve.bounds import HUGE, big_m_sizes, without_limits
from ...presolve.scale import multiples_that_fit
from ...presolve.scaling import choose_units, units_of_huge_bounds
from ...tree.search import branch_and_bound
from ..integer.general import LEAKY, solve_with_integers_at
from ..quadratic.subspace import solve_on_subspace
from .convex_concave import find_point_by_tangents
from .nodes import ConeNodes
from .outer import solve_by_relaxations
from .posing import denominator_floor, has_conic_shape, posed
from .ratios import offer_repaired

_MOST_COLUMNS = 1000  # on more, a cone program for each node is slower than the methods that keep structure
_MOST_SUMMANDS = 3  # the tree splits each ratio's range, and with more the space of outcomes is faster


class RelaxAndCheck(Step):
    """Solves the problem without its nonconvex limits, and branches on them only if the point misses one."""

    gives = Fact.CONVEX_LIMITS

    def solve(self, search: Search) -> None:
        problem = search.problem
        is_conic = has_conic_shape(problem)
        solve_on_subspace(search)
        if is_conic and any(denominator_floor(problem, ratio.denominator) for ratio in problem.ratios):
            solve_on_cones(search)  # whose relaxation keeps that floor
        convex = replace(problem, feasible=replace(problem.feasible, nonconvex=()))
        # The tree on cones relaxes and checks each node, so the integers need not be searched twice.
        is_left_to_tree = is_conic and problem.feasible.size <= _MOST_COLUMNS
        if not search.closed:
            start = _checked(search, replace(convex, feasible=convex.feasible.relaxed()))
            if start is not None and not (
                is_left_to_tree and all(limit.holds_at(start) for limit in problem.feasible.nonconvex)
            ):
                find_point_by_tangents(search, start)
        if problem.feasible.integers and not (search.closed or is_left_to_tree):
            _checked(search, convex)
        if is_conic and not search.closed:
            solve_on_cones(search)
        if not (search.closed or (is_conic and search.x is not None)):
            solve_by_relaxations(search)


def _checked(search: Search, relaxation: Problem) -> Array | None:
    """The relaxation's best point, which is offered as it is and at the multiples that may fit."""
    relaxed = search.reduced(relaxation)
    attempt(relaxed)
    for x in () if relaxed.x is None else multiples_that_fit(search.problem, relaxed.x):
        search.offer(x)
    return relaxed.x


class ConvexTerms(Step):
    """Powers, logarithms and exponentials: on their cones, or by tangents under any other objective."""

    needs = (Fact.CONVEX_LIMITS,)
    gives = Fact.NO_ATOMS

    def solve(self, search: Search) -> None:
        if has_conic_shape(search.problem):
            solve_on_cones(search)
        if not search.closed:
            solve_by_relaxations(search)


class _OnCones(Step):
    """What it leaves open goes on to the more general methods."""

    def accepts(self, search: Search) -> bool:
        problem = search.problem
        is_default = search.method == search.certificate == "auto"
        is_small = problem.feasible.size <= _MOST_COLUMNS and (
            problem.form is not Form.SUM or len(problem.ratios) <= _MOST_SUMMANDS
        )
        return is_default and is_small and self._suits(problem) and has_conic_shape(problem)

    def solve(self, search: Search) -> Ending:
        search.run.welcomes_help |= not search.auxiliary
        solve_on_cones(search)
        return None if search.closed else PASS_ON

    def _suits(self, problem: Problem) -> bool:
        return not problem.is_affine


class ConeSection(_OnCones):
    """A sum on a section of a cone, where a denominator may vanish together with its numerator."""

    forms = (Form.SUM,)
    needs = (Fact.SCALE_FIXED,)

    def _suits(self, problem: Problem) -> bool:
        return Fact.POSITIVE_DENOMINATORS not in problem.facts


class ConeIntegers(_OnCones):
    needs = (Fact.POSITIVE_DENOMINATORS, Fact.DEFINED)

    def _suits(self, problem: Problem) -> bool:
        feasible = problem.feasible
        is_bounded = np.isfinite(feasible.upper - feasible.lower)[feasible.is_integer].all()
        is_new = problem.facts.isdisjoint((Fact.CONTINUOUS, Fact.SAFE_FOR_BACKEND)) and not problem.is_affine
        return is_new and bool(is_bounded) and largest(big_m_sizes(feasible)[2]) < LEAKY

    def solve(self, search: Search) -> Ending:
        ending = super().solve(search)
        if (
            search.x is not None and search.problem.form is Form.RATIO
        ):  # an active-set method gives the last digits
            solve_with_integers_at(search, search.problem.feasible, search.x)
        return ending


class ConeSum(_OnCones):
    forms = (Form.SUM,)
    needs = (Fact.POSITIVE_DENOMINATORS, Fact.CONTINUOUS, Fact.BOXED)

    def solve(self, search: Search) -> Ending:
        ending = super().solve(search)
        if search.x is not None:  # Newton's method gives the last digits
            LocalSolver(search.problem, search.run).ascend(search, search.x)
        return ending


def solve_on_cones(search: Search) -> None:
    """Rough solves do not scale their data, so that is done here, as well as it can be."""
    problem = search.problem
    moderate = replace(problem, feasible=without_limits(problem.feasible, HUGE))
    units, row_scales = choose_units(moderate, is_fine=True)
    _in_units(search, units, row_scales)
    # A slowly growing term may be best at a huge bound, which was taken for none.
    if not search.closed and (far := units_of_huge_bounds(problem.feasible, units)) is not None:
        _in_units(search, *far)


def _in_units(search: Search, units: Array, row_scales: Array) -> None:
    scaled, centre = search.rescaled(units, row_scales), None
    for _ in range(2):  # if the first try falls short, the cones are balanced at its point
        if search.closed or (form := posed(scaled, centre)) is None:
            return
        branch_and_bound(scaled, partial(ConeNodes, form))
        if scaled.x is not None:  # the tolerances differ with the units
            offer_repaired(search, scaled.x * units)
        if (centre := scaled.x) is None or search.problem.feasible.atoms is None:
            return
