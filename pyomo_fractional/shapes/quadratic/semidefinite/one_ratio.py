"""Several Sharpe ratios as one ratio under quadratic constraints, which the semidefinite bound takes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....core.arrays import Array, with_gap_before_last
from ....core.nonconvex import NonconvexLimit
from ....core.problem import Form, Problem, Ratio
from ....core.quadratic import Quadratic


class OneRatio(NamedTuple):
    """A bound on `problem`, or else the `cutoff`, bounds the original. Its variables come first."""

    problem: Problem
    cutoff: float = -np.inf
    has_roots: bool = False  # whether its last two variables are the roots of a sum's denominators


def is_one_ratio_in_disguise(problem: Problem) -> bool:
    is_sharpe = all(
        ratio.root and ratio.numerator.is_affine and ratio.denominator.is_sum_of_squares
        for ratio in problem.ratios
    )
    return is_sharpe and (problem.form is Form.MINIMUM or len(problem.ratios) == 2)


def as_one_ratio(problem: Problem, cutoff: float, best: Array | None) -> OneRatio | None:
    """None if the worst of several has no positive cutoff yet."""
    if problem.is_single:
        return OneRatio(problem)
    if problem.form is Form.SUM:
        return OneRatio(_over_product(problem), has_roots=True)
    if best is None or not cutoff > problem.offset:
        return None
    # Every ratio of a point that matters beats the cutoff, which is a cone. The worst is the objective.
    cones = [
        np.vstack([_row(ratio.numerator) / (cutoff - problem.offset), _squares(ratio.denominator)])
        for ratio in problem.ratios
    ]
    feasible = replace(problem.feasible, cones=(*problem.feasible.cones, *cones))
    worst = min(problem.ratios, key=lambda ratio: ratio(best))
    return OneRatio(Problem((worst,), feasible, problem.offset), cutoff)


def _over_product(problem: Problem) -> Problem:
    """With a variable d for each root, n1 / d1 + n2 / d2 is (n1 d2 + n2 d1) / (d1 d2).

    Each d is in units of the root's largest coefficient, and is tied to it from both sides.
    """
    feasible = problem.feasible.with_columns(np.zeros(2), np.full(2, np.inf))
    roots = np.eye(2, feasible.size + 1, feasible.size - 2)
    gains, cones, limits = [], [], []
    for ratio, root in zip(problem.ratios, roots, strict=True):
        unit = ratio.denominator.term_sizes.max() or 1.0
        squares = with_gap_before_last(_squares(ratio.denominator), 2) / unit
        gains.append(_row(ratio.numerator.padded(2)) / unit)
        cones.append(np.vstack([root, squares]))
        excess = Quadratic.of_squares(squares).plus(Quadratic.of_squares(root[None]).negated)
        limits.append(NonconvexLimit(excess, roots[:0]))
    feasible = replace(feasible, cones=(*feasible.cones, *cones), nonconvex=(*feasible.nonconvex, *limits))
    numerator = _product(gains[0], roots[1]).plus(_product(gains[1], roots[0]))
    return Problem((Ratio(numerator, _product(*roots)),), feasible, problem.offset)


def _product(first: Array, second: Array) -> Quadratic:
    """Of two rows on (x, 1)."""
    whole = (np.outer(first, second) + np.outer(second, first)) / 2
    affine = Quadratic.affine(2 * whole[-1, :-1], whole[-1, -1])
    return replace(affine, matrix=whole[:-1, :-1])


def _row(affine: Quadratic) -> Array:
    return np.append(affine.linear, affine.constant)


def _squares(denominator: Quadratic) -> Array:
    squares = denominator.squares()
    assert squares is not None
    return squares
