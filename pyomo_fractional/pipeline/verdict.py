"""The status that a finished search has earned. A claim without a checked witness is weakened."""

from dataclasses import replace

import numpy as np

from ..backends import highs
from ..convex.repair import moves_from
from ..core.arrays import Array, largest
from ..core.norms import tightened
from ..core.problem import Fact, Form, Problem, Ratio, Status
from ..core.quadratic import Quadratic
from ..core.rays import Ray, limit_along
from ..core.run import Stopped
from ..core.runaway import INFINITELY_FAR, has_run_away
from ..core.search import Gap, Search, WorkBudget
from ..core.step import attempt
from ..core.tolerances import FEASIBILITY, NEGLIGIBLE
from ..core.trust import WITHDRAWN, reconciled
from ..local.ascent import Ascent

_TIE = 1e-8  # the gap to which the absence of a finite optimum is proved
_TIE_BUDGET = 2.0  # nominal seconds for that proof
_CANCELS = 1e-11  # of a coefficient: the error in the limit
_SAME_LIMIT = 1e-5  # a ray from an interior-point solver is only this good
_STEP = 1e-5  # of the point's size: the step that tests a local optimum
_LEVEL = 1e-2  # of the objective's terms, over the point's size: a slope that counts as none


def check_witnesses(search: Search) -> Status | None:
    """Withdraw the claims that have no witness. Returns the limit, if any, that cut this short."""
    is_confirmed = False
    stopped = None
    try:
        if search.x is None and search.bound == -np.inf:
            is_confirmed = _is_empty(search)
        elif search.x is not None and search.limit >= search.value:
            is_confirmed = _has_ray(search) and (search.limit == np.inf or _excludes_ties(search))
        else:
            return None
    except Stopped as stop:
        stopped = stop.status
    except KeyboardInterrupt:
        stopped = Status.INTERRUPTED
    if not is_confirmed:
        _withdraw(search)
    return stopped


def check_bound(search: Search) -> None:
    """Withdraw the bound if a point contradicts it, or has contradicted one that it may rest on."""
    run = search.run
    best = max(search.value, search.limit)
    if search.ray is None and search.bound < np.inf and has_run_away(search.problem, search.x):
        run.note("The best point is too far out for a proof; bound the variables.")
        search.bound, search.prover = np.inf, None
    if search.x is not None and search.bound < best < np.inf:
        tolerance = search.tolerance() + _SAME_LIMIT * abs(best) * (best > search.value)
        search.bound = reconciled(search.bound, best, tolerance, run)
    if run.has_invalid_bound:
        run.has_invalid_bound = False
        run.note(WITHDRAWN)
        search.bound = np.inf
        search.prover = None


def status_of(search: Search, stopped: Status | None) -> Status:
    if search.x is None:
        return Status.INFEASIBLE if search.bound == -np.inf else stopped or Status.FAILED
    if search.limit == np.inf:
        return Status.UNBOUNDED
    best = max(search.value, search.limit)
    if search.prover is not None and search.bound <= search.gap.limit(best):
        return Status.NOT_ATTAINED if search.limit >= search.value else Status.OPTIMAL
    if stopped is not None:
        return stopped
    expected = search.method in ("local", "fast") or search.problem.form is Form.SUM
    runaway = np.abs(search.x).max() > INFINITELY_FAR or bool(search.problem.feasible.integers)
    expected &= not search.problem.feasible.has_side_constraints
    is_local = expected and not runaway and search.ray is None and not _can_rise(search)
    return Status.LOCAL if is_local else Status.UNPROVED


def _can_rise(search: Search) -> bool:
    """Whether a short step from the best point gains to first order, so that it is no local optimum."""
    problem, x = search.problem, search.x
    assert x is not None
    size = max(largest(x), 1.0)
    merged = problem.with_penalties_merged()
    slope = merged.gradient(x)
    if not 0 < largest(slope) < np.inf:
        return False
    moves = moves_from(x, problem.feasible, np.inf)
    moves = moves.in_units(np.full(len(x), _STEP * size), np.full(len(moves.row_lower), 1 / (_STEP * size)))
    answer = highs.LinearSolver(moves.within(1.0)).maximize(slope / largest(slope), 1.0)
    if answer is None or answer.x is None:
        return False
    gain = problem(tightened(problem.norms, x + _STEP * size * answer.x)) - search.value
    terms = sum(
        r.numerator.magnitude(x) / (abs(r.denominator(x)) or np.inf) ** r.power for r in problem.ratios
    )
    return gain > _STEP * _LEVEL * terms + search.gap.zero


def _withdraw(search: Search) -> None:
    if search.x is None:
        search.run.note("The model looks infeasible, but no certificate of that passed its check.")
        search.bound = np.inf
    elif search.limit == np.inf:
        search.run.note("The objective looks unbounded, but no ray that shows it passed its check.")
        search.bound = np.inf
    elif search.limit > -np.inf:
        search.run.note("The best value is approached far away, and whether a point attains it is open.")
    else:
        return  # a tie was found
    search.limit = -np.inf
    search.prover = None


def _is_empty(search: Search) -> bool:
    """A reduction may have changed the set, so the certificate is sought again, for the set itself.

    With integers or side constraints the claim comes from a finished tree, which is its own witness.
    """
    feasible = search.problem.feasible
    if feasible.integers or feasible.has_crossed_limits or search.problem.feasible.has_side_constraints:
        return True
    # A contradiction within the tolerance of the rows may be no more than the rounding of their data.
    room = FEASIBILITY * np.asarray(abs(feasible.rows).sum(axis=1))
    feasible = replace(feasible, row_lower=feasible.row_lower - room, row_upper=feasible.row_upper + room)
    alone = search.side_search(Problem.feasibility(feasible).stating(Fact.AS_TYPED), search.gap)
    attempt(alone)
    return alone.x is None and alone.bound == -np.inf


def _has_ray(search: Search) -> bool:
    if search.ray is None:
        return False
    assert search.x is not None
    for ray in (search.ray, Ray(search.x, search.ray.direction)):
        limit = limit_along(search.problem, ray)
        room = _SAME_LIMIT * abs(limit) + search.gap.zero
        if limit == search.limit or (np.isfinite(limit) and abs(limit - search.limit) <= room):
            search.ray = ray
            return True
    return False


def _excludes_ties(search: Search) -> bool:
    """Add a bonus to the numerator. It lifts every finite point, and leaves the limit as it is.

    If still no point beats the limit, none tied with it before. If one does, either it ties or the
    bonus was too large.
    """
    problem = search.problem
    limit = search.limit
    x = search.x
    assert search.ray is not None and x is not None
    if len(problem.ratios) > 1 or not search.bound <= search.gap.limit(limit):
        return search.bound > search.gap.limit(limit)  # nothing is claimed without a bound
    ratio = problem.ratio
    level = limit - problem.offset
    if not (ratio.root or ratio.numerator.is_affine) and _ties_at_peak(search, problem):
        return False
    bonus = min(_shortfall(ratio, level, start) for start in (search.ray.start, x)) / 2
    if bonus <= 0:
        bonus = _shortfall(ratio, level, search.ray.start) / 2
    for _ in range(8):  # each bonus is at most a quarter of the last
        if not bonus > 0:
            return False
        extra = Quadratic.affine(np.zeros(len(x)), bonus * np.sign(ratio.denominator(x)))
        lifted = replace(problem, ratios=(replace(ratio, numerator=ratio.numerator.plus(extra)),), offset=0.0)
        test = search.side_search(lifted, Gap(_TIE, zero=search.gap.zero))
        test.budget = WorkBudget(_TIE_BUDGET)
        attempt(test)
        if test.bound <= test.gap.limit(max(level, test.limit)) + _TIE * abs(level):
            return True
        if test.x is None or test.value <= level or _finds_tie(search, test.x):
            return False
        bonus = min(bonus, _shortfall(ratio, level, test.x)) / 4
    return False


def _ties_at_peak(search: Search, problem: Problem) -> bool:
    """A tie is a zero of N - limit * D, whose terms cancel along the ray. That finds ties further out."""
    assert search.ray is not None and search.x is not None
    ratio = problem.ratio
    level = search.limit - problem.offset
    excess = ratio.excess(level).times(np.sign(ratio.denominator(search.x)))
    size = ratio.numerator.term_sizes
    curvature = np.where(np.abs(excess.curvature) > _CANCELS * np.outer(size, size), excess.curvature, 0.0)
    linear = np.where(np.abs(excess.linear) > _CANCELS * np.abs(ratio.numerator.linear), excess.linear, 0.0)
    cleaned = replace(
        Quadratic.affine(linear, excess.constant), matrix=curvature if curvature.any() else None
    )
    start = _shortfall(ratio, level, search.ray.start)
    peak = search.side_search(Problem.polynomial(cleaned, problem.feasible), Gap(0.5, zero=_TIE * abs(start)))
    peak.budget = WorkBudget(0.0)
    attempt(peak)
    is_finite = peak.x is not None and peak.limit < peak.value and abs(peak.value) <= _TIE * abs(start)
    return is_finite and peak.x is not None and _finds_tie(search, peak.x)


def _shortfall(ratio: Ratio, level: float, x: Array) -> float:
    """What the numerator lacks at x for the ratio to reach the level."""
    return (level - ratio(x)) * abs(ratio.denominator(x)) ** ratio.power


def _finds_tie(search: Search, x: Array) -> bool:
    problem = search.problem
    points = [x]
    if (
        not (problem.feasible.integers or problem.norms or problem.penalties)
        and problem.ratio.denominator(x) > 0
    ):
        nearby = replace(problem, feasible=problem.feasible.within(2 * (1 + largest(x))))
        points.append(Ascent(nearby, search.run).ascend(x))
    for point in points:
        value = problem(point)
        if value >= search.limit - NEGLIGIBLE * abs(search.limit) and problem.completed(point) is not None:
            search.x = point
            search.value = value
            search.limit = -np.inf
            search.ray = None
            return True
    return False
