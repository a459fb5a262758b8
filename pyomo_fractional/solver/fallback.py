"""A valid model that has none of our shapes goes to SCIP, whose answers are cross-examined."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends import scip
from ..core.arrays import Array, largest
from ..core.problem import Outcome, Status
from ..core.run import Stopped
from ..core.trust import Fidelity
from ..rewrites.algebra import Algebra
from ..rewrites.tape import Task, in_order, lost_weight, task_for
from . import description, gate
from .divisors import require_fixed_signs
from .ledger import Ledger
from .progress import Monitor
from .scip_points import TOLERANCE, far_points, kinks_of, tidied

_RESOLUTION = 1e-8  # SCIP's tolerances are absolute, so its bound is trusted no further
_ZERO = 1e-7  # a gap that suffices for an objective of 0
_GAP_SHARE = 0.8  # of the gap goes to SCIP, and the rest to its tolerances
_RESERVE = 0.1  # seconds, in which it can still send its last bound
_MIB = 2**20  # bytes
_FAR = 1e9  # SCIP's numbers end at 1e20, so beyond this it cannot square a variable that has no bound
_HUGE = 1e15  # and from here on it takes a value for nearly infinite
_GAIN = 1e-6  # of its value: how far a point that misses its constraints a little may pass a valid bound
_EDGE = 1e-6  # by which a strict inequality is made to hold, when a point is sought
_CHECK_NODES = 500  # for a side question, which must not take the solve's time
_PROBING = 1.0  # seconds, at most, for trying a bound on far points
_RUNAWAY = "runaway"
_BEYOND_RANGE = "The objective may be unbounded, or best beyond SCIP's range; bound the variables."
_PROVED = ("optimal", "gaplimit", "infeasible")
_LIMITS = {
    "timelimit": Status.TIME_LIMIT,
    "totalnodelimit": Status.NODE_LIMIT,
    "memlimit": Status.MEMORY_LIMIT,
}
# With aggregation SCIP loses the optima of some small models.
_USUAL = {"presolving/donotaggr": True}
_PLAIN = _USUAL | {
    "presolving/maxrounds": 0,
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
}


@dataclass
class _Answer:
    status: str = ""
    bound: float = math.inf
    x: Array | None = None  # SCIP's best point, which need not pass our check
    reason: str = ""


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
        self._kinks: list[tuple[int, float]]
        self._should_yield: Callable[[float], bool]
        self._lost_weight: float | None = None
        self._claim = _Answer()

    def solve(self, should_yield: Callable[[float], bool] = lambda _: False) -> None:
        """Tell the ledger what SCIP shows. `should_yield` is asked now and then, with SCIP's bound."""
        self._should_yield = should_yield
        self._claim = _Answer()
        reading = self._ledger.reading
        for line in (self._heading, description.fallback_line(reading), "Provers: scip"):
            self._monitor.write(line)
        try:
            self._task = task_for(self._ledger.statement, reading, self._algebra)
            if reading.problem.feasible.has_crossed_limits:
                empty = Outcome(Status.INFEASIBLE, None, -math.inf, -math.inf, "interval")
                self._ledger.admit(empty, Fidelity.RELAXATION)
                return
            self._lost_weight = lost_weight(self._task)
            self._kinks = kinks_of(self._ledger.statement.expressions(), reading, self._algebra)
            require_fixed_signs(self._task.divisors, self._ledger, self._algebra, self._point_with)
            for start in (reading.present_point(), reading.origin):
                self._offer(start)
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
        ledger = self._ledger
        self._ask(self._claim, {}, _USUAL)
        if self._claim.status in _PROVED and self._task.has_edges and not self._is_proved(self._claim):
            self._ask(_Answer(), {"edge": _EDGE}, _USUAL, is_claim=False)
        size = abs(ledger.best.value) / self._task.unit
        if self._claim.status in _PROVED and not self._is_proved(self._claim) and _ZERO < size < 1:
            self._ask_again({"magnified": 1 / size}, _USUAL)
        if self._claim.status == "infeasible":
            # SCIP also says so where the objective is too large for it, as next to a pole.
            self._ask_again({"objective": None}, _PLAIN)
            if self._claim.status != "infeasible":
                self._ask_again({}, _PLAIN)
                self._claim.bound = math.inf if self._claim.status == "infeasible" else self._claim.bound
        elif self._claim.status == "crashed" or self._is_beaten(self._claim.bound, ledger.best.value):
            self._ask_again({}, _PLAIN)

    def _ask_again(self, changes: dict[str, Any], parameters: dict[str, Any]) -> None:
        self._claim = _Answer()
        self._ask(self._claim, changes, parameters)

    def _ask(
        self, answer: _Answer, changes: dict[str, Any], parameters: dict[str, Any], is_claim: bool = True
    ) -> None:
        """Fill in the answer as SCIP reports, so that it keeps its bound if the solve is stopped."""
        ledger = self._ledger
        unit = self._task.unit / changes.get("magnified", 1.0)
        has_objective = changes.get("objective", 0) is not None
        next_review = _CHECK_NODES
        for report in self._reports(changes, parameters, unit):
            if "x" in report:
                answer.x = np.array(report["x"]) * self._task.units
                self._offer(answer.x)
            if "bound" in report and has_objective:
                answer.bound = min(answer.bound, (report["bound"] + _RESOLUTION) * unit)
            answer.status, answer.reason = report.get("status", ""), report.get("reason", "")
            if answer.status == "infeasible":
                answer.bound = -math.inf
            elif is_claim and not answer.status and self._is_proved(answer):
                answer.status = "gaplimit"
                return
            elif is_claim and not answer.status and report.get("nodes", 0) > next_review:
                next_review *= 4
                if self._grows_beyond(min(answer.bound, _HUGE * unit)):  # SCIP would never finish
                    answer.status = _RUNAWAY
                    return
            is_shown = is_claim and not answer.status and self._is_credible(answer)
            self._monitor.update(
                ledger.best.value, min(ledger.best.bound, answer.bound if is_shown else math.inf)
            )

    def _reports(
        self, changes: dict[str, Any], parameters: dict[str, Any], unit: float
    ) -> Iterator[dict[str, Any]]:
        run = self._run
        settings = run.settings
        limits = {
            "limits/gap": _GAP_SHARE * settings.rel_gap,
            "limits/absgap": _GAP_SHARE * (settings.abs_gap or 0.0) / unit,
            "limits/memory": settings.memory_bytes / _MIB,
            "limits/totalnodes": max(run.nodes_left(), 0),
            "limits/time": max(run.remaining() - _RESERVE, 0.0),
        }
        nodes = run.nodes
        task = self._task.data | changes | {"parameters": limits | parameters}
        with closing(scip.reports(task, run)) as reports:
            for report in reports:
                run.nodes = nodes + report.get("nodes", run.nodes - nodes)
                yield report
                if self._should_yield(self._claim.bound):
                    raise _Yielded

    def _point_with(self, place: int, lower: float | None, upper: float | None) -> Array | None:
        """A point at which that result of the tape is within these limits, if SCIP finds one quickly."""
        constraints = [*self._task.data["constraints"], (lower, place, upper)]
        effort = {"limits/totalnodes": min(_CHECK_NODES, max(self._run.nodes_left(), 0))}
        reports = self._reports({"objective": None, "constraints": constraints}, _USUAL | effort, 1.0)
        points = [np.array(report["x"]) * self._task.units for report in reports if "x" in report]
        return self._ledger.reading.problem.feasible.snapped(points[-1]) if points else None

    def _offer(self, x: Array) -> None:
        ledger = self._ledger
        if largest(x) >= _HUGE and self._is_far(x):
            return
        for point in tidied(x, self._task.units, ledger.reading, self._kinks):
            if (
                self._meets_ordered_sets(point)
                and ledger.offer(point, self._task.units, TOLERANCE) > -math.inf
            ):
                return

    def _meets_ordered_sets(self, x: Array) -> bool:
        held = self._ledger.reading.by_id(x)
        for each in self._ledger.statement.ordered_sets:
            places = np.flatnonzero([v.value if v.fixed else held.get(id(v), 0.0) for v in in_order(each)])
            if len(places) and places[-1] - places[0] >= each.level:
                return False
        return True

    def _is_far(self, x: Array) -> bool:
        feasible = self._ledger.reading.problem.feasible
        return largest(x[np.isinf(np.where(x > 0, feasible.upper, feasible.lower))]) >= _FAR

    def _is_proved(self, answer: _Answer) -> bool:
        return self._ledger.is_proved_by(min(answer.bound, self._ledger.best.bound), _ZERO * self._task.unit)

    def _is_credible(self, answer: _Answer) -> bool:
        """Whether its bound may be shown while it runs. The full cross-examination comes at the end."""
        is_far = answer.x is not None and self._is_far(answer.x)
        return not (self._lost_weight or is_far or self._is_beaten(answer.bound, self._ledger.best.value))

    def _is_beaten(self, bound: float, value: float) -> bool:
        return value > bound + _GAIN * abs(value) + _ZERO * self._task.unit

    def _conclude(self, status: Status) -> None:
        claim = self._claim
        doubt = self._doubt() if claim.bound < math.inf or claim.status not in ("", *_LIMITS) else None
        bound = math.inf if doubt else claim.bound
        is_empty = bound == -math.inf
        room = 0.0 if math.isinf(bound) else _ZERO * self._task.unit
        outcome = Outcome(
            Status.INFEASIBLE if is_empty else status, None, -math.inf, bound, "scip", room=room
        )
        self._ledger.admit(outcome, Fidelity.RELAXATION)
        if doubt:
            self._monitor.forget()
            self._run.note(doubt)
        elif claim.status in _PROVED and not self._ledger.is_proved:
            self._run.note("SCIP's best point misses the constraints or the objective as they are typed.")

    def _doubt(self) -> str | None:
        """Why SCIP's bound, or its word that there is no point, is not taken."""
        claim = self._claim
        best = self._ledger.best
        if claim.status == "crashed":
            return f"SCIP crashed, since {claim.reason}."
        if (lost := self._lost_weight) is not None:
            return (
                f"SCIP takes a relative weight of {abs(lost):.1e} for 0, so it proves nothing here. Bound or "
                "rescale the variables of that term."
            )
        if claim.status in (_RUNAWAY, "unbounded"):
            return _BEYOND_RANGE
        if claim.status not in ("", *_PROVED, *_LIMITS):
            return f"SCIP ended with the status '{claim.status}', which we cannot confirm."
        if claim.status == "infeasible" and claim.bound == math.inf:
            return "The constraints can be met, but SCIP finds the objective undefined or too large there."
        if best.x is not None and self._is_beaten(claim.bound, best.value):
            return "SCIP's bound is not used, since a feasible point beats it."
        is_huge = _HUGE * self._task.unit <= abs(claim.bound) < math.inf
        if is_huge or (claim.x is not None and self._is_far(claim.x)) or self._grows_beyond(claim.bound):
            return _BEYOND_RANGE
        return None

    def _grows_beyond(self, bound: float) -> bool:
        """SCIP's numbers stop short of poles and of infinity, so its bound is tried there."""
        ledger = self._ledger
        if ledger.best.x is None or ledger.statement.ordered_sets:
            return False
        end = self._run.elapsed() + min(self._run.remaining(), _PROBING)
        for x in far_points(ledger.best.x, ledger.reading):
            if self._run.elapsed() > end or self._run.interrupted:
                break
            if self._is_beaten(bound, gate.value_at(x, ledger.reading, 0.0, 0.0, above=bound)):
                return True
        return False
