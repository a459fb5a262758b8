"""What the checks have in common: bounds with every rounding error charged against the proof.

A computed sum of k products is within k * eps of the sum of their magnitudes. So each quantity
travels with its `size`, the same formula on magnitudes, and `slop * size` bounds its error.
"""

import numpy as np

from ...core.arrays import Array, dense, require_dense
from ...core.feasible_set import FeasibleSet
from ...core.quadratic import Quadratic

EPS = float(np.finfo(float).eps)
_EXTRA_TERMS = 10  # operations beside the sums themselves, generously


def slop_of(terms: int) -> float:
    return 4 * EPS * (terms + _EXTRA_TERMS)


def box_maximum(feasible: FeasibleSet, slope: Array, size: Array, slop: float) -> Array:
    slopes = np.array([slope - slop * size, slope + slop * size])
    corner = np.where(slopes > 0, feasible.upper, np.where(slopes < 0, feasible.lower, 0.0))
    terms = (slopes * corner).max(axis=0)
    return terms.sum(axis=-1) + slop * np.abs(terms).sum(axis=-1)


def plane_maximum(feasible: FeasibleSet, slope: Array, size: Array, multipliers: Array, slop: float) -> float:
    """Of slope @ x on the set, by weak duality with any multipliers of the rows."""
    limits = np.where(multipliers > 0, feasible.row_upper, np.where(multipliers < 0, feasible.row_lower, 0.0))
    height = multipliers @ limits + slop * (np.abs(multipliers) @ np.abs(limits))
    size = size + np.abs(multipliers) @ abs(feasible.rows)
    return float(height + box_maximum(feasible, slope - multipliers @ feasible.rows, size, slop))


def least_eigenvalue(matrix: Array, size: Array, slop: float) -> float:
    """A lower bound: a Cholesky factorisation that succeeds is exact for a nearby matrix."""
    if not matrix.size:
        return 0.0
    error = slop * (size.sum(axis=0).max() + np.abs(matrix.diagonal()).sum())
    guess = np.linalg.eigvalsh(matrix)[0] - error
    try:
        np.linalg.cholesky(matrix - guess * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return -np.inf
    return float(guess - error - slop * len(matrix) * abs(guess))


def units_of(size: Array) -> Array:
    """Powers of two, which round nothing, that bring the diagonal near 1."""
    diagonal = np.where(size.diagonal() > 0, size.diagonal(), size.max(initial=0.0) or 1.0)
    return 2.0 ** np.round(np.log2(diagonal) / 2)


def is_convex(part: Quadratic, slop: float) -> bool:
    """By its pieces: squares, and a matrix whose diagonal dominates or that can be factorised."""
    matrix = part.matrix
    if (part.signs < 0).any() or matrix is None:
        return bool((part.signs > 0).all())
    diagonal = matrix.diagonal()
    sums = np.asarray(abs(matrix).sum(axis=1)).ravel()
    is_alone = np.asarray((matrix != 0).sum(axis=1)).ravel() <= (diagonal > 0)
    if (is_alone | (2 * diagonal >= sums * (1 + slop))).all():
        return True
    used = np.flatnonzero(sums)
    require_dense(len(used))
    block = dense(matrix[used][:, used])
    block = block / np.outer(units_of(np.abs(block)), units_of(np.abs(block)))
    return least_eigenvalue(block, np.abs(block), slop) >= 0


def is_convex_in_all(part: Quadratic, slop: float) -> bool:
    """With its squares and its matrix added up, where the matrix alone is not."""
    used = np.flatnonzero(magnitudes(part).term_sizes)
    require_dense(len(used))
    sizes = magnitudes(part).block(used, used)
    units = np.outer(units_of(sizes), units_of(sizes))
    return least_eigenvalue(part.block(used, used) / units, sizes / units, slop) >= 0


def magnitudes(part: Quadratic) -> Quadratic:
    matrix = None if part.matrix is None else abs(part.matrix)
    return Quadratic(
        np.abs(part.linear), abs(part.constant), np.abs(part.factors), np.abs(part.signs), matrix
    )
