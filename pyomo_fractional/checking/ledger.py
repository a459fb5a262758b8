"""What several routes have shown of one statement, each trusted as far as its fidelity allows."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..core.arrays import Array
from ..core.problem import Outcome, Status
from ..core.run import Run
from ..core.settings import Settings
from ..core.trust import Fidelity
from ..graph.algebra import Algebra
from ..graph.quotients import Quotients
from ..graph.statement import Statement
from ..reading.model import unread
from ..reading.units import typed_units
from . import gate
from .typed_point import TypedPoint

STOPS = (Status.TIME_LIMIT, Status.NODE_LIMIT, Status.MEMORY_LIMIT, Status.INTERRUPTED)
_MOST_UNIT = 100.0  # times the size that the typed model suggests
_SAME = 1e-8  # a relative loss that a route's last point may have, since it is the tidied one


class Ledger:
    """Holds only points that the statement accepts as it is typed, at their typed values."""

    def __init__(self, statement: Statement, run: Run) -> None:
        self.statement = statement
        reading = unread(statement.components(), statement.variables())
        self.reading = replace(
            reading, quotients=Quotients(statement), statement=statement, memory=statement.memory
        )
        self.best = Outcome(Status.FAILED, None, -math.inf, math.inf)
        self._run = run
        self._point: TypedPoint | None = None  # the best one, with its evaluations
        self._is_final = False
        self._named_bound = math.inf  # the best that came with a prover's name, and so may claim an optimum

    def offer(self, x: Array, units: Array | float, tolerance: float, is_last: bool = False) -> float:
        """Keep the point if it is the best so far. Returns its value, or minus infinity if it fails."""
        # A relaxation that lacks a variable's constraints may give it any size, and so too wide a tolerance.
        if (units > _MOST_UNIT * np.maximum(np.abs(x), 1.0)).any():
            units = np.minimum(units, _MOST_UNIT * np.maximum(np.abs(x), self._typed_units))
        point = TypedPoint(self.reading, x, units, tolerance)
        value = point.worth()
        if value > self.best.value and self._profits_by_misses(point, x, units, tolerance):
            return -math.inf
        if value > self.best.value - is_last * _SAME * abs(value):
            self.best = replace(self.best, x=x, value=value, units=units, tolerance=tolerance)
            self._point = point
        return value

    def admit(self, outcome: Outcome, fidelity: Fidelity) -> None:
        """Take in a route's result, which is in this statement's variables and values."""
        value = -math.inf
        if outcome.x is not None:
            value = self.offer(outcome.x, outcome.units, outcome.tolerance, is_last=True)
        # Without that status, minus infinity only says that the objective is nowhere defined.
        is_bound = outcome.bound > -math.inf or outcome.status == Status.INFEASIBLE
        if Fidelity.BOUNDS in fidelity and is_bound:
            best = self.best
            self.best = replace(best, bound=min(best.bound, outcome.bound), room=max(best.room, outcome.room))
            if outcome.prover is not None and outcome.bound < self._named_bound:
                self._named_bound = outcome.bound
                self.best = replace(self.best, prover=outcome.prover)
        if outcome.status in STOPS:
            self.best = replace(self.best, status=outcome.status)
        elif value > -math.inf and self._is_last_word(outcome, fidelity, value):
            ending = {name: getattr(outcome, name) for name in ("status", "limit", "far", "far_value")}
            self.best = replace(self.best, **ending)
            self._is_final = True

    def is_proved_by(self, bound: float, room: float) -> bool:
        return gate.is_within_gap(replace(self.best, bound=bound, room=room), self.reading, self._run)

    @property
    def is_proved(self) -> bool:
        best = self.best
        if best.x is None:
            return best.bound == -math.inf
        return self.is_proved_by(self._named_bound, best.room)

    @property
    def is_settled(self) -> bool:
        """Whether no further route is to be tried."""
        return self._is_final or self.best.status in STOPS or self.is_proved

    def outcome(self) -> Outcome:
        best = self.best
        if self.is_proved and best.status != Status.NOT_ATTAINED:
            best = replace(best, status=Status.INFEASIBLE if best.x is None else Status.OPTIMAL)
        elif best.status != Status.NOT_ATTAINED:
            is_open = best.status == Status.FAILED and best.x is not None
            best = replace(best, status=Status.UNPROVED if is_open else best.status, prover=None)
        return gate.checked(best, self.reading, self._run, self._point)

    @cached_property
    def _typed_units(self) -> Array:
        """Off the clock, since a point may come after the time is up."""
        return typed_units(self.statement, self.reading, Algebra(Run(Settings())))

    def _profits_by_misses(self, point: TypedPoint, x: Array, units: Array | float, tolerance: float) -> bool:
        """Whether its lead on the best point may come from its misses, as where large terms cancel.

        A lead that takes the value most of the way to 0 is exempt within the bound, since no gap measures it.
        """
        best, (value, error) = self.best, point.objective()
        gap, lead = max(self._run.settings.rel_gap * abs(value), best.room), value - best.value
        if not gap < lead <= error or (2 * lead > abs(best.value) and value <= best.bound + gap):
            return False
        return TypedPoint(self.reading, x, units, tolerance * gap / error).violation() is not None

    def _is_last_word(self, outcome: Outcome, fidelity: Fidelity, value: float) -> bool:
        """An exact route has it, unless it ends with a claim that fails here."""
        if outcome.status == Status.LOCAL and self._run.settings.method in ("local", "fast"):
            return math.isclose(value, outcome.value, rel_tol=_SAME)  # no more than this point was asked for
        if Fidelity.ENDINGS not in fidelity:
            return False
        if outcome.status in (Status.UNBOUNDED, Status.NOT_ATTAINED):
            return gate.follows_ray(outcome, self.reading)
        return outcome.status in (Status.LOCAL, Status.UNPROVED)
