"""Many tangency programs on a polyhedron, by block pivoting from a neighbour's face.

On one face the best x is a + s b, where a has the least D, and s = D(a) / (g @ (a, 1)). So each round solves
one linear system, and corrects the face and s together. This is the quickest way, but it can cycle.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..backends.answer import Answers
from ..core.arrays import Array, Box, dense, largest, row_products
from ..core.feasible_set import FeasibleSet
from ..core.matrices import Hessian
from ..core.quadratic import Quadratic
from ..core.run import Run
from ..core.tolerances import QP_TOLERANCE, TINY
from .curvature import MOST_ROWS
from .faces import Batch, DenseFaces, FactorFaces

_GROWTH = 4.0  # the most that s changes in a round, while its face is still a guess


@dataclass(frozen=True, eq=False)
class Face:
    """For each variable and each row: -1 at its lower limit, 1 at its upper one, and 0 between them."""

    sides: Array
    row_sides: Array

    def shared_with(self, other: Face) -> Face:
        """A guess for a vector between those of the two faces."""
        row_sides = np.where(self.row_sides != 0, self.row_sides, other.row_sides)
        return Face(self.sides * (self.sides == other.sides), row_sides)

    @property
    def nbytes(self) -> int:
        return self.sides.nbytes + self.row_sides.nbytes


class FacePivoting:
    @classmethod
    def of(cls, feasible: FeasibleSet, hessian: Hessian, run: Run) -> FacePivoting | None:
        """None for cones, for many rows, and for a sparse Hessian that is not a clear diagonal."""
        if feasible.cones or len(feasible.row_lower) > MOST_ROWS:
            return None
        if isinstance(hessian, np.ndarray):
            return cls(feasible, DenseFaces(hessian, dense(feasible.rows), run))
        is_small = len(hessian.factors) + len(feasible.row_lower) <= min(2 * MOST_ROWS, feasible.size // 2)
        own = hessian.rest_diagonal
        # Dividing by a smaller diagonal would lose the answer's digits.
        if is_small and own is not None and (own > 1e-9 * hessian.diagonal()).all():
            return cls(feasible, FactorFaces(hessian, dense(feasible.rows), run))
        return None

    def __init__(self, feasible: FeasibleSet, faces: DenseFaces | FactorFaces) -> None:
        self._feasible = feasible
        self._faces = faces
        self._rows = dense(feasible.rows)

    def start_at(self, x: Array) -> Face:
        feasible = self._feasible
        near = -QP_TOLERANCE * largest(x) - TINY
        held = _beyond(x, feasible.lower, feasible.upper, near)
        row_sides = _beyond(self._rows @ x, feasible.row_lower, feasible.row_upper, near)
        held[feasible.upper - feasible.lower <= -2 * near] = -1
        # A row with no free variable, as one that repeats a bound, would make the face singular.
        return Face(held, row_sides * (np.abs(self._rows) @ (held == 0) > 0))

    def balanced(
        self,
        denominator: Quadratic,
        vectors: Array,
        starts: list[Face],
        s: Array,
        most: Array,
        box: Box | None,
    ) -> Iterator[Answers]:
        """The programs that settle, round by round."""
        feasible, rows = self._feasible, self._rows
        is_equality = feasible.row_lower == feasible.row_upper
        lower, upper = box or (feasible.lower[None], feasible.upper[None])
        todo = np.arange(len(starts))
        sides = np.where(lower == upper, np.int8(-1), np.array([face.sides for face in starts]))
        row_sides = np.where(is_equality, 1, np.array([face.row_sides for face in starts]))
        for _ in range(12):  # from a neighbour's face it mostly settles in three
            # Solve on each face, and move s towards the value that balances it.
            batch = self._batch(denominator, vectors, sides, row_sides, lower, upper)
            columns = batch.columns
            points, duals, risks = self._faces.solve(batch)
            means = row_products(batch.targets[:, 1], points[:, 0]) + vectors[:, -1]
            risks += points[:, 0] @ denominator.linear[columns] + denominator.constant
            wanted = np.where((means > 0) & (risks > 0), risks / np.where(means > 0, means, 1.0), np.inf)
            wanted = np.minimum(wanted, most[todo])
            s = np.clip(wanted, s / _GROWTH, s * _GROWTH)
            x = points[:, 0] + s[:, None] * points[:, 1]
            duals = duals[:, 0] + s[:, None] * duals[:, 1]
            # Free each held variable whose reduced cost points inward, and hold each that is beyond a bound.
            curved = self._faces.times(columns, x)
            pull = s[:, None] * vectors[:, :-1] - denominator.linear / 2
            reduced = pull - curved
            reduced -= duals @ rows
            reduced *= sides
            noise = QP_TOLERANCE * np.abs(pull[:, columns]).max(axis=1, keepdims=True, initial=0.0)
            moved = sides * ((reduced >= -noise) | (lower == upper))
            near = QP_TOLERANCE * np.abs(x).max(axis=1, keepdims=True, initial=0.0)
            moved[:, columns] += _beyond(x, lower[:, columns], upper[:, columns], near)
            # Do the same for the rows. They add up many entries, so they get more room.
            missed = _beyond(x @ rows[:, columns].T, feasible.row_lower, feasible.row_upper, 100 * near)
            moved_rows = np.where((duals * row_sides < 0) & ~is_equality, 0, row_sides + missed)
            is_sound = np.isfinite(risks) & ~(missed * row_sides).any(axis=1)
            is_still = (moved == sides).all(axis=1) & (moved_rows == row_sides).all(axis=1)
            is_done = is_sound & is_still & (s == wanted)
            if len(done := np.flatnonzero(is_done)):
                whole = np.zeros((len(done), feasible.size))
                whole[:, columns] = x[done]
                faces = [Face(sides[k].copy(), row_sides[k]) for k in done]
                yield Answers(todo[done], whole, curved[done], 2 * duals[done], (), s[done], faces)
            if not len(going := np.flatnonzero(is_sound & ~is_done)):
                return
            if box is not None:
                lower, upper = lower[going], upper[going]
            todo, vectors, s, sides, row_sides = (
                each[going] for each in (todo, vectors, s, moved, moved_rows)
            )

    def _batch(
        self,
        denominator: Quadratic,
        vectors: Array,
        sides: Array,
        row_sides: Array,
        lower: Array,
        upper: Array,
    ) -> Batch:
        feasible = self._feasible
        columns = np.flatnonzero(~(((sides < 0) & (lower == 0)) | ((sides > 0) & (upper == 0))).all(axis=0))
        sides = sides[:, columns]
        targets = np.empty((len(vectors), 2, len(columns)))
        targets[:, 0] = -denominator.linear[columns] / 2
        targets[:, 1] = vectors[:, columns]
        held = np.where(sides > 0, upper[:, columns], np.where(sides < 0, lower[:, columns], 0.0))
        limits = np.where(row_sides > 0, feasible.row_upper, np.where(row_sides < 0, feasible.row_lower, 0.0))
        return Batch(columns, sides == 0, held, row_sides != 0, limits, targets)


def _beyond(values: Array, lower: Array, upper: Array, near: Array | float) -> Array:
    """-1 where a value is below its limits, 1 where it is above them, and else 0."""
    return (values > upper + near).view(np.int8) - (values < lower - near).view(np.int8)
