"""A bound at once on |Wz|^2 / D: its maximum on the equalities alone, which is a small eigenvalue.

Let a have the least D on the equalities E, and x = a + d. Then D = D(a) + d'Hd, and by Cauchy and Schwarz
the ratio is at most the largest eigenvalue of

    (Wa)(Wa)' / D(a) + W J W',        J = the inverse of H on the null space of E.
"""

import numpy as np

from ...convex.curvature import curvature_of
from ...core.arrays import dense
from ...core.factorisations import cholesky
from ...core.problem import Problem
from ...core.quadratic import few_squares
from ...core.run import Run
from ...local.directions import MOST_FACTORS

_CLEAR = 1e-3  # of its terms: a smaller pivot would lose more digits than the margin covers


def eigenvalue_bound(problem: Problem, run: Run) -> float:
    """Infinite for another shape, and where rounding could spoil it."""
    numerator, denominator = problem.parts
    feasible, is_curved = problem.feasible, denominator.term_sizes > 0
    if not is_curved.any() or problem.used[~is_curved].any() or not denominator.is_convex:
        return np.inf
    squares = few_squares(numerator, MOST_FACTORS)
    if squares is None:
        return np.inf
    is_usable = (feasible.row_lower == feasible.row_upper) & (abs(feasible.rows) @ ~is_curved == 0)
    equal = np.flatnonzero(is_usable)[:MOST_FACTORS]
    columns, rank = np.flatnonzero(is_curved), len(squares)
    sides = np.vstack([squares[:, :-1], dense(feasible.rows[equal]), denominator.linear / 2])[:, columns]
    curvature = curvature_of(denominator.convex_part, columns, [], run)
    if curvature is None or (curvature.diagonals[0] < 1e-6 * curvature.whole_diagonals[0]).any():
        return np.inf
    everyone = np.arange(len(columns))[None], np.array([len(columns)])
    gram = sides @ curvature.solve(*everyone, np.ones((1, 1)), np.zeros((1, len(columns))), sides[None])[0].T
    # Measure from the centre of D, where its linear term vanishes.
    image = squares[:, -1] - gram[:rank, -1]
    least, terms = denominator.constant - gram[-1, -1], abs(denominator.constant) + gram[-1, -1]
    matrix, across, inner = gram[:rank, :rank], gram[:rank, rank:-1], gram[rank:-1, rank:-1]
    if len(equal) and cholesky(inner, -_CLEAR * inner.diagonal()) is not None:
        misses = feasible.row_lower[equal] + gram[rank:-1, -1]
        solved = np.linalg.solve(inner, np.column_stack([across.T, misses]))
        matrix, image = matrix - across @ solved[:, :-1], image + across @ solved[:, -1]
        least += misses @ solved[:, -1]
    if least > _CLEAR * terms:
        matrix = matrix + np.outer(image, image) / least
    elif terms or image.any():
        return np.inf
    top = np.linalg.eigvalsh(matrix)[-1]
    return float(top + 1e-5 * max(top, gram[:rank, :rank].diagonal().max()))  # the margin is for rounding
