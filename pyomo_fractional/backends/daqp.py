"""DAQP: small dense convex quadratic programs."""

from typing import Any

import numpy as np

from ..core.arrays import Array
from .lazy import LazyModule

daqp = LazyModule("daqp")

INEQUALITY, EQUALITY, ELASTIC = 0, 5, 8  # DAQP's codes
_NO_LIMIT = 1e30  # an infinite limit on a constraint that was active would make its multiplier nan
# Far finer than its defaults, since each answer must pass our own check.
_TOLERANCES = {"primal_tol": 1e-11, "rho_soft": 1e-6, "eq_reduction": -1, "eta_prox": 1e-11}
# A linear program is solved by proximal steps. It cycles on short ones, and ends exactly on long ones.
_LINEAR = {"eps_prox": -1e-2, "eta_prox": 1e-13}


def solve(
    hessian: Array, cost: Array, rows: Array, lower: Array, upper: Array, kinds: Array, seconds: float
) -> tuple[Array, Array] | None:
    """Minimise x'Hx / 2 + cost @ x. Limits and kinds list the variables first, then the rows.

    Returns the point and the rows' multipliers, or None when DAQP gives up.
    """
    x, _, flag, details = daqp.solve(
        hessian, cost, rows, upper, lower, kinds, time_limit=_limit(seconds), **_TOLERANCES
    )
    return (x, details["lam"][len(x) :]) if flag > 0 else None


class WarmSolver:
    """`solve` for a fixed Hessian and fixed rows, keeping the factors and the last active set."""

    def __init__(self, hessian: Array, rows: Array, kinds: Array) -> None:
        self._hessian = hessian
        self._rows = np.ascontiguousarray(rows)
        self._kinds = kinds
        self._model: Any = None
        self.steps = 0  # changes of the active set, in all solves
        self._has_new_rows = False
        self._soft: tuple[Array, Array, Array] | None = None
        self._has_new_weights = False

    def replace_rows(self, rows: Array) -> None:
        self._rows, self._has_new_rows = rows, True

    def soften(self, places: Array, prices: Array, curvatures: Array) -> None:
        """Missing each of these elastic limits by s costs price * s + curvature * s^2 / 2."""
        if self._soft is None or not np.array_equal(prices, self._soft[1]):
            self._soft, self._has_new_weights = (places, prices, curvatures), True

    def solve(self, cost: Array, lower: Array, upper: Array, seconds: float) -> tuple[Array, Array] | None:
        model, self._model = self._model, None
        lower, upper = np.maximum(lower, -_NO_LIMIT), np.minimum(upper, _NO_LIMIT)
        if is_cold := model is None:
            model = daqp.Model()
            model.settings = _TOLERANCES | ({} if self._hessian.any() else _LINEAR)
            flag, _ = model.setup(self._hessian, cost, self._rows, upper, lower, self._kinds.copy())
        else:
            flag = model.update(
                f=cost, A=self._rows if self._has_new_rows else None, bupper=upper, blower=lower
            )
        if flag < 0:
            return None
        if self._soft is not None and (self._has_new_weights or is_cold):
            places, prices, curvatures = self._soft
            linear, reciprocal = np.zeros(len(lower)), np.ones(len(lower))
            linear[places], reciprocal[places] = prices, 1 / curvatures
            model.soft_weights(rho_l=reciprocal, rho_u=reciprocal, w_l=linear, w_u=linear)
        self._has_new_rows = self._has_new_weights = False
        if seconds < np.inf:
            model.settings = {"time_limit": _limit(seconds)}
        x, _, flag, details = model.solve()
        self.steps += details["iterations"]
        if flag <= 0 or not np.isfinite(x.sum()):
            return None
        self._model = model
        return x, details["lam"][len(x) :]

    @property
    def is_warm(self) -> bool:
        return self._model is not None

    def reset(self) -> None:
        self._model = None


def _limit(seconds: float) -> float:
    return max(seconds, 1e-3) if seconds < np.inf else 0.0  # DAQP reads 0 as no limit
