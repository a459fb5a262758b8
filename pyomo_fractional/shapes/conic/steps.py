"""The steps that take powers, logarithms and nonconvex limits, and ratios that are best posed on cones."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from typing import ClassVar

from ...core.arrays import Array
from ...core.problem import Fact, Form, Problem
from ...core.search import Search
from ...core.step import PASS_ON, Ending, Step, attempt
from ...local.sums import LocalSolver
from ...presolve.denominator import floor_without_integers
from ...presolve.scale import multiples_that_fit
from ...presolve.scaling import units_of_huge_bounds
from ...tree.chords import Chords, with_chords
from ...tree.search import branch_and_bound
from ...tree.tiers import Formulation, Tiers
from ..integer.step import branch
from ..quadratic.semidefinite.moments import bound_by_moments
from ..quadratic.subspace import solve_on_subspace
from .bounds import conic_bound, suits_cones
from .conic_form import denominator_floor, has_conic_shape, oriented
from .outer import solve_by_relaxations
from .section import Scaling

_MOST_COLUMNS = 1000  # on more, a cone program for each node is slower than the methods that keep structure


class RelaxAndCheck(Step):
    """Solves the problem without its nonconvex limits, and branches on them only if the point misses one."""

    words = "nonconvex limits are relaxed first"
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
        is_missed = False
        if not search.closed:
            start = _checked(search, replace(convex, feasible=convex.feasible.relaxed()))
            if start is not None and not all(limit.holds_at(start) for limit in problem.feasible.nonconvex):
                is_missed = True
                search.ask_for_point_near(start)
        # With integers, a limit that the relaxation meets mostly holds at the optimum too.
        if is_first := is_missed or not problem.feasible.integers:
            bound_by_moments(search)
        if problem.feasible.integers and not (search.closed or is_left_to_tree):
            _checked(search, convex)
        if is_conic and not search.closed:
            solve_on_cones(search)
        if not is_first:
            bound_by_moments(search)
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

    words = "convex terms as cones"
    needs = (Fact.CONVEX_LIMITS,)
    gives = Fact.NO_ATOMS

    def solve(self, search: Search) -> None:
        if has_conic_shape(search.problem):
            solve_on_cones(search)
        if not search.closed:
            solve_by_relaxations(search)


class ConeSum(Step):
    """A few continuous ratios. What it leaves open goes on to the more general methods."""

    words = "a tree on a few ratios"
    forms = (Form.SUM,)
    needs: ClassVar[Collection[Fact]] = (Fact.POSITIVE_DENOMINATORS, Fact.CONTINUOUS, Fact.BOXED)

    def accepts(self, search: Search) -> bool:
        return (
            not search.problem.is_affine
            and search.problem.feasible.size <= _MOST_COLUMNS
            and suits_cones(search)
        )

    def solve(self, search: Search) -> Ending:
        search.expect_of_scip(is_helpful=True)
        solve_on_cones(search)
        if (
            search.x is not None and Fact.BOXED in search.problem.facts
        ):  # Newton's method gives the last digits
            LocalSolver(search.problem, search.run).ascend(search, search.x)
        return None if search.closed else PASS_ON


class ConeSection(ConeSum):
    """The same on a section of a cone, where a denominator may vanish together with its numerator."""

    words = "a few ratios at a fixed scale"
    needs = (Fact.SCALE_FIXED,)

    def accepts(self, search: Search) -> bool:
        problem = search.problem
        return problem.floors is None and problem.feasible.size <= _MOST_COLUMNS and suits_cones(search)


def solve_on_cones(search: Search) -> None:
    """If the first try falls short, the cones of the atoms are balanced at its point."""
    if (problem := oriented(search)) is None:
        return
    if problem.feasible.integers and problem.is_single and problem.floors is None:
        problem = _with_floor(problem, search)
    chords, size = Chords.none(problem.feasible.size), problem.feasible.size
    if problem.feasible.nonconvex:
        problem, chords = with_chords(problem, search.run)
    formulation = Formulation.of(problem, chords)
    own = search.reduced(problem, None if problem.feasible.size == size else lambda x: x[:size])
    for scaling in _scalings(own):
        if search.closed:
            return
        if scaling is None and problem.feasible.integers:
            branch(own, formulation)
            continue
        branch_and_bound(own, partial(Tiers, formulation, [conic_bound(formulation, scaling)[0]]))


def _with_floor(problem: Problem, search: Search) -> Problem:
    """With a floor under its denominator if one is easily found, since the bounds on indicators need that."""
    plain = replace(problem, feasible=problem.feasible.without_side_constraints(), norms={})
    found = floor_without_integers(search.side_search(plain, search.gap), 0)
    return problem if found is None else replace(problem, ratios=(found[0],), floors=(found[1],))


def _scalings(search: Search) -> Iterator[Scaling | None]:
    yield None
    has_atoms, scaling = search.problem.feasible.atoms is not None, Scaling.fitted(search.problem)
    if has_atoms and search.x is not None:
        yield scaling._replace(centre=search.x)
    # A slowly growing term may be best at a huge bound, which was taken for none.
    if (far := units_of_huge_bounds(search.problem.feasible, scaling.units)) is not None:
        yield Scaling(*far)
        if has_atoms and search.x is not None:
            yield Scaling(*far, search.x)
