"""Dual residuals on variables that have no bound, and the small change of the multipliers that removes them.

A residual r on a variable z hides a gain of r * z, so no size of r is harmless if z can grow for ever.
Only rounding is forgiven: a residual below 1e-13 of the terms that it was added up from. The bound is then
exact for data that differs from the given by that share, coefficient by coefficient, whatever the units.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from ..core.arrays import Array, Rows, dense, largest, largest_in_groups, scaled
from ..core.factorisations import cholesky
from ..core.matrices import Hessian, Structured, symmetric_times
from ..core.tolerances import FEW_ROUNDINGS, INTERIOR_NOISE, SUM_ROUNDING
from .dual_cones import DualCones

_ROUNDS = 6  # each gains several digits, or holds more columns at 0
_NEARLY_ZERO = 1e-6  # of its terms: a harmless reduced cost this small could change sign, so it is held too
_REPAIRABLE = 1e-4  # of the largest terms: a larger residual is a real slope, and no backend's inaccuracy
_COLLAPSED = 1e-3  # of its old size: a multiplier that shrinks to this was meant to be 0
_MOST_FACTORISED = 1000  # columns; a larger system is solved by conjugate gradients


def is_rounding(reduced: Array, terms: Array) -> Array:
    return np.abs(reduced) <= SUM_ROUNDING * terms


@dataclass(frozen=True, eq=False)
class ReducedCosts:
    """cost + v @ rows - 2 step @ hessian, for multipliers v and a step of the tangent's point.

    A positive one is harmful where the variable `has_no_upper` bound, and a negative one likewise.
    `cost_terms` is the size of what the cost was added up from.
    """

    cost: Array
    cost_terms: Array
    rows: Rows
    cones: DualCones
    has_no_lower: Array
    has_no_upper: Array
    hessian: Hessian | None = None

    def made_harmless(self, multipliers: Array) -> tuple[Array, Array] | None:
        """Nearby multipliers and a short step that leave no harmful reduced cost, if they can be found."""
        owners = self.cones.owners()
        sizes = largest_in_groups(owners, np.abs(multipliers), len(owners))[owners]
        # Interior-point solvers give every idle constraint a tiny multiplier. But a tiny one may be real.
        is_tiny = (sizes > 0) & (sizes <= INTERIOR_NOISE * max(largest(sizes), largest(self.cost)))
        with np.errstate(all="ignore"):
            found = self._by_newton(multipliers * ~is_tiny, owners)
            return self._by_newton(multipliers, owners) if found is None and is_tiny.any() else found

    def _by_newton(self, v: Array, owners: Array) -> tuple[Array, Array] | None:
        step, is_held = np.zeros(len(self.cost)), np.zeros(len(self.cost), dtype=bool)
        sizes, is_open = abs(self.rows), self.has_no_lower | self.has_no_upper
        for _ in range(_ROUNDS):
            reduced, terms = self.cost + v @ self.rows, self.cost_terms + np.abs(v) @ sizes
            if self.hessian is not None:
                reduced -= 2 * symmetric_times(self.hessian, step)
            is_harmful = np.where(reduced > 0, self.has_no_upper, self.has_no_lower)
            if not np.isfinite(reduced).all():
                return None
            if is_rounding(reduced, terms)[is_harmful].all():
                return v, step
            if largest(reduced[is_harmful]) > _REPAIRABLE * largest(terms):
                return None
            is_held |= is_harmful | (is_open & (np.abs(reduced) <= _NEARLY_ZERO * terms))
            held = np.flatnonzero(is_held)
            scales, normals = self.cones.freedom(v)
            cones = sparse.csr_array((normals, (owners, np.arange(len(v)))), (len(v), len(v)))
            pulls = scaled(self.rows[:, held], scales, np.ones(len(held)))
            if (y := self._solved(pulls, cones[np.unique(owners[normals != 0])], held, reduced)) is None:
                return None
            change = pulls @ y
            moved = v - scales * (change - cones.T @ (cones @ change))
            before, after = (np.bincount(owners, np.abs(each))[owners] for each in (v, moved))
            is_kept = (after > _COLLAPSED * before) & (after > FEW_ROUNDINGS * after.max(initial=0.0))
            v = self.cones.admissible(moved * is_kept)
            step[held] += y * self._curvature_weight(pulls)
        return None

    def _curvature_weight(self, pulls: Rows) -> float:
        """Puts the Hessian on the scale of the multipliers' own matrix, so that neither does all the work."""
        if self.hessian is None:
            return 0.0
        return (largest(pulls) ** 2 or 1.0) / (largest(self.hessian.diagonal()) or 1.0)

    def _solved(self, pulls: Rows, normals: Rows, held: Array, reduced: Array) -> Array | None:
        """The normal equations of the least change, (B'B - B'N'NB + 2 w H) y = r, in the held columns."""
        along, weight = normals @ pulls, 2 * self._curvature_weight(pulls)
        hessian = self.hessian
        if isinstance(hessian, Structured):
            hessian = Structured(hessian.factors[:, held], hessian.rest[held][:, held])
        elif hessian is not None:
            hessian = hessian[held].take(held, axis=1)
        diagonal = (pulls * pulls).sum(axis=0) + (0.0 if hessian is None else weight * hessian.diagonal())
        units = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
        if len(held) <= _MOST_FACTORISED:
            matrix = dense(pulls.T @ pulls) - dense(along.T @ along)
            if hessian is not None:
                matrix += weight * (hessian.toarray() if isinstance(hessian, Structured) else hessian)
            # The ridge picks the shortest answer where there are many.
            factor = cholesky(matrix * np.outer(units, units), SUM_ROUNDING)
            return (
                None
                if factor is None
                else units * linalg.lapack.dpotrs(factor, units * reduced[held], lower=True)[0]
            )

        def times(y: Array) -> Array:
            y = units * y
            bent = 0.0 if hessian is None else weight * symmetric_times(hessian, y)
            return units * ((pulls @ y) @ pulls - (along @ y) @ along + bent)

        system = LinearOperator((len(held),) * 2, times, dtype=float)
        return units * cg(system, units * reduced[held], rtol=_NEARLY_ZERO, maxiter=200)[0]
