"""The linear systems of an active-set method, for a batch of faces of one set.

On each face, minimise x'Hx / 2 - (base + s * slope) @ x with the held variables and the active rows at
their limits. The minimiser is `least + s * rate`, and the multipliers are linear in s too.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..core.arrays import Array, row_products
from ..core.effort import FACTOR_PASS, PIVOT
from ..core.factorisations import cholesky
from ..core.matrices import Structured
from ..core.run import Run
from ..core.tolerances import TINY


@dataclass(frozen=True, eq=False)
class Batch:
    """One row for each face, in the variables `columns`; all others are 0. `targets` is base and slope."""

    columns: Array
    is_free: Array
    held: Array  # the values of those that are not free
    is_active: Array
    limits: Array
    targets: Array


class DenseFaces:
    def __init__(self, hessian: Array, rows: Array, run: Run) -> None:
        self._hessian = hessian
        self._rows = rows
        self._run = run

    def times(self, columns: Array, x: Array) -> Array:
        return x @ (self._hessian if len(columns) == len(self._hessian) else self._hessian[columns])

    def solve(self, batch: Batch) -> tuple[Array, Array, Array]:
        """For each face (least, rate), their multipliers, and least'H least; NaN where it is singular."""
        columns = batch.columns
        count = len(batch.held)
        points = np.zeros(batch.targets.shape)
        duals = np.zeros((count, 2, len(self._rows)))
        points[:, 0] = batch.held
        risks = np.full(count, np.nan)
        pushes = self.times(columns, batch.held)[:, columns] if batch.held.any() else batch.held
        rows = self._rows[:, columns]
        shortfalls = batch.limits - batch.held @ rows.T
        for index, push in enumerate(pushes):
            free = np.flatnonzero(batch.is_free[index])
            active = np.flatnonzero(batch.is_active[index])
            self._run.spend(PIVOT(len(free)))
            used = columns[free]
            factor = (
                cholesky(self._hessian[used].take(used, axis=1)) if len(free) >= max(len(active), 1) else None
            )
            if factor is None:
                continue
            sides = np.vstack([batch.targets[index], rows[active]])[:, free]
            sides[0] -= push[free]
            whitened = linalg.lapack.dtrtrs(factor, sides.T, lower=True)[0]
            best = whitened[:, :2]
            normals = whitened[:, 2:]
            if len(active):
                excess = normals.T @ best
                excess[:, 0] -= shortfalls[index, active]
                _, multipliers, failed = linalg.lapack.dposv(normals.T @ normals, excess)
                if failed:
                    continue
                best = best - normals @ multipliers
                duals[index][:, active] = multipliers.T
            points[index][:, free] = linalg.lapack.dtrtrs(factor, best, lower=True, trans=1)[0].T
            risks[index] = best[:, 0] @ best[:, 0] + push @ (2 * points[index, 0] - batch.held[index])
        return points, duals, risks


class FactorFaces:
    """By the Woodbury identity, in the variables sqrt(d) * x. The unknowns are Fx and the multipliers."""

    def __init__(self, hessian: Structured, rows: Array, run: Run) -> None:
        assert hessian.rest_diagonal is not None
        self._run = run
        self._factors = hessian.factors
        self._rank = len(hessian.factors)
        self._root = np.sqrt(hessian.rest_diagonal)
        self._columns = np.ascontiguousarray((np.vstack([hessian.factors, rows]) / self._root).T)
        self._whole = self._columns.T @ self._columns
        self._is_factor = np.arange(len(self._whole)) < self._rank
        # The ridge is for a face with fewer free variables than active rows.
        self._shift = np.diag(np.where(self._is_factor, 1.0, 1e-13 * self._whole.diagonal() + TINY))

    def times(self, columns: Array, x: Array) -> Array:
        root = self._root[columns]
        product = ((x * root) @ self._in(columns)[:, : self._rank]) @ self._factors
        product[:, columns if len(columns) < len(self._root) else slice(None)] += x * root**2
        return product

    def solve(self, batch: Batch) -> tuple[Array, Array, Array]:
        """For each face (least, rate), their multipliers, and least'H least."""
        count = len(batch.held)
        rank = self._rank
        self._run.spend(FACTOR_PASS(count * self._columns.size))
        columns = self._in(batch.columns)
        root = self._root[batch.columns]
        is_used = np.column_stack([np.ones((count, rank), dtype=bool), batch.is_active])
        matrices = np.array([self._gram(columns, is_free) for is_free in batch.is_free]) + self._shift
        matrices = np.where(is_used[:, :, None] & is_used[:, None, :], matrices, np.eye(len(self._shift)))
        inverses = np.linalg.inv(matrices) * is_used[:, None, :]
        points = batch.targets * (batch.is_free / root)[:, None]
        points[:, 0] += batch.held * root
        wanted, duals = np.zeros((2, count, 2, len(self._shift)))
        wanted[:, 0, rank:] = batch.limits
        flat = points.reshape(2 * count, len(root))
        for _ in range(2):  # the second pass corrects the digits that the first cancels
            residuals = (flat @ columns).reshape(wanted.shape) - wanted - duals * self._is_factor
            steps = residuals @ inverses.transpose(0, 2, 1)
            points -= (steps.reshape(2 * count, -1) @ columns.T).reshape(points.shape) * batch.is_free[
                :, None
            ]
            duals += steps
        risks = (duals[:, 0, :rank] ** 2).sum(axis=1) + row_products(points[:, 0], points[:, 0])
        return points / root, duals[:, :, rank:], risks

    def _in(self, columns: Array) -> Array:
        return self._columns if len(columns) == len(self._columns) else self._columns[columns]

    def _gram(self, columns: Array, is_free: Array) -> Array:
        """Over the free variables; or, if nearly all are, over the others."""
        is_mostly_free = len(columns) == len(self._columns) and 4 * np.count_nonzero(is_free) > 3 * len(
            columns
        )
        chosen = columns.compress(is_free ^ is_mostly_free, axis=0)
        return self._whole - chosen.T @ chosen if is_mostly_free else chosen.T @ chosen
