"""Checks a tree of splits along directions, whose leaves hold tangent planes or products of rows."""

from functools import cached_property

import numpy as np

from ...core.arrays import Array, dense, require_dense
from ...core.errors import CertificateError
from ...core.quadratic import Quadratic
from .claims import Claim
from .low_rank import low_rank_holds, numbered_rows
from .rounding import box_maximum, is_convex, least_eigenvalue, magnitudes, plane_maximum, slop_of, units_of
from .tree import LowRankProducts, Products, Proof, Tangent

_DEPENDENT = 1e-11  # of the largest singular value; any cut-off is valid, and this one works well


def check_boxes(claim: Claim, proof: Proof) -> None:
    """Raise CertificateError unless the leaves, which cover the set, each prove the claim."""
    checker = _Checker(claim, proof)
    endless = np.full(len(proof.directions), np.inf)
    stack = [(proof.root, -endless, endless)]
    while stack:
        branch, low, high = stack.pop()
        if branch.sides is not None:
            numerator, denominator = high.copy(), low.copy()
            numerator[branch.direction] = min(branch.at, high[branch.direction])
            denominator[branch.direction] = max(branch.at, low[branch.direction])
            stack += [(branch.sides[0], low, numerator), (branch.sides[1], denominator, high)]
        elif isinstance(branch.witness, Tangent):
            if not checker.tangent_holds(branch.witness, low, high):
                raise CertificateError("a leaf's multipliers do not bound its box")
        elif isinstance(branch.witness, LowRankProducts):
            rows = numbered_rows(claim.feasible, branch.witness.rows, proof.directions, low, high)
            if not low_rank_holds(claim, branch.witness, rows):
                raise CertificateError("the semidefinite test of low rank fails")
        elif branch.witness is None or not checker.products_hold(branch.witness, low, high):
            raise CertificateError("the semidefinite test fails")


class _Checker:
    """Quadratics are matrices on z = (x, 1)."""

    def __init__(self, claim: Claim, proof: Proof) -> None:
        self.set = claim.feasible
        self.proof = proof
        self.claim = claim
        terms = (
            len(claim.numerator.signs)
            + len(claim.denominator.signs)
            + len(proof.directions)
            + len(self.set.row_lower)
        )
        self.slop = slop_of(terms + 2 * (self.set.size + 1))
        self.planes: dict[Tangent, float] = {}

    @cached_property
    def form_and_size(self) -> tuple[Array, Array]:
        numerator, top_size = _as_matrix(self.claim.numerator)
        denominator, bottom_size = _as_matrix(self.claim.denominator)
        return numerator - self.claim.level * denominator, top_size + abs(self.claim.level) * bottom_size

    def tangent_holds(self, witness: Tangent, low: Array, high: Array) -> bool:
        """The form is (form - |y|^2 + slopes @ y) + (|y|^2 - slopes @ y), with y = directions @ x."""
        low, high = np.maximum(low, self.image_range[0]), np.minimum(high, self.image_range[1])
        if (low > high).any():
            return True
        if witness not in self.planes:
            self.planes[witness] = self.plane_maximum(witness)
        ends = np.array([low, high])
        weight = witness.weight
        slopes = witness.slopes
        squares = ends * (weight * ends - slopes) + self.slop * np.abs(ends) * (
            weight * np.abs(ends) + np.abs(slopes)
        )
        excess = self.planes[witness] + squares.max(axis=0).sum()
        return bool(excess < 0 or (excess == 0 and weight > 0))

    def plane_maximum(self, witness: Tangent) -> float:
        """The first bracket is concave, so it lies below its tangent plane at the witness's point."""
        z = np.append(witness.point, 1.0)
        directions = self.proof.directions
        slope = witness.slopes @ directions
        slope_size = np.abs(witness.slopes) @ np.abs(directions)
        height = 0.0
        if witness.weight and self.is_concave:
            numerator = self.claim.numerator
            half = numerator.curvature_times(witness.point)
            half_size = magnitudes(numerator).curvature_times(np.abs(witness.point))
            slope = 2 * half + numerator.linear
            slope_size = 2 * half_size + np.abs(numerator.linear)
            height = numerator.constant - half @ witness.point
            height += self.slop * (abs(numerator.constant) + half_size @ np.abs(witness.point))
        elif witness.weight:
            form, size, defects = self.concave_part
            used = np.flatnonzero(z)
            half = z[used] @ form[used]
            half_size = np.abs(z[used]) @ size[used]
            slope = slope + 2 * half[:-1]
            slope_size = slope_size + 2 * half_size[:-1]
            height += 2 * half[-1] - half @ z + self.slop * (2 * half_size[-1] + half_size @ np.abs(z))
            distance = np.maximum(self.set.upper - witness.point, witness.point - self.set.lower)
            height += 2 * defects[defects > 0] @ distance[defects > 0] ** 2
        return float(height + plane_maximum(self.set, slope, slope_size, witness.multipliers, self.slop))

    @cached_property
    def is_concave(self) -> bool:
        """As it stands, and by its pieces, so that no n-by-n matrix is needed."""
        is_plain = not (self.claim.level or len(self.proof.directions) or self.proof.penalties.any())
        return is_plain and is_convex(self.claim.numerator.negated, self.slop)

    @cached_property
    def image_range(self) -> tuple[Array, Array]:
        directions = self.proof.directions
        low, high = (
            box_maximum(self.set, sign * directions, np.abs(directions), self.slop) for sign in (-1, 1)
        )
        return -low, high

    @cached_property
    def concave_part(self) -> tuple[Array, Array, Array]:
        """The form less the squares, and by how much each variable's curvature may be positive."""
        equalities = np.sqrt(self.proof.penalties)[:, None] * self.set.equalities
        squares = np.vstack([np.pad(self.proof.directions, ((0, 0), (0, 1))), equalities])
        form, size = self.form_and_size
        form = form - squares.T @ squares
        size = size + np.abs(squares.T) @ np.abs(squares)
        used = np.flatnonzero(size[:-1, :-1].any(axis=0))
        units = units_of(size[:-1, :-1])[used]
        defects = np.zeros(len(form) - 1)
        grid = np.ix_(used, used)
        scales = np.outer(units, units)
        defects[used] = (
            max(-least_eigenvalue(-form[grid] / scales, size[grid] / scales, self.slop), 0.0) * units**2
        )
        return form, size, defects

    def products_hold(self, witness: Products, low: Array, high: Array) -> bool:
        """With G z >= 0, M >= 0 and E z = 0, the form is at most -z'(-form - G'MG + E'K + K'E)z."""
        count = self.set.size
        rows = np.vstack([dense(self.set.rows), np.eye(count), self.proof.directions])[witness.rows // 2]
        lows = np.concatenate([self.set.row_lower, self.set.lower, low])[witness.rows // 2]
        highs = np.concatenate([self.set.row_upper, self.set.upper, high])[witness.rows // 2]
        slacks: Array = np.where(
            witness.rows[:, None] % 2, np.column_stack([-rows, highs]), np.column_stack([rows, -lows])
        )
        slacks[witness.rows < 0] = np.eye(1, count + 1, count)
        weights = (witness.weights + witness.weights.T) / 2
        equalities = self.set.equalities
        if not np.isfinite(slacks).all() or (weights < 0).any():
            return False
        form, size = self.form_and_size
        rest = -form - slacks.T @ weights @ slacks
        size = size + np.abs(slacks.T) @ weights @ np.abs(slacks)
        used = np.flatnonzero(size.any(axis=0) | equalities.any(axis=0))
        units = units_of(size)[used]
        rest, size = (matrix[np.ix_(used, used)] / np.outer(units, units) for matrix in (rest, size))
        equalities = equalities[:, used] / units
        # Any K is valid. This one leaves the matrix as it is where E z = 0, and the identity across.
        inverse = np.linalg.pinv(equalities, _DEPENDENT)
        mixer = inverse.T @ (rest @ inverse @ equalities / 2 - rest + np.eye(len(used)) / 2)
        cross = equalities.T @ mixer
        cross_size = np.abs(equalities.T) @ np.abs(mixer)
        size = (size + cross_size + cross_size.T) * (1 + len(witness.rows) / (count + 1))
        return least_eigenvalue(rest + cross + cross.T, size, self.slop) >= 0


def _as_matrix(quadratic: Quadratic) -> tuple[Array, Array]:
    require_dense(quadratic.size)
    factors = np.pad(quadratic.factors, ((0, 0), (0, 1)))
    plain = np.zeros((quadratic.size + 1, quadratic.size + 1))
    plain[:-1, :-1] = 0.0 if quadratic.matrix is None else dense(quadratic.matrix)
    plain[-1, :-1] = plain[:-1, -1] = quadratic.linear / 2
    plain[-1, -1] = quadratic.constant
    return plain + (factors.T * quadratic.signs) @ factors, np.abs(plain) + np.abs(factors.T) @ np.abs(
        factors
    )
