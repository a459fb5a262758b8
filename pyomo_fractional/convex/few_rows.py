"""Convex programs whose set has few rows and ellipsoids, once its kinks are projected out.

This is the way into `dual_newton` and back. What comes back is a point and multipliers for the set as it was
given, which the caller checks like any backend's.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..backends.answer import Answers
from ..core.arrays import Array, Box, dense
from ..core.feasible_set import FeasibleSet
from ..core.matrices import Hessian
from ..core.quadratic import Quadratic
from ..core.run import Run
from . import dual_newton
from .curvature import MOST_ROWS, Curvature, curvature_of
from .ellipsoids import Ellipsoid, as_ellipsoid
from .kinks import Segments
from .substitution import Substitution

SMALLEST = 100  # columns; on fewer, the general solvers have finished before this is set up


@dataclass(frozen=True, eq=False)
class Iterate:
    """A warm start: a point and multipliers, at the scale s of the costs."""

    y: Array
    v: Array
    s: float = 1.0

    def shared_with(self, other: Iterate) -> Iterate:
        """A guess for the sum of two vectors g, which is exact if their solutions share a face."""
        share = other.s / (self.s + other.s)
        y, v = (share * own + (1 - share) * theirs for own, theirs in ((self.y, other.y), (self.v, other.v)))
        return Iterate(y, v, 2 * share * self.s)

    @property
    def nbytes(self) -> int:
        return self.y.nbytes + self.v.nbytes


class FewRows:
    @classmethod
    def of(cls, feasible: FeasibleSet, hessian: Hessian, run: Run, is_needed: bool = False) -> FewRows | None:
        """None if the set or the Hessian does not have that form; and, unless needed, if DAQP suits it."""
        is_flat, in_heads = hessian.diagonal() == 0, np.zeros(feasible.size)
        needs_kinks = isinstance(hessian, np.ndarray) and not feasible.cones and not is_needed
        if (
            (feasible.size < SMALLEST and not is_needed)
            or len(feasible.cones) > 8
            or is_flat.all()
            or feasible.has_crossed_limits
        ):
            return None
        if needs_kinks and not is_flat.any():
            return None
        for cone in feasible.cones:
            is_flat &= abs(cone[1:, :-1]).sum(axis=0) == 0
            in_heads += dense(cone[:1, :-1])[0]
        substitution = Substitution(feasible, is_flat & (in_heads == 0))
        segments = Segments(substitution.feasible, is_flat, in_heads)
        columns = segments.columns
        is_few = max(len(segments.rows), int(is_flat[columns].sum())) <= MOST_ROWS
        # Many rows that tie shortfalls to weights without curvature would take many Newton steps.
        is_few &= is_needed or len(segments.rows) * int(is_flat[columns].sum()) <= 10 * MOST_ROWS
        if segments.is_empty or not is_few or (needs_kinks and not len(segments.kinks)):
            return None
        origin = np.append(segments.point(np.zeros((1, len(columns))))[0], 1.0)
        ellipsoids = [found for cone in feasible.cones if (found := as_ellipsoid(cone, columns, origin))]
        if len(ellipsoids) < len(feasible.cones):
            return None
        curvature = curvature_of(hessian, columns, [each.matrix for each in ellipsoids], run)
        if curvature is None:
            return None
        return cls(substitution, segments, curvature, ellipsoids, run)

    def __init__(
        self,
        substitution: Substitution,
        segments: Segments,
        curvature: Curvature,
        ellipsoids: list[Ellipsoid],
        run: Run,
    ) -> None:
        self.has_kinks = bool(len(segments.kinks))
        self._substitution, self._segments, self._run = substitution, segments, run
        self._credit = 4  # failures in a row, after which it is not tried again
        feasible = substitution.feasible
        self._rows = dense(feasible.rows[segments.rows])
        rows, constants = segments.in_pieces(self._rows)
        whole, own = curvature.whole_diagonals.copy(), curvature.whole_diagonals[0]
        # A variable without curvature gets less than the others, so that it does not hold them back.
        whole[0] = np.where(own > 0, own, 0.01 * own[own > 0].mean())
        self._program = dual_newton.Program(
            curvature,
            np.where(curvature.diagonals < 1e-3 * whole, 0.01 * whole, 0.0),
            segments.shift,
            rows,
            np.abs(rows).max(axis=(1, 2)),
            np.array([each.slope for each in ellipsoids]).reshape(len(ellipsoids), len(own)),
            np.append(feasible.row_lower[segments.rows] - constants, [-np.inf] * len(ellipsoids)),
            np.append(feasible.row_upper[segments.rows] - constants, [each.limit for each in ellipsoids]),
            np.zeros(len(own)),
        )

    def certain_diagonal(self, size: int) -> Array:
        """One that the Hessian can lose and stay semidefinite, for each of the original columns."""
        diagonal = np.zeros(size)
        diagonal[self._segments.columns] = self._program.curvature.certain_diagonal()
        return diagonal

    def start_at(self, x: Array) -> Iterate:
        return Iterate(x[self._segments.columns], np.zeros(len(self._program.row_lower)))

    def maximize(self, linear_term: Array, start: Iterate) -> Answers | None:
        """Of linear_term @ x - x'Hx."""
        vectors, ones = np.append(linear_term / 2, 0.0)[None], np.ones(1)
        return next(self.balanced(None, vectors, [start], ones, ones, None), None)

    def balanced(
        self,
        denominator: Quadratic | None,
        vectors: Array,
        starts: list[Iterate],
        s: Array,
        most: Array,
        box: Box | None,
        extra: Array | None = None,
    ) -> Iterator[Answers]:
        """The tangency programs that settle. Without a denominator, s stays as it is.

        `extra` has a diagonal for each, which is added to the Hessian.
        """
        segments, program = self._segments, self._program
        costs, constants = self._substitution.costs(vectors[:, :-1])
        if not self._credit or not segments.are_convex(costs):
            return
        linear = np.zeros(costs.shape[1]) if denominator is None else denominator.linear
        program = program._replace(
            base=-linear[segments.columns] / 2, constant=None if denominator is None else denominator.constant
        )
        g, in_pieces = segments.in_pieces(costs)
        lower, upper = segments.lower[None], segments.upper[None]
        if box is not None:
            lower, upper = (np.clip(each[:, None, segments.columns], lower, upper) for each in box)
        y, v = np.array([each.y for each in starts], dtype=float), np.array([each.v for each in starts])
        own = np.zeros((1, y.shape[1])) if extra is None else extra[:, segments.columns]
        batch = dual_newton.Batch(
            y, v, s.copy(), most, g, in_pieces + constants + vectors[:, -1], lower, upper, own
        )
        solved = np.flatnonzero(dual_newton.solve(program, batch, self._run))
        self._credit = 4 if len(solved) or box is not None else self._credit - 1  # a box may well be empty
        if len(solved):
            y, v, s = np.clip(y[solved], segments.lower[0], segments.upper[-1]), v[solved], batch.s[solved]
            # Single precision will do for a warm start, and cells keep thousands.
            iterates = [Iterate(*each) for each in zip(y.astype(np.float32), v, s.tolist(), strict=True)]
            costs = 2 * s[:, None] * vectors[solved, :-1] - linear
            pull = 0 * y if extra is None else own[solved] * y
            yield Answers(solved, *self._restored(y, v, costs, pull), s, iterates)

    def _restored(
        self, y: Array, v: Array, costs: Array, pull: Array
    ) -> tuple[Array, Array, Array, tuple[Array, ...]]:
        """The points, their products with H, and the multipliers of the original rows and cones."""
        segments = self._segments
        points = segments.point(y)
        curved = np.zeros(points.shape)
        curved[:, segments.columns] = self._program.curvature.times(y)[:, 0] + pull
        on_rows, on_ellipsoids = np.split(2 * v, [len(segments.rows)], axis=1)
        reduced = self._substitution.costs(costs)[0] - 2 * curved - on_rows @ self._rows
        on_cones = []
        for cone, price in zip(self._substitution.feasible.cones, on_ellipsoids.T, strict=True):
            # The gradient of (head^2 - |tail|^2) / 2 is (head, -tail) @ cone.
            image = (cone @ np.column_stack([points, np.ones(len(points))]).T).T
            image[:, 1:] *= -1
            on_cones.append(price[:, None] * image)
            reduced += (on_cones[-1] @ cone)[:, :-1]
        multipliers = segments.multipliers(reduced)
        multipliers[:, segments.rows] = on_rows
        self._substitution.restore(points, multipliers, costs)
        return points, curved, multipliers, tuple(on_cones)
