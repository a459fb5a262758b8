"""One solve from end to end: presolve, scale, search and judge the result."""

from collections.abc import Callable, Sequence

import numpy as np

from ..convex.repair import give_back_what_misses_earn
from ..core.arrays import Array, largest
from ..core.errors import DenominatorError, RefusedData
from ..core.factorisations import watched_by
from ..core.norms import Norm, tightened
from ..core.problem import Fact, Outcome, Problem, Status
from ..core.run import Run, Stopped
from ..core.runaway import has_run_away
from ..core.search import Gap, Search
from ..core.tolerances import FEW_ROUNDINGS, INTERIOR_NOISE, TINY
from ..presolve.scaling import conditioned
from .snapping import enlarge, snapped
from .verdict import check_bound, check_witnesses, status_of

_ZERO = 1e-8  # of the smallest term: a value that the backends cannot tell from 0
_UNRESOLVED = 1e-12  # of the largest: what the provers cannot resolve
_MOST_ZERO = 1e-5  # of the smallest, so that a huge term never hides a real one
_ZERO_OF_NOTHING = 1e-12  # for an objective without terms


def maximize(
    problem: Problem,
    lifts: dict[int, Norm],
    run: Run,
    starts: Sequence[Array],
    observe: Callable[[Outcome], None],
    is_hopeless: Callable[[Array], bool],
) -> Outcome:
    """`lifts` are the columns that stand for abs() and sqrt(), those of the constraints too.

    A long proof is given up if `is_hopeless` says that rounding at the best point will defeat it.
    """
    scaled, units, _ = conditioned(problem, run.kept)
    search = Search(scaled.stating(Fact.AS_TYPED), run, _gap(scaled, run))
    search.starts = [scaled.feasible.snapped(start / units) for start in starts]
    next_review = run.nodes + run.iterations + 300  # by then the best point has mostly been found
    so_far = Outcome(Status.UNPROVED, None, -np.inf, np.inf)
    rejected, is_too_far = None, False

    def watch() -> None:
        nonlocal next_review, so_far, rejected, is_too_far
        if search.value != so_far.value:
            is_too_far = has_run_away(scaled, search.x)
        bound = np.inf if run.has_invalid_bound or is_too_far else search.bound
        if (search.value, bound) != (so_far.value, so_far.bound) or search.rejected is not rejected:
            rejected = search.rejected
            x, relaxed = (None if each is None else each * units for each in (search.x, rejected))
            so_far = Outcome(Status.UNPROVED, x, search.value, bound, units=units, relaxed=relaxed)
        observe(so_far)
        if run.nodes + run.iterations >= next_review and search.x is not None:
            next_review *= 2
            if is_hopeless(search.x * units):
                search.budget.left = -1.0

    run.observer, run.offer = watch, lambda x: search.offer(x / units)
    stopped = None
    fault = None
    try:
        for start in search.starts:
            search.offer(start)
        search.solve()
    except Stopped as stop:
        stopped = stop.status
    except KeyboardInterrupt:
        stopped = Status.INTERRUPTED
    except MemoryError:
        stopped = Status.MEMORY_LIMIT
    except RefusedData as error:
        run.note(error.remark)
    except (ArithmeticError, np.linalg.LinAlgError):
        run.note("The search ended early, since its numbers overflowed.")
    except DenominatorError as error:
        stopped = Status.FAILED
        fault = error
        search.bound = np.inf
        search.prover = None
        error.move(lambda x: _without_noise(scaled, x) * units)
    stopped = check_witnesses(search) or stopped
    run.observer = run.offer = None
    return _outcome(search, problem, lifts, units, stopped, fault)


@watched_by(None)  # what was found must not be lost to the time limit now
def _outcome(
    search: Search,
    problem: Problem,
    lifts: dict[int, Norm],
    units: Array,
    stopped: Status | None,
    fault: DenominatorError | None,
) -> Outcome:
    """Of a search that has ended, for the `problem` in its own units."""
    scaled = search.problem
    give_back_what_misses_earn(search)
    check_bound(search)
    status = status_of(search, stopped)
    far = None
    if search.ray is not None and status in (Status.UNBOUNDED, Status.NOT_ATTAINED):
        far = tightened(scaled.norms, search.ray.cleaned(scaled.feasible).at(1e4)) * units
    x = None
    if search.x is not None:
        terms = {column: norm.in_units(units, units[column]) for column, norm in lifts.items()}
        if search.ray is None:
            enlarge(search, terms)
        x = snapped(search, terms)
    return Outcome(
        status,
        None if x is None else x * units,
        search.value,
        np.inf if status == Status.UNBOUNDED else search.bound,
        prover=search.prover,
        limit=search.limit,
        room=0.0 if search.x is None else search.gap.limit(search.value) - search.value,
        level=search.level(),
        units=units,
        far=far,
        far_value=-np.inf if far is None else problem(far),
        fault=fault,
    )


def _without_noise(problem: Problem, x: Array) -> Array:
    return problem.feasible.snapped(np.where(np.abs(x) < INTERIOR_NOISE * largest(x), 0.0, x))


def _gap(problem: Problem, run: Run) -> Gap:
    """Without `abs_gap`, a value counts as zero far below the objective's smallest term."""
    settings = run.settings
    if settings.abs_gap is not None:
        return Gap(settings.rel_gap, settings.abs_gap)
    lower, upper = problem.feasible.lower, problem.feasible.upper
    x = np.minimum(np.maximum(np.maximum(lower, -upper), 1.0), np.maximum(upper, -lower))
    zero = 0.0
    most = 0.0
    merged = problem.with_penalties_merged() if problem.penalties else problem
    for ratio, whole in zip(problem.ratios, merged.ratios, strict=False):
        numerator, denominator = (
            np.concatenate([(part.term_sizes * x) ** 2, np.abs(part.linear * x), [abs(part.constant)]])
            for part in (ratio.numerator, whole.denominator)
        )
        if numerator.any() and denominator.any():
            # Squares that were multiplied out leave their rounding in the lower terms, where those cancel.
            # A variable's tiny range may be rounding too.
            is_curved = ratio.numerator.term_sizes > 0
            may_be_rounding = np.concatenate([x < 1, is_curved | (x < 1), [True]])
            terms = numerator[numerator > FEW_ROUNDINGS * min(numerator.max(), 1 / TINY) * may_be_rounding]
            least = max(_ZERO * terms.min(), min(_UNRESOLVED * terms.max(), _MOST_ZERO * terms.min()))
            zero += least / denominator.max() ** ratio.power
            most += _MOST_ZERO * terms.min() / denominator.max() ** ratio.power
    return Gap(settings.rel_gap, zero=zero or _ZERO_OF_NOTHING, most_zero=most)
