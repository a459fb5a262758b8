"""A box around the points at which each ratio reaches a given value, for a set that has no box itself."""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.feasible_set import FeasibleSet
from ..core.problem import Problem
from ..core.quadratic import Quadratic
from ..core.run import Run
from .cones import with_at_most_zero
from .extent import bounded
from .propagation import implied_box


def box_where_reached(problem: Problem, lowest: Array, run: Run) -> FeasibleSet | None:
    """The set, with finite bounds that keep every point whose ratios are at least `lowest`; else None.

    With D > 0, N / D >= c is c * D - N <= 0. That is used as it stands where it is convex, and through
    its tangent at the lower bounds where it has no negative curvature entry.
    """
    shortfalls = [
        ratio.denominator.times(least).plus(ratio.numerator.negated)
        for ratio, least in zip(problem.ratios, lowest.tolist(), strict=True)
        if np.isfinite(least) and not ratio.root
    ]
    kept = problem.feasible.relaxed()
    for shortfall in sorted(shortfalls, key=lambda each: not each.is_affine):
        kept = with_at_most_zero(kept, shortfall) or _below_tangent(kept, shortfall)
        lower, upper = implied_box(kept)
        kept = replace(kept, lower=lower, upper=upper)
    box = bounded(kept, problem.used, run)
    if box is None or box.has_crossed_limits:
        return None
    room = 1e-3 * np.maximum(np.abs(box.lower), np.abs(box.upper))  # far more than a backend's error
    feasible = problem.feasible
    return replace(
        feasible,
        lower=np.where(problem.used, np.maximum(feasible.lower, box.lower - room), feasible.lower),
        upper=np.where(problem.used, np.minimum(feasible.upper, box.upper + room), feasible.upper),
    )


def _below_tangent(feasible: FeasibleSet, function: Quadratic) -> FeasibleSet:
    """A convex set that holds every point of this one where the function is not positive."""
    corner = np.where(function.used, feasible.lower, 0.0)
    if function.is_structured or np.isinf(corner).any() or (function.curvature < 0).any():
        return feasible
    height, slope = function.with_gradient(corner)
    return feasible.with_rows(slope[None], -np.inf, slope @ corner - height)
