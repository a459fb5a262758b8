"""A second-order cone read back as the convex quadratic constraint that it came from."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..core.arrays import Array, Rows, dense, entries
from ..core.matrices import Structured


class Ellipsoid(NamedTuple):
    """x'(matrix)x / 2 + slope @ x <= limit, which is half of |tail|^2 - head^2 <= 0. It may be degenerate."""

    matrix: Structured
    slope: Array
    limit: float


def as_ellipsoid(cone: Rows, columns: Array, origin: Array) -> Ellipsoid | None:
    """In these columns, with the others as in `origin`. None for a cone whose squares are not convex.

    They are convex if the head is constant, or if the tail's first row differs from it by a constant.
    """
    head, first = (dense(cone[k : k + 1])[0] for k in (0, min(1, cone.shape[0] - 1)))
    height, slope = float(head @ origin), np.zeros(len(columns))
    if not head[columns].any() and height > 0:
        tail, constant = cone[1:], -(height**2)
    elif cone.shape[0] > 2 and np.array_equal(head[:-1], first[:-1]) and first[-1] < head[-1]:
        step = first[-1] - head[-1]
        tail, slope, constant = cone[2:], step * head[columns], step * (2 * height + step)
    else:
        return None
    offsets, tail = tail @ origin, tail[:, columns]
    row, column, value = entries(tail)
    lengths = np.bincount(row, minlength=len(offsets))
    if np.count_nonzero(lengths > 1) * len(columns) > 10 * len(value) + 10**5:  # too sparse to be factors
        return None
    diagonal = sparse.diags_array(
        np.bincount(column, value**2 * (lengths[row] == 1), len(columns)), format="csr"
    )
    matrix = Structured(dense(tail[np.flatnonzero(lengths > 1)]), diagonal)
    return Ellipsoid(matrix, slope + offsets @ tail, -(constant + offsets @ offsets) / 2)
