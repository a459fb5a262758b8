"""Array types, and small helpers that work on dense and sparse rows alike."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .errors import TooLargeError

Array: TypeAlias = NDArray[Any]
Box: TypeAlias = tuple[Array, Array]  # lower and upper limits
Rows: TypeAlias = Any  # a two-dimensional ndarray, or a csr_array when that would be large

MOST_DENSE_VARIABLES = 10_000  # one square matrix then takes 800 MB
_MOST_DENSE_ENTRIES = 200_000  # below this dense rows are faster, however many zeros they hold


def as_rows(matrix: Rows) -> Rows:
    """Store rows densely unless they are many and mostly zero."""
    if not sparse.issparse(matrix):
        return matrix
    entries = matrix.shape[0] * matrix.shape[1]
    if entries <= max(_MOST_DENSE_ENTRIES, 4 * matrix.nnz):
        return matrix.toarray()
    return sparse.csr_array(matrix)


def from_entries(row: Array, column: Array, value: Array, shape: tuple[int, int]) -> Rows:
    """Rows from their nonzeros; repeated entries add up."""
    if shape[0] * shape[1] > _MOST_DENSE_ENTRIES:
        return as_rows(sparse.coo_array((value, (row, column)), shape=shape))
    return (
        np.bincount(row * shape[1] + column, value, shape[0] * shape[1])
        .reshape(shape)
        .astype(float, copy=False)
    )


def dense(rows: Rows) -> Array:
    if not sparse.issparse(rows):
        return rows
    require_dense(math.isqrt(math.prod(rows.shape)))
    return rows.toarray()


def require_dense(size: int) -> None:
    """Refuse a square array of this order before it exhausts the memory."""
    if size > MOST_DENSE_VARIABLES + 1:
        raise TooLargeError(size)


def scaled(rows: Rows, left: Array | None, right: Array) -> Rows:
    """diag(left) @ rows @ diag(right)."""
    if not sparse.issparse(rows):
        result = rows * right
        if left is not None:
            result *= left[:, None]
        return result
    result = sparse.csr_array(rows, copy=True)
    result.data *= right[result.indices]
    if left is not None:
        result.data *= np.repeat(left, np.diff(result.indptr))
    return result


def widened(rows: Rows, columns: int) -> Rows:
    """The rows with zeros appended, up to this many columns."""
    return from_entries(*entries(rows), (rows.shape[0], columns))


def with_gap_before_last(rows: Rows, count: int) -> Rows:
    """Rows on (x, 1) as rows on (x, y, 1), for `count` more variables y."""
    row, column, value = entries(rows)
    height, width = rows.shape
    return from_entries(row, column + count * (column == width - 1), value, (height, width + count))


def stack(blocks: Sequence[Rows]) -> Rows:
    if any(sparse.issparse(block) for block in blocks):
        return as_rows(sparse.vstack([sparse.csr_array(block) for block in blocks]))
    return np.vstack(blocks)


def entries(rows: Rows) -> tuple[Array, Array, Array]:
    """Row indices, column indices and values of the nonzeros, row by row."""
    if sparse.issparse(rows):
        listed = rows.tocsr().tocoo()
        kept = listed.data != 0
        return listed.row[kept].astype(np.intp), listed.col[kept].astype(np.intp), listed.data[kept]
    row, column = np.divmod(np.flatnonzero(rows != 0), rows.shape[1] or 1)  # several times as fast as nonzero
    return row, column, rows[row, column]


def largest(values: Rows) -> float:
    """The largest magnitude, without a temporary copy."""
    if not isinstance(values, np.ndarray):
        values = values.data
    high, low = np.maximum.reduce(values, None, initial=0.0), np.minimum.reduce(values, None, initial=0.0)
    return float(-low if -low > high else high)


def largest_in_groups(group: Array, sizes: Array, count: int) -> Array:
    """For each of `count` groups, such as the rows of `entries`, its largest size; 0 if it has none."""
    result = np.zeros(count)
    np.maximum.at(result, group, sizes)
    return result


def row_products(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)


def unit_rows(rows: Array) -> Array:
    lengths = np.linalg.norm(rows, axis=1)
    return rows / np.where(lengths > 0, lengths, 1.0)[:, None]
