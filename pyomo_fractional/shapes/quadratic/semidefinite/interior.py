"""A small semidefinite program by an interior-point method, with Mehrotra's corrector and the HKM direction.

Maximise <C, Y> with <A_0, Y> = 1, <A_k, Y> >= 0 or = 0, and Y semidefinite. Its dual asks for the least y_0
that makes S = sum(y_k A_k) - C semidefinite, with y_k <= 0 on the inequalities.
Each A_k is a sum of terms (uv' + vu') / 2, so a step costs little more than the square of their number.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ....core.arrays import Array, row_products
from ....core.effort import INTERIOR_STEP
from ....core.factorisations import cholesky
from ....core.run import Run
from ....core.tolerances import INTERIOR_NOISE, NEGLIGIBLE, SUM_ROUNDING

_MOST_STEPS = 60
_ROOM = 1e-7  # by which S is to be definite, so that it is so before its residual has vanished
_TO_BOUNDARY = 0.95


class Constraints(NamedTuple):
    """Row k of `owners` has the weight of each term in A_k."""

    left: Array
    right: Array
    owners: sparse.csr_array
    is_inequality: Array

    def of(self, matrix: Array) -> Array:
        return self.owners @ row_products(self.left @ (matrix + matrix.T), self.right) / 2

    def combined(self, weights: Array) -> Array:
        half = (self.left.T * (weights @ self.owners)) @ self.right
        return (half + half.T) / 2

    def schur(self, first: Array, second: Array) -> Array:
        """The traces of A_j first A_k second."""
        u, v = self.left, self.right
        across = (u @ first @ v.T) * (v @ second @ u.T)
        terms = across + across.T
        terms += (u @ first @ u.T) * (v @ second @ v.T)
        terms += (v @ first @ v.T) * (u @ second @ u.T)
        return self.owners @ (self.owners @ terms).T / 4


class Iterate(NamedTuple):
    bound: float  # proved by a Cholesky factorisation, or infinite
    estimate: float  # the value of `moments`; minus infinity while those miss the constraints
    moments: Array
    multipliers: Array


def iterates(cost: Array, constraints: Constraints, run: Run) -> Iterator[Iterate]:
    """The data should be of size 1."""
    size, is_signed = len(cost), constraints.is_inequality
    wanted, identity = np.eye(1, len(is_signed))[0], np.eye(size)
    moments, slacks, dual, y = identity.copy(), 1.0 * is_signed, 10 * identity, -1.0 * is_signed
    count = size + np.count_nonzero(is_signed)
    lengths = np.linalg.norm(constraints.left, axis=1) * np.linalg.norm(constraints.right, axis=1)
    sizes = abs(constraints.owners) @ lengths
    for _ in range(_MOST_STEPS):
        run.spend(INTERIOR_STEP(len(constraints.left) + 2 * size))
        exact = constraints.combined(y) - cost
        misses = wanted - constraints.of(moments) + slacks
        margin = SUM_ROUNDING * (np.abs(y) @ sizes + np.linalg.norm(cost))
        is_proof = cholesky(exact, -margin) is not None
        is_met = np.abs(misses).max() < INTERIOR_NOISE**0.5
        yield Iterate(
            y[0] if is_proof else np.inf, float(np.vdot(cost, moments)) if is_met else -np.inf, moments, y
        )
        prices = np.where(is_signed, -y, 1.0)
        mean = (np.vdot(moments, dual) + slacks @ prices) / count
        roots = [cholesky(each) for each in (moments, dual)]
        if roots[0] is None or roots[1] is None or not NEGLIGIBLE < mean < 1 / NEGLIGIBLE:
            return
        inverse_roots = [linalg.solve_triangular(root, identity, lower=True) for root in roots]
        inverse, residual = inverse_roots[1].T @ inverse_roots[1], exact - _ROOM * identity - dual
        system = constraints.schur(moments, inverse) + np.diag(slacks / prices)
        if (factor := cholesky(system, NEGLIGIBLE * system.diagonal())) is None:
            return
        aim, on_slacks = -moments, -slacks
        for is_corrector in (False, True):
            right = constraints.of(aim - moments @ residual @ inverse) - on_slacks - misses
            dy = linalg.cho_solve((factor, True), right, check_finite=False)
            d_dual = constraints.combined(dy) + residual
            d_moments = aim - moments @ d_dual @ inverse
            d_moments, d_slacks = (d_moments + d_moments.T) / 2, on_slacks + slacks / prices * dy
            primal = _reach(inverse_roots[0], d_moments, d_slacks[is_signed] / slacks[is_signed])
            other = _reach(inverse_roots[1], d_dual, dy[is_signed] / y[is_signed])
            if not is_corrector:
                left = np.vdot(moments + primal * d_moments, dual + other * d_dual)
                left += (slacks + primal * d_slacks) @ (prices - other * dy)
                target = mean * max(left / count / mean, 0.05) ** 2
                aim = target * inverse - moments - d_moments @ d_dual @ inverse
                on_slacks = is_signed * (target + d_slacks * dy) / prices - slacks
        moments, slacks = moments + primal * d_moments, slacks + primal * d_slacks
        dual, y = dual + other * d_dual, y + other * dy


def _reach(inverse_root: Array, change: Array, rates: Array) -> float:
    """The share of a step, at most 1, that stays inside the cones."""
    least = min(np.linalg.eigvalsh(inverse_root @ change @ inverse_root.T)[0], rates.min(initial=0.0))
    return min(1.0, _TO_BOUNDARY / -least) if least < 0 else 1.0
