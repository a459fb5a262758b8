"""The default method: ascend, then prove or get a better point, until the gap closes.

With v the best value and L = v + gap, Dinkelbach's test ("On nonlinear fractional programming", 1967)
is that max N - L * D <= 0 exactly when no point beats L. A prover that fails offers candidates to
ascend from, so each failure raises v or brings the proof nearer.
"""

from contextlib import closing

from ...core.arrays import Array, largest
from ...core.problem import Fact
from ...core.run import Stopped
from ...core.search import Search
from ...core.tolerances import FAR_OUT
from ...local.starts import Multistart
from ...presolve.intervals import holds_by_signs
from ..paper.decomposition import labelling_factors
from ..paper.regions import record_region, signs_at
from .schedule import provers_for

_RESTARTS = 0.1  # the share of the effort that goes to random starts
_FOLLOWING = 0.4  # the most that goes to candidates which are not better as they stand
_FIRST_ALLOWANCE = 0.02  # nominal seconds, so that a short proof can follow a few candidates
_RESTART_DELAY = 0.002  # nominal seconds, so that a very short proof has no restart


def solve_default(search: Search) -> None:
    factors = labelling_factors(search)
    seen: set[str] = set()

    def note_region(x: Array) -> None:
        signs = signs_at(factors, x)
        record_region(search, signs, search.problem(x), new=signs not in seen)
        seen.add(signs)

    multistart = Multistart(search, note_region)
    multistart.begin()
    prove(search, multistart)


def prove(search: Search, multistart: Multistart, outside_first: bool = False) -> None:
    """Close the gap of a standard-form problem that has a point, or find that no prover can."""
    with closing(provers_for(search, outside_first)) as schedule:
        head_start = multistart.effort
        last_chances = 3
        tried = None
        while not search.closed:
            assert search.x is not None
            if search.certificate == "auto" and tried != search.level():
                tried = search.level()
                if holds_by_signs(search.problem, tried, search.x):
                    search.tighten(tried, "interval")
                    return
            if largest(search.x) >= FAR_OUT and Fact.BOXED not in search.problem.facts:
                return  # the ascent ran away, and no bound is taken beside such a point
            if search.budget.is_spent:
                return
            turn = schedule.advance(search.level(), search.x)
            if turn is None and not last_chances:
                limit = schedule.limit_reached()
                if limit is not None:
                    raise Stopped(limit)
                return
            if turn is None:
                last_chances -= 1
                multistart.restart()
                continue
            prover, report = turn
            search.budget.left -= report.effort
            search.tighten(report.bound, prover.name)
            search.run.outside_outpaced |= outside_first and search.closed and not prover.is_outside
            for candidate in report.candidates:
                overspent = multistart.effort - head_start > _FOLLOWING * schedule.effort + _FIRST_ALLOWANCE
                if not overspent or report.gave_up or search.problem(candidate) > search.level():
                    multistart.follow(candidate)
            if (
                not search.closed
                and multistart.effort - head_start < _RESTARTS * schedule.effort - _RESTART_DELAY
            ):
                multistart.restart()
