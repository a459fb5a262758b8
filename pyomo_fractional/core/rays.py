"""Rays: the witnesses of an objective that is unbounded, or whose supremum is not attained."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .arrays import Array, largest
from .feasible_set import FeasibleSet
from .norms import tightened
from .problem import Problem, Ratio
from .quadratic import Quadratic
from .tolerances import BACKEND_TOLERANCE, PRODUCT_ROUNDING

_CONE_NOISE = 1e-7  # interior points are less exact


@dataclass(frozen=True, eq=False)
class Ray:
    """The points start + s * direction, for s >= 0."""

    start: Array
    direction: Array

    def in_units(self, units: Array) -> Ray:
        return Ray(self.start / units, self.direction / units)

    def at(self, distance: float) -> Array:
        """The point about `distance` times the start's size away. A whole direction takes whole steps."""
        steps = distance * (1 + largest(self.start)) / (largest(self.direction) or 1.0)
        return self.start + np.ceil(steps) * self.direction

    def cleaned(self, feasible: FeasibleSet) -> Ray:
        """Without the entries that are a backend's noise."""
        direction = self.direction
        rays = feasible.rays()
        is_noise = np.abs(direction) <= _noise(feasible) * largest(direction)
        is_noise |= np.where(direction > 0, rays.upper, rays.lower) == 0
        return Ray(self.start, np.where(is_noise, 0.0, direction))


def limit_along(problem: Problem, ray: Ray) -> float:
    """What the objective tends to on the ray; minus infinity if the ray leaves the set."""
    feasible = problem.feasible
    ray = ray.cleaned(feasible)
    start = feasible.snapped(ray.start)
    if not (feasible.contains(start) and _recedes(feasible, ray.direction)):
        return -np.inf
    direction = tightened(problem.norms, ray.direction, 0.0)
    if problem.norms:
        start = tightened(problem.norms, ray.at(1e4))  # from there on each abs() keeps its sign
    merged = problem.with_penalties_merged()
    limits = [_limit(ratio, start, direction / (largest(direction) or 1.0)) for ratio in merged.ratios]
    return -np.inf if -np.inf in limits else problem.combined(limits) + merged.offset


def _noise(feasible: FeasibleSet) -> float:
    return _CONE_NOISE if feasible.cones else BACKEND_TOLERANCE


def _recedes(feasible: FeasibleSet, direction: Array) -> bool:
    """Whether each row holds along the direction, judged by the size of its own terms."""
    whole = direction[feasible.is_integer]
    if not direction.any() or not np.array_equal(whole, np.round(whole)):
        return False
    rays = feasible.rays()
    noise = _noise(feasible)
    if (rays.misses(direction) > noise * (abs(feasible.rows) @ np.abs(direction))).any():
        return False
    for cone in feasible.cones:
        image = cone[:, :-1] @ direction
        if np.linalg.norm(image[1:]) - image[0] > noise * largest(abs(cone[:, :-1]) @ np.abs(direction)):
            return False
    return True


def _limit(ratio: Ratio, x: Array, direction: Array) -> float:
    numerator_degree, numerator = _leading_term(ratio.numerator, x, direction)
    denominator_degree, denominator = _leading_term(ratio.denominator, x, direction)
    if denominator == 0 or (ratio.root and denominator < 0):
        return -np.inf
    quotient = numerator / denominator**ratio.power
    if numerator_degree > ratio.power * denominator_degree:
        return float(np.copysign(np.inf, quotient))
    return quotient if numerator_degree == ratio.power * denominator_degree else 0.0


def _leading_term(part: Quadratic, x: Array, direction: Array) -> tuple[int, float]:
    """The degree and the leading coefficient of s -> part(x + s * direction)."""
    turn = part.curvature_times(direction)
    size = float(part.term_sizes @ np.abs(direction))
    if abs(turn @ direction) > PRODUCT_ROUNDING * size**2:
        return 2, float(turn @ direction)
    turn[np.abs(turn) <= _CONE_NOISE * size * part.term_sizes] = 0.0
    slope = float(2 * turn @ x + part.linear @ direction)
    terms = np.abs(turn) @ np.abs(x) + np.abs(part.linear) @ np.abs(direction)
    return (1, slope) if abs(slope) > BACKEND_TOLERANCE * terms else (0, part(x))
