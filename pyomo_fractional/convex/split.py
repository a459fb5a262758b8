"""N - level * D as a few squares less a convex function."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..core.arrays import Array, largest
from ..core.factorisations import cholesky, svd
from ..core.matrices import Hessian, as_array
from ..core.problem import Problem
from ..core.quadratic import Quadratic

_ABSORBED = 0.98  # of what the convex side could absorb; the rest keeps it strictly convex
_RIDGE = 1e-12  # of the diagonal, so that a singular Hessian can be factorised
_EMPTY_DIAGONAL = 1e-3  # of the largest entry, in the place of one that is 0
_UNABSORBABLE = 1e6  # a square this much stronger than the Hessian lies in its null space


@dataclass(frozen=True, eq=False)
class Split:
    """On the set, N - level * D = |factors @ x|^2 - x'(hessian)x + linear @ x + constant."""

    level: float
    factors: Array
    hessian: Array | None
    linear: Array
    constant: float
    penalties: Array

    def raised(self, level: float, denominator: Quadratic) -> Split:
        """The split with the same factors at a higher level, for a convex denominator."""
        rise = level - self.level
        hessian = self.hessian
        if not denominator.is_affine:
            hessian = rise * denominator.curvature
            hessian += 0.0 if self.hessian is None else self.hessian
        linear = self.linear - rise * denominator.linear
        constant = self.constant - rise * denominator.constant
        return replace(self, level=level, hessian=hessian, linear=linear, constant=constant)


def rising_factors(problem: Problem, level: float) -> Array:
    """Rows whose squares make up the convex terms of N - level * D."""
    numerator, denominator = problem.ratio.numerator.factored, problem.ratio.denominator
    rising = numerator.factors[numerator.signs > 0]
    if level == 0 or (level > 0 and denominator.is_convex):
        return rising
    denominator = denominator.factored
    return np.vstack([rising, np.sqrt(abs(level)) * denominator.factors[level * denominator.signs < 0]])


def split_at(problem: Problem, level: float) -> Split:
    """Move as much of the convex terms as fits into the concave side.

    What is left has about as many factors as N - level * D has positive eigenvalues, and its
    secants are closer than those of the numerator itself. Squared equalities, which are zero
    on the set, make room for more.
    """
    numerator, denominator = problem.ratio.numerator, problem.ratio.denominator
    rising = rising_factors(problem, level)
    equalities = problem.feasible.equalities
    lengths = np.einsum("ij,ij->i", equalities[:, :-1], equalities[:, :-1])
    penalties = np.sum(rising**2) * (lengths > 0) / np.where(lengths > 0, lengths, 1.0)
    penalty = Quadratic.of_squares(np.sqrt(penalties)[:, None] * equalities)
    hessian = penalty.factors.T @ penalty.factors
    if not numerator.is_convex:
        _add(hessian, 1.0, numerator.negated.convex_part)
    _add(hessian, abs(level), (denominator if level >= 0 else denominator.negated).convex_part)
    return Split(
        level,
        _principal(_absorb(rising, hessian)),
        hessian if hessian.diagonal().any() else None,
        numerator.linear - level * denominator.linear - penalty.linear,
        numerator.constant - level * denominator.constant - penalty.constant,
        penalties,
    )


def _add(total: Array, weight: float, matrix: Hessian | None) -> None:
    if matrix is not None:
        linalg.blas.daxpy(as_array(matrix).ravel(), total.ravel(), a=weight)  # in place: these can be large


def _absorb(rising: Array, hessian: Array) -> Array:
    """Subtract what fits of the squares from the Hessian, in place, and return the rest."""
    diagonal = hessian.diagonal()
    if not len(rising) or not diagonal.any():
        return rising
    factor = cholesky(hessian, _RIDGE * np.where(diagonal > 0, diagonal, _EMPTY_DIAGONAL * largest(diagonal)))
    if factor is None:
        return rising
    whitened = linalg.solve_triangular(factor, rising.T, lower=True, check_finite=False)
    del factor
    rotation, strengths, _ = svd(whitened.T, is_full=len(rising) > len(hessian))
    strengths = np.append(strengths**2, np.zeros(len(rising) - len(strengths)))
    rotated = rotation.T @ rising
    shares = np.where(strengths > _UNABSORBABLE, 0.0, _ABSORBED / np.maximum(strengths, _ABSORBED))
    taken = np.sqrt(shares)[:, None] * rotated
    linalg.blas.dgemm(-1.0, taken, taken, beta=1.0, c=hessian.T, trans_a=True, overwrite_c=True)
    return (np.sqrt(1 - shares)[:, None] * rotated)[shares < 1]


def _principal(factors: Array) -> Array:
    """The same sum of squares, along its principal axes."""
    if not len(factors):
        return factors
    _, lengths, axes = svd(factors)
    return lengths[:, None] * axes
