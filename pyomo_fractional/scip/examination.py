"""The cross-examination of SCIP: its points are checked, and its bounds are tried where it is weak."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice, repeat

import numpy as np

from ..checking.ledger import Ledger
from ..checking.typed_point import TypedPoint
from ..core.arrays import Array, largest
from ..core.errors import ModelError
from ..core.tolerances import POINT_GAIN
from ..graph.algebra import Algebra
from ..graph.nodes import is_constant
from ..rewrites.carrying import carried_point
from ..rewrites.definitions import definitions
from .points import (
    TOLERANCE,
    damps_a_pole,
    far_points,
    kinks_of,
    nearer_poles,
    past_infinity,
    poles_of,
    tidied,
    under_slow_growth,
)
from .task import Task, lost_weight

ZERO = 1e-7  # of the objective's unit: a gap that suffices for a value of 0
RUNAWAY = "runaway"  # our own status, for a search that we end since no bound can hold
FINISHED = ("optimal", "gaplimit", "infeasible")
_LIMITED = ("", "timelimit", "totalnodelimit", "memlimit")
_FAR = 1e9  # SCIP's numbers end at 1e20, so beyond this it cannot square a variable that has no bound
_ON_ITS_WAY = 1e3  # if the relaxations were unbounded, it may have stopped here on its way to infinity
_HUGE = 1e15  # from here on SCIP takes a value for nearly infinite
_AT_A_POLE = 1e7  # a bound this large may come from a divisor of 1e-9, the least that it allows
_MOST_PROBED = 300_000  # terms that are evaluated to try a bound on far points; about half a second
_FEWEST_PROBES = 8  # those that move all variables at once
_LAST_SECONDS = 0.1  # for those points, once the time is up
_BEYOND_RANGE = "The objective may be unbounded, or best beyond SCIP's range; bound the variables."


@dataclass
class Answer:
    status: str = ""
    bound: float = math.inf
    x: Array | None = None  # SCIP's best point, which need not pass our check
    reason: str = ""
    first_bound: float | None = None  # after the root
    is_confirmed: bool = False  # by a second search that ran to its end


class Examiner:
    def __init__(self, ledger: Ledger, task: Task, algebra: Algebra) -> None:
        statement = ledger.statement
        self._ledger = ledger
        self._reading = ledger.reading
        self._task = task
        self._run = algebra.run
        self._lost_weight = lost_weight(task)
        self._kinks = kinks_of(statement.expressions(), ledger.reading, algebra)
        poles = poles_of(statement.expressions(), algebra)
        self._poles = [pole for pole, _ in poles]
        # Under a function that grows slowly, such as a logarithm, a bound from a pole has an ordinary size.
        self._hides_poles = any(order < 1 for _, order in poles) or damps_a_pole(
            statement.expressions(), algebra
        )
        self._definitions = None
        with suppress(ModelError):
            self._definitions = definitions(statement, algebra)
        # A variable whose definition has no pole grows only with the variables that define it.
        defined = self._definitions
        restated = defined.statement if defined and not defined.cases else statement
        self._slow_variables = under_slow_growth(restated.expressions())

    def offer(self, x: Array) -> None:
        """Give the ledger the tidiest form of x that it accepts."""
        if largest(x) >= _HUGE and self._is_far(x):
            return
        units = self._task.units
        for point in tidied(x, units, self._reading, self._kinks):
            for each in self._completions(point):
                if self._meets_ordered_sets(each) and self._ledger.offer(each, units, TOLERANCE) > -math.inf:
                    return

    def is_proof(self, answer: Answer) -> bool:
        return self._ledger.is_proved_by(min(answer.bound, self._ledger.best.bound), ZERO * self._task.unit)

    def is_beaten(self, answer: Answer) -> bool:
        return self._exceeds(self._ledger.best.value, answer.bound)

    def is_credible(self, answer: Answer) -> bool:
        """Whether its bound may be shown while it runs. The costly tests come at the end."""
        is_doubtful = self._lost_weight or self.needs_confirming(answer)
        return not (is_doubtful or self.is_beaten(answer) or self._is_out_of_range(answer))

    def is_hopeless(self, answer: Answer) -> bool:
        """Whether the objective grows past its bound or past SCIP's range, so that it would never finish."""
        return self._grows_beyond(min(answer.bound, _HUGE * self._task.unit))

    def doubt(self, answer: Answer) -> str | None:
        """Why SCIP's bound, or its word that there is no point, is not taken."""
        if answer.bound == math.inf and answer.status in _LIMITED:
            return None
        if answer.status == "crashed":
            return f"SCIP crashed, since {answer.reason}."
        if self._lost_weight is not None:
            return (
                f"SCIP takes a relative weight of {abs(self._lost_weight):.1e} for 0, so it proves nothing "
                "here. Bound or rescale the variables of that term."
            )
        if answer.status in (RUNAWAY, "unbounded"):
            return _BEYOND_RANGE
        if answer.status not in (*FINISHED, *_LIMITED):
            return f"SCIP ended with the status '{answer.status}', which we cannot confirm."
        if answer.status == "infeasible" and answer.bound == math.inf:
            return "The constraints can be met, but SCIP finds the objective undefined or too large there."
        if self.is_beaten(answer):
            return "SCIP's bound is not used, since a feasible point beats it."
        # With only a point that fails our check, the bound cannot be tried next to the poles.
        is_untried = self._poles and answer.x is not None and self._ledger.best.x is None
        if is_untried or self._is_out_of_range(answer) or self._grows_beyond(answer.bound):
            return _BEYOND_RANGE
        if self._gains_out_of_sight():
            return _BEYOND_RANGE
        if self.needs_confirming(answer):
            return "SCIP's bound is not used: it began unbounded, and no second search confirmed it."
        return None

    def needs_confirming(self, answer: Answer) -> bool:
        is_open = bool(self._poles) or not self._reading.problem.feasible.is_boxed
        return is_open and self._began_unbounded(answer) and not answer.is_confirmed

    def _began_unbounded(self, answer: Answer) -> bool:
        """SCIP loses optima mostly where a pole or a missing bound puts huge numbers in its relaxations."""
        return answer.first_bound is not None and answer.first_bound >= _AT_A_POLE * self._task.unit

    def _exceeds(self, value: float, bound: float) -> bool:
        return value > -math.inf and value > bound + POINT_GAIN * abs(value) + ZERO * self._task.unit

    def _completions(self, x: Array) -> Iterator[Array]:
        """x with each variable that a constraint defines at its defined value; then x as it is."""
        reading = self._reading
        completed = carried_point(self._definitions, reading, x, reading) if self._definitions else None
        yield from (x,) if completed is None else (completed, x)

    def _meets_ordered_sets(self, x: Array) -> bool:
        held = self._reading.by_id(x)
        for each in self._ledger.statement.ordered_sets:
            places = np.flatnonzero(
                [v if is_constant(v) else held.get(id(v.source), 0.0) for v in each.members]
            )
            if len(places) and places[-1] - places[0] >= each.component.level:
                return False
        return True

    def _is_far(self, x: Array, distance: float = _FAR) -> bool:
        feasible = self._reading.problem.feasible
        is_endless = np.isinf(np.where(x > 0, feasible.upper, feasible.lower))
        return largest((x / self._task.units)[is_endless]) >= distance

    def _is_out_of_range(self, answer: Answer) -> bool:
        """SCIP keeps a small distance from each pole, which leaves a large bound where there is none."""
        most = _HUGE
        if self._poles and not self.is_proof(answer):
            most = 0.0 if self._hides_poles else _AT_A_POLE
        is_huge = most * self._task.unit <= abs(answer.bound) < math.inf
        distance = _ON_ITS_WAY if self._began_unbounded(answer) else _FAR
        return is_huge or (answer.x is not None and self._is_far(answer.x, distance))

    def _grows_beyond(self, bound: float) -> bool:
        """SCIP's numbers stop short of poles and of infinity, so its bound is tried there."""
        best, run = self._ledger.best.x, self._run
        if best is None or self._ledger.statement.ordered_sets:
            return False
        end = run.elapsed() + max(run.remaining(), _LAST_SECONDS)
        near = nearer_poles(best, self._task.units, self._poles, self._reading)
        probes = chain(zip(near, repeat(TOLERANCE)), zip(far_points(best, self._reading), repeat(0.0)))
        for x, tolerance in islice(probes, max(_MOST_PROBED // self._task.size, _FEWEST_PROBES)):
            if run.elapsed() > end:
                return False
            value = TypedPoint(self._reading, next(self._completions(x)), 0.0, tolerance).worth(above=bound)
            if self._exceeds(value, bound):
                return True
        return False

    def _gains_out_of_sight(self) -> bool:
        """Whether a variable under a logarithm or a root can pass SCIP's infinity at no cost.

        Such a term has an ordinary size there and still grows, so the other variables may gain from it.
        """
        best = self._ledger.best
        if best.x is None:
            return False
        least = best.value - POINT_GAIN * abs(best.value) - ZERO * self._task.unit
        return any(
            TypedPoint(self._reading, next(self._completions(x)), 0.0, TOLERANCE).worth(above=least) > least
            for x in past_infinity(best.x, self._slow_variables, self._reading)
        )
