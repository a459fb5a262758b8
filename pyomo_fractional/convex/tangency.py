"""The largest g @ (x, 1) / sqrt(D(x)) over a set, for a sum of squares D and many vectors g.

With D = z'Pz at z = (x, 1), the best x also maximises 2 s g @ z - D for s = D / (g @ z), as the tangency
portfolio lies on the efficient frontier (Markowitz, 1952). On one face of the set that x is a + s b,
where a has the least D, and s = D(a) / (g @ (a, 1)). So each round of an active-set method solves one
linear system and corrects the face and s together. Where that cycles, a convex program at s finds the face.

The answer is a vector p and a number e with g @ z <= p'Pz + e on the whole set. They come from weak
duality, so they hold however inexact the solve was. At the optimum p = z / s and e is rounding error.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array, dense, largest, row_products
from ..core.feasible_set import FeasibleSet
from ..core.matrices import Structured, symmetric_times
from ..core.quadratic import Quadratic
from ..core.run import Run
from ..core.tolerances import BOUND_ROUNDING, NEGLIGIBLE, QP_TOLERANCE
from . import factor_dual
from .duality import DualBound
from .faces import Batch, DenseFaces, FactorFaces
from .program import Box, ConvexProgram

_GROWTH = 4.0  # the most that s changes in a round, while its face is still a guess
_ROW_NOISE = 1e2  # times the noise of a variable, since a row adds up many entries


@dataclass(frozen=True, eq=False)
class Face:
    """For each variable and each row: -1 at its lower limit, 1 at its upper one, and 0 between them."""

    sides: Array
    row_sides: Array

    def shared_with(self, other: Face) -> Face:
        """A guess for a vector between those of the two faces."""
        row_sides = np.where(self.row_sides != 0, self.row_sides, other.row_sides)
        return Face(self.sides * (self.sides == other.sides), row_sides)


@dataclass(frozen=True, eq=False)
class Tangency:
    """g @ z <= p'Pz + error on the set, and `image` is Pp. `x` is a point of it, or None."""

    x: Array | None
    p: Array
    image: Array
    error: float
    face: Face
    multipliers: Array | None = None  # of the rows, from which the error follows

    @property
    def height(self) -> float:
        """The largest squared ratio, if the error is 0."""
        return max(float(self.p @ self.image), 0.0)

    def bound(self, floor: float) -> float:
        """On the ratio, where D is at least `floor`. It is not below 0, unless the set is empty."""
        if self.error == -np.inf:
            return -np.inf
        return self.height**0.5 * (1 + NEGLIGIBLE) + max(self.error, 0.0) / floor**0.5


class TangencyProgram:
    def __init__(self, denominator: Quadratic, feasible: FeasibleSet, run: Run) -> None:
        self._denominator = denominator
        self._feasible = feasible = feasible.relaxed()
        self._run = run
        hessian = denominator.convex_part
        assert hessian is not None
        self._hessian = hessian
        self._program = ConvexProgram(feasible, hessian, run)
        self._linear = ConvexProgram(feasible, None, run)
        self._dual_bound = DualBound(feasible, largest(hessian.diagonal()))
        self._faces: DenseFaces | FactorFaces | None = None
        if len(feasible.row_lower) <= 200 and not feasible.cones:  # the face's system in the rows is dense
            self._rows = dense(feasible.rows)
            if not isinstance(hessian, Structured):
                self._faces = DenseFaces(hessian, self._rows, run)
            elif factor_dual.suits(hessian, feasible):
                self._faces = FactorFaces(hessian, self._rows, run)
        self._is_equality = feasible.row_lower == feasible.row_upper

    def face_of(self, x: Array) -> Face:
        feasible = self._feasible
        near = QP_TOLERANCE * largest(x)
        activity = feasible.rows @ x

        def sides(values: Array, lower: Array, upper: Array) -> Array:
            return np.where(values <= lower + near, -1, values >= upper - near).astype(np.int8)

        row_sides = sides(activity, feasible.row_lower, feasible.row_upper)
        held = sides(x, feasible.lower, feasible.upper)
        # A row with no free variable, as one that repeats a bound, would make the face singular.
        return Face(held, row_sides * (abs(feasible.rows) @ (held == 0) > 0))

    def solve(self, g: Array, face: Face, s: float) -> Tangency:
        """Start from a guess at the face and at s."""
        return self.solve_many(g[None], [face], np.array([s]))[0]

    def solve_many(self, vectors: Array, faces: list[Face], scales: Array) -> list[Tangency]:
        problems = zip(self.pivot(vectors, faces, scales), vectors, faces, scales.tolist(), strict=True)
        return [found or self._search(g, face, s) for found, g, face, s in problems]

    def _search(self, g: Array, face: Face, s: float) -> Tangency:
        low = 0.0
        high = np.inf
        best = None
        last: tuple[float, float] | None = None
        hint = None
        for _ in range(30):  # each at least halves the bracket on s, or quadruples s
            solution = self._program.maximize(2 * s * g[:-1] - self._denominator.linear, columns=hint)
            x = solution.point
            hint = solution.columns
            if solution.empty:
                return Tangency(None, np.zeros(len(g)), np.zeros(len(g)), -np.inf, face)
            if solution.x is None:
                break
            face = self.face_of(x)
            (found,) = self.pivot(g[None], [face], np.array([s]))
            if found is not None:
                return found
            curved = symmetric_times(self._hessian, x)
            best = self._certified(g, x, s, solution.dual_bound, face, curved, solution.multipliers)
            risk = self._denominator(x)
            mean = g[:-1] @ x + g[-1]
            excess = s * mean - risk
            if abs(excess) <= 1e-9 * risk:
                return best
            if mean <= 0 and (nothing := self._nowhere_positive(g, face)) is not None:
                return nothing
            low, high = (s, high) if excess < 0 else (low, s)
            guess = risk / mean if mean > 0 else _GROWTH * s
            if last is not None and excess != last[1]:  # the excess is piecewise linear in s
                guess = s - excess * (s - last[0]) / (excess - last[1])
            last = s, excess
            s = guess if low < guess < high else _GROWTH * s if high == np.inf else (low + high) / 2
        return best or Tangency(None, np.zeros(len(g)), np.zeros(len(g)), np.inf, face)

    def _nowhere_positive(self, g: Array, face: Face) -> Tangency | None:
        solution = self._linear.maximize(g[:-1])
        if solution.value + g[-1] > 0 or solution.x is None:
            return None
        error = solution.dual_bound + g[-1] + BOUND_ROUNDING * abs(g[-1])
        return Tangency(None, np.zeros(len(g)), np.zeros(len(g)), error, face, solution.multipliers)

    def pivot(
        self, vectors: Array, faces: list[Face], s: Array, box: Box | None = None
    ) -> list[Tangency | None]:
        """The active-set method alone, which may give up. `box` gives each vector its own bounds."""
        found: list[Tangency | None] = [None] * len(faces)
        if self._faces is None:
            return found
        feasible = self._feasible
        denominator = self._denominator
        rows = self._rows
        lower, upper = box or (feasible.lower[None], feasible.upper[None])
        todo = np.arange(len(faces))
        sides = np.array([face.sides for face in faces])
        row_sides = np.where(self._is_equality, 1, np.array([face.row_sides for face in faces]))
        for _ in range(12):  # from a neighbour's face it mostly settles in three
            batch = self._batch(vectors, sides, row_sides, lower, upper)
            columns = batch.columns
            points, duals, risks = self._faces.solve(batch)
            means = row_products(batch.targets[:, 1], points[:, 0]) + vectors[:, -1]
            risks += points[:, 0] @ denominator.linear[columns] + denominator.constant
            wanted = np.where((means > 0) & (risks > 0), risks / np.where(means > 0, means, 1.0), np.inf)
            s = np.clip(wanted, s / _GROWTH, s * _GROWTH)
            x = points[:, 0] + s[:, None] * points[:, 1]
            duals = duals[:, 0] + s[:, None] * duals[:, 1]
            curved = self._faces.times(columns, x)
            pull = s[:, None] * vectors[:, :-1] - denominator.linear / 2
            reduced = pull - curved
            reduced -= duals @ rows
            reduced *= sides
            noise = QP_TOLERANCE * np.abs(pull[:, columns]).max(axis=1, keepdims=True, initial=0.0)
            moved = sides * ((reduced >= -noise) | (lower == upper))
            near = QP_TOLERANCE * np.abs(x).max(axis=1, keepdims=True, initial=0.0)
            moved[:, columns] += _beyond(x, lower[:, columns], upper[:, columns], near)
            missed = _beyond(
                x @ rows[:, columns].T, feasible.row_lower, feasible.row_upper, _ROW_NOISE * near
            )
            moved_rows = np.where((duals * row_sides < 0) & ~self._is_equality, 0, row_sides + missed)
            is_sound = np.isfinite(risks) & ~(missed * row_sides).any(axis=1)
            is_done = (
                is_sound
                & (s == wanted)
                & (moved == sides).all(axis=1)
                & (moved_rows == row_sides).all(axis=1)
            )
            done = np.flatnonzero(is_done)
            if len(done):
                whole = np.zeros((len(done), feasible.size))
                whole[:, columns] = x[done]
                own = box and (lower[done], upper[done])
                multipliers = self._dual_bound.admissible(2 * duals[done])
                bounds, _ = self._dual_bound(2 * pull[done], whole, curved[done], multipliers, (), box=own)
                for k, point, bound, prices in zip(done, whole, bounds, multipliers, strict=True):
                    face = Face(sides[k].copy(), row_sides[k])
                    found[todo[k]] = self._certified(vectors[k], point, s[k], bound, face, curved[k], prices)
            going = np.flatnonzero(is_sound & ~is_done)
            if not len(going):
                break
            if box is not None:
                lower, upper = lower[going], upper[going]
            todo, vectors, s, sides, row_sides = (
                each[going] for each in (todo, vectors, s, moved, moved_rows)
            )
        return found

    def _batch(self, vectors: Array, sides: Array, row_sides: Array, lower: Array, upper: Array) -> Batch:
        feasible = self._feasible
        columns = np.flatnonzero(~(((sides < 0) & (lower == 0)) | ((sides > 0) & (upper == 0))).all(axis=0))
        sides = sides[:, columns]
        targets = np.empty((len(vectors), 2, len(columns)))
        targets[:, 0] = -self._denominator.linear[columns] / 2
        targets[:, 1] = vectors[:, columns]
        held = np.where(sides > 0, upper[:, columns], np.where(sides < 0, lower[:, columns], 0.0))
        limits = np.where(row_sides > 0, feasible.row_upper, np.where(row_sides < 0, feasible.row_lower, 0.0))
        return Batch(columns, sides == 0, held, row_sides != 0, limits, targets)

    def _certified(
        self, g: Array, x: Array, s: float, bound: float, face: Face, curved: Array, multipliers: Array
    ) -> Tangency:
        """`bound` is x'Hx plus a bound on the tangent plane's linear part, at x, of 2 s g @ z - D."""
        denominator = self._denominator
        image = np.append(curved + denominator.linear / 2, denominator.linear @ x / 2 + denominator.constant)
        terms = bound / 2, -float(curved @ x) / 2, s * g[-1], -image[-1]
        error = (sum(terms) + BOUND_ROUNDING * sum(map(abs, terms))) / s
        return Tangency(x, np.append(x, 1.0) / s, image / s, error, face, multipliers / (2 * s))


def _beyond(values: Array, lower: Array, upper: Array, near: Array) -> Array:
    """-1 where a value is below its limits, 1 where it is above them, and else 0."""
    return (values > upper + near).view(np.int8) - (values < lower - near).view(np.int8)
