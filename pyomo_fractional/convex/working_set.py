"""DAQP on the few columns and rows that matter, or warm on all of them when most do.

The restricted optimum is the whole one when no resting column has a reduced cost that points inward and
no row that was left out is missed. Until then the worst of them enter: column generation, as in
Dantzig and Wolfe, 1960.
"""

from functools import partial

import numpy as np

from ..backends import daqp
from ..backends.answer import Answer
from ..backends.waiting import waited_for
from ..core.arrays import Array, dense, largest
from ..core.effort import DAQP_SETUP, DAQP_WARM
from ..core.feasible_set import FeasibleSet
from ..core.matrices import symmetric_times
from ..core.run import Run
from ..core.tolerances import NEGLIGIBLE, QP_TOLERANCE, SUM_ROUNDING
from .pivoting import BlockPivoting

_SMALL = 60  # up to here the whole problem, kept warm, is faster than pricing
_MEDIUM = 160  # up to this many variables the whole problem is also faster than pivoting
_CANDIDATES = 10  # columns that enter at once: few enough to keep the QP small, and to save rounds
_DENSE = 0.6  # with this share of the columns in use, pricing saves nothing


class WorkingSet:
    """Minimises x'Hx - linear_term @ x. The last `boxed` rows get their limits anew in each solve.

    Variables outside the working set rest on a bound. `columns` must hold every variable
    that is off its rest at some feasible point.
    """

    def __init__(self, hessian: Array, feasible: FeasibleSet, boxed: int, elastic: bool, run: Run) -> None:
        self._hessian = hessian
        self._feasible = feasible
        self._run = run
        self._unit = largest(hessian.diagonal()) or 1.0
        lower, upper = feasible.lower, feasible.upper
        nearest = np.where(np.abs(lower) <= np.abs(upper), lower, upper)
        self._restless = np.isinf(nearest)
        self._rest = np.where(self._restless, 0.0, nearest)
        self._inward = np.where(nearest == lower, 1.0, -1.0) * (lower < upper)
        self._rest_pull = 2 * symmetric_times(hessian, self._rest)
        self._rest_activity = feasible.rows @ self._rest
        self._first_boxed = len(feasible.row_lower) - boxed
        equal = feasible.row_lower == feasible.row_upper
        self._kinds = np.where(
            np.concatenate([lower == upper, equal]), daqp.EQUALITY, daqp.INEQUALITY
        ).astype(np.intc)
        if elastic and boxed:
            self._kinds[-boxed:] = daqp.ELASTIC
        self._in_use = equal | (self._first_boxed <= 60)  # a few rows are all used from the start
        self._in_use[self._first_boxed :] = True
        self._take_rows()
        self._whole: daqp.WarmSolver | None = None
        self._is_dense = feasible.size <= _SMALL or 2 * self._restless.sum() > feasible.size
        self._pivoting = BlockPivoting(hessian, feasible, self._kinds[feasible.size :], run)

    @property
    def prefers_whole(self) -> bool:
        return self._is_dense and (self._feasible.size <= _MEDIUM or not self._pivoting.is_worth_trying)

    def columns_of(self, x: Array) -> Array:
        return np.flatnonzero((x != self._rest) | self._restless)

    def solve_whole(self, linear_term: Array, low: Array, high: Array, cold: bool = False) -> Answer | None:
        feasible = self._feasible
        if self._whole is None:
            self._whole = daqp.WarmSolver(self._hessian * (2 / self._unit), dense(feasible.rows), self._kinds)
        if cold:
            self._whole.reset()
        low, high = self._row_limits(low, high)
        lower, upper = np.concatenate([feasible.lower, low]), np.concatenate([feasible.upper, high])
        effort = DAQP_WARM(feasible.size) + (0 if self._whole.is_warm else DAQP_SETUP(feasible.size))
        self._run.spend(effort)
        solve = partial(self._whole.solve, linear_term / -self._unit, lower, upper, self._run.remaining())
        # Ctrl-C should not wait for a long one.
        found = waited_for(solve, self._run) if effort > 0.3 else solve()
        return None if found is None else Answer(found[0], found[1] * self._unit)

    def solve(
        self, linear_terms: Array, lows: Array, highs: Array, starts: list[Array]
    ) -> list[Answer | None]:
        """Solve several problems, each from its own columns. They are priced together."""
        given = linear_terms
        linear_terms = linear_terms - self._rest_pull
        pivoted = set()
        columns = list(starts)
        answers: list[Answer | None] = [None] * len(linear_terms)
        todo = np.arange(len(linear_terms))
        entering = _CANDIDATES
        while len(todo):
            for index in todo:
                # From here on block pivoting beats DAQP.
                if len(columns[index]) > 80 and index not in pivoted:
                    pivoted.add(index)
                    answers[index] = self._by_pivoting(
                        given[index], lows[index], highs[index], columns[index]
                    )
            todo = np.array([index for index in todo if answers[index] is None], dtype=int)
            if not len(todo):
                break
            steps, duals, solved = self._solve_restricted(
                linear_terms[todo], lows[todo], highs[todo], [columns[i] for i in todo]
            )
            todo = todo[solved]
            if self._add_violated_rows(steps + self._rest):
                continue
            merit = linear_terms[todo] - 2 * symmetric_times(self._hessian, steps) - duals @ self._rows
            merit *= self._inward
            tolerance = NEGLIGIBLE * np.abs(linear_terms[todo]).max(axis=1)
            unfinished = []
            for row, index in enumerate(todo):
                used = columns[index]
                own = merit[row, used]
                merit[row, used] = -np.inf
                if merit[row].max() > tolerance[row]:
                    count = min(entering, merit.shape[1] - len(used))
                    columns[index] = np.concatenate([used, _best(merit[row], count)])
                    unfinished.append(index)
                else:
                    merit[row, used] = own
                    answers[index] = self._answer(steps[row], duals[row], merit[row], used)
            todo = np.array(unfinished, dtype=int)
            entering = entering + entering // 2
        return answers

    def _row_limits(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The limits of all rows, given those of the boxed ones."""
        feasible = self._feasible
        fixed = slice(self._first_boxed)
        return np.append(feasible.row_lower[fixed], low), np.append(feasible.row_upper[fixed], high)

    def _by_pivoting(self, linear_term: Array, low: Array, high: Array, columns: Array) -> Answer | None:
        if not self._pivoting.is_worth_trying:
            return None
        low, high = self._row_limits(low, high)
        answer = self._pivoting.solve(linear_term, low, high, columns[self._inward[columns] != 0], self._rest)
        self._is_dense |= (
            answer is not None
            and answer.columns is not None
            and len(answer.columns) > _DENSE * len(linear_term)
        )
        return answer

    def _answer(self, step: Array, duals: Array, merit: Array, columns: Array) -> Answer:
        sizes = np.abs(step[columns])
        moved = columns[(sizes > SUM_ROUNDING * sizes.max()) | self._restless[columns]]
        x = self._rest.copy()
        x[moved] += step[moved]
        merit[moved] = np.inf
        self._is_dense = len(moved) > _DENSE * len(x)
        multipliers = np.zeros(len(self._in_use))
        multipliers[self._row_index] = duals
        return Answer(
            x, multipliers, (), _best(merit, min(len(moved) + max(_CANDIDATES, len(moved) // 3), len(x)))
        )

    def _solve_restricted(
        self, linear_terms: Array, lows: Array, highs: Array, columns: list[Array]
    ) -> tuple[Array, Array, Array]:
        """Steps from the rest and row multipliers, of those problems that DAQP solved."""
        feasible = self._feasible
        count = len(linear_terms)
        fixed = self._row_index[self._row_index < self._first_boxed]
        activity = self._rest_activity[self._row_index]
        row_lower = np.hstack([np.tile(feasible.row_lower[fixed], (count, 1)), lows]) - activity
        row_upper = np.hstack([np.tile(feasible.row_upper[fixed], (count, 1)), highs]) - activity
        lower, upper = feasible.lower - self._rest, feasible.upper - self._rest
        steps = np.zeros(linear_terms.shape)
        duals = np.zeros(row_lower.shape)
        solved = np.zeros(count, dtype=bool)
        for index, used in enumerate(columns):
            self._run.spend(DAQP_SETUP(len(used)))
            found = daqp.solve(
                self._hessian.take(used[:, None] * feasible.size + used) * (2 / self._unit),
                linear_terms[index, used] / -self._unit,
                self._rows.take(used, axis=1),
                np.concatenate([lower[used], row_lower[index]]),
                np.concatenate([upper[used], row_upper[index]]),
                np.concatenate([self._kinds[used], self._row_kinds]),
                self._run.remaining(),
            )
            if found is not None:
                steps[index, used], duals[index], solved[index] = *found, True
        solved &= np.isfinite(steps.sum(axis=1) + duals.sum(axis=1))
        return steps[solved], duals[solved] * self._unit, solved

    def _take_rows(self) -> None:
        self._row_index = np.flatnonzero(self._in_use)
        self._rows = dense(self._feasible.rows[self._row_index])
        self._row_kinds = self._kinds[self._feasible.size + self._row_index]

    def _add_violated_rows(self, points: Array) -> bool:
        if len(self._row_index) == len(self._in_use):
            return False
        activity = points @ self._feasible.rows.T
        miss = np.maximum(activity - self._feasible.row_upper, self._feasible.row_lower - activity)
        violated = (miss > QP_TOLERANCE).any(axis=0) & ~self._in_use
        if violated.any():
            self._in_use |= violated
            self._take_rows()
        return bool(violated.any())


def _best(merit: Array, count: int) -> Array:
    return merit.argpartition(-count)[-count:].copy()
