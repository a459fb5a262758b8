"""Ascent by the quadratic transform, finished by Newton steps on the face that it reaches.

For |Wx|^2 / D(x) with D convex, Shen and Yu ("Fractional programming for communication systems,
part I", 2018) alternate

    y = Wx / D(x),        x = argmax over the set of  2 y'Wx - |y|^2 D(x).

The value never falls, and the limit is stationary. The rate is only linear, hence the Newton steps.
A structured problem gets Rayleigh-Ritz steps in their place, as in Knyazev's LOBPCG (2001).
"""

from collections import deque
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg

from ..convex import few_rows
from ..convex.program import ConvexProgram
from ..core.arrays import Array, Box, dense, largest, unit_rows
from ..core.effort import NEWTON_STEP
from ..core.factorisations import cholesky, row_and_null_space
from ..core.matrices import Hessian, symmetric_times, weighted_sum
from ..core.problem import Problem
from ..core.run import Run
from ..core.tolerances import FEW_ROUNDINGS, NEARBY, QP_TOLERANCE, RUNAWAY, SUM_ROUNDING, TINY
from .directions import DirectionAscent

_NEW_DIRECTION = 1e-11  # an eigenvalue of the unit steps' Gram matrix; less is the subproblems' noise
_LEAST_WEIGHT = 0.05  # of the last entry of (x, 1), so that a guess is at most twenty times as far out
_FAINT_PROXIMAL = 1e-6  # of the slope: just enough to make the step unique
_PROXIMAL = 1e-3  # where there is no curvature at all, a step of at most a thousand times the point
_ROW_NOISE = 10  # times the noise of a variable, since a row adds up many entries


class Ascent:
    """Ascends to a stationary point, optionally within a box on `directions @ x`.

    A step maximises the objective's tangent plane less its concave curvature. For sums of squares
    over convex denominators that is exactly the quadratic transform at the current y, so the
    step cannot descend; for other shapes it is shortened until it ascends.
    """

    def __init__(
        self,
        problem: Problem,
        run: Run,
        directions: Array | None = None,
        publish: Callable[[Array], object] = id,
    ) -> None:
        """`publish` gets the points on the way, so that a solve which is stopped has lost none."""
        self._publish = publish
        self._problem = problem
        self._run = run
        self._directions = np.zeros((0, problem.feasible.size)) if directions is None else directions
        self._programs: dict[int, ConvexProgram] = {}

    def ascend(self, x: Array, box: Box | None = None) -> Array:
        value = self._problem(x)
        if box is None and value > 0 and (reached := self._in_directions(x, x)) is not None:
            return max(reached, x, key=self._problem)
        path: deque[Array] = deque(maxlen=10)  # the steps span about the numerator's rank
        for _ in range(500):  # only a guard, since Newton steps end it long before
            if not np.isfinite(value) or largest(x) > RUNAWAY:
                break
            before = value
            origin = x
            x, value = self._move(x, value, self.step(x, box) - x)
            settled = value - before <= QP_TOLERANCE * abs(value)
            if not settled and box is None and not self._problem.feasible.is_boxed:
                x, value = self._stretch(origin, x, value)
            if not self._problem.is_structured:
                x, value = self._polish(x, value, box)
            elif self._problem.is_quotient and not settled:
                path.append(x - origin)
                x, value = self._accelerate(x, value, box, path)
            if settled:
                break
            self._publish(x)
        return x

    def follow(self, candidate: Array, anchor: Array, slope: Array | None = None) -> Array:
        """Ascend from a point that may be infeasible; `anchor` is a feasible one."""
        if not all(ratio.denominator(candidate) > 0 for ratio in self._problem.ratios):
            return anchor
        if slope is None and (reached := self._in_directions(candidate, anchor)) is not None:
            return reached
        return self.ascend(self.step(candidate, None, slope, anchor))

    @cached_property
    def by_directions(self) -> DirectionAscent | None:
        return DirectionAscent.of(self._problem, self._run)

    def _in_directions(self, candidate: Array, anchor: Array) -> Array | None:
        if self.by_directions is None or not (u := self.by_directions.image(candidate)).any():
            return None
        return self.by_directions.ascend(u, anchor, self._publish)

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
            # In a large problem the columns of abs() terms stay linear, so that they are seen as kinks.
            is_curved = np.any([part.term_sizes for part in self._problem.parts], axis=0)
            keeps_kinks = is_curved.any() and len(x) >= few_rows.SMALLEST
            hessian = weighted_sum(terms, len(x), proximal * (is_curved if keeps_kinks else 1.0))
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
            denominator = ratio.denominator(x)
            value = ratio.numerator(x) / denominator**ratio.power
            lowering = ratio.denominator if value >= 0 else ratio.denominator.negated
            terms.append((ratio.power * abs(value) / denominator, lowering.convex_part))
            if not ratio.numerator.is_convex:
                terms.append((denominator**-ratio.power, ratio.numerator.negated.convex_part))
        # Dividing by less would overflow.
        return [(weight, part) for weight, part in terms if part is not None and weight > 1e-200]

    def _move(self, x: Array, value: float, step: Array, tries: int = 30) -> tuple[Array, float]:
        """The longest of the halved steps that does not descend."""
        feasible = self._problem.feasible
        for _ in range(tries):
            moved = feasible.snapped(x + step)
            reached = self._problem(moved)
            if reached >= value - FEW_ROUNDINGS * abs(value) and feasible.contains(moved):
                return moved, reached
            if value - reached <= SUM_ROUNDING * abs(value):
                break
            step = step / 2
        return x, value

    def _stretch(self, origin: Array, x: Array, value: float) -> tuple[Array, float]:
        """Double the step while that pays, so that an ascent along a ray soon shows itself."""
        while largest(x) <= RUNAWAY:
            further, reached = self._move(x, value, x - origin, tries=1)
            if not reached > value + QP_TOLERANCE * abs(value):
                break
            x = further
            value = reached
        return x, value

    def _polish(self, x: Array, value: float, box: Box | None) -> tuple[Array, float]:
        for _ in range(4):
            self._run.check()
            step = self._newton_step(x, box)
            if step is None:
                break
            before = value
            x, value = self._move(x, value, step, tries=3)
            if value - before <= 1e-6 * abs(value):  # the next Newton step would be negligible
                break
        return x, value

    def _accelerate(self, x: Array, value: float, box: Box | None, path: deque[Array]) -> tuple[Array, float]:
        """The Rayleigh-Ritz vector in the span of x and the latest steps, made feasible by one more step."""
        ratio = self._problem.ratio
        basis = np.vstack([np.append(x, 1.0), np.pad(unit_rows(np.array(path)), ((0, 0), (0, 1)))])
        numerator, denominator = (
            part.homogenized.curvature_times(basis) @ basis.T for part in self._problem.parts
        )
        sizes = np.sqrt(np.abs(denominator.diagonal()) + TINY)
        heights, axes = np.linalg.eigh(denominator / np.outer(sizes, sizes))
        kept = heights > _NEW_DIRECTION
        whitening = axes[:, kept] / np.sqrt(heights[kept]) / sizes[:, None]
        if not kept.any():
            return x, value
        weights = whitening @ np.linalg.eigh(whitening.T @ numerator @ whitening)[1][:, -1]
        weights *= np.sign(weights @ denominator[0]) * sizes[0]
        share = min(1.0, (1 - _LEAST_WEIGHT) / max(1 - weights[0], TINY))  # stop short of infinity
        z = basis[0] + share * (weights @ basis - basis[0])
        guess = z[:-1] / z[-1]
        if not ratio.denominator(guess) > 0:
            return x, value
        moved, reached = self._move(x, value, self.step(guess, box, anchor=x) - x, tries=1)
        if not reached > value:  # the span holds directions that the set no longer allows
            path.clear()
        else:
            path.append(moved - x)
        return moved, reached

    def _newton_step(self, x: Array, box: Box | None) -> Array | None:
        """Newton's step within the face of x, cut short at the next constraint."""
        feasible = self._problem.feasible
        near = 1e-10 * largest(x)
        free = np.flatnonzero((x > feasible.lower + near) & (x < feasible.upper - near))
        if not len(free) or feasible.cones:
            return None
        rows = feasible.rows[:, free]
        low = feasible.row_lower
        high = feasible.row_upper
        activity = feasible.rows @ x
        if box is not None:
            rows = np.vstack([dense(rows), self._directions[:, free]])
            low, high = np.concatenate([low, box[0]]), np.concatenate([high, box[1]])
            activity = np.concatenate([activity, self._directions @ x])
        active = (activity <= low + _ROW_NOISE * near) | (activity >= high - _ROW_NOISE * near)
        self._run.spend(NEWTON_STEP(len(free)))
        _, face = row_and_null_space(dense(rows[np.flatnonzero(active)]))
        if not face.size:
            return None
        bend = -face.T @ sum(ratio.hessian(x, free) for ratio in self._problem.ratios) @ face
        factor = cholesky(bend, 1e-11 * largest(bend))  # the ridge lets a flat direction pass
        if factor is None:
            return None
        direction = face @ linalg.lapack.dpotrs(factor, self._problem.gradient(x)[free] @ face, lower=True)[0]
        rate = np.concatenate([direction, (rows @ direction)[~active]])
        above = np.concatenate([(feasible.upper - x)[free], (high - activity)[~active]])
        below = np.concatenate([(x - feasible.lower)[free], (activity - low)[~active]])
        overshoot = (np.abs(rate) / np.where(rate > 0, above, below)).max()
        step = np.zeros(len(x))
        step[free] = direction / max(overshoot, 1.0)
        return step if np.isfinite(step.sum()) else None
