"""A linear program that changes a little between many solves, with every bound recomputed from multipliers.

HiGHS sees only the variables that have mattered so far. The others are 0, and are priced after each solve.
"""

from dataclasses import dataclass

import numpy as np

from ..backends.highs import LinearSolver
from ..core.arrays import Array, as_rows, largest
from ..core.effort import WARM_LP
from ..core.feasible_set import FeasibleSet
from ..core.run import Run
from ..core.tolerances import BACKEND_TOLERANCE, PRODUCT_ROUNDING
from .residuals import is_rounding


@dataclass(frozen=True, eq=False)
class Vertex:
    """No point beats `bound`, less what each variable loses at its `reduced` cost."""

    bound: float
    z: Array | None = None
    reduced: Array | None = None


class WarmLP:
    """The first `lead` variables alone have costs, and rows that change."""

    def __init__(self, fixed: FeasibleSet, lead: int, is_wanted: Array, run: Run) -> None:
        self._fixed = fixed
        self._lead = lead
        self._run = run
        self._is_in = is_wanted | (fixed.lower != 0) | (np.arange(fixed.size) < lead)
        self.columns = np.flatnonzero(self._is_in)
        self._lower, self._upper = fixed.lower[self.columns], fixed.upper[self.columns]
        self._solver = LinearSolver(fixed.on_columns(self.columns), run.keep_going)
        self._first = len(fixed.row_lower)
        self._rows = np.zeros((0, lead))
        self._row_lower, self._row_upper = fixed.row_lower.copy(), fixed.row_upper.copy()

    def add_rows(self, rows: Array, upper: Array) -> None:
        for row, limit in zip(rows, upper.tolist(), strict=True):
            self._run.check()
            self._solver.add_row(row, -np.inf, limit)
        self._rows = np.vstack([self._rows, rows])
        self._row_lower = np.append(self._row_lower, np.full(len(rows), -np.inf))
        self._row_upper = np.append(self._row_upper, upper)

    def set_rows(self, rows: Array, upper: Array) -> None:
        """Replace the first of the rows that were added."""
        row, column = np.nonzero(rows != self._rows[: len(rows)])
        self._solver.set_coefficients(row + self._first, column, rows[row, column])
        self._rows[: len(rows)] = rows
        own = self._row_upper[self._first : self._first + len(rows)]
        for index in np.flatnonzero(own != upper).tolist():
            self._solver.limit_row(self._first + index, -np.inf, upper[index])
        own[:] = upper

    def maximize(self, column: int, sign: float, lower: Array, upper: Array) -> Vertex:
        """Of sign * z[column], within these bounds."""
        self._take_in(np.flatnonzero(~self._is_in & (lower != 0)), lower, upper)
        changed = np.flatnonzero((lower[self.columns] != self._lower) | (upper[self.columns] != self._upper))
        if len(changed):
            self._lower, self._upper = lower[self.columns], upper[self.columns]
            self._solver.limit_columns(changed, self._lower[changed], self._upper[changed])
        while True:
            self._run.spend(WARM_LP(len(self._row_upper) * len(self.columns)))
            self._run.iterations += 1
            cost = np.zeros(len(self.columns))
            cost[column] = sign
            self._solver.start_from(is_feasible=column != self._lead - 1)
            answer = self._solver.maximize(cost, self._run.remaining())
            if answer is None:
                return Vertex(np.inf)
            bound, reduced, noise = self._priced(
                answer.multipliers, column, sign * (answer.x is not None), lower, upper
            )
            if answer.x is None and bound < 0:
                return Vertex(-np.inf)
            wanted = np.flatnonzero(~self._is_in & (reduced > noise) & (upper > 0))
            if not len(wanted):
                break
            self._take_in(wanted[np.argsort(-reduced[wanted])[:10]], lower, upper)
        if answer.x is None:
            return Vertex(np.inf)
        z = np.zeros(len(lower))
        z[self.columns] = answer.x
        return Vertex(bound, z, reduced)

    def _priced(
        self, multipliers: Array, column: int, cost: float, lower: Array, upper: Array
    ) -> tuple[float, Array, float]:
        limits = np.where(multipliers > 0, self._row_upper, self._row_lower)
        is_endless = np.isinf(limits)
        multipliers[is_endless] = limits[is_endless] = 0.0
        # Any multipliers give a bound. Rounding in an idle row would leave a residual with nothing to cancel.
        multipliers[np.abs(multipliers) < PRODUCT_ROUNDING * largest(multipliers)] = 0.0
        reduced = -(multipliers[: self._first] @ self._fixed.rows)
        reduced[: self._lead] -= multipliers[self._first :] @ self._rows
        reduced[column] += cost
        scale = float(np.abs(multipliers).sum())
        corner = np.where(reduced > 0, upper, lower)
        if (is_open := np.isinf(corner)).any():
            terms = np.abs(multipliers[: self._first]) @ abs(self._fixed.rows)
            corner[is_open & is_rounding(reduced, terms)] = 0.0
        size = np.abs(multipliers) @ np.abs(limits) + (scale + 1) * np.abs(corner).sum()
        bound = multipliers @ limits + reduced @ corner + PRODUCT_ROUNDING * size
        return float(np.inf if np.isnan(bound) else bound), reduced, BACKEND_TOLERANCE * scale

    def _take_in(self, columns: Array, lower: Array, upper: Array) -> None:
        if len(columns):
            self._solver.add_columns(as_rows(self._fixed.rows[:, columns].T), lower[columns], upper[columns])
            self._is_in[columns] = True
            self.columns = np.append(self.columns, columns)
            self._lower = np.append(self._lower, lower[columns])
            self._upper = np.append(self._upper, upper[columns])
