"""Bounds that need no search, from the sizes and the signs of the terms."""

import numpy as np

from ..convex.extent import with_implied_bounds
from ..core.arrays import Array
from ..core.problem import Problem
from ..core.ranges import quadratic_range
from ..core.tolerances import LAST_DIGITS, SUM_ROUNDING


def bound_by_sizes(problem: Problem) -> float:
    """A crude bound at once, so that even an early stop reports a finite one."""
    numerator = problem.ratio.numerator
    most = quadratic_range(numerator, problem.feasible.lower, problem.feasible.upper)[1]
    bound = problem.bound_from(0.0, most)
    is_minus_squares = not numerator.is_convex and numerator.negated.is_sum_of_squares
    return min(bound, 0.0) if is_minus_squares else bound


def holds_by_signs(problem: Problem, level: float, incumbent: Array) -> bool:
    """Whether no term of N - level * D can be positive, given the signs of the variables.

    This settles at once what a search finds hardest: an optimum on a whole face, or a convex
    objective whose optimum is a single asset.
    """
    numerator = problem.ratio.numerator
    denominator = problem.ratio.denominator
    feasible = problem.feasible
    signs = np.where(feasible.lower >= 0, 1.0, np.where(feasible.upper <= 0, -1.0, 0.0))

    def never_positive(ours: Array, theirs: Array, sign: Array) -> bool:
        terms = ours - level * theirs
        rounding = SUM_ROUNDING * np.abs(level * theirs)
        return bool((np.where(sign != 0, terms * sign, np.abs(terms)) + rounding <= 0).all())

    numerator_affine, denominator_affine = (
        np.append(part.linear, part.constant) for part in (numerator, denominator)
    )
    if not never_positive(numerator_affine, denominator_affine, np.append(signs, 1.0)):
        return False
    # Nearly every problem fails in the rows of the incumbent's largest entries.
    order = np.argsort(-np.abs(incumbent))
    columns = np.arange(feasible.size)
    for rows in np.split(order, range(2, len(order), 128)):  # in blocks, so that no whole matrix is formed
        products = np.outer(signs[rows], signs)
        products[np.arange(len(rows)), rows] = 1.0
        if not never_positive(numerator.block(rows, columns), denominator.block(rows, columns), products):
            return False
    return True


def bounds_by_sizes(problem: Problem) -> Array:
    """For each of several ratios with positive denominators."""
    feasible = with_implied_bounds(problem.feasible)
    bounds = np.full(len(problem.ratios), np.inf)
    for index, (ratio, floor) in enumerate(zip(problem.ratios, problem.floors or (), strict=True)):
        if floor > 0:
            most = max(quadratic_range(ratio.numerator, feasible.lower, feasible.upper)[1], 0.0)
            bounds[index] = most / floor**ratio.power * (1 + LAST_DIGITS)
    return bounds
