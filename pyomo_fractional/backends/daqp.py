"""DAQP: small dense convex quadratic programs."""

from typing import Any

import numpy as np

from ..core.arrays import Array
from .lazy import LazyModule

daqp = LazyModule("daqp")

INEQUALITY, EQUALITY, ELASTIC = 0, 5, 8  # DAQP's codes
# Far finer than its defaults, since each answer must pass our own check.
_TOLERANCES = {"primal_tol": 1e-11, "rho_soft": 1e-6, "eq_reduction": -1, "eta_prox": 1e-11}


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

    def solve(self, cost: Array, lower: Array, upper: Array, seconds: float) -> tuple[Array, Array] | None:
        model = self._model
        self._model = None
        if model is None:
            model = daqp.Model()
            model.settings = _TOLERANCES
            flag, _ = model.setup(self._hessian, cost, self._rows, upper, lower, self._kinds.copy())
        else:
            flag = model.update(f=cost, bupper=upper, blower=lower)
        if flag < 0:
            return None
        if seconds < np.inf:
            model.settings = {"time_limit": _limit(seconds)}
        x, _, flag, details = model.solve()
        if flag <= 0:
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
