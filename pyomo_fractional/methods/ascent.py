"""Ascent by the quadratic transform, finished by Newton steps on the face that it reaches.

For |Wx|^2 / D(x) with D convex, Shen and Yu ("Fractional programming for communication systems,
part I", 2018) alternate

    y = Wx / D(x),        x = argmax over the set of  2 y'Wx - |y|^2 D(x).

The value never falls, and the limit is stationary. The rate is only linear, hence the Newton steps.
"""

from collections import deque

import numpy as np
from scipy import linalg

from ..convex.program import Box, ConvexProgram
from ..core.arrays import Array, Rows, cholesky, dense, largest, row_and_null_space, unit_rows
from ..core.effort import NEWTON_STEP
from ..core.matrices import Hessian, symmetric_times, weighted_sum
from ..core.problem import Problem
from ..core.run import Run
from ..core.tolerances import NEARBY, RUNAWAY

_MOST_STEPS = 500  # the Newton steps end a climb long before; this stops one that creeps
_REMEMBERED = 10  # steps; they move in a space of about the numerator's rank
_NEW_DIRECTION = 1e-7  # of the longest unit step: less is the subproblems' noise
_SETTLED = 1e-11  # a relative rise that is at the accuracy of the subproblems
_FAINT_PROXIMAL = 1e-6  # of the slope: just enough to make the step unique
_PROXIMAL = 1e-3  # where there is no curvature at all, a step of at most a thousand times the point
_NO_WEIGHT = 1e-200  # dividing by less would overflow
_MOST_HALVINGS = 30  # which shrink a step to 1e-9
_LEVEL = 1e-15  # a relative fall that is rounding error
_FLAT = 1e-13  # a relative fall so small that halving cannot turn it into a rise
_POLISHED = 1e-6  # after a Newton step this small, the next would be below 1e-12
_ON_BOUND = 1e-10  # of the point's size: ten times DAQP's tolerance
_ROW_NOISE = 10  # times that, since a row adds up many entries
_RIDGE = 1e-11  # of the curvature, so that a flat direction does not stop the factorisation


class Ascent:
    """Climbs to a stationary point, optionally within a box on `directions @ x`.

    A step maximises the objective's tangent plane less its concave curvature. For sums of squares
    over convex denominators that is exactly the quadratic transform at the current y, so the
    step cannot descend; for other shapes it is shortened until it ascends.
    """

    def __init__(self, problem: Problem, run: Run, directions: Array | None = None) -> None:
        self._problem = problem
        self._run = run
        self._directions = np.zeros((0, problem.feasible.size)) if directions is None else directions
        self._programs: dict[int, ConvexProgram] = {}

    def climb(self, x: Array, box: Box | None = None) -> Array:
        value = self._problem(x)
        path: deque[Array] = deque(maxlen=_REMEMBERED)
        for _ in range(_MOST_STEPS):
            if not np.isfinite(value) or largest(x) > RUNAWAY:
                break
            before = value
            origin = x
            x, value = self._move(x, value, self.step(x, box) - x)
            settled = value - before <= _SETTLED * abs(value)
            if not settled and box is None and not self._problem.feasible.is_boxed:
                x, value = self._stretch(origin, x, value)
            if self._problem.is_structured:
                path.append(x - origin)
                x, value = self._accelerate(x, value, box, path) if not settled else (x, value)
            else:
                x, value = self._polish(x, value, box)
            if settled:
                break
        return x

    def follow(self, candidate: Array, anchor: Array, slope: Array | None = None) -> Array:
        """Climb from a point that may be infeasible; `anchor` is a feasible one."""
        if not all(ratio.denominator(candidate) > 0 for ratio in self._problem.ratios):
            return anchor
        return self.climb(self.step(candidate, None, slope, anchor))

    def step(
        self, x: Array, box: Box | None = None, slope: Array | None = None, anchor: Array | None = None
    ) -> Array:
        """The maximiser of the step's subproblem, for the gradient or for another `slope`."""
        anchor = x if anchor is None else anchor
        self._run.iterations += 1
        if slope is None:
            slope = self._problem.gradient(x)
        terms = self._curvature(x)
        if len(terms) == 1:
            weight, hessian = terms[0]
            if id(hessian) not in self._programs:
                self._programs[id(hessian)] = self._program(hessian)
            program = self._programs[id(hessian)]
        else:
            proximal = (
                (largest(slope) or 1.0) / (largest(x) or 1.0) * (_FAINT_PROXIMAL if terms else _PROXIMAL)
            )
            weight = 1.0
            hessian = weighted_sum(terms, len(x), proximal)
            program = self._program(hessian)
        linear_term = slope / weight + 2 * symmetric_times(hessian, x)
        solution = program.maximize(linear_term, box, program.columns_of(anchor))
        if not np.isfinite(solution.dual_bound) and not self._problem.feasible.is_boxed:
            nearby = self._problem.feasible.within(
                NEARBY * (1 + largest(anchor))
            )  # the subproblem is unbounded
            solution = ConvexProgram(nearby, hessian, self._run, self._directions).maximize(linear_term, box)
        return anchor if solution.x is None else solution.x

    def _program(self, hessian: Hessian) -> ConvexProgram:
        return ConvexProgram(self._problem.feasible, hessian, self._run, self._directions)

    def _curvature(self, x: Array) -> list[tuple[float, Hessian]]:
        terms = []
        for ratio in self._problem.ratios:
            bottom = ratio.denominator(x)
            value = ratio.numerator(x) / bottom**ratio.power
            lowering = ratio.denominator if value >= 0 else ratio.denominator.negated
            terms.append((ratio.power * abs(value) / bottom, lowering.convex_part))
            if not ratio.numerator.is_convex:
                terms.append((bottom**-ratio.power, ratio.numerator.negated.convex_part))
        return [(weight, part) for weight, part in terms if part is not None and weight > _NO_WEIGHT]

    def _move(self, x: Array, value: float, step: Array, tries: int = _MOST_HALVINGS) -> tuple[Array, float]:
        """The longest of the halved steps that does not descend."""
        feasible = self._problem.feasible
        for _ in range(tries):
            moved = feasible.snapped(x + step)
            reached = self._problem(moved)
            if reached >= value - _LEVEL * abs(value) and feasible.contains(moved):
                return moved, reached
            if value - reached <= _FLAT * abs(value):
                break
            step = step / 2
        return x, value

    def _stretch(self, origin: Array, x: Array, value: float) -> tuple[Array, float]:
        """Double the step while that pays, so that a climb along a ray soon shows itself."""
        while largest(x) <= RUNAWAY:
            further, reached = self._move(x, value, x - origin, tries=1)
            if not reached > value + _SETTLED * abs(value):
                break
            x, value = further, reached
        return x, value

    def _polish(self, x: Array, value: float, box: Box | None) -> tuple[Array, float]:
        for _ in range(4):
            self._run.check()
            step = self._newton_step(x, box)
            if step is None:
                break
            before = value
            x, value = self._move(x, value, step, tries=3)
            if value - before <= _POLISHED * abs(value):
                break
        return x, value

    def _accelerate(self, x: Array, value: float, box: Box | None, path: deque[Array]) -> tuple[Array, float]:
        """Newton's step within the span of the latest steps. The next subproblem makes it feasible."""
        free, rows, _, _, active = self._face(x, box)
        steps = np.array(path)[:, free]
        normals = dense(rows[np.flatnonzero(active)]) if active.sum() <= len(path) * _REMEMBERED else None
        if normals is not None and len(normals):
            steps -= np.linalg.lstsq(normals.T, steps.T, rcond=None)[0].T @ normals
        steps = unit_rows(steps)
        sizes, axes = np.linalg.eigh(steps @ steps.T)
        kept = sizes > _NEW_DIRECTION**2 * len(path)
        basis = steps.T @ (axes[:, kept] / np.sqrt(sizes[kept]))
        direction = self._newton_direction(x, free, basis) if basis.size else None
        if direction is None:
            return x, value
        guess = x.copy()
        guess[free] += direction
        if not all(ratio.denominator(guess) > 0 for ratio in self._problem.ratios):
            return x, value
        moved, reached = self._move(x, value, self.step(guess, box, anchor=x) - x, tries=1)
        path.append(moved - x)
        return moved, reached

    def _face(self, x: Array, box: Box | None) -> tuple[Array, Rows, Array, Array, Array]:
        """The free variables; the rows in them; each row's room below and above; and which are active."""
        feasible = self._problem.feasible
        near = _ON_BOUND * largest(x)
        free = np.flatnonzero((x > feasible.lower + near) & (x < feasible.upper - near))
        rows, activity = feasible.rows[:, free], feasible.rows @ x
        low, high = feasible.row_lower, feasible.row_upper
        if box is not None:
            rows = np.vstack([dense(rows), self._directions[:, free]])
            low, high = np.concatenate([low, box[0]]), np.concatenate([high, box[1]])
            activity = np.concatenate([activity, self._directions @ x])
        below, above = activity - low, high - activity
        return free, rows, below, above, np.minimum(below, above) <= _ROW_NOISE * near

    def _newton_direction(self, x: Array, free: Array, basis: Array) -> Array | None:
        if self._problem.is_structured:
            bend = -sum(ratio.hessian(x, free, basis) for ratio in self._problem.ratios)
        else:
            bend = -basis.T @ sum(ratio.hessian(x, free) for ratio in self._problem.ratios) @ basis
        factor = cholesky(np.asarray(bend), _RIDGE * largest(np.asarray(bend)))
        if factor is None:
            return None
        return basis @ linalg.lapack.dpotrs(factor, self._problem.gradient(x)[free] @ basis, lower=True)[0]

    def _newton_step(self, x: Array, box: Box | None) -> Array | None:
        """Newton's step within the face of x, cut short at the next constraint."""
        feasible = self._problem.feasible
        if feasible.cones:
            return None
        free, rows, room_below, room_above, active = self._face(x, box)
        if not len(free):
            return None
        self._run.spend(NEWTON_STEP(len(free)))
        _, face = row_and_null_space(dense(rows[np.flatnonzero(active)]))
        direction = self._newton_direction(x, free, face) if face.size else None
        if direction is None:
            return None
        rate = np.concatenate([direction, (rows @ direction)[~active]])
        above = np.concatenate([(feasible.upper - x)[free], room_above[~active]])
        below = np.concatenate([(x - feasible.lower)[free], room_below[~active]])
        overshoot = (np.abs(rate) / np.where(rate > 0, above, below)).max()
        step = np.zeros(len(x))
        step[free] = direction / max(overshoot, 1.0)
        return step if np.isfinite(step.sum()) else None
