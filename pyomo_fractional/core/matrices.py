"""Symmetric matrices, dense or sparse: products, tests of definiteness, and factors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .arrays import Array, Rows, as_rows, dense, entries, from_entries, largest
from .factorisations import PIVOTED_CHOLESKY_RATE, announce, cholesky

ROUNDING = 1e-12  # curvature below this share of the largest is rounding error
DENSE_UP_TO = 200  # variables; up to here dense algebra beats any use of structure
_BLOCK = 256  # rows at a time, so that no second matrix is formed


@dataclass(frozen=True, eq=False)
class Structured:
    """The semidefinite matrix F'F + S, with few `factors` F and a sparse S, which is never formed."""

    factors: Array
    rest: sparse.csr_array
    __array_ufunc__ = None  # so that NumPy leaves `x @ self` to us

    def __len__(self) -> int:
        return self.factors.shape[1]

    def __rmatmul__(self, x: Array) -> Array:
        own = self.rest_diagonal
        return (x @ self.factors.T) @ self.factors + ((self.rest @ x.T).T if own is None else x * own)

    def __rmul__(self, weight: float) -> Structured:
        return Structured(np.sqrt(weight) * self.factors, weight * self.rest)

    def __add__(self, other: Structured) -> Structured:
        return Structured(np.vstack([self.factors, other.factors]), self.rest + other.rest)

    def diagonal(self) -> Array:
        return np.einsum("ij,ij->j", self.factors, self.factors) + self.rest.diagonal()

    @cached_property
    def rest_diagonal(self) -> Array | None:
        """S as a vector, if it is diagonal."""
        return self.rest.diagonal() if is_diagonal(self.rest) else None

    def toarray(self) -> Array:
        return dense(self.rest) + self.factors.T @ self.factors


Hessian: TypeAlias = Array | Structured


def weighted_sum(terms: list[tuple[float, Hessian]], size: int, ridge: Array | float = 0.0) -> Hessian:
    """With weights that are not negative, plus diag(ridge). It is structured if all the terms are."""
    structured = [weight * term for weight, term in terms if isinstance(term, Structured)]
    if size > DENSE_UP_TO and len(structured) == len(terms):
        return sum(
            structured,
            Structured(np.zeros((0, size)), sparse.diags_array(ridge * np.ones(size), format="csr")),
        )
    return sum((weight * as_array(term) for weight, term in terms), ridge * np.eye(size))


def as_array(hessian: Hessian) -> Array:
    return hessian.toarray() if isinstance(hessian, Structured) else hessian


def as_matrix(matrix: Rows) -> Rows:
    """Store a square matrix densely unless it is large and mostly zero."""
    if not sparse.issparse(matrix):
        return matrix
    size = matrix.shape[0]
    return dense(matrix) if size <= DENSE_UP_TO or 4 * matrix.nnz > size**2 else sparse.csr_array(matrix)


def is_diagonal(matrix: sparse.csr_array) -> bool:
    return bool(np.count_nonzero(matrix.data) == np.count_nonzero(matrix.diagonal()))


def symmetric_times(matrix: Rows, x: Array) -> Array:
    """x @ matrix for a point or for rows of points, reading only what sparse points need."""
    if not isinstance(matrix, np.ndarray):
        return x @ matrix if isinstance(matrix, Structured) else (matrix @ x.T).T
    if len(matrix) > 100:  # in a smaller one, finding the zeros costs more than multiplying them
        support = np.flatnonzero(x if x.ndim == 1 else x.any(axis=0))
        if 3 * len(support) < len(matrix):
            return x[..., support] @ matrix[support]
    return x @ matrix


def components(hessian: Hessian) -> Array:
    """For each variable a label, which is shared by all that the matrix links to it."""
    links = hessian.factors if isinstance(hessian, Structured) else hessian
    if len(links) and (links[0] != 0)[hessian.diagonal() != 0].all():  # as in any covariance
        is_flat = hessian.diagonal() == 0
        return np.where(is_flat, np.arange(len(is_flat)), is_flat.argmin())
    pattern = sparse.csr_array(links != 0)
    if isinstance(hessian, Structured):
        pattern = sparse.block_array([[hessian.rest != 0, pattern.T], [pattern, None]])
    return connected_components(pattern, directed=False)[1][: len(hessian)]


def is_semidefinite(matrix: Rows, noise: float = ROUNDING) -> bool:
    """True when raising each diagonal entry by the share `noise` leaves no negative eigenvalue."""
    diagonal = matrix.diagonal()
    if (diagonal < 0).any():
        return False
    shift = np.where(diagonal > 0, noise * diagonal, 1.0)
    if not sparse.issparse(matrix):
        return not matrix[diagonal == 0].any() and cholesky(matrix, shift) is not None
    used = np.flatnonzero(diagonal)
    if 4 * matrix.nnz > len(used) ** 2:  # a dense block among columns without curvature
        block = matrix[used][:, used]
        return block.count_nonzero() == matrix.count_nonzero() and is_semidefinite(block.toarray(), noise)
    sums = abs(matrix).sum(axis=1)
    if (sums <= 2 * diagonal).all():  # by Gershgorin's theorem
        return True
    return not sums[diagonal == 0].any() and _sparse_root(matrix, shift) is not None


def semidefinite_factors(matrix: Array, sign: float = 1.0, noise: float = ROUNDING) -> Array | None:
    """Rows F with F'F = sign * matrix, as few as its rank; None when there are none."""
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    if matrix[sizes == 0].any():
        return None
    sizes[sizes == 0] = 1.0
    work = matrix / sizes
    work /= sign * sizes[:, None]
    announce(PIVOTED_CHOLESKY_RATE, matrix.shape)
    # Pivots stop far below the noise, since the errors of many add up.
    triangle, order, rank, _ = linalg.lapack.dpstrf(work.T, tol=noise / 30, overwrite_a=True)
    factors = np.zeros((rank, len(matrix)))
    factors[:, order - 1] = np.triu(triangle[:rank])
    factors *= sizes
    rest = order[rank:] - 1
    for start in range(0, len(rest), _BLOCK):
        part = rest[start : start + _BLOCK]
        error = (sign * matrix[part] - factors[:, part].T @ factors) / np.outer(sizes[part], sizes)
        if largest(error) > noise:
            return None
    return factors


def sparse_factors(matrix: sparse.csr_array) -> Rows | None:
    """Rows F with F'F = matrix, to within rounding; None when there are none."""
    size = matrix.shape[0]
    diagonal = matrix.diagonal()
    used = np.flatnonzero(abs(matrix).sum(axis=1))
    if (diagonal[used] <= 0).any():
        return None
    if is_diagonal(matrix):
        return from_entries(np.arange(len(used)), used, np.sqrt(diagonal[used]), (len(used), size))
    block = as_matrix(matrix[used][:, used])
    root = (
        _sparse_root(block, ROUNDING * diagonal[used])
        if sparse.issparse(block)
        else semidefinite_factors(block)
    )
    if root is None:
        return None
    row, column, value = entries(root)
    return from_entries(row, used[column], value, (root.shape[0], size))


def _sparse_root(matrix: sparse.csr_array, shift: Array) -> Rows | None:
    """A Cholesky factor of matrix + diag(shift), from an LU factorisation that pivots on the diagonal."""
    shifted = sparse.csc_array(matrix + sparse.diags_array(shift))
    shifted.indices = shifted.indices.astype(np.intc)
    shifted.indptr = shifted.indptr.astype(np.intc)
    try:
        lu = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:  # a pivot is 0
        return None
    pivots = lu.U.diagonal()
    if not np.array_equal(lu.perm_r, lu.perm_c) or (pivots <= 0).any():
        return None
    return as_rows(sparse.csr_array(sparse.diags_array(pivots**-0.5) @ lu.U)[:, lu.perm_c])
