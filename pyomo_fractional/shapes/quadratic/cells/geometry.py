"""Simplicial cones of directions: the first ones, their heights and bounds, and where to cut them.

For the cell with the unit vertices U, `cosines` is U'U, and t'(heights)t bounds the squared ratio at u = Ut.
"""

from itertools import product

import numpy as np

from ....core.arrays import Array
from ....core.tolerances import SUM_ROUNDING


def frame_around(direction: Array) -> Array:
    """Orthonormal rows, of which the first is this direction."""
    frame = np.linalg.qr(np.column_stack([direction, np.eye(len(direction))]))[0].T
    frame[0] *= np.sign(frame[0] @ direction) or 1.0
    return frame


def orthants(rank: int) -> Array:
    """Their vertices, numbered as the rows of a frame and then their opposites."""
    return (np.arange(rank) + rank * np.array(list(product((1, 0), repeat=rank)))).astype(np.int32)


def error_share(value: float, level: float) -> float:
    """The share of the level that is left to the errors of the vertices: a hundredth of the gap."""
    return 0.01 * max(1 - value / level, SUM_ROUNDING)


def heights_with_errors(gram: Array, errors: Array, share: float, floor: float) -> Array:
    """By (a + b)^2 <= (1 + share) a^2 + (1 + 1 / share) b^2, where D is at least `floor`."""
    with np.errstate(invalid="ignore", over="ignore"):
        return (1 + share) * gram + errors[:, :, None] * errors[:, None, :] * ((1 + 1 / share) / floor)


def cell_bounds(heights: Array, cosines: Array) -> Array:
    """For each cell, a bound on t'(heights)t / t'(cosines)t: entry by entry, or from the widest angle."""
    order = heights.shape[1]
    least = np.maximum(cosines.min(axis=(1, 2)) - SUM_ROUNDING, 0.0)
    by_angle = heights.max(axis=(1, 2)) / (least + (1 - least) / order)
    by_entry = (heights / np.maximum(cosines, SUM_ROUNDING)).max(axis=(1, 2))
    return np.where(least > 0, np.minimum(by_angle, by_entry), by_angle) * (1 + order * SUM_ROUNDING)


def edges_to_cut(cosines: Array, witness: Array) -> tuple[Array, Array]:
    """The places of the ends of the long edge that each witness leans on most; and whether there is one."""
    count, rank = witness.shape
    lengths = 1 - cosines
    scores = np.where(lengths > SUM_ROUNDING, lengths, 0.0) * witness[:, :, None] * witness[:, None, :]
    scores = scores.reshape(count, rank**2)
    return np.column_stack(np.divmod(scores.argmax(axis=1), rank)), scores.max(axis=1) > 0
