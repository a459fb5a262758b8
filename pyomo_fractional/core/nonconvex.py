"""The nonconvex side of a constraint, such as a floor on a variance or on a sum of abs() terms."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .arrays import Array, Rows, scaled, with_gap_before_last
from .quadratic import Quadratic
from .tolerances import FEASIBILITY, NOISE_FLOOR


@dataclass(frozen=True, eq=False)
class NonconvexLimit:
    """function(x) + the sum of |kinks @ (x, 1)| >= 0."""

    function: Quadratic
    kinks: Rows

    def __call__(self, x: Array) -> float:
        return self.function(x) + float(np.abs(self.kinks @ np.append(x, 1.0)).sum())

    def holds_at(self, x: Array) -> bool:
        sizes = np.abs(x) + NOISE_FLOOR**2
        slope = self.function.with_gradient(x)[1]
        terms = np.abs(slope) @ sizes + (abs(self.kinks) @ np.append(sizes, 1.0)).sum()
        return bool(self(x) >= -FEASIBILITY * terms)

    def tangent(self, x: Array) -> Quadratic:
        """A concave function that is nowhere above the left side, and equal to it at x."""
        function = self.function if self.function.is_convex else self.function.factored
        is_kept = (function.signs < 0) & (not self.function.is_convex)
        kept = Quadratic(0 * x, 0.0, function.factors[is_kept], function.signs[is_kept])
        height, slope = function.plus(kept.negated).with_gradient(x)
        plane = np.where(self.kinks @ np.append(x, 1.0) >= 0, 1.0, -1.0) @ self.kinks
        return replace(kept, linear=slope + plane[:-1], constant=height - slope @ x + plane[-1])

    def padded(self, count: int) -> NonconvexLimit:
        """The same limit on `count` more variables, which come last."""
        return NonconvexLimit(self.function.padded(count), with_gap_before_last(self.kinks, count))

    def in_units(self, units: Array) -> NonconvexLimit:
        return NonconvexLimit(self.function.in_units(units), scaled(self.kinks, None, np.append(units, 1.0)))
