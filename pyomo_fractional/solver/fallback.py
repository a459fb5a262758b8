"""A valid model that has none of our shapes goes to SCIP, which is asked until an answer stands."""

import math
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np

from ..backends import scip
from ..checking.ledger import Ledger
from ..core.arrays import Array
from ..core.problem import Outcome, Status
from ..core.run import POLL_SECONDS, Stopped
from ..core.settings import MEBIBYTE
from ..core.tolerances import POINT_GAIN
from ..core.trust import Fidelity
from ..graph.algebra import Algebra
from ..reading.units import typed_units, units_at
from ..scip.divisors import require_fixed_signs
from ..scip.examination import FINISHED, RUNAWAY, ZERO, Answer, Examiner
from ..scip.points import inner_point
from ..scip.task import Task, task_for
from . import description
from .progress import Monitor
from .turns import Turn

_RESOLUTION = 1e-8  # SCIP's tolerances are absolute, so its bound is trusted no further
_GAP_SHARE = 0.8  # of the gap goes to SCIP, and the rest to its tolerances
_MARGIN = 0.1  # of the gap, at most, widens its bound for those
_NEAR_ZERO = 100.0  # magnifies an objective whose optimum is 0, so that its tolerance fits into the gap
_EDGE = 1e-6  # by which a strict inequality is made to hold, when a point is sought
# SCIP reports no work while it presolves. This share of a silence then counts, so that its turn does end.
_SILENT_SHARE = 0.2
_CHECK_NODES = 500  # for a side question, which must not take the solve's time
_CONFIRMING = 10  # times the nodes of the first search, for a second one that must run to its end
_LIMITS = {
    "timelimit": Status.TIME_LIMIT,
    "totalnodelimit": Status.NODE_LIMIT,
    "memlimit": Status.MEMORY_LIMIT,
}
# With aggregation, and with conflict analysis, SCIP loses the optima of some small models.
_USUAL: dict[str, Any] = {"presolving/donotaggr": True, "conflict/enable": False}
# For a second opinion: no reductions that rest on the objective, and SCIP's default tolerance.
_CAUTIOUS = _USUAL | {
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
    "numerics/feastol": 1e-6,
}
_PLAIN = _CAUTIOUS | {"presolving/maxrounds": 0}


class _Yielded(Exception):
    """SCIP's turn is over."""


class ScipRoute:
    def __init__(self, ledger: Ledger, algebra: Algebra, monitor: Monitor, heading: str) -> None:
        self._ledger = ledger
        self._algebra = algebra
        self._run = algebra.run
        self._monitor = monitor
        self._heading = heading
        self._task: Task
        self._examiner: Examiner
        self._turn: Turn | None = None
        self._work = 0.0  # nominal seconds, of all questions to SCIP
        self._claim = Answer()

    def solve(self, turn: Turn | None = None) -> None:
        """Tell the ledger what SCIP shows, in this turn or else in the rest of the solve."""
        self._turn = turn
        self._claim = Answer()
        self._has_start = self._ledger.best.x is not None  # from one of our own routes
        ledger, algebra = self._ledger, self._algebra
        statement, reading = ledger.statement, ledger.reading
        for line in (self._heading, description.fallback_line(reading), "Provers: scip"):
            self._monitor.write(line)
        try:
            self._task = task = task_for(
                statement, reading, typed_units(statement, reading, algebra), algebra
            )
            if reading.problem.feasible.has_crossed_limits:
                empty = Outcome(Status.INFEASIBLE, None, -math.inf, -math.inf, "interval")
                ledger.admit(empty, Fidelity.RELAXATION)
                return
            self._examiner = Examiner(ledger, task, algebra)
            require_fixed_signs(task.divisors, ledger, algebra, self._point_with)
            for start in (reading.present_point(), reading.origin, inner_point(reading, task.units)):
                self._examiner.offer(start)
            self._search()
            status = _LIMITS.get(self._claim.status, Status.FAILED)
        except Stopped as stop:
            status = stop.status
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        except _Yielded:
            status = Status.FAILED
        self._conclude(status)

    def _search(self) -> None:
        """Ask for the optimum, and again in other words for as long as the answer does not stand."""
        task = self._task
        if task.lighter is not None:
            self._ask_anew({"objective": task.lighter}, _USUAL)
        if task.lighter is None or not (self._claim.status in _LIMITS or self._has_optimum()):
            self._ask_anew({}, _USUAL)
        if self._is_open() and task.has_edges:
            self._ask(Answer(), task, {"edge": _EDGE}, _USUAL, is_claim=False)
        if self._is_open() and (size := abs(self._ledger.best.value) / task.unit) < 1:
            self._ask_anew({"magnified": 1 / size if size > ZERO else _NEAR_ZERO}, _USUAL)
        if self._claim.status == "infeasible":
            # SCIP also says so where the objective is too large for it, as next to a pole.
            self._ask_anew({"objective": None}, _PLAIN)
            if self._claim.status != "infeasible":
                self._ask_anew({}, _PLAIN)
                self._claim.bound = math.inf if self._claim.status == "infeasible" else self._claim.bound
            return
        if self._claim.status in FINISHED and not self._examiner.is_beaten(self._claim):
            self._seek_a_better_point()
        if self._claim.status == "crashed" or self._examiner.is_beaten(self._claim):
            self._ask_anew({}, _PLAIN)
            self._claim.is_confirmed = self._claim.status in FINISHED

    def _has_optimum(self) -> bool:
        return self._claim.bound > -math.inf and self._examiner.is_proof(self._claim)

    def _is_open(self) -> bool:
        """Whether SCIP has finished, but with a point that we do not accept at its value."""
        return self._claim.status in FINISHED and not self._examiner.is_proof(self._claim)

    def _seek_a_better_point(self) -> None:
        """SCIP cuts off optima now and then, but rarely the same one in other units and by other rules."""
        ledger, task = self._ledger, self._task
        if ledger.best.x is not None:
            units = units_at(ledger.best.x, task.units, ledger.reading)
            task = task_for(ledger.statement, ledger.reading, units, self._algebra)
        changes = {} if task.lighter is None else {"objective": task.lighter}
        must_finish = self._examiner.needs_confirming(self._claim)
        wanted = _CONFIRMING * max(self._run.nodes, _CHECK_NODES) if must_finish else _CHECK_NODES
        is_cut_short = self._run.nodes_left() < wanted
        second = Answer()
        try:
            # Without presolve SCIP often cannot bound a free variable at all, and would never finish.
            rules = _CAUTIOUS if must_finish else _PLAIN
            self._ask(second, task, changes, rules | self._at_most(wanted), is_claim=False)
        finally:
            # Presolve can lose the optimum and hide an unbounded root, so either search's root counts.
            root_bound = math.inf if second.first_bound is None else second.first_bound
            if second.status not in FINISHED:
                self._claim.first_bound = max(root_bound, self._claim.first_bound or -math.inf)
        self._claim.is_confirmed = second.status in FINISHED and not self._examiner.is_beaten(second)
        if second.status in _LIMITS and (is_cut_short or second.status != "totalnodelimit"):
            self._claim.status = second.status
        elif not must_finish and self._examiner.needs_confirming(self._claim):
            self._seek_a_better_point()

    def _ask_anew(self, changes: dict[str, Any], parameters: dict[str, Any]) -> None:
        self._claim = Answer()
        self._ask(self._claim, self._task, changes, parameters, is_claim=True)

    def _ask(
        self, answer: Answer, task: Task, changes: dict[str, Any], parameters: dict[str, Any], is_claim: bool
    ) -> None:
        """Fill in the answer as SCIP reports, so that it keeps its bound if the solve is stopped."""
        run, examiner = self._run, self._examiner
        unit = task.unit / changes.get("magnified", 1.0)
        has_objective = changes.get("objective", 0) is not None
        next_review = first_review = self._work + 0.5  # ending a search ourselves costs a new process
        if is_claim and has_objective and self._has_start:
            changes = changes | {"start": (self._ledger.best.x / task.units).tolist()}
        for report in self._reports(task.data | changes, parameters, unit):
            if "x" in report:
                answer.x = np.array(report["x"]) * task.units
                examiner.offer(answer.x)
            if "bound" in report and has_objective:
                margin = _RESOLUTION + min(POINT_GAIN, _MARGIN * run.settings.rel_gap) * abs(report["bound"])
                answer.bound = min(answer.bound, (report["bound"] + margin) * unit)
                if answer.first_bound is None and report["nodes"] > 1:
                    answer.first_bound = answer.bound
            answer.status, answer.reason = report.get("status", ""), report.get("reason", "")
            if answer.status == "infeasible":
                answer.bound = -math.inf
            elif not answer.status and self._work > first_review and examiner.is_proof(answer):
                answer.status = "gaplimit"
                return
            elif not answer.status and self._work > next_review:
                next_review = 4 * self._work
                if examiner.is_hopeless(answer):
                    answer.status = RUNAWAY
                    return
            if is_claim:
                best = self._ledger.best
                is_shown = not answer.status and examiner.is_credible(answer)
                self._monitor.update(best.value, min(best.bound, answer.bound if is_shown else math.inf))

    def _reports(
        self, data: dict[str, Any], parameters: dict[str, Any], unit: float
    ) -> Iterator[dict[str, Any]]:
        run = self._run
        settings = run.settings
        limits = {
            "limits/gap": _GAP_SHARE * settings.rel_gap,
            "limits/absgap": _GAP_SHARE * (settings.abs_gap or 0.0) / unit,
            "limits/memory": settings.memory_bytes / MEBIBYTE,
            "limits/totalnodes": max(run.nodes_left(), 0),
            "limits/time": max(run.remaining() - 0.1, 0.0),  # it can then still send its last bound
        }
        nodes, work, silence = run.nodes, self._work, 0.0
        with closing(scip.reports(data | {"parameters": limits | parameters}, run)) as reports:
            for report in reports:
                run.nodes = nodes + report.get("nodes", run.nodes - nodes)
                done = work + report.get("work", self._work - work) - self._work
                self._work, run.work = self._work + done, run.work + done
                yield report
                run.ring_alarms()
                silence = 0.0 if report else silence + POLL_SECONDS
                spent = self._work + _SILENT_SHARE * silence
                if self._turn and self._turn.is_over(spent, self._ledger.best.value, self._claim.bound):
                    raise _Yielded

    def _at_most(self, nodes: int) -> dict[str, Any]:
        return {"limits/totalnodes": min(nodes, max(self._run.nodes_left(), 0))}

    def _point_with(self, place: int, lower: float | None, upper: float | None) -> Array | None:
        """A point at which that result of the tape is within these limits, if SCIP finds one quickly."""
        data = self._task.data
        data = data | {"objective": None, "constraints": [*data["constraints"], (lower, place, upper)]}
        reports = self._reports(data, _USUAL | self._at_most(_CHECK_NODES), 1.0)
        points = [np.array(report["x"]) * self._task.units for report in reports if "x" in report]
        return self._ledger.reading.problem.feasible.snapped(points[-1]) if points else None

    def _conclude(self, status: Status) -> None:
        claim = self._claim
        doubt = self._examiner.doubt(claim) if claim.status or claim.bound < math.inf else None
        bound = math.inf if doubt else claim.bound
        status = Status.INFEASIBLE if bound == -math.inf else status
        room = 0.0 if math.isinf(bound) else ZERO * self._task.unit
        self._ledger.admit(Outcome(status, None, -math.inf, bound, "scip", room=room), Fidelity.RELAXATION)
        if doubt:
            self._monitor.withdraw_bounds()
            self._run.note(doubt)
        elif claim.status in FINISHED and not self._ledger.is_proved:
            self._run.note("SCIP's best point misses the constraints or the objective as they are typed.")
