"""Integer variables: Dinkelbach's iteration on HiGHS where all is linear, or on Gurobi on request."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from ...backends import highs
from ...backends.answer import GlobalAnswer
from ...convex.extent import with_implied_bounds
from ...convex.program import ConvexProgram
from ...core.arrays import Array, entries, from_entries, largest
from ...core.errors import BackendError
from ...core.feasible_set import FeasibleSet
from ...core.problem import Fact, Form, Problem, Status
from ...core.quadratic import Quadratic
from ...core.ranges import linear_range
from ...core.run import Run, Stopped
from ...core.search import Search
from ...core.step import Step
from ...core.tolerances import BACKEND_TOLERANCE, FEW_ROUNDINGS
from ...local.ascent import Ascent
from ...presolve.intervals import bound_by_sizes
from ..convex.dinkelbach import iterate_levels
from ..quadratic.gurobi import dinkelbach_model, dinkelbach_objective, is_resolved

_FAINT = 1e-8  # ten times the backends' tolerance on a reduced cost
_UNRESOLVED = 100.0  # times Gurobi's tolerance: the error seen in its bounds with cones
_MOST_OF_GAIN = 0.5
_ANY_POINT = 1e3  # a gap so wide that the first point with a positive value ends the solve


class IntegerRatio(Step):
    words = "a series of integer programs"
    forms = (Form.RATIO,)
    needs = (Fact.POSITIVE_DENOMINATORS,)

    def accepts(self, search: Search) -> bool:
        return bool(search.problem.feasible.integers) and search.problem.is_quotient

    def solve(self, search: Search) -> None:
        search.tighten(bound_by_sizes(search.problem), "interval")
        _solve_by_levels(search)
        if search.problem.apex is not None and search.x is None:
            raise search.problem.apex


def _solve_by_levels(search: Search) -> None:
    problem = search.problem
    denominator = problem.ratio.denominator
    prover = "highs" if is_linear(problem) else "gurobi"
    if denominator.is_constant:
        answer = _maximize(search, problem, 0.0, rel_gap=0.9 * search.gap.relative)
        if answer.unbounded:
            find_integer_point(search)
            return
        search.tighten(answer.bound / denominator.constant, prover)
        check_limits(search)

    def test(level: float) -> None:
        assert search.x is not None
        answer = _maximize(search, problem, level, room=(level - search.value) * denominator(search.x))
        if answer.bound > -np.inf:  # a point is known, so a claim of none is an error
            search.tighten(problem.bound_from(level, answer.bound), prover)
        check_limits(search)
        reach = 1e3 * (1 + largest(search.x))
        if answer.unbounded and reach < 1e8:  # in a wider box the backends lose integrality
            _maximize(search, replace(problem, feasible=problem.feasible.within(reach)), level)

    if not search.closed and find_integer_point(search):
        iterate_levels(search, test)
        if not search.closed:
            search.run.note(
                "Dinkelbach's iteration stopped without a proof; finite bounds on all variables may help."
            )


def find_integer_point(search: Search) -> bool:
    """Whether the search has a point, after looking for one if need be."""
    feasible = search.problem.feasible
    if search.x is None:
        if _maximize(search, Problem.feasibility(feasible), 0.0).bound == -np.inf:
            search.tighten(-np.inf, "gurobi" if feasible.cones else "highs")
        check_limits(search)
    if search.x is None and search.bound > -np.inf and len(search.problem.ratios) == 1:
        # The denominator vanished at that point, so move away from where it does.
        _maximize(
            search, Problem.polynomial(search.problem.ratio.denominator, feasible), 0.0, rel_gap=_ANY_POINT
        )
    return search.x is not None


def check_limits(search: Search) -> None:
    if not search.closed:
        search.run.check()
        if search.run.nodes_left() <= 0:
            raise Stopped(Status.NODE_LIMIT)


def offer_polished(search: Search, x: Array) -> None:
    """Offer a backend's point, and the best nearby with its integers fixed."""
    problem = search.problem
    x = problem.feasible.snapped(x)
    search.offer(x)
    linear = is_linear(problem)
    if (linear and problem.feasible.contains(x)) or not search.run.keep_going():
        return
    fixed = replace(problem, feasible=problem.feasible.with_integers_at(x).relaxed())
    if not np.isfinite(problem(x)):
        return
    if linear:
        repaired = ConvexProgram(fixed.feasible, None, search.run).maximize(problem.gradient(x)).x
    else:
        repaired = Ascent(fixed, search.run).follow(x, x)
    if repaired is not None:
        search.offer(repaired)


def is_linear(problem: Problem) -> bool:
    return (
        not problem.feasible.cones and problem.is_quotient and all(part.is_affine for part in problem.parts)
    )


def _maximize(
    search: Search, problem: Problem, level: float, rel_gap: float = 0.0, room: float = 0.0
) -> GlobalAnswer:
    """Maximise N - level * D of `problem`, where the best known point is `room` below zero."""
    run = search.run
    run.check()
    run.iterations += 1
    objective, unit = dinkelbach_objective(problem, level, search.x)
    objective, unseen = _without_faint_costs(objective, problem, unit)
    is_whole = problem is search.problem
    problem = replace(problem, feasible=_without_faint_entries(problem.feasible))
    abs_gap = (room / 4 if room else max(search.gap.absolute, search.gap.zero) / 2) / unit
    is_tight = problem.apex is not None  # where the ratio is 0 / 0, N - level * D reaches 0 at every level
    abs_gap *= not is_tight

    def pass_on(bound: float) -> None:
        if is_whole:
            excess, denominator = (bound + objective.constant + unseen) * unit, problem.ratio.denominator
            is_plain = denominator.is_constant
            search.tighten(
                level + excess / denominator.constant if is_plain else problem.bound_from(level, excess),
                "highs",
            )

    def is_enough(value: float, bound: float) -> bool:
        """A test of a level has failed once it is beaten, and most of the gain will do for the next level."""
        return (
            room > 0 and value + objective.constant > _MOST_OF_GAIN * (bound + objective.constant) > abs_gap
        )

    if is_linear(problem):
        unseen += 0.0 if _has_bounded_relaxation(objective, problem.feasible, run) else np.inf
        solver = highs.LinearSolver(problem.feasible, run.keep_going)
        answer = solver.maximize_with_integers(
            objective.linear,
            rel_gap,
            abs_gap,
            run.remaining(),
            run.nodes_left(),
            search.offer,
            pass_on,
            is_enough,
        )
        answer.record_in(run)
        answer = replace(answer, bound=answer.bound + objective.constant)
    else:
        try:
            with closing(dinkelbach_model(problem, objective, level, run)) as model:
                good_bound = -abs_gap if room else -np.inf
                answer = model.solve(good_bound=good_bound, rel_gap=rel_gap, abs_gap=abs_gap)
                x = answer.x if search.x is None else search.x
                if not is_tight and x is not None and not is_resolved(problem, level, x, unit):
                    unseen += _UNRESOLVED * model.tolerance
        except BackendError as error:
            raise BackendError(
                f"certificate='gurobi' cannot run: {error}. Use certificate='auto', which needs no licence."
            ) from error
    if is_tight and 0 < answer.bound <= BACKEND_TOLERANCE:
        answer = replace(answer, bound=0.0)
    if answer.x is not None:
        offer_polished(search, answer.x)
    return replace(answer, bound=answer.bound if answer.bound == -np.inf else (answer.bound + unseen) * unit)


def _has_bounded_relaxation(objective: Quadratic, feasible: FeasibleSet, run: Run) -> bool:
    """A backend overlooks a ray along which the objective rises only faintly, as in 1.000000001 a - c."""
    if linear_range(objective.linear, feasible.lower, feasible.upper)[1] < np.inf:
        return True
    boxed = with_implied_bounds(feasible)
    if linear_range(objective.linear, boxed.lower, boxed.upper)[1] < np.inf:
        return True
    return bool(ConvexProgram(feasible.relaxed(), None, run).maximize(objective.linear).dual_bound < np.inf)


def _without_faint_costs(objective: Quadratic, problem: Problem, unit: float) -> tuple[Quadratic, float]:
    """The objective without the costs that a backend would take for 0, and the most that they add."""
    faint = np.where(np.abs(objective.linear) < _FAINT, objective.linear, 0.0)
    if not faint.any():
        return objective, 0.0
    feasible = with_implied_bounds(problem.feasible)
    # Where the numerator's cost and the denominator's cancel, what is left is their rounding.
    is_real = np.abs(faint) * unit > FEW_ROUNDINGS * np.abs(problem.ratio.numerator.linear)
    most = linear_range(faint * is_real, feasible.lower, feasible.upper)[1]
    return replace(objective, linear=objective.linear - faint), float(most)


def _without_faint_entries(feasible: FeasibleSet) -> FeasibleSet:
    """A wider set, in which a row's limits take over the terms that a backend would take for 0."""
    row, column, value = entries(feasible.rows)
    is_faint = np.abs(value) < BACKEND_TOLERANCE
    if not is_faint.any():
        return feasible
    boxed, count = with_implied_bounds(feasible), len(feasible.row_lower)
    ends = np.sort((value * [boxed.lower[column], boxed.upper[column]])[:, is_faint], axis=0)
    least, most = (np.bincount(row[is_faint], each, count) for each in ends)
    rows = from_entries(row[~is_faint], column[~is_faint], value[~is_faint], feasible.rows.shape)
    return replace(
        feasible, rows=rows, row_lower=feasible.row_lower - most, row_upper=feasible.row_upper - least
    )
