"""Dense factorisations. None can be interrupted, so a large one first asks if the time limit allows it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from scipy import linalg

from .arrays import Array, require_dense
from .tolerances import NEGLIGIBLE

# Nominal seconds for each unit of (the longer side) * (the shorter side)^2.
CHOLESKY_RATE = 1e-11
PIVOTED_CHOLESKY_RATE = 3e-11
_QR_RATE = 2e-10
_EIGEN_RATE = 2e-10
_SVD_RATE = 5e-10
_BRIEF = 0.02  # nominal seconds; a shorter factorisation cannot overrun noticeably

# Quadratics factorise themselves on demand and know of no solve, so the clock comes to them this way.
_watch: ContextVar[Callable[[float], None] | None] = ContextVar("watch", default=None)


@contextmanager
def watched_by(watch: Callable[[float], None] | None) -> Iterator[None]:
    """Within this, `watch` gets the nominal seconds of each large factorisation, and may raise to stop it."""
    token = _watch.set(watch)
    try:
        yield
    finally:
        _watch.reset(token)


def announce(rate: float, shape: tuple[int, ...]) -> None:
    """To be called before a factorisation of a matrix of this shape."""
    effort = rate * max(shape) * min(shape) ** 2
    if effort > _BRIEF and (watch := _watch.get()) is not None:
        watch(effort)


def cholesky(matrix: Array, shift: float | Array = 0.0) -> Array | None:
    """The lower factor of matrix + diag(shift), or None when that is not positive definite."""
    announce(CHOLESKY_RATE, matrix.shape)
    work = matrix.copy()
    work.flat[:: len(work) + 1] += shift
    factor, failed = linalg.lapack.dpotrf(work.T, lower=True, overwrite_a=True)
    return None if failed else factor


def row_and_null_space(rows: Array, tolerance: float = NEGLIGIBLE) -> tuple[Array, Array]:
    """Orthonormal bases, as columns, of the span of `rows` and of its complement."""
    size = rows.shape[1]
    require_dense(size)
    if not rows.size:
        return np.zeros((size, 0)), np.eye(size)
    announce(_QR_RATE * size / min(rows.shape), rows.shape)  # the whole basis is formed
    basis, triangle, _ = linalg.qr(rows.T, pivoting=True, check_finite=False)
    pivots = np.abs(triangle.diagonal())
    rank = np.count_nonzero(pivots > tolerance * pivots[0])
    return basis[:, :rank], basis[:, rank:]


def triangular_factor(rows: Array) -> Array:
    """A triangle R with R'R = rows' rows."""
    announce(_QR_RATE, rows.shape)
    return np.asarray(np.linalg.qr(rows, mode="r"))


def pseudoinverse(matrix: Array) -> Array:
    announce(_SVD_RATE, matrix.shape)
    return np.linalg.pinv(matrix)


def eigh(matrix: Array) -> tuple[Array, Array]:
    announce(_EIGEN_RATE, matrix.shape)
    return np.linalg.eigh(matrix)


def eigenvalues(matrix: Array) -> Array:
    """Of a symmetric matrix, in rising order."""
    announce(_EIGEN_RATE / 2, matrix.shape)
    return np.linalg.eigvalsh(matrix)


def svd(matrix: Array, is_full: bool = False) -> tuple[Array, Array, Array]:
    announce(_SVD_RATE * (max(matrix.shape) / max(min(matrix.shape), 1) if is_full else 1), matrix.shape)
    return np.linalg.svd(matrix, full_matrices=is_full)


def least_squares(matrix: Array, sides: Array) -> Any:
    """The shortest best solution."""
    announce(_SVD_RATE, matrix.shape)
    return np.linalg.lstsq(matrix, sides, rcond=None)[0]
