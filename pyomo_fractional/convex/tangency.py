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
from scipy import linalg

from ..core.arrays import Array, cholesky, dense, largest
from ..core.effort import FACTOR_PASS, PIVOT
from ..core.feasible_set import FeasibleSet
from ..core.matrices import Structured, symmetric_times
from ..core.quadratic import Quadratic
from ..core.run import Run
from . import factor_dual
from .duality import DualBound
from .program import ConvexProgram

_MOST_ROUNDS = 12  # from a neighbour's face it mostly settles in three
_MOST_PROGRAMS = 30  # each at least halves the bracket on s, or quadruples s
_MOST_ROWS = 200  # the face's system in the rows is dense
_GROWTH = 4.0  # the most that s changes in a round, while its face is still a guess
_ON_BOUND = 1e-11  # of the point's size: the accuracy of the convex programs
_SLOPE_NOISE = 1e-11  # of the largest slope: a reduced cost that is rounding error
_BALANCED = 1e-9  # of D: a mismatch between s * g @ z and D that costs nothing
_ROUNDING = 2e-15  # of the terms in e
_RIDGE = 1e-13  # of the rows' system, for a face with fewer free variables than active rows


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

    @property
    def height(self) -> float:
        """The largest squared ratio, if the error is 0."""
        return max(float(self.p @ self.image), 0.0)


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
        self._faces: _DenseFaces | _FactorFaces | None = None
        if len(feasible.row_lower) <= _MOST_ROWS and not feasible.cones:
            self._rows = dense(feasible.rows)
            if not isinstance(hessian, Structured):
                self._faces = _DenseFaces(hessian, self._rows, run)
            elif factor_dual.suits(hessian, feasible):
                self._faces = _FactorFaces(hessian, self._rows, run)
        self._is_pinned = feasible.lower == feasible.upper
        self._is_equality = feasible.row_lower == feasible.row_upper

    def face_of(self, x: Array) -> Face:
        feasible, near = self._feasible, _ON_BOUND * largest(x)
        activity = feasible.rows @ x

        def sides(values: Array, lower: Array, upper: Array) -> Array:
            return np.where(values <= lower + near, -1, values >= upper - near).astype(np.int8)

        return Face(
            sides(x, feasible.lower, feasible.upper), sides(activity, feasible.row_lower, feasible.row_upper)
        )

    def solve(self, g: Array, face: Face, s: float) -> Tangency:
        """Start from a guess at the face and at s."""
        found = self._pivot(g, face, s)
        if found is not None:
            return found
        low, high, best = 0.0, np.inf, None
        last: tuple[float, float] | None = None
        hint = None
        for _ in range(_MOST_PROGRAMS):
            solution = self._program.maximize(2 * s * g[:-1] - self._denominator.linear, columns=hint)
            x, hint = solution.point, solution.columns
            if solution.x is None:
                break
            face = self.face_of(x)
            found = self._pivot(g, face, s)
            if found is not None:
                return found
            best = self._certified(g, x, s, solution.dual_bound, face, symmetric_times(self._hessian, x))
            risk, mean = self._denominator(x), g[:-1] @ x + g[-1]
            excess = s * mean - risk
            if abs(excess) <= _BALANCED * risk:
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
        error = solution.dual_bound + g[-1] + _ROUNDING * abs(g[-1])
        return Tangency(None, np.zeros(len(g)), np.zeros(len(g)), error, face)

    def _pivot(self, g: Array, face: Face, s: float) -> Tangency | None:
        if self._faces is None:
            return None
        feasible, bottom, rows = self._feasible, self._denominator, self._rows
        sides, row_sides = face.sides, np.where(self._is_equality, 1, face.row_sides)
        slopes = np.array([-bottom.linear / 2, g[:-1]])
        for _ in range(_MOST_ROUNDS):
            free, active = np.flatnonzero(sides == 0), np.flatnonzero(row_sides)
            fixed = np.where(sides > 0, feasible.upper, feasible.lower)
            fixed[free] = 0.0
            limits = np.where(row_sides > 0, feasible.row_upper, feasible.row_lower)[active]
            solved = self._faces.solve(free, fixed, active, limits, slopes) if len(free) else None
            if solved is None:
                return None
            least, rate, multipliers, risk = solved
            fixed[free] = least
            mean, risk = g[:-1] @ fixed + g[-1], risk + bottom.linear @ fixed + bottom.constant
            wanted = risk / mean if mean > 0 and risk > 0 else np.inf
            s = min(max(wanted, s / _GROWTH), s * _GROWTH)
            x, duals = fixed, np.zeros(len(rows))
            x[free] += s * rate
            duals[active] = multipliers[0] + s * multipliers[1]
            curved = symmetric_times(self._hessian, x)
            pull = slopes[0] + s * slopes[1]
            reduced, near = pull - curved - duals @ rows, _ON_BOUND * largest(x)
            entering = (reduced * sides < -_SLOPE_NOISE * largest(pull)) & ~self._is_pinned
            moved = (
                sides * ~entering + (x > feasible.upper + near) - (x < feasible.lower - near).view(np.int8)
            )
            activity = rows @ x
            missed = (activity > feasible.row_upper + near).view(np.int8) - (
                activity < feasible.row_lower - near
            )
            if (missed != 0)[active].any():
                return None
            moved_rows = np.where((duals * row_sides < 0) & ~self._is_equality, 0, row_sides + missed)
            if s == wanted and np.array_equal(moved, sides) and np.array_equal(moved_rows, row_sides):
                multiplied = self._dual_bound.admissible(2 * duals)[None]
                (bound,), _ = self._dual_bound(2 * pull[None], x[None], curved[None], multiplied, ())
                return self._certified(g, x, s, bound, Face(sides, row_sides), curved)
            sides, row_sides = moved, moved_rows
        return None

    def _certified(self, g: Array, x: Array, s: float, bound: float, face: Face, curved: Array) -> Tangency:
        """`bound` is x'Hx plus a bound on the tangent plane's linear part, at x, of 2 s g @ z - D."""
        bottom = self._denominator
        image = np.append(curved + bottom.linear / 2, bottom.linear @ x / 2 + bottom.constant)
        terms = np.array([bound / 2, -(curved @ x) / 2, s * g[-1], -image[-1]])
        error = (terms.sum() + _ROUNDING * np.abs(terms).sum()) / s
        return Tangency(x, np.append(x, 1.0) / s, image / s, error, face)


FaceSolution = tuple[Array, Array, Array, float]  # a and b on the free variables, their multipliers, and a'Ha


class _DenseFaces:
    def __init__(self, hessian: Array, rows: Array, run: Run) -> None:
        self._hessian = hessian
        self._rows = rows
        self._run = run

    def solve(
        self, free: Array, fixed: Array, active: Array, limits: Array, slopes: Array
    ) -> FaceSolution | None:
        self._run.spend(PIVOT(len(free)))
        factor = cholesky(self._hessian[free].take(free, axis=1))
        if factor is None or len(active) > len(free):
            return None
        rows, push = self._rows[active], symmetric_times(self._hessian, fixed)
        sides = np.vstack([slopes[0, free] - push[free], slopes[1, free], rows[:, free]])
        whitened = linalg.lapack.dtrtrs(factor, sides.T, lower=True)[0]
        best, normals = whitened[:, :2], whitened[:, 2:]
        multipliers = np.zeros((len(active), 2))
        if len(active):
            excess = normals.T @ best
            excess[:, 0] -= limits - rows @ fixed
            _, multipliers, failed = linalg.lapack.dposv(normals.T @ normals, excess)
            if failed:
                return None
            best = best - normals @ multipliers
        least, rate = linalg.lapack.dtrtrs(factor, best, lower=True, trans=1)[0].T
        return least, rate, multipliers.T, best[:, 0] @ best[:, 0] + 2 * push[free] @ least + push @ fixed


class _FactorFaces:
    """The face's system by the Woodbury identity, in the variables sqrt(d) * x."""

    def __init__(self, hessian: Structured, rows: Array, run: Run) -> None:
        assert hessian.rest_diagonal is not None
        self._run = run
        self._rank = len(hessian.factors)
        self._root = np.sqrt(hessian.rest_diagonal)
        self._columns = np.ascontiguousarray((np.vstack([hessian.factors, rows]) / self._root).T)
        self._whole = self._columns.T @ self._columns
        self._shift = np.where(np.arange(len(self._whole)) < self._rank, 1.0, _RIDGE * self._whole.diagonal())

    def solve(
        self, free: Array, fixed: Array, active: Array, limits: Array, slopes: Array
    ) -> FaceSolution | None:
        self._run.spend(FACTOR_PASS(self._columns.size))
        rank, root = self._rank, self._root[free]
        held = np.flatnonzero(fixed)
        pinned = fixed[held] * self._root[held]
        face, targets = self._columns[free], slopes[:, free] / root
        matrix, sides = face.T @ face, (targets @ face).T
        matrix.flat[:: len(matrix) + 1] += self._shift
        sides[:, 0] += pinned @ self._columns[held]
        chosen = np.concatenate([np.arange(rank), rank + active])
        sides = sides[chosen]
        sides[rank:, 0] -= limits
        duals = np.zeros((len(matrix), 2))
        if len(chosen):
            _, duals[chosen], failed = linalg.lapack.dposv(matrix[chosen[:, None], chosen], sides)
            if failed:
                return None
        least, rate = targets - duals.T @ face.T
        risk = duals[:rank, 0] @ duals[:rank, 0] + least @ least + pinned @ pinned
        return least / root, rate / root, duals[rank + active].T, risk
