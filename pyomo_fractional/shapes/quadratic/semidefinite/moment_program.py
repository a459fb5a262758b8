"""The semidefinite relaxation of one ratio under quadratic constraints, convex or not (Shor, 1987).

For z = (x, 1), each constraint is linear in the matrix zz', and so is each product of two inequalities.
A Sharpe ratio is bounded through its square, where it is positive.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ....core.arrays import Array, largest
from ....core.problem import Problem
from ....core.run import Run
from ....core.tolerances import FAR_OUT, INTERIOR_NOISE, NEGLIGIBLE
from .interior import Constraints, Iterate, iterates
from .lifting import Products, complement, orthonormal_columns, quadratic_limits


class Moments(NamedTuple):
    """No point beats `bound`. `matrix` stands for zz' at a point that is worth about `estimate`."""

    bound: float
    estimate: float
    matrix: Array
    is_needed: Array  # which of the products have multipliers


class MomentProgram:
    def __init__(self, problem: Problem, run: Run) -> None:
        self._problem, self._run, (numerator, denominator) = problem, run, problem.parts
        limits, gain = quadratic_limits(problem.feasible), np.append(numerator.linear, numerator.constant)
        self._facts = [Products.of_matrix(denominator.homogenized.curvature, False)]
        self._facts += [Products.of_matrix(*limit) for limit in limits]
        self._cost = np.outer(gain, gain) if problem.ratio.root else numerator.homogenized.curvature
        self._further = 0  # vectors beside z, which complete orthonormal columns to a basis
        columns = orthonormal_columns([matrix for matrix, is_open in limits if not is_open])
        if columns is not None:
            self._facts += complement(columns)
            self._further = columns.shape[1]

    def maximize(
        self, span: Array, factors: Array, length: float, is_enough: Callable[[float, float], bool]
    ) -> Moments | None:
        """For z in the `span` of some columns, and with each pair of rows in `factors` not negative on z.

        `length` is that of a typical x. It stops once a bound and an estimate are enough.
        """
        problem, size = self._problem, len(span)
        if length >= FAR_OUT or not span.size:  # the basis would lose the constant's direction to rounding
            return None
        # In these units a typical point has length 1, and the denominator and the objective are near 1.
        units = np.append(np.full(size - 1, max(length, INTERIOR_NOISE**0.5)), 1.0)
        span = linalg.orth(span / units[:, None]) * units[:, None]
        basis = linalg.block_diag(span, np.eye(self._further))
        constraints, is_kept, norms = _stacked(self._facts, factors, basis)
        if not is_kept[0]:
            return None
        cost = linalg.block_diag(span.T @ self._cost @ span / norms[0], np.zeros((self._further,) * 2))
        unit, power = np.linalg.norm(cost) or 1.0, problem.ratio.power

        def outward(value: float) -> float:
            return problem.offset + (max(value * unit, 0.0) ** power if problem.ratio.root else value * unit)

        last: Iterate | None = None
        bound = np.inf
        for last in iterates(cost / unit, constraints, self._run):
            self._run.iterations += 1
            bound = min(bound, outward(last.bound))
            if is_enough(bound, outward(last.estimate)):
                break
        if last is None or not np.isfinite(last.moments).all():
            return None
        prices = np.zeros(len(is_kept))
        prices[is_kept] = np.abs(last.multipliers)
        prices = prices[len(self._facts) :]
        matrix = (basis @ last.moments @ basis.T)[:size, :size]
        return Moments(bound, outward(last.estimate), matrix, prices > NEGLIGIBLE**0.25 * largest(prices))


def _stacked(facts: list[Products], factors: Array, basis: Array) -> tuple[Constraints, Array, Array]:
    """The facts and the products in this basis, each of size 1; which of them say anything; their sizes."""
    counts = [len(fact.weights) for fact in facts] + [1] * len(factors)
    owner = np.repeat(np.arange(len(counts)), counts)
    weights = np.concatenate([*(fact.weights for fact in facts), np.ones(len(factors))])
    lengths, typed = np.abs(weights), np.abs(weights)
    sides: list[Array] = []
    for side, own in enumerate(([fact.left for fact in facts], [fact.right for fact in facts])):
        own.append(factors[:, side])
        sides.append(np.vstack([rows @ basis[: rows.shape[1]] for rows in own]))
        lengths *= np.linalg.norm(sides[-1], axis=1)
        typed *= np.concatenate([np.linalg.norm(rows, axis=1) for rows in own])
    norms = np.sqrt(np.bincount(owner, lengths**2, len(counts)))
    is_kept = norms > INTERIOR_NOISE * np.bincount(owner, typed, len(counts))
    used, numbers = is_kept[owner], np.cumsum(is_kept) - 1
    places = numbers[owner[used]], np.arange(np.count_nonzero(used))
    owners = sparse.csr_array((weights[used] / norms[owner[used]], places), (is_kept.sum(), used.sum()))
    signs = np.append([fact.is_inequality for fact in facts], np.ones(len(factors), bool))[is_kept]
    return Constraints(sides[0][used], sides[1][used], owners, signs), is_kept, norms
