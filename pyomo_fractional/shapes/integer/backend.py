"""Integer variables: Dinkelbach's iteration (1967) on HiGHS where all is linear, or on Gurobi on request.

Each step maximises N - L * D at a level L just above the best value. A positive maximum gives a
better point, and a bound e on it gives N / D <= L + max(e, 0) / min D.
"""

from contextlib import closing
from dataclasses import replace

import numpy as np

from ...backends import highs
from ...backends.answer import GlobalAnswer
from ...convex.extent import with_implied_bounds
from ...convex.program import ConvexProgram
from ...core.arrays import Array, largest
from ...core.errors import BackendError
from ...core.feasible_set import FeasibleSet
from ...core.problem import Problem, Status
from ...core.quadratic import Quadratic
from ...core.run import Stopped
from ...core.search import Search
from ...core.tolerances import BACKEND_TOLERANCE
from ...local.ascent import Ascent
from ..quadratic.gurobi import account_for, dinkelbach_model, dinkelbach_objective, is_resolved

_MOST_STEPS = 100  # the iteration converges superlinearly, so this is only a guard
_FAINT = 1e-8  # ten times the backends' tolerance on a reduced cost
_CANCELLED = 1e-15  # what is left of a cost that is 0
_UNRESOLVED = 100.0  # times Gurobi's tolerance: the error seen in its bounds with cones
_GAP_SHARE = 0.9  # of the gap goes to the backend, and the rest to rounding
_BOX_GROWTH = 1e3  # of the box in which an unbounded step is tried again
_WIDEST_BOX = 1e8  # beyond it the backends lose integrality
_ANY_POINT = 1e3  # a gap so wide that the first point with a positive value ends the solve


def solve_integer(search: Search) -> None:
    problem = search.problem
    run = search.run
    bottom = problem.ratio.denominator
    prover = "highs" if is_linear(problem) else "gurobi"
    if bottom.is_constant:
        answer = _maximize(search, problem, 0.0, rel_gap=_GAP_SHARE * search.gap.relative)
        if answer.unbounded:
            find_integer_point(search)
            return
        search.tighten(answer.bound / bottom.constant, prover)
        check_limits(search)
    if search.closed or not find_integer_point(search):
        return
    for _ in range(_MOST_STEPS):
        assert search.x is not None
        before = search.value
        level = search.level()
        answer = _maximize(search, problem, level, room=(level - before) * bottom(search.x))
        if answer.bound > -np.inf:  # a point is known, so a claim of none is an error
            search.tighten(problem.bound_from(level, answer.bound), prover)
        check_limits(search)
        reach = _BOX_GROWTH * (1 + largest(search.x))
        if answer.unbounded and reach < _WIDEST_BOX:
            _maximize(search, replace(problem, feasible=problem.feasible.within(reach)), level)
        if search.closed:
            return
        if not search.value > before:
            break
    run.note("Dinkelbach's iteration stopped without a proof; finite bounds on all variables may help.")


def find_integer_point(search: Search) -> bool:
    """Whether the search has a point, after looking for one if need be."""
    feasible = search.problem.feasible
    if search.x is None:
        nothing = Problem.polynomial(Quadratic.affine(np.zeros(feasible.size)), feasible)
        if _maximize(search, nothing, 0.0).bound == -np.inf:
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
    objective, unseen = _without_faint_costs(objective, problem.feasible)
    limits = run.remaining(), run.nodes_left()
    abs_gap = (room / 4 if room else max(search.gap.absolute, search.gap.zero) / 2) / unit
    is_tight = problem.apex is not None  # where the ratio is 0 / 0, N - level * D reaches 0 at every level
    abs_gap *= not is_tight
    if is_linear(problem):
        solver = highs.LinearSolver(problem.feasible, run.keep_going)
        answer = solver.maximize_with_integers(objective.linear, rel_gap, abs_gap, *limits)
        answer = replace(answer, bound=answer.bound + objective.constant)
    else:
        try:
            with closing(dinkelbach_model(problem, objective, level, run)) as model:
                good_bound = -abs_gap if room else -np.inf
                answer = model.solve(
                    run.keep_going, *limits, good_bound=good_bound, rel_gap=rel_gap, abs_gap=abs_gap
                )
                x = answer.x if search.x is None else search.x
                if not is_tight and x is not None and not is_resolved(problem, level, x, unit):
                    unseen += _UNRESOLVED * model.tolerance
        except BackendError as error:
            raise BackendError(
                f"certificate='gurobi' cannot run: {error}. Use certificate='auto', which needs no licence."
            ) from error
    account_for(answer, run)
    if is_tight and 0 < answer.bound <= BACKEND_TOLERANCE:
        answer = replace(answer, bound=0.0)
    if answer.x is not None:
        offer_polished(search, answer.x)
    return replace(answer, bound=answer.bound if answer.bound == -np.inf else (answer.bound + unseen) * unit)


def _without_faint_costs(objective: Quadratic, feasible: FeasibleSet) -> tuple[Quadratic, float]:
    """The objective without the costs that a backend would take for 0, and the most that they add."""
    faint = np.where(np.abs(objective.linear) < _FAINT, objective.linear, 0.0)
    if not faint.any():
        return objective, 0.0
    feasible = with_implied_bounds(feasible)
    used = faint != 0
    most = faint[used] @ np.where(faint > 0, feasible.upper, feasible.lower)[used]
    if most == np.inf and largest(faint) < _CANCELLED:
        most = 0.0
    return replace(objective, linear=objective.linear - faint), float(most)
