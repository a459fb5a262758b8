"""Checks products of low rank on a factor model, with no square matrix of the variables.

On z = (x, 1), level * D - N less the products is z'Vz + y'Jy, with V diagonal and few forms y = Uz.
If LL' is at least U V^-1 U', then z'Vz >= |L^-1 y|^2. So the claim holds if I + L'JL is semidefinite.
"""

import numpy as np

from ...core.arrays import Array, dense
from ...core.feasible_set import FeasibleSet
from ...core.quadratic import Quadratic
from .claims import Claim
from .rounding import least_eigenvalue, slop_of
from .tree import LowRankProducts


def diagonal_of(part: Quadratic) -> Array | None:
    """Its matrix as a vector, or None if that has entries off the diagonal."""
    if part.matrix is None:
        return np.zeros(part.size)
    diagonal = part.matrix.diagonal()
    return diagonal if (part.matrix != 0).sum() == np.count_nonzero(diagonal) else None


def numbered_rows(feasible: FeasibleSet, numbers: Array, directions: Array, low: Array, high: Array) -> Array:
    """Those limits of rows and directions, as g with g @ (x, 1) >= 0. A bound's number gives nan."""
    count, size = len(feasible.row_lower), feasible.size
    rows = np.full((len(numbers), size + 1), np.nan)
    for row, number in zip(rows, numbers.tolist(), strict=True):
        index, side = divmod(number, 2)
        if number < 0:
            row[:] = np.eye(1, size + 1, size)
        elif index < count:
            limit = (feasible.row_lower, feasible.row_upper)[side][index]
            row[:] = (1 - 2 * side) * np.append(dense(feasible.rows[[index]]), -limit)
        elif (index := index - count - size) >= 0:
            row[:] = (1 - 2 * side) * np.append(directions[index], -(low, high)[side][index])
    return rows


def low_rank_holds(claim: Claim, witness: LowRankProducts, rows: Array) -> bool:
    """`rows` are the witness's own, as `numbered_rows` gives them."""
    numerator, denominator, level, feasible = claim.numerator, claim.denominator, claim.level, claim.feasible
    lower, upper, size, own = feasible.lower, feasible.upper, feasible.size, witness.diagonal
    above, below = diagonal_of(numerator), diagonal_of(denominator)
    weights = np.concatenate([witness.left, witness.right])
    is_signed = (own >= 0).all() and (weights >= 0).all() and witness.left.shape == witness.right.shape
    if above is None or below is None or not is_signed or own.shape != (size,):
        return False
    slop = slop_of(2 * size + len(rows) + len(feasible.equalities))
    curvature = level * below - above + own - slop * (np.abs(level * below) + np.abs(above) + own)
    curvature = np.append(curvature, witness.corner)
    if not (curvature > 0).all():
        return False

    def forms(of: np.ufunc) -> Array:
        """With np.abs, the sizes of the terms in each entry."""
        on_lower, on_upper, on_rows = np.split(weights, [size, 2 * size], axis=1)
        sides = np.column_stack([on_lower + of(-on_upper), on_lower @ of(-lower) + on_upper @ of(upper)])
        linear = of(level * denominator.linear) + of(-numerator.linear) + own * (of(-lower) + of(-upper))
        constants = [level * denominator.constant, -numerator.constant, -witness.corner]
        pull = np.append(linear, of(constants).sum() + own @ of(lower * upper))
        factors = np.pad(of(np.vstack([denominator.factors, numerator.factors])), ((0, 0), (0, 1)))
        return np.vstack([factors, pull, np.eye(1, size + 1, size), sides + on_rows @ of(rows)])

    values, sizes = forms(np.positive), forms(np.abs)
    squares, pairs = len(denominator.signs) + len(numerator.signs), len(witness.left)
    mixing = np.diag(np.concatenate([level * denominator.signs, -numerator.signs, np.zeros(2 + 2 * pairs)]))
    first = np.append(squares, squares + 2 + np.arange(pairs))
    second = np.append(squares + 1, first[1:] + pairs)
    mixing[first, second] = mixing[second, first] = np.append(0.5, np.full(pairs, -0.5))
    if not np.isfinite(sizes).all():
        return False
    # Any multiples of the equalities may be added to a form. These make it shortest.
    equalities = feasible.equalities
    multiples = (values / curvature) @ equalities.T @ np.linalg.pinv((equalities / curvature) @ equalities.T)
    values, sizes = values - multiples @ equalities, sizes + np.abs(multiples) @ np.abs(equalities)
    lengths = (sizes**2) @ (1 / curvature)
    errors = 4 * len(values) * slop * np.where(lengths > 0, lengths, np.finfo(float).tiny ** 0.5)
    try:
        root = np.linalg.cholesky((values / curvature) @ values.T + np.diag(errors))
    except np.linalg.LinAlgError:
        return False
    identity = np.eye(len(root))
    size_of_test = identity + np.abs(root.T) @ np.abs(mixing) @ np.abs(root)
    if not np.isfinite(size_of_test).all():
        return False
    return least_eigenvalue(identity + root.T @ mixing @ root, size_of_test, slop_of(2 * len(root))) >= 0
