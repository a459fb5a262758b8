"""Any sum of ratios, or the worst of them: a search in the space of their numerators and denominators."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...convex.cut_off import box_where_reached
from ...core.arrays import Array
from ...core.problem import Fact, Form, Problem, Ratio
from ...core.quadratic import Quadratic
from ...core.ranges import quadratic_range
from ...core.search import Gap, Search, WorkBudget
from ...core.step import Step, attempt
from ...core.tolerances import LAST_DIGITS, TINY
from ...core.trust import Fidelity
from ...local.sums import LocalSolver
from ...presolve.intervals import bounds_by_sizes
from ...tree.cuts import CutPool
from ...tree.search import branch_and_bound
from ..paper.sums import require_suited_options
from .hull import Hull, Ranges
from .hull_bound import HullBound
from .outcomes import OutcomeBound

_WIDE_GAP = 0.01  # for the range of one ratio, which the tree narrows anyway
_UNBOUNDED = (
    "Several ratios on an unbounded set may have no optimum, so none is claimed; bound the variables."
)


class OutcomeSpace(Step):
    words = "a tree on the values of the ratios"
    needs = (Fact.POSITIVE_DENOMINATORS,)

    def accepts(self, search: Search) -> bool:
        return not search.problem.is_quotient

    def solve(self, search: Search) -> None:
        require_suited_options(search)
        problem = search.problem
        search.expect_of_scip(is_helpful=True)
        hull = Hull(problem, [], [], CutPool(len(problem.parts)))
        local_solver = LocalSolver(problem, search.run)
        highest = _highest_ratios(search, hull)
        if search.x is None or search.closed:
            return
        _first_points(search, hull, local_solver)
        if search.is_local:
            return
        ranges = _ranges(search, highest)
        if search.closed or search.budget.is_spent:
            return
        if ranges is None:
            _within_reach(search, highest)
        elif problem.is_affine:
            branch_and_bound(search, partial(OutcomeBound, hull, ranges, search.x))
            _follow_vertices(search, local_solver)
        else:
            branch_and_bound(search, partial(HullBound, hull, ranges))


def _bound_of(search: Search, ratio: Ratio, floor: float) -> Search:
    problem = search.problem
    alone = Problem(
        (ratio,), problem.feasible.relaxed(), floors=(floor,), stated=problem.stated & {Fact.BOXED}
    )
    size = ratio.numerator.magnitude(np.ones(problem.feasible.size)) / max(
        ratio.denominator.magnitude(np.ones(problem.feasible.size)) ** ratio.power, TINY
    )
    piece = search.side_search(alone, Gap(_WIDE_GAP, zero=max(search.gap.zero, LAST_DIGITS * size)))
    piece.budget = WorkBudget(0.3)
    if search.x is not None:
        piece.offer(search.x)
    if alone.is_single:
        attempt(piece)
    return piece


def _highest_ratios(search: Search, hull: Hull) -> Array:
    """A bound on each ratio. Its best point is a start for the local search."""
    problem = search.problem
    assert problem.floors is not None
    highest = bounds_by_sizes(problem)
    for index, (ratio, floor) in enumerate(zip(problem.ratios, problem.floors, strict=True)):
        search.tighten(problem.combined(highest), "outcomes")
        piece = _bound_of(search, ratio, floor)
        highest[index] = min(
            highest[index], piece.bound + LAST_DIGITS * abs(piece.value if piece.x is not None else 0)
        )
        if piece.x is not None:
            hull.add(piece.x)
            search.offer(piece.x)
    search.tighten(-np.inf if -np.inf in highest else problem.combined(highest), "outcomes")
    if not search.closed:
        search.find_point()
    return highest


def _first_points(search: Search, hull: Hull, local_solver: LocalSolver) -> None:
    problem = search.problem
    assert search.x is not None
    if not problem.is_affine:
        if problem.form is Form.MINIMUM:  # it has kinks, which only the general local search takes
            search.ask_for_point_near(np.mean(hull.points, axis=0) if hull.points else search.x)
        for x in [
            search.x,
            *search.starts,
            *hull.points,
            *([np.mean(hull.points, axis=0)] if hull.points else []),
        ]:
            local_solver.ascend(search, x)
        hull.add(search.x)
    else:
        _follow_vertices(search, local_solver)


def _follow_vertices(search: Search, local_solver: LocalSolver) -> None:
    """Ascend among the variables of the best point and of the vertex that its gradient favours."""
    problem = search.problem
    for _ in range(5):
        x = search.x
        before = search.value
        assert x is not None
        slope = Problem.polynomial(Quadratic.affine(problem.gradient(x)), problem.feasible)
        vertex = search.side_search(slope, Gap(_WIDE_GAP))
        attempt(vertex)
        if vertex.x is not None:
            search.offer(vertex.x)
            local_solver.ascend(search, x, np.flatnonzero((x != 0) | (vertex.x != 0)))
        if not search.value > before + LAST_DIGITS * abs(before):
            break


def _lowest(search: Search, highest: Array) -> Array:
    """What each ratio must reach at a point that beats the best one."""
    is_known = np.isfinite(highest)
    known = np.where(is_known, highest, 0.0)
    others = np.where((~is_known).sum() > ~is_known, np.inf, known.sum() - known)
    return (
        search.value
        - (0 * known if search.problem.form is Form.MINIMUM else others)
        - LAST_DIGITS * np.abs(known).sum()
    )


def _within_reach(search: Search, highest: Array) -> None:
    """On an unbounded set, the points that beat the best one may still lie in a box."""
    problem = search.problem
    lowest = _lowest(search, highest) - _WIDE_GAP * abs(search.value)  # so that the box has an interior
    box = None if Fact.BOXED in problem.facts else box_where_reached(problem, lowest, search.run)
    assert search.x is not None
    if box is None or (search.x < box.lower).any() or (search.x > box.upper).any():
        search.run.note(_UNBOUNDED)
    else:
        boxed = replace(problem, feasible=box).stating(Fact.BOXED).retracting(Fact.AS_TYPED)
        search.reduced(boxed, fidelity=Fidelity.EXACT).solve()


def _ranges(search: Search, highest: Array) -> Ranges | None:
    """Of the points that beat the best one. None unless all are finite."""
    problem = search.problem
    assert problem.floors is not None
    parts = np.array(
        [quadratic_range(part, problem.feasible.lower, problem.feasible.upper) for part in problem.parts]
    ).T
    for side, index in zip(*np.nonzero(np.isinf(parts)), strict=True):
        sign = 2.0 * side - 1
        parts[side, index] = (
            sign * _bound_of(search, Ratio.over_one(problem.parts[index].times(sign)), 1.0).bound
        )
    parts[0, 1::2] = np.maximum(parts[0, 1::2], problem.floors)
    if not (np.isfinite(parts).all() and np.isfinite(highest).all()):
        return None
    lowest = _lowest(search, highest)
    return Ranges(parts, np.array([np.where(parts[0, ::2] >= 0, np.maximum(lowest, 0.0), lowest), highest]))
