"""The factors and the diagonal of a risk model that was handed over as one matrix."""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from ....core.arrays import Array
from ....core.effort import SEMIDEFINITE_STEP
from ....core.factorisations import cholesky, eigh
from ....core.quadratic import Quadratic
from ....core.run import Run
from ....core.tolerances import NEGLIGIBLE, POINT_GAIN

_MOST_STEPS = 8  # Newton's method needs about four where there is a factor model to find


def is_mostly_filled(part: Quadratic) -> bool:
    """Whether its matrix, on the variables that it holds, would hardly grow if it were made dense."""
    if part.matrix is None or isinstance(part.matrix, np.ndarray):
        return part.matrix is not None
    return bool(2 * part.matrix.nnz > np.count_nonzero(part.term_sizes) ** 2)


def factor_model_below(part: Quadratic, run: Run) -> Quadratic | None:
    """It is nowhere above `part`, and all but equal to it. None unless the matrix is a factor model."""
    used = np.flatnonzero(part.term_sizes)
    sizes = part.term_sizes[used]
    matrix = part.block(used, used) / np.outer(sizes, sizes)
    if (root := cholesky(matrix)) is None:
        return None
    variances, values, vectors = _specific_variances(matrix, root, run)
    floor = values[0] - NEGLIGIBLE * values[-1]  # less what the eigenvalues may be off by
    is_factor = values > values[0] * (1 + POINT_GAIN)
    if not floor > 0 or 2 * is_factor.sum() > len(used):
        return None
    factors, diagonal = np.zeros((is_factor.sum(), part.size)), np.zeros(part.size)
    loadings = vectors[:, is_factor] * np.sqrt(values[is_factor] - values[0])
    factors[:, used] = loadings.T * np.sqrt(variances) * sizes
    diagonal[used] = floor * variances * sizes**2
    return replace(
        part, factors=factors, signs=np.ones(len(factors)), matrix=sparse.diags_array(diagonal, format="csr")
    )


def _specific_variances(matrix: Array, root: Array, run: Run) -> tuple[Array, Array, Array]:
    """A diagonal d, and the eigenpairs of the matrix over sqrt(d d'). All but the factors' should be 1.

    It starts from the variance that the other variables leave unexplained, where each eigenvalue above 1
    needs a factor (Guttman, 1954). With R the projector on the rest, Newton's step s for log d solves
    (R * R) s = diag(R (scaled matrix - I) R).
    """
    variances = 1 / (linalg.solve_triangular(root, np.eye(len(root)), lower=True) ** 2).sum(axis=0)
    rest, last_spread = 0, np.inf
    for step in range(_MOST_STEPS, 0, -1):
        run.spend(2 * SEMIDEFINITE_STEP(len(matrix)))
        values, vectors = eigh(matrix / np.sqrt(np.outer(variances, variances)))
        rest = rest or max(int(np.sum(values <= 1 + POINT_GAIN)), 1)
        spread, basis = values[rest - 1] / values[0] - 1, vectors[:, :rest]
        if step == 1 or not POINT_GAIN / 10 < spread < last_spread / 2:
            break
        if (newton := cholesky((basis @ basis.T) ** 2)) is None:
            break
        moves = linalg.cho_solve((newton, True), basis**2 @ (values[:rest] - 1))
        variances, last_spread = variances * np.clip(1 + moves, 0.1, 10.0), spread
    return variances, values, vectors
