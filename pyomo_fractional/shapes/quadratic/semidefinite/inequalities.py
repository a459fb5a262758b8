"""A set's limits as homogeneous rows g @ (x, 1) >= 0, numbered as in a saved proof."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....core.arrays import Array, dense, largest
from ....core.feasible_set import FeasibleSet
from ....core.ranges import linear_range

_ACTIVE = 1e-7  # of the point's size: the slack of a row that counts as active
_MAIN_WEIGHT = 0.3  # of inactive rows that are likely to matter; found by trial on the benchmark families
_OTHER_WEIGHT = 0.1  # of the other inactive rows


@dataclass(frozen=True, eq=False)
class Inequalities:
    """`limits` alternates lower and upper over the rows, the variables and the `directions`."""

    feasible: FeasibleSet
    directions: Array
    limits: Array

    @classmethod
    def of(cls, feasible: FeasibleSet) -> Inequalities:
        low = np.concatenate([feasible.row_lower, feasible.lower])
        high = np.concatenate([feasible.row_upper, feasible.upper])
        limits = np.where((low == high)[:, None], np.nan, np.column_stack([low, high]))
        return cls(feasible, np.zeros((0, feasible.size)), limits.ravel())

    def cut(self, directions: Array, side: int, at: float) -> tuple[Inequalities, int]:
        """These and a lower (side 0) or upper limit on the last of `directions`; and its number."""
        limits = np.append(self.limits, np.full(2 * (len(directions) - len(self.directions)), np.nan))
        limits[side - 2] = at
        return Inequalities(self.feasible, directions, limits), len(limits) + side - 2

    @property
    def numbers(self) -> Array:
        return np.append(np.flatnonzero(np.isfinite(self.limits)), -1)

    def times(self, numbers: Array, vectors: Array) -> Array:
        """The numbered rows applied to columns of the form (x, t)."""
        x = vectors[:-1]
        t = vectors[-1]
        activity = np.vstack([dense(self.feasible.rows @ x), x, self.directions @ x])[numbers // 2]
        limits = np.where(numbers < 0, 0.0, self.limits[numbers])
        slack = (activity - np.outer(limits, t)) * np.where(numbers % 2, -1.0, 1.0)[:, None]
        slack[numbers < 0] = t
        return slack

    def near(self, x: Array) -> Array:
        """Those that a proof usually needs at the optimum x: active rows, and bounds but far caps."""
        numbers = self.numbers[:-1]
        slack, width = self._slack_and_width(numbers, x)
        # A variable far below its cap rarely needs it in a proof.
        is_cap = np.abs(self.limits[numbers ^ 1]) < np.abs(self.limits[numbers])
        far_cap = is_cap & (slack >= 0.75 * width)
        return numbers[np.where(width > 0, ~far_cap, slack <= _ACTIVE * largest(x))]

    def emphasis(self, numbers: Array, x: Array) -> Array:
        """A weight for each row. Favouring those active at x cuts the iterations severalfold."""
        slack, width = self._slack_and_width(numbers, x)
        close = (slack < 0.5 * width) & (self.limits[numbers ^ 1] != 0)
        is_cut = numbers >= len(self.limits) - 2 * len(self.directions)
        main = close | is_cut | ((width > 0) & (self.limits[numbers] == 0))
        return np.where(slack <= _ACTIVE * largest(x), 1.0, np.where(main, _MAIN_WEIGHT, _OTHER_WEIGHT))

    def _slack_and_width(self, numbers: Array, x: Array) -> tuple[Array, Array]:
        """The width is that of the variable's range for a bound, and 0 for any other row."""
        variable = numbers // 2 - len(self.feasible.row_lower)
        is_bound = (variable >= 0) & (variable < len(x))
        width = (self.feasible.upper - self.feasible.lower)[np.where(is_bound, variable, 0)]
        return self.times(numbers, np.append(x, 1.0)[:, None])[:, 0], np.where(is_bound, width, 0.0)

    def widest_slacks(self, numbers: Array) -> Array:
        """How large each numbered row can be within the variables' bounds."""
        rows = self.times(numbers, np.eye(self.feasible.size + 1))
        return linear_range(rows[:, :-1], self.feasible.lower, self.feasible.upper)[1] + rows[:, -1]
