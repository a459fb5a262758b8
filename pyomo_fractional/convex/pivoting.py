"""Block pivoting, for solutions with hundreds of variables off their bounds.

A round minimises over the free variables with the others fixed. Then every variable beyond a bound is
fixed there, and every fixed one whose reduced cost points inward is freed: Judice and Pires, "A block
principal pivoting algorithm for large-scale strictly monotone linear complementarity problems", 1994.
DAQP changes one bound at a time and factorises without BLAS. This can cycle, so it may give up.
"""

import numpy as np
from scipy import linalg

from ..backends import daqp
from ..backends.answer import Answer
from ..core.arrays import Array, dense, largest
from ..core.effort import PIVOT
from ..core.factorisations import cholesky
from ..core.feasible_set import FeasibleSet
from ..core.run import Run
from ..core.tolerances import QP_TOLERANCE, SUM_ROUNDING


class BlockPivoting:
    """Minimises x'Hx - linear_term @ x. `kinds` are DAQP's, for the rows."""

    def __init__(self, hessian: Array, feasible: FeasibleSet, kinds: Array, run: Run) -> None:
        self._hessian = hessian
        self._feasible = feasible
        self._kinds = kinds
        self._run = run
        self._unit = largest(hessian.diagonal()) or 1.0
        # The rows' own QP is dense, so with many it costs more than the factorisation.
        self._credit = 3 if len(kinds) <= 200 and (hessian.diagonal() > 0).all() else 0
        self._rows = dense(feasible.rows) if self._credit else np.zeros((0, feasible.size))

    @property
    def is_worth_trying(self) -> bool:
        return self._credit > 0

    def solve(self, linear_term: Array, low: Array, high: Array, free: Array, rest: Array) -> Answer | None:
        """Start with all but the `free` columns at `rest`. `low` and `high` limit the rows."""
        answer = self._pivot(linear_term, low, high, free, rest)
        # A good record buys up to ten failures in a row.
        self._credit = min(self._credit + 1, 10) if answer is not None else self._credit - 1
        return answer

    def _pivot(self, linear_term: Array, low: Array, high: Array, free: Array, rest: Array) -> Answer | None:
        x = rest.copy()
        lower = self._feasible.lower
        upper = self._feasible.upper
        tolerance = QP_TOLERANCE * largest(linear_term)
        for _ in range(25):  # it mostly settles in under ten, so more means a cycle
            multipliers = self._solve_face(linear_term, low, high, free, x)
            if multipliers is None:
                return None
            slope = linear_term - 2 * x @ self._hessian - multipliers @ self._rows
            is_free = np.zeros(len(x), dtype=bool)
            is_free[free] = True
            leaving = (x < lower - SUM_ROUNDING) | (x > upper + SUM_ROUNDING)
            entering = ~is_free & (((slope > tolerance) & (x < upper)) | ((slope < -tolerance) & (x > lower)))
            if not (leaving | entering).any():
                return Answer(x, multipliers, (), np.flatnonzero(is_free | (x != rest)))
            x = np.clip(x, lower, upper)
            free = np.flatnonzero((is_free & ~leaving) | entering)
        return None

    def _solve_face(self, linear_term: Array, low: Array, high: Array, free: Array, x: Array) -> Array | None:
        """Set x[free] to its best values, with no bounds on them. Returns the rows' multipliers."""
        self._run.spend(PIVOT(len(free)))
        x[free] = 0.0
        factor = cholesky(self._hessian[free].take(free, axis=1) * (2 / self._unit)) if len(free) else None
        if factor is None:
            return None
        slope = (linear_term - 2 * x @ self._hessian)[free] / self._unit
        solved = linalg.lapack.dtrtrs(factor, np.vstack([slope, self._rows[:, free]]).T, lower=True)[0]
        best = solved[:, 0]
        multipliers = np.zeros(len(low))
        if len(low):
            # With the Hessian whitened, the rows ask for a projection within their own span.
            basis, triangle = linalg.qr(solved[:, 1:], mode="economic", check_finite=False)
            activity = self._rows @ x + best @ solved[:, 1:]
            size = len(triangle)
            endless = np.full(size, np.inf)
            found = daqp.solve(
                np.eye(size),
                np.zeros(size),
                np.ascontiguousarray(triangle.T),
                np.concatenate([-endless, low - activity]),
                np.concatenate([endless, high - activity]),
                np.concatenate([np.zeros(size, dtype=np.intc), self._kinds]),
                self._run.remaining(),
            )
            if found is None:
                return None
            best = best + basis @ found[0]
            multipliers = found[1] * self._unit
        x[free] = linalg.lapack.dtrtrs(factor, best, lower=True, trans=1)[0]
        return multipliers
