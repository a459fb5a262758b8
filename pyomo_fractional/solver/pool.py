"""The best few alternatives. With integers, each is the optimum once the earlier choices are ruled out."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import Any as AnyIndex
from pyomo.core import Binary, Var

from ..checking.ledger import STOPS, Ledger
from ..convex.propagation import implied_box
from ..core.arrays import Array
from ..core.errors import OptionError
from ..core.problem import Outcome, Status
from ..core.run import Run, Stopped
from ..core.tolerances import INTEGRALITY, POINT_GAIN, TYPED_TOLERANCE
from ..graph.algebra import Algebra
from ..graph.nodes import Expression, Variable, total
from ..graph.statement import Limit, Statement
from ..modeling.constants import naming
from ..reading.model import Reading
from ..reading.smooth import smooth_problem
from ..rewrites.carrying import carried_outcome
from ..rewrites.contract import Rewriting
from .routes import Router

Solution = tuple[Reading, Outcome]


def pool_of(
    first: Solution, size: int, router: Router, another: Callable[[], Router], run: Run
) -> list[Solution]:
    """Best first. The first one's status then speaks for them all."""
    (reading, outcome), statement = first, router.statement
    if size == 1 or statement is None or outcome.x is None or outcome.status in STOPS:
        return [first]
    run.interrupted = False  # a route that another one has overtaken ends that way
    if not reading.problem.feasible.integers:
        own, optima = router.local_optima()
        kept = [first]
        for each in optima:
            if each.value < kept[-1][1].value - max(POINT_GAIN, run.settings.rel_gap) * abs(each.value):
                kept.append((own, each))
        return kept[:size]
    if outcome.status != Status.OPTIMAL:
        return [first]
    notes, route, found, status = [*run.notes], [*run.route], [first], Status.OPTIMAL
    try:
        choices = _Choices(statement, run)
        while len(found) < size and status == Status.OPTIMAL:
            inner, other = another().solve_statement(choices.without(found[-1]))
            found += [choices.carried(inner, other)] * (other.x is not None)
            status, run.interrupted = other.status, False
    except Stopped as stop:
        status = stop.status
    run.notes[:], run.route[:] = notes, route
    if status == Status.INFEASIBLE:
        run.note(f"There {'is only one choice' if len(found) == 1 else f'are only {len(found)} choices'}.")
    elif status != Status.OPTIMAL:
        run.note("The best choice is proved, but the rest of the pool is not.")
    found.sort(key=lambda each: -each[1].value)
    reading, best = found[0]
    status = Status.OPTIMAL if status == Status.INFEASIBLE else status
    status = status if status in (Status.OPTIMAL, *STOPS) else Status.UNPROVED
    claims = {"bound": max(outcome.bound, best.value), "prover": outcome.prover, "saved": outcome.saved}
    return [(reading, replace(best, status=status, **claims)), *found[1:]]  # type: ignore[arg-type]


class _Choices:
    """An indicator is *idle* if the point would do without it. That is no part of a choice.

    So a choice rules out all values of the integers that differ from it only by more such indicators.
    """

    def __init__(self, statement: Statement, run: Run) -> None:
        self._statement, self._cuts = statement, list[Limit]()
        self._reading = Ledger(statement, run).reading
        self._owner = statement.objective or statement.constraints[0]
        with naming(self._owner):
            problem, _ = smooth_problem(statement, self._reading, Algebra(run))
        self._linear = linear = problem.linear
        self._units = problem.units
        lower, upper = implied_box(linear.relaxed())
        self._lower, self._upper = np.ceil(lower - INTEGRALITY), np.floor(upper + INTEGRALITY)
        row, column, value = self._entries = problem.row_entries
        self._is_link = is_link = np.bincount(row, ~linear.is_integer[column], len(linear.row_lower)) > 0
        has_floor, has_cap = (
            np.isfinite(ends)[row] & is_link[row] for ends in (linear.row_lower, linear.row_upper)
        )
        up_hurts, down_hurts = (
            np.bincount(column, np.where(side * value > 0, has_cap, has_floor), linear.size) > 0
            for side in (1, -1)
        )
        # The way in which each indicator only loosens its rows, or 0.
        is_plain = linear.is_integer & ~problem.is_on_tape & (linear.upper - linear.lower == 1)
        self._loosening = is_plain * (1.0 * down_hurts - up_hurts)
        self._new = Var(AnyIndex, dense=False, domain=Binary, name="differs")
        self._new.construct()

    def carried(self, inner: Reading, outcome: Outcome) -> Solution:
        return self._reading, carried_outcome(Rewriting("", self._statement), inner, outcome, self._reading)

    def without(self, solution: Solution) -> Statement:
        """The model without this choice, and without the earlier ones."""
        statement, point = self._statement, self.carried(*solution)[1].x
        assert point is not None
        x = self._without_idle(np.pad(point, (0, self._linear.size - len(point))))
        changes: list[Expression] = []
        for column, variable in enumerate(statement.variables()):
            for side in (1.0, -1.0) if self._linear.is_integer[column] else ():
                if side != self._loosening[column]:
                    changes += self._change(variable, column, x[column], side)
        self._cuts.append(Limit(self._owner, 1.0, total((1.0, each) for each in changes), None))
        # Compiled rows have to stay last.
        return replace(statement, constraints=[*self._cuts, *statement.constraints], memory=None)

    def _without_idle(self, x: Array) -> Array:
        linear, (row, column, value) = self._linear, self._entries
        heights = linear.rows @ x
        sizes = np.abs(value) * (np.abs(x) + self._units)[column] * ~linear.is_integer[column]
        room = TYPED_TOLERANCE * np.bincount(row, sizes, len(heights))
        off = np.where(self._loosening > 0, linear.lower, linear.upper)
        for own in np.flatnonzero((self._loosening != 0) & (x != off)):
            places = np.flatnonzero((column == own) & self._is_link[row])
            rows, moved = row[places], heights[row[places]] + value[places] * (off[own] - x[own])
            if (
                (linear.row_lower[rows] - room[rows] <= moved)
                & (moved <= linear.row_upper[rows] + room[rows])
            ).all():
                heights[rows], x[own] = moved, off[own]
        return x

    def _change(self, variable: Any, column: int, value: float, side: float) -> list[Expression]:
        """A term that is 0 or less unless the integer has moved to this side, and can then be 1 or more."""
        behind, ahead = (self._lower[column], self._upper[column])[:: int(side)]
        if value == ahead:
            return []
        if value == behind:
            return [side * (variable - value)]
        if math.isinf(behind):
            raise OptionError(f"pool_size needs bounds on the integer variable '{variable.source.name}'.")
        moves = Variable(1.0, self._new[len(self._new)])
        reach = side * (value - behind) + 1
        self._cuts.append(Limit(self._owner, 0.0, side * (variable - behind) - reach * moves, None))
        return [moves]
