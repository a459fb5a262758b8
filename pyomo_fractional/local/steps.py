"""The convex program that gives one step of a local solve, in variables and rows that are scaled to 1."""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ..backends import daqp
from ..convex.program import ConvexProgram
from ..core.arrays import Array, Rows, as_rows, dense, largest
from ..core.effort import DAQP_SETUP, NEWTON_STEP
from ..core.factorisations import eigh
from ..core.feasible_set import FeasibleSet
from ..core.matrices import DENSE_UP_TO, Hessian, Structured, is_semidefinite
from ..core.quadratic import Quadratic
from ..core.run import Run
from ..core.tolerances import INTERIOR_NOISE

_DAMPING = 1e-4  # of the squared misses: the price of a step's squared length while it only repairs


def convexified(curvature: Quadratic, active: Rows, floor: float, run: Run) -> tuple[Hessian, Array | None]:
    """A definite matrix near the curvature, and a direction along the `active` rows that bends down.

    At a local minimum only the curvature along those rows is positive, so only that part is kept exact.
    """
    if curvature.is_structured:
        return _with_structure(curvature, sparse.csr_array(active), floor), None
    matrix = curvature.curvature
    run.spend(NEWTON_STEP(len(matrix)))
    if active.shape[0]:
        _, sizes, normals = np.linalg.svd(dense(active), full_matrices=False)
        normals = normals[sizes > INTERIOR_NOISE]
        across = normals @ matrix
        coupling = normals.T @ (across - across @ normals.T @ normals)
        matrix = matrix - coupling - coupling.T
    values, vectors = eigh(matrix)
    is_along = np.abs(active @ vectors).max(axis=0, initial=0.0) < INTERIOR_NOISE**0.5
    falling = np.flatnonzero(is_along & (values < -floor - INTERIOR_NOISE**0.5 * largest(values)))
    values = np.maximum(np.maximum(values, -values / 2), floor + INTERIOR_NOISE * largest(values))
    return (vectors * values) @ vectors.T, vectors[:, falling[0]] if len(falling) else None


def _with_structure(curvature: Quadratic, active: sparse.csr_array, floor: float) -> Structured:
    """The rising part of the factors, and the sparse part with a dominant diagonal if it needs one."""
    along = curvature.factors.T
    if active.shape[0] and along.size and active.count_nonzero(axis=0).max() <= DENSE_UP_TO:
        gram = active @ active.T + INTERIOR_NOISE * sparse.eye_array(active.shape[0])
        along = along - active.T @ splu(sparse.csc_array(gram)).solve(active @ along)
    basis, triangle = np.linalg.qr(along)
    values, vectors = np.linalg.eigh((triangle * curvature.signs) @ triangle.T)
    factors = (basis @ vectors * np.sqrt(np.maximum(values, 0.0))).T[
        values > INTERIOR_NOISE * largest(values)
    ]
    rest = sparse.csr_array(curvature.matrix)
    shift = np.full(curvature.size, floor + INTERIOR_NOISE * largest(rest))
    if not is_semidefinite(rest + sparse.diags_array(shift)):
        diagonal = rest.diagonal()
        shift += np.maximum(abs(rest).sum(axis=1) - np.abs(diagonal) - diagonal, 0.0)
    return Structured(factors, sparse.csr_array(rest + sparse.diags_array(shift)))


def lowest(slope: Array, hessian: Hessian, moves: FeasibleSet, run: Run) -> tuple[Array, Array] | None:
    """The move d with the least slope @ d + d'Hd, and the rows' multipliers. None if there is none."""
    unit = largest(hessian.diagonal())
    if isinstance(hessian, np.ndarray) and len(slope) <= 2 * DENSE_UP_TO and not sparse.issparse(moves.rows):
        run.spend(DAQP_SETUP(len(slope)))
        lower, upper = np.append(moves.lower, moves.row_lower), np.append(moves.upper, moves.row_upper)
        kinds = np.where(lower == upper, daqp.EQUALITY, daqp.INEQUALITY).astype(np.intc)
        rows = np.ascontiguousarray(moves.rows)
        found = daqp.solve(hessian * (2 / unit), slope / unit, rows, lower, upper, kinds, run.remaining())
        return found and (found[0], unit * found[1])
    solution = ConvexProgram(moves, (1 / unit) * hessian, run).maximize(-slope / unit)
    return None if solution.x is None else (solution.x, unit * solution.multipliers)


def least_missing(moves: FeasibleSet, curvature: Quadratic, run: Run) -> tuple[Array, Array] | None:
    """Likewise the move that most lowers the squared misses, which have this `curvature` from the rows."""
    size, count = moves.size, len(moves.row_lower)
    missed = np.flatnonzero(moves.misses(np.zeros(size)) > 0)
    extra = len(missed)
    slacks = sparse.csr_array((np.ones(extra), (missed, np.arange(extra))), (count, extra))
    elastic = replace(
        moves.with_columns(np.full(extra, -np.inf), np.full(extra, np.inf)),
        rows=as_rows(sparse.hstack([sparse.csr_array(moves.rows), slacks])),
    )
    own = convexified(curvature, np.zeros((0, size)), _DAMPING, run)[0]
    hessian: Hessian
    if isinstance(own, Structured):
        rest = sparse.block_diag([own.rest, sparse.eye_array(extra)], format="csr")
        hessian = Structured(np.pad(own.factors, ((0, 0), (0, extra))), sparse.csr_array(rest))
    else:
        hessian = linalg.block_diag(own, np.eye(extra))
    found = lowest(np.zeros(size + extra), hessian, elastic, run)
    return found and (found[0][:size], found[1])


def nearest(x: Array, feasible: FeasibleSet, units: Array, run: Run) -> Array:
    """The point of the rows and bounds that is nearest to x, in these units. If there is none, x."""
    x = np.clip(x, feasible.lower, feasible.upper)
    if not (feasible.misses(x) > 0).any():
        return x
    activity = feasible.rows @ x
    moves = FeasibleSet(
        feasible.rows,
        feasible.row_lower - activity,
        feasible.row_upper - activity,
        feasible.lower - x,
        feasible.upper - x,
    )
    lengths = np.sqrt((feasible.rows**2) @ units**2)
    moves = moves.in_units(units, 1 / np.where(lengths > 0, lengths, 1.0))
    identity = Structured(np.zeros((0, len(x))), sparse.eye_array(len(x), format="csr"))
    found = lowest(0 * x, np.eye(len(x)) if len(x) <= DENSE_UP_TO else identity, moves, run)
    return x if found is None else np.clip(x + units * found[0], feasible.lower, feasible.upper)
