"""Ascent of |Wz|^2 / D in the few dimensions of W, for a sum of squares D.

The best ratio in the direction u is the Sharpe ratio h(u) = max u'Wz / sqrt(D), which one tangency program
gives together with its gradient w = Wz / sqrt(D). The step from u to the direction of w is the quadratic
transform's, and cannot descend.
It converges only like the power method. On one face of the set h^2 is a quadratic form, so a model of that
form is learnt from the gradients, and the next u is the model's leading eigenvector.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..convex.tangency import Tangency, TangencyProgram
from ..core.arrays import Array, largest
from ..core.matrices import DENSE_UP_TO
from ..core.problem import Problem
from ..core.quadratic import few_squares
from ..core.run import Run
from ..core.tolerances import FAR_OUT, NEGLIGIBLE, SUM_ROUNDING

MOST_FACTORS = 100  # each step takes an eigenvector of that order


class DirectionAscent:
    @classmethod
    def of(cls, problem: Problem, run: Run) -> DirectionAscent | None:
        """None for another shape, and for a small problem, where Newton steps in x are quicker."""
        if not (problem.is_quotient and problem.least_denominator > 0):
            return None
        numerator, denominator = problem.parts
        is_small = numerator.size <= DENSE_UP_TO
        if is_small and not problem.feasible.cones and denominator.term_sizes.all():
            return None
        factors = few_squares(numerator, MOST_FACTORS)
        if factors is None or denominator.is_affine or not denominator.is_sum_of_squares:
            return None
        program = TangencyProgram(denominator, problem.feasible, run)
        return None if is_small and program.newton is None else cls(problem, factors, program, run)

    def __init__(self, problem: Problem, factors: Array, program: TangencyProgram, run: Run) -> None:
        self._problem, self._factors, self._program, self._run = problem, factors, program, run
        self._best = np.zeros(len(factors))  # the w at the best maximum so far
        self._last: Tangency | None = None

    def image(self, x: Array) -> Array:
        """The w at a point."""
        return self._factors @ np.append(x, 1.0) / self._problem.ratio.denominator(x) ** 0.5

    def ascend(self, u: Array, anchor: Array, publish: Callable[[Array], object]) -> Array | None:
        """From the direction u, with the feasible `anchor` as a first guess. None if a program fails."""
        x = self._best_towards(u, anchor, is_near=False)
        if x is None:
            return None
        u, w = u / np.linalg.norm(u), self.image(x)
        model = None
        for _ in range(200):  # only a guard, since it mostly takes tens of steps
            publish(x)
            residual = w - (u @ w) * u
            if residual @ residual <= SUM_ROUNDING * (w @ w) or largest(x) > FAR_OUT:
                break
            if self._is_heading_nowhere(w, residual):
                return x
            is_plain = model is None or not u @ w > 0
            if is_plain:
                model = _corrected((w @ w) / 2 * np.eye(len(u)), u, w) if u @ w > 0 else None
            new_u = w / np.linalg.norm(w) if model is None or is_plain else np.linalg.eigh(model)[1][:, -1]
            new_u *= np.sign(new_u @ w) or 1.0
            moved = self._best_towards(new_u * np.linalg.norm(w), x, is_near=True)
            if moved is None:
                return None
            new_w = self.image(moved)
            model = None if model is None else _corrected(model, new_u, new_w)
            if new_u @ new_w >= u @ w - NEGLIGIBLE * abs(u @ w):
                x, u, w = moved, new_u, new_w
            elif is_plain:
                break
            else:
                model = None
        self._best = max(self._best, w, key=lambda image: image @ image)
        return x

    def _is_heading_nowhere(self, w: Array, gradient: Array) -> bool:
        """Whether an ascent is nearing the best maximum so far, or has nearly settled well below it."""
        lack = self._best @ self._best - w @ w
        is_same = (w @ self._best) ** 2 > 0.99 * (w @ w) * (self._best @ self._best)
        return bool(lack > 0 and (is_same or gradient @ gradient < 1e-3 * lack))

    def _best_towards(self, u: Array, anchor: Array, is_near: bool) -> Array | None:
        self._run.iterations += 1
        last, g = self._last, u @ self._factors
        scale = self._problem.ratio.denominator(anchor) ** 0.5 / float(u @ u)
        start = last.start if is_near and last is not None else self._program.start_at(anchor)
        self._last = found = self._program.solve(g, start, scale, 30 * scale)
        if found.x is None or not self._problem.feasible.contains(
            x := self._problem.feasible.snapped(found.x)
        ):
            return None
        return x


def _corrected(model: Array, u: Array, w: Array) -> Array:
    """The symmetric change of rank one that makes model @ u the gradient of h^2 / 2."""
    miss = (u @ w) * w - model @ u
    return model + np.outer(miss, miss) / (miss @ u) if abs(miss @ u) > 1e-8 * np.linalg.norm(miss) else model
