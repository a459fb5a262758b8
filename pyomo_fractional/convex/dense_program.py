"""A small convex program that is solved again and again by DAQP, from the last active set.

A column that only measures how far one row is missed, such as a scenario's shortfall, is left out. Its row
becomes one of DAQP's soft rows, with the column's cost as the penalty. So scenarios add rows, and no columns.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..backends import daqp
from ..backends.answer import Answer
from ..core.arrays import Array, Box, dense, largest
from ..core.effort import DAQP_SETUP, DAQP_STEP
from ..core.feasible_set import FeasibleSet
from ..core.run import Run
from ..core.tolerances import NEGLIGIBLE, PRODUCT_ROUNDING

MOST_ENTRIES = 2_500_000  # of the rows; with more, a sparse solver beats DAQP
_PLAY = 1e-10  # between equal limits, which DAQP would otherwise keep as an equality in later solves
_PROXIMAL = 1e-2  # of a linear penalty; with much less, DAQP loses the miss in rounding
_MOST_PROXIMAL_STEPS = 6  # the second mostly confirms the first
_TYPICAL_STEPS = 30  # changes of the active set from one node to the next


class DenseProgram:
    """Maximises cost @ x - x'Hx. Bounds, the rows' limits and the cost may differ in each solve."""

    def __init__(self, feasible: FeasibleSet, hessian: Array | None, run: Run) -> None:
        self._run = run
        diagonal = np.zeros(feasible.size) if hessian is None else hessian.diagonal()
        is_tied = None if hessian is None else (hessian != 0).sum(axis=0) > (diagonal != 0)
        self._slacks, self._soft = slack_columns(feasible, is_tied)
        self._columns = columns = np.setdiff1d(np.arange(feasible.size), self._slacks)
        self._pivots = feasible.rows.sum(axis=0)[self._slacks]
        self._bends = diagonal[self._slacks] / self._pivots**2
        self._curvature = largest(diagonal)
        self._rows = np.ascontiguousarray(dense(feasible.rows[:, columns]))
        self._soft_rows, self._misses = self._rows[self._soft], np.zeros(len(self._soft))
        self._is_equality = np.append(np.zeros(len(columns), bool), feasible.row_lower == feasible.row_upper)
        kinds = np.where(self._is_equality, daqp.EQUALITY, daqp.INEQUALITY).astype(np.intc)
        kinds[len(columns) + self._soft] = daqp.ELASTIC
        own = np.zeros((len(columns),) * 2) if hessian is None else hessian[columns][:, columns]
        own = own * (2 / (self._curvature or 1.0))
        self._solver = daqp.WarmSolver(own, self._rows, kinds)
        self._step_effort = DAQP_STEP(len(columns) * len(kinds))
        run.spend(DAQP_SETUP(len(columns)))

    def replace_rows(self, first: int, rows: Array) -> None:
        own = self._rows[first : first + len(rows)]
        if not np.array_equal(own, rows := rows[:, self._columns]):
            own[:] = rows
            self._solver.replace_rows(self._rows)

    def maximize(self, cost: Array, box: Box, row_limits: Box) -> Answer | None:
        """None if DAQP fails, as it does on an empty set."""
        columns, soft, run = self._columns, self._soft, self._run
        unit = self._curvature or largest(cost) or 1.0
        lower, upper = (
            np.concatenate([ends[columns], own]) for ends, own in zip(box, row_limits, strict=True)
        )
        upper = np.where(self._is_equality, upper, np.maximum(upper, lower + _PLAY))
        solve = partial(self._solver.solve, cost[columns] / -unit, lower, upper, run.remaining())
        steps = self._solver.steps
        prices = cost[self._slacks] / np.abs(self._pivots) / -unit
        found = (
            self._with_penalties(solve, prices, 2 * self._bends / unit, row_limits) if len(soft) else solve()
        )
        run.work += (self._solver.steps - steps) * self._step_effort
        if found is None:
            return None
        x, multipliers = np.zeros(len(cost)), found[1]
        x[columns], x[self._slacks] = found[0], self._misses / np.abs(self._pivots)
        return Answer(x, multipliers * (np.abs(multipliers) > NEGLIGIBLE * largest(multipliers)) * unit)

    def _with_penalties(
        self, solve: Callable[[], tuple[Array, Array] | None], prices: Array, bends: Array, row_limits: Box
    ) -> tuple[Array, Array] | None:
        """DAQP needs curvature in each penalty, so a linear one gets a proximal term about the last miss."""
        soft = self._soft
        if prices.min() < 0:
            return None
        proximal = np.where(bends > 0, 0.0, _PROXIMAL * (prices + _PROXIMAL * prices.max() + _PLAY))
        for _ in range(_MOST_PROXIMAL_STEPS):
            linear = np.maximum(prices - proximal * self._misses, 0.0)
            self._solver.soften(len(self._columns) + soft, linear, bends + proximal)
            if (found := solve()) is None:
                return None
            activity, before = self._soft_rows @ found[0], self._misses
            self._misses = np.maximum(
                np.maximum(activity - row_limits[1][soft], row_limits[0][soft] - activity), 0.0
            )
            if (proximal * np.abs(self._misses - before) <= PRODUCT_ROUNDING * prices).all():
                break
        assert found is not None
        most = np.where(bends > 0, np.inf, prices)
        found[1][soft] = np.minimum(np.maximum(found[1][soft], -most), most)
        return found


def slack_columns(feasible: FeasibleSet, is_tied: Array | None = None) -> tuple[Array, Array]:
    """The columns from 0 to infinity that only loosen one row, and those rows. None of them `is_tied`."""
    is_held = feasible.rows != 0
    is_slack = (is_held.sum(axis=0) == 1) & (feasible.lower == 0) & np.isinf(feasible.upper)
    columns = np.flatnonzero(is_slack if is_tied is None else is_slack & ~is_tied)
    rows = (np.arange(is_held.shape[0]) @ is_held)[columns]
    other_side = np.where(
        feasible.rows.sum(axis=0)[columns] > 0, feasible.row_upper[rows], feasible.row_lower[rows]
    )
    rows, firsts = np.unique(rows[np.isinf(other_side)], return_index=True)
    return columns[np.isinf(other_side)][firsts], rows


def is_mostly_slack(feasible: FeasibleSet) -> bool:
    """Whether three columns in four are shortfalls. Soft rows then beat the simplex method, even cold."""
    least, count = 0.75 * feasible.size, len(feasible.row_lower)
    return least < count <= MOST_ENTRIES / feasible.size and least < len(slack_columns(feasible)[0])


def effort_of_solve(rows: int, columns: int) -> float:
    """Of a warm one, with its share of the setup in a short tree."""
    return _TYPICAL_STEPS * DAQP_STEP(columns * (rows + columns)) + DAQP_SETUP(columns) / 100
