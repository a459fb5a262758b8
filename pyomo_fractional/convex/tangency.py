"""The largest g @ (x, 1) / sqrt(D(x)) over a convex set, for a sum of squares D and many vectors g.

With D = z'Pz at z = (x, 1), the best x also maximises 2 s g @ z - D for s = D / (g @ z), as the tangency
portfolio lies on the efficient frontier (Markowitz, 1952). A warm method finds x and s together. Where it
fails, a search on s takes over, with one convex program for each value.

The answer is a vector p and a number e with g @ z <= p'Pz + e on the whole set. They come from weak
duality, so they hold however inexact the solve was. At the optimum p = z / s and e is rounding error.
A smaller s gives a larger p and no error, so s may stop at a limit where the ratio is too low to matter.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..core.arrays import Array, Box, row_products
from ..core.feasible_set import FeasibleSet
from ..core.matrices import symmetric_times
from ..core.quadratic import Quadratic
from ..core.run import Run
from ..core.tolerances import BACKEND_TOLERANCE, BOUND_ROUNDING, NEGLIGIBLE, POINT_GAIN
from .duality import DualBound, Duals
from .face_pivoting import Face, FacePivoting
from .few_rows import FewRows
from .program import ConvexProgram

WarmStart: TypeAlias = Any  # a `Face` or an `Iterate`, whichever the program's method takes; or None


@dataclass(frozen=True, eq=False)
class Tangency:
    """g @ z <= p'Pz + error on the set, and `image` is Pp. `x` is a point of it, or None."""

    x: Array | None
    p: Array
    image: Array
    error: float
    start: WarmStart
    multipliers: Array | None = None  # of the rows, from which the error follows
    cone_multipliers: tuple[Array, ...] = ()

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
    def __init__(
        self, denominator: Quadratic, feasible: FeasibleSet, run: Run, needs_newton: bool = False
    ) -> None:
        """Only the dual Newton method takes an `extra` diagonal."""
        self._denominator = denominator
        feasible = feasible.relaxed()
        hessian = denominator.convex_part
        assert hessian is not None
        self._hessian = hessian
        self.program = ConvexProgram(feasible, hessian, run)
        self._dual_bound = DualBound(feasible, hessian)
        self.newton = FewRows.of(feasible, hessian, run, True) if needs_newton else self.program.few_rows
        is_plain = not needs_newton and (self.newton is None or not self.newton.has_kinks)
        self._method: Any = (FacePivoting.of(feasible, hessian, run) if is_plain else None) or self.newton

    @property
    def has_warm_method(self) -> bool:
        return self._method is not None

    def start_at(self, x: Array) -> WarmStart:
        return self._method and self._method.start_at(x)

    def solve(self, g: Array, start: WarmStart, s: float, most: float) -> Tangency:
        """From a warm start and a guess at s, which goes no higher than `most`."""
        return self.solve_many(g[None], [start], np.array([s]), most)[0]

    def solve_many(
        self, vectors: Array, starts: list[WarmStart], scales: Array, most: float
    ) -> list[Tangency]:
        scales = np.minimum(scales, most)
        problems = zip(self.solve_warm(vectors, starts, scales, most), vectors, starts, scales, strict=True)
        return [found or self._search(g, start, s, most) for found, g, start, s in problems]

    def solve_warm(
        self,
        vectors: Array,
        starts: list[WarmStart],
        s: Array,
        most: Array | float,
        box: Box | None = None,
        *extra: Array,
    ) -> list[Tangency | None]:
        """The warm method alone, which may give up. Each vector may have a `box` and an `extra` diagonal."""
        found: list[Tangency | None] = [None] * len(starts)
        if self._method is None:
            return found
        denominator = self._denominator
        for answers in self._method.balanced(denominator, vectors, starts, s, most + 0 * s, box, *extra):
            chosen, points, curved, multipliers, on_cones, scales, reached = answers
            costs = 2 * scales[:, None] * vectors[chosen, :-1] - denominator.linear
            own = box and (box[0][chosen], box[1][chosen])
            dual_bound = self._dual_bound.with_points_held if extra else self._dual_bound
            bounds, sizes = dual_bound(costs, Duals(points, curved, multipliers, on_cones), own)
            slacks = bounds - row_products(costs - curved, points)
            for k in np.flatnonzero(slacks <= POINT_GAIN * sizes).tolist():
                duals = multipliers[k], *(each[k] for each in on_cones)
                found[chosen[k]] = self._certified(
                    vectors[chosen[k]], points[k], scales[k], bounds[k], reached[k], curved[k], duals
                )
        return found

    def _search(self, g: Array, start: WarmStart, s: float, most: float) -> Tangency:
        low, high = 0.0, np.inf
        best = Tangency(None, np.zeros(len(g)), np.zeros(len(g)), np.inf, start)
        last: tuple[float, float] | None = None
        hint = None
        for _ in range(30):  # each at least halves the bracket on s, or quadruples s
            solution = self.program.maximize(2 * s * g[:-1] - self._denominator.linear, columns=hint)
            x, hint = solution.point, solution.columns
            if solution.empty:
                return Tangency(None, np.zeros(len(g)), np.zeros(len(g)), -np.inf, start)
            if solution.x is None:
                break
            start = self.start_at(x)
            if isinstance(start, Face) and (
                found := self.solve_warm(g[None], [start], np.array([s]), most)[0]
            ):
                return found
            curved = symmetric_times(self._hessian, x)
            duals = solution.multipliers, *solution.cone_multipliers
            best = self._certified(g, x, s, solution.dual_bound, start, curved, duals)
            risk, mean = self._denominator(x), g[:-1] @ x + g[-1]
            excess = s * mean - risk
            if abs(excess) <= BACKEND_TOLERANCE * risk or (excess < 0 and s == most):
                break
            low, high = (s, high) if excess < 0 else (low, s)
            guess = risk / mean if mean > 0 else most
            if last is not None and excess != last[1]:  # the excess is piecewise linear in s
                guess = s - excess * (s - last[0]) / (excess - last[1])
            last = s, excess
            s = min(guess if low < guess < high else 4 * s if high == np.inf else (low + high) / 2, most)
        return best

    def _certified(
        self,
        g: Array,
        x: Array,
        s: float,
        bound: float,
        start: WarmStart,
        curved: Array,
        duals: tuple[Array, ...],
    ) -> Tangency:
        """`bound` is x'Hx plus a bound on the tangent plane's linear part, at x, of 2 s g @ z - D."""
        linear, constant = self._denominator.linear, self._denominator.constant
        image = np.append(curved + linear / 2, linear @ x / 2 + constant)
        terms = bound / 2, -float(curved @ x) / 2, s * g[-1], -image[-1]
        error = (sum(terms) + BOUND_ROUNDING * sum(map(abs, terms))) / s
        on_rows, *on_cones = (each / (2 * s) for each in duals)
        return Tangency(x, np.append(x, 1.0) / s, image / s, error, start, on_rows, tuple(on_cones))
