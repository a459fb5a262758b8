"""The default method: ascend, then prove or get a better point, until the gap closes."""

from collections.abc import Callable
from contextlib import closing

from ..arrays import Array, largest
from ..certificates.branch import BranchProver
from ..certificates.gurobi import GurobiProver
from ..certificates.intervals import holds_by_signs
from ..certificates.protocol import Prover
from ..certificates.schedule import Schedule
from ..certificates.semidefinite import SemidefiniteProver
from ..run import Stopped
from ..search import Search
from .decomposition import labelling_factors
from .regions import record_region, signs_at
from .starts import Explorer

_WANDERING = 0.1  # the share of the effort that goes to random starts
_FOLLOWING = 0.4  # the most that goes to leads which are not better as they stand
_GUROBI_WAITS = 10.0  # nominal seconds; ours are mostly far faster, and need no licence
_OURS_WAIT = 0.5  # in the paper's methods, which are meant to run on Gurobi
_RAN_AWAY = 1e10  # no prover can work at a point this far out
_FIRST_ALLOWANCE = 0.02  # nominal seconds, so that a short proof can follow a few candidates
_RESTART_DELAY = 0.002  # nominal seconds, so that a very short proof has no restart


def solve_default(search: Search, trust_gurobi: bool = True) -> None:
    factors = labelling_factors(search)
    seen: set[str] = set()

    def note_region(x: Array) -> None:
        signs = signs_at(factors, x)
        record_region(search, signs, search.problem(x), new=signs not in seen)
        seen.add(signs)

    explorer = Explorer(search, note_region)
    explorer.begin()
    prove(search, explorer, trust_gurobi=trust_gurobi)


def prove(search: Search, explorer: Explorer, gurobi_first: bool = False, trust_gurobi: bool = True) -> None:
    """Close the gap of a standard-form problem that has a point, or find that no prover can."""
    with closing(_schedule(search, gurobi_first, trust_gurobi)) as schedule:
        head_start, last_chances, tried = explorer.effort, 3, None
        while not search.closed:
            assert search.x is not None
            if search.certificate == "auto" and tried != search.level():
                tried = search.level()
                if holds_by_signs(search.problem, tried, search.x):
                    search.tighten(tried, "interval")
                    return
            if largest(search.x) > _RAN_AWAY and not search.problem.feasible.is_boxed:
                return  # the ascent ran away
            if search.patience.left < 0:
                return
            turn = schedule.advance(search.level(), search.x)
            if turn is None and not last_chances:
                limit = schedule.limit_reached()
                if limit is not None:
                    raise Stopped(limit)
                return
            if turn is None:
                last_chances -= 1
                explorer.wander()
                continue
            prover, report = turn
            search.patience.left -= report.effort
            search.tighten(report.bound, prover.name)
            search.run.gurobi_outpaced |= gurobi_first and search.closed and prover.name != "gurobi"
            for lead in report.leads:
                overspent = explorer.effort - head_start > _FOLLOWING * schedule.effort + _FIRST_ALLOWANCE
                if not overspent or report.gave_up or search.problem(lead) > search.level():
                    explorer.follow(lead)
            if (
                not search.closed
                and explorer.effort - head_start < _WANDERING * schedule.effort - _RESTART_DELAY
            ):
                explorer.wander()


def _schedule(search: Search, gurobi_first: bool, trust_gurobi: bool) -> Schedule:
    problem, run, choice = search.problem, search.run, search.certificate
    makers: dict[str, Callable[[], Prover]] = {
        "branch": lambda: BranchProver(problem, run, search.level()),
        "semidefinite": lambda: SemidefiniteProver(problem, run, may_split=choice == "auto"),
        "gurobi": lambda: GurobiProver(problem, run),
    }
    if choice != "auto":
        return Schedule([makers[choice]()], run)
    ours = [makers["branch"](), makers["semidefinite"]()]
    if not trust_gurobi or run.settings.certificate_file is not None:
        return Schedule(ours, run)
    if gurobi_first and not run.gurobi_outpaced:
        return Schedule([makers["gurobi"]()], run, reserve=ours, after=_OURS_WAIT)
    return Schedule(ours, run, reserve=[makers["gurobi"]()], after=_GUROBI_WAITS)
