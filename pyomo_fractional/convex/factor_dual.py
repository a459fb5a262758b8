"""Factors plus a diagonal over a few rows, by Newton's method on the small dual.

To maximise c @ x - |Fx|^2 - d @ x^2, give Fx the multipliers w and the rows A the multipliers v. The best
x is then clip((c / 2 - F'w - A'v) / d), and the dual is piecewise quadratic in those few numbers. Each
semismooth Newton step (Qi and Sun, "A nonsmooth version of Newton's method", 1993) is one pass over F.
"""

import numpy as np
from scipy import linalg

from ..backends.answer import Answer
from ..core.arrays import Array, dense, largest
from ..core.effort import FACTOR_PASS
from ..core.feasible_set import FeasibleSet
from ..core.matrices import Hessian, Structured
from ..core.run import Run
from ..core.tolerances import FEW_ROUNDINGS, TINY

_STALLED = 1e-10  # of a row's terms: a miss that is accepted when a further step does not halve it
_RIDGE = 1e-12  # of the Newton matrix's diagonal with every variable free, for faces with too few


def suits(hessian: Hessian | None, feasible: FeasibleSet) -> bool:
    if not isinstance(hessian, Structured) or hessian.rest_diagonal is None or feasible.cones:
        return False
    count = len(hessian.factors) + len(feasible.row_lower)
    # Dividing by a smaller diagonal would lose the answer's digits.
    is_positive = (hessian.rest_diagonal > 1e-9 * hessian.diagonal()).all()
    # With more multipliers the dense Newton system costs more than a sparse solver.
    return count <= min(400, feasible.size // 2) and bool(is_positive)


class FactorDual:
    """Works in the variables sqrt(d) * x, and starts each solve from the last one's multipliers."""

    def __init__(self, hessian: Structured, feasible: FeasibleSet, run: Run) -> None:
        assert hessian.rest_diagonal is not None
        self._run = run
        self._rank = len(hessian.factors)
        self._root = np.sqrt(hessian.rest_diagonal)
        self._columns = np.ascontiguousarray(
            (np.vstack([hessian.factors, dense(feasible.rows)]) / self._root).T
        )
        self._lengths = np.linalg.norm(self._columns, axis=0)
        self._lower, self._upper = feasible.lower * self._root, feasible.upper * self._root
        self._is_factor = np.arange(self._columns.shape[1]) < self._rank
        self._dual = np.zeros(self._columns.shape[1])

    def solve(self, linear_term: Array, low: Array, high: Array) -> Answer | None:
        """`low` and `high` limit the rows."""
        low, high = np.append(np.zeros(self._rank), low), np.append(np.zeros(self._rank), high)
        dual = np.where(np.isfinite(np.where(self._dual > 0, high, low)), self._dual, 0.0)
        # Updated and never recomputed, so that the steps also correct its rounding.
        unclipped = linear_term / (2 * self._root) - self._columns @ dual
        miss = np.inf
        for _ in range(100):  # it mostly ends in under ten, so more means an empty set
            self._run.spend(FACTOR_PASS(self._columns.size))
            x = np.clip(unclipped, self._lower, self._upper)
            activity = x @ self._columns - dual * self._is_factor
            limit = np.where(dual > 0, high, np.where(dual < 0, low, np.clip(activity, low, high)))
            residual = activity - limit
            free = x == unclipped
            sizes = self._lengths * np.linalg.norm(x) + np.abs(limit) + TINY
            before = miss
            miss = largest(residual / sizes)
            if miss <= FEW_ROUNDINGS or before / 2 <= miss <= _STALLED:
                self._dual = dual
                return Answer(x / self._root, 2 * dual[self._rank :])
            signs = np.where(low == high, 0.0, np.sign(np.where(dual != 0, dual, residual)))
            step = self._newton_step(free, residual, dual, signs, (low == high) | (signs != 0))
            crossing = np.where(signs * step < 0, -dual / np.where(step != 0, step, 1.0), np.inf)
            rate = self._columns @ step
            length = self._length(unclipped, rate, step, residual, min(crossing.min(initial=np.inf), 1.0))
            dual = np.where(crossing <= length, 0.0, dual + length * step)
            unclipped = unclipped - length * rate
        return None

    def _newton_step(self, free: Array, residual: Array, dual: Array, signs: Array, moving: Array) -> Array:
        """A multiplier at 0 that would take the wrong sign is held there."""
        face = self._columns[free]
        matrix = face.T @ face
        matrix.flat[:: len(matrix) + 1] += self._is_factor + _RIDGE * self._lengths**2 + (self._lengths == 0)
        while True:
            step = np.zeros(len(dual))
            chosen = np.flatnonzero(moving)
            if len(chosen):
                step[chosen] = linalg.lapack.dposv(matrix[np.ix_(chosen, chosen)], residual[chosen])[1]
            wrong = (dual == 0) & (signs * step < 0)
            if not wrong.any():
                return step
            moving = moving & ~wrong

    def _length(self, unclipped: Array, rate: Array, step: Array, residual: Array, longest: float) -> float:
        """The dual's minimiser along the step, on which its slope is piecewise linear."""
        bend = step[: self._rank] @ step[: self._rank]
        falling = residual @ step
        start = np.clip(unclipped, self._lower, self._upper)
        end = np.clip(unclipped - longest * rate, self._lower, self._upper)
        if longest * bend + rate @ (start - end) <= falling * (1 + _STALLED):
            return longest
        # Each variable adds rate^2 to the curvature while it is between its bounds.
        moving = np.flatnonzero(start != end)
        rate = rate[moving]
        times = np.concatenate([(unclipped - point)[moving] / rate for point in (start, end)])
        order = np.argsort(times)
        times = np.concatenate([[0.0], times[order], [longest]])
        curvature = bend + np.append(0.0, np.cumsum(np.concatenate([rate**2, -(rate**2)])[order]))
        slopes = np.append(0.0, np.cumsum(np.maximum(curvature, 0.0) * np.diff(times)))
        return float(np.interp(falling, slopes, times))
