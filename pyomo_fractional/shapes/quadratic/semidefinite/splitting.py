"""The search for a matrix M >= 0 that makes C - G'MG positive semidefinite.

Here z = (x, 1), z'Cz = L * D - N, and Gz >= 0 are the inequalities. Such an M proves the level L, since
then z'Cz >= (Gz)'M(Gz) >= 0. In a basis with G'G = I, the projection of a matrix Y onto the set
{M: C - G'MG >= margin * I} is Y - G S(Y) G', where S(Y) is the part of C - G'YG - margin * I with negative
eigenvalues, negated. Douglas-Rachford splitting between that set and M >= 0 (Lions and Mercier, "Splitting
algorithms for the sum of two nonlinear operators", 1979) reflects X to |X|, entry by entry, and so reads

    X <- max(X, 0) - G S(|X|) G',        M = max(X, 0).
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ....core.arrays import Array, largest
from ....core.effort import SEMIDEFINITE_STEP, TRACKED_STEP
from ....core.factorisations import cholesky, eigenvalues, eigh, row_and_null_space, svd
from ....core.matrices import DENSE_UP_TO
from ....core.problem import Problem
from ....core.tolerances import FEW_ROUNDINGS, NEGLIGIBLE, PRODUCT_ROUNDING, TINY
from ....proofs.check.tree import Products
from .anderson import Anderson
from .eigenpairs import LowestEigenpairs
from .inequalities import Inequalities

_MOST_ROOM = 1e-3  # of the target's terms at the incumbent: a deeper aim slows the iteration
_DEFINITE = 1e-13  # of a matrix's size: an eigenvalue that is safely positive


class Iteration:
    """Douglas-Rachford iterations for the inequalities `numbers`, in a basis in which G'G = I.

    The positive part of the iterate is M. The negative part of the last matrix, `ray`, holds
    the relaxation's opinion of where a better point lies.
    """

    def __init__(
        self,
        problem: Problem,
        inequalities: Inequalities,
        numbers: Array,
        level: float,
        incumbent: Array,
        memory: int,
        warm: Iteration | None = None,
    ) -> None:
        self.inequalities = inequalities
        self.numbers = numbers
        self.level = level
        self._problem = problem
        self._denominator = problem.ratio.denominator.homogenized.curvature
        numerator = problem.ratio.numerator.homogenized.curvature
        target = level * self._denominator - numerator
        self._span = row_and_null_space(problem.feasible.equalities)[1]
        self._lengths = np.linalg.norm(inequalities.times(numbers, self._span), axis=1)
        self._lengths[self._lengths < NEGLIGIBLE] = np.inf  # constant on the equalities, so of no use
        self._lengths /= inequalities.emphasis(numbers, incumbent)
        self._basis, self._rows, self._downhill = self._whiten(target)
        self._target = self._basis.T @ target @ self._basis
        sizes = np.abs(self._basis)
        spread = (abs(level) * np.abs(self._denominator) + np.abs(numerator)) @ sizes.sum(axis=1)
        self._noise = FEW_ROUNDINGS * largest(spread @ sizes)
        # Aim inside the cone by part of what the incumbent allows, so that the iterates enter it.
        z = np.append(incumbent, 1.0)
        extent = np.sum((inequalities.times(numbers, z[:, None])[:, 0] / self._lengths) ** 2)
        room = min(z @ target @ z, _MOST_ROOM * (np.abs(z) @ np.abs(target) @ np.abs(z)))
        self._margin = max(0.5 * room / extent if extent > 0 else 0.0, 2 * self._noise)
        if warm is not None:
            self._margin = min(self._margin, warm._margin)
        # Single precision halves the time of a step, and will do where it resolves the margin.
        size = largest(self._target)
        is_coarse = len(self._target) > DENSE_UP_TO and 1e-8 < size < 1e8 and self._margin > 1e-7 * size
        self._iterate: Array = np.zeros((len(numbers),) * 2, dtype=np.float32 if is_coarse else float)
        if warm is not None:
            self._iterate[: len(warm.numbers), : len(warm.numbers)] = warm._iterate
        self._eigenpairs = LowestEigenpairs(self._target, self._rows.astype(self._iterate.dtype))
        self._anderson = Anderson(self._iterate.size, memory, self._iterate.dtype)
        self.ray = np.zeros((len(self._target), 0))
        self.residual = np.inf

    def _whiten(self, target: Array) -> tuple[Array, Array, Array | None]:
        """A basis, G in it, and a line that no row limits and on which the target is negative."""
        rows = self.inequalities.times(self.numbers, self._span) / self._lengths[:, None]
        # A Cholesky factor whitens well only if G'G is well conditioned.
        factor = cholesky(rows.T @ rows, -1e-6)
        if factor is not None:
            inverse = linalg.lapack.dtrtri(cholesky(rows.T @ rows), lower=True)[0].T
            return self._span @ inverse, rows @ inverse, None
        left, sizes, right = svd(rows, is_full=True)
        rank = np.count_nonzero(sizes > 1e-11)
        basis = self._span @ right[:rank].T / sizes[:rank]
        lines = self._span @ right[rank:].T
        # Minimise over those lines in closed form: a Schur complement.
        values, vectors = eigh(lines.T @ target @ lines)
        lines = lines @ vectors
        firm = values > _DEFINITE * largest(target)
        basis -= lines[:, firm] / values[firm] @ (lines[:, firm].T @ target @ basis)
        loose = np.abs(target @ lines[:, ~firm]).max(axis=0, initial=0.0) > PRODUCT_ROUNDING * largest(target)
        return basis, left[:, :rank], lines[:, ~firm][:, loose][:, :1] if loose.any() else None

    @property
    def hopeless(self) -> bool:
        """No M can help until more rows are taken in."""
        return self._downhill is not None

    @property
    def step_effort(self) -> float:
        """Of the next step, in nominal seconds."""
        return (TRACKED_STEP if self._eigenpairs.is_tracking else SEMIDEFINITE_STEP)(len(self.numbers))

    def iterate(self) -> None:
        if self.hopeless or not self._target.size:
            return
        weights = np.maximum(self._iterate, 0.0)
        values, vectors = self._eigenpairs.below(self._margin, np.abs(self._iterate))
        self.ray = vectors * np.sqrt(self._margin - values)
        spread = (self._rows @ self.ray).astype(weights.dtype)
        weights -= spread @ spread.T
        residual = (weights - self._iterate).ravel()
        self.residual = float(np.sqrt(residual @ residual))
        self._iterate = self._anderson.next(weights.ravel(), residual, self.residual).reshape(weights.shape)

    def aim_lower(self) -> None:
        """After a stall: the margin may be more than the problem has."""
        self._margin = max(self._margin / 10, 2 * self._noise)  # smaller cuts only stall again
        self._anderson.forget()
        self._iterate = self._iterate.astype(float)
        self._eigenpairs = LowestEigenpairs(self._target, self._rows)

    def proves(self) -> bool:
        if self.hopeless:
            return False
        # The remainder is least in about the directions of the ray, and those are far cheaper to try.
        spread = self._rows @ self.ray
        taken = spread.T @ (np.maximum(self._iterate, 0.0) @ spread.astype(self._iterate.dtype))
        is_worth_trying = (
            not self.ray.size or cholesky(self.ray.T @ self._target @ self.ray - taken) is not None
        )
        return is_worth_trying and cholesky(self._remainder()) is not None

    def witness(self) -> Products:
        weights = np.maximum(self._iterate, 0.0) / np.outer(self._lengths, self._lengths)
        return Products(self.numbers, (weights + weights.T) / 2)

    def bound(self) -> float:
        """The level that the present M does prove."""
        if self.hopeless or not self._target.size:
            return np.inf
        remainder = self._remainder()
        slacks = (
            self.inequalities.widest_slacks(self.numbers) / self._lengths
            if self._problem.feasible.is_boxed
            else np.inf
        )
        shortfall = max(-eigenvalues(remainder)[0], TINY)
        bound = self._problem.bound_from(self.level, shortfall * np.sum(slacks**2))
        denominator = self._basis.T @ self._denominator @ self._basis
        # With lines minimised out the basis depends on the level, and this test would not hold.
        if (
            self._basis.shape == self._span.shape
            and cholesky(denominator, -_DEFINITE * largest(denominator)) is not None
        ):
            try:
                # The excess lets the confirming factorisation succeed.
                rise = 1.001 * max(-linalg.eigh(remainder, denominator, eigvals_only=True)[0], 0.0)
            except linalg.LinAlgError:  # rounding left the two triangles of `denominator` too far apart
                return bound
            if (
                cholesky(remainder + rise * denominator, -PRODUCT_ROUNDING * rise * largest(denominator))
                is not None
            ):
                bound = min(bound, self.level + rise)
        return bound

    def _remainder(self) -> Array:
        products = self._rows.T @ np.maximum(self._iterate, 0.0) @ self._rows
        remainder = self._target - products
        remainder.flat[:: len(remainder) + 1] -= self._noise + PRODUCT_ROUNDING * largest(products)
        return remainder

    def moments(self) -> Array:
        """Columns B, in (x, t), such that BB' stands for the second moments of a better point."""
        return self._basis @ self.ray if self._downhill is None else self._downhill

    def neglected(self) -> Array:
        """The unused inequalities that the ray violates more than the used ones, worst first."""
        others = np.setdiff1d(self.inequalities.numbers, self.numbers)
        moments = self.moments()
        if not len(others) or not moments.size:
            return others[:0]
        lengths = np.linalg.norm(self.inequalities.times(others, self._span), axis=1)
        outside = (
            self.inequalities.times(others, moments)
            / np.where(lengths > NEGLIGIBLE, lengths, np.inf)[:, None]
        )
        if self.hopeless:
            return others[np.abs(outside[:, 0]) > 1e-9 * largest(outside)]
        inside = self._rows @ self.ray
        theirs = np.linalg.norm(np.minimum(outside @ inside.T, 0.0), axis=1)
        ours = np.linalg.norm(np.minimum(inside @ inside.T, 0.0), axis=1)
        order = np.argsort(-theirs)
        return others[order[theirs[order] > ours.max()]]
