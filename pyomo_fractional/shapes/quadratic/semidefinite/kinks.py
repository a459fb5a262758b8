"""A factor model with each variable cut in two at its kink, so that limits on abs() terms are plain rows.

With x = kink + up + down, only one piece is ever used. So up * down = 0, which leaves the variance diagonal.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ....convex.kinks import Segments
from ....core.arrays import Array, dense
from ....core.feasible_set import FeasibleSet
from ....core.problem import Problem, Ratio
from ....core.quadratic import Quadratic
from ....proofs.check.low_rank import diagonal_of


@dataclass(frozen=True, eq=False)
class Pieces:
    """Each feasible point has one of the `problem` with the same value. Without kinks that is the same."""

    problem: Problem
    segments: Segments | None = None
    kept: Array | None = None  # the pieces that have any length

    @classmethod
    def of(cls, whole: Problem) -> "Pieces | None":
        """None unless the result is a factor model on a box, with some variance in each variable."""
        diagonal = diagonal_of(whole.ratio.denominator)
        if diagonal is None or whole.ratio.numerator.matrix is not None:
            return None
        pieces = cls(whole) if whole.used.all() else cls._cut(whole, diagonal)
        if pieces is None or not pieces.problem.feasible.is_boxed or (diagonal[whole.used] <= 0).any():
            return None
        return pieces

    @classmethod
    def _cut(cls, whole: Problem, diagonal: Array) -> "Pieces | None":
        feasible = whole.feasible
        segments = Segments(feasible, ~whole.used, np.zeros(feasible.size))
        if len(segments.lower) != 2 or segments.is_empty or not whole.used[segments.columns].all():
            return None
        kinks, count = segments.upper[0], len(segments.columns)
        lower, upper = (np.ravel(ends - kinks) for ends in (segments.lower, segments.upper))
        kept = np.flatnonzero(lower < upper)
        slopes, constants = segments.in_pieces(dense(feasible.rows[segments.rows]))
        constants = constants + slopes.sum(axis=1) @ kinks
        low, high = (ends[segments.rows] - constants for ends in (feasible.row_lower, feasible.row_upper))
        cut = FeasibleSet(
            slopes.reshape(len(slopes), 2 * count)[:, kept], low, high, lower[kept], upper[kept]
        )
        origin, owners = np.zeros(feasible.size), segments.columns[kept % count]
        origin[segments.columns] = kinks

        def in_pieces(part: Quadratic) -> Quadratic:
            constant, slope = part.with_gradient(origin)
            return Quadratic(slope[owners], constant, part.factors[:, owners], part.signs)

        numerator, denominator = map(in_pieces, whole.parts)
        denominator = replace(denominator, matrix=sparse.diags_array(diagonal[owners], format="csr"))
        return cls(Problem((Ratio(numerator, denominator),), cut), segments, kept)

    def cut(self, x: Array) -> Array:
        if self.segments is None:
            return x
        moves = x[self.segments.columns] - self.segments.upper[0]
        return np.append(np.minimum(moves, 0.0), np.maximum(moves, 0.0))[self.kept]

    def joined(self, y: Array) -> Array:
        if self.segments is None or self.kept is None:
            return y
        kinks = self.segments.upper[0]
        return self.segments.point((kinks + np.bincount(self.kept % len(kinks), y, len(kinks)))[None])[0]
