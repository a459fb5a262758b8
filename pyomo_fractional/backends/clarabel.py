"""Clarabel: convex programs with cones or many sparse rows, and the fallback for the rest."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..core.arrays import Array, Rows, dense, entries
from ..core.effort import CLARABEL_SETUP
from ..core.feasible_set import FeasibleSet
from ..core.matrices import Hessian, Structured
from ..core.run import Run
from ..core.tolerances import QP_TOLERANCE
from .answer import Answer
from .lazy import LazyModule
from .waiting import waited_for

clarabel = LazyModule("clarabel")
Entries = tuple[Array, Array, Array]  # rows, columns and values
_FAILURES = ("InsufficientProgress", "NumericalError")


def maximize(hessian: Hessian | None, linear_term: Array, feasible: FeasibleSet, run: Run) -> Answer | None:
    """Maximise linear_term @ x - x'Hx over the continuous relaxation of the set."""
    size = feasible.size
    low, high = np.r_[feasible.row_lower, feasible.lower], np.r_[feasible.row_upper, feasible.upper]
    equal = np.flatnonzero(low == high)
    capped = np.flatnonzero((low != high) & (high < np.inf))
    floored = np.flatnonzero((low != high) & (low > -np.inf))
    row, column, value = entries(feasible.rows)
    own = np.arange(size)  # a bound is a row with one entry
    both = np.append(row, len(low) - size + own), np.append(column, own), np.append(value, np.ones(size))
    blocks = [_chosen(both, equal, 1.0), _chosen(both, capped, 1.0), _chosen(both, floored, -1.0)]
    limits = [high[equal], high[capped], -low[floored]]
    kinds = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(capped) + len(floored))]
    for cone in feasible.cones:
        blocks.append(entries(-cone[:, :-1]))
        limits.append(dense(cone[:, -1:])[:, 0])
        kinds.append(clarabel.SecondOrderConeT(cone.shape[0]))
    curvature, matrix, images = _with_factors_named(hessian, _stacked(blocks, limits, size))
    cost = np.pad(-linear_term, (0, images))
    limits.append(np.zeros(images))
    kinds.append(clarabel.ZeroConeT(images))
    options = _options(run.remaining())
    for _ in range(2):
        solution = _solved(curvature, cost, matrix, np.concatenate(limits), kinds, options, run)
        if solution is None or solution.iterations > 5 or str(solution.status) not in _FAILURES:
            break
        options.min_terminate_step_length = 1e-10  # on a very long cone, one of the first steps is tiny
    if solution is None:
        return None
    duals = np.split(np.array(solution.z), np.cumsum([len(part) for part in limits])[:-1])
    multipliers = np.zeros(len(low))
    multipliers[equal] = duals[0]
    multipliers[capped] += duals[1]
    multipliers[floored] -= duals[2]
    status = str(solution.status)
    if "DualInfeasible" in status:
        return None
    x = None if "PrimalInfeasible" in status else np.array(solution.x)[:size]
    return Answer(x, multipliers[:-size], tuple(duals[3:-1]))


def _chosen(listed: Entries, rows: Array, sign: float) -> Entries:
    """The entries of these rising rows, numbered anew, and times the sign."""
    row, column, value = listed
    is_kept = np.isin(row, rows, kind="table")
    return np.searchsorted(rows, row[is_kept]), column[is_kept], sign * value[is_kept]


def _stacked(blocks: list[Entries], limits: list[Array], size: int) -> Rows:
    """SciPy's own stacking takes several times as long as a small solve."""
    row, column, value = map(np.concatenate, zip(*blocks, strict=True))
    firsts = np.cumsum([0, *map(len, limits)])
    row += np.repeat(firsts[:-1], [len(block[0]) for block in blocks])
    return sparse.csc_matrix((value, (row, column)), (firsts[-1], size))


class Cones(NamedTuple):
    """The cones of a program's rows, in order. A power of 0 stands for the exponential cone."""

    equalities: int
    inequalities: int
    second_order: list[int]
    powers: list[float]


def maximize_on_cones(
    cost: Array, rows: Rows, constants: Array, cones: Cones, is_rough: bool, run: Run
) -> Answer | None:
    """Maximise cost @ x with constants - rows @ x in the cones. Multipliers are in the dual cones.

    A rough answer takes half the time, and is for data that is well scaled.
    """
    kinds = [clarabel.ZeroConeT(cones.equalities), clarabel.NonnegativeConeT(cones.inequalities)]
    kinds += map(clarabel.SecondOrderConeT, cones.second_order)
    kinds += [clarabel.PowerConeT(power) if power else clarabel.ExponentialConeT() for power in cones.powers]
    options = _options(run.remaining())
    options.tol_feas = options.tol_gap_rel = options.tol_gap_abs = 1e-9
    options.static_regularization_constant = 1e-8
    options.direct_solve_method = "qdldl"
    options.min_terminate_step_length = 1e-8  # a tiny step is no failure on a power cone
    if is_rough and not cones.powers:
        options.tol_feas, options.tol_gap_rel, options.tol_gap_abs = 3e-5, 3e-5, 3e-5
        options.iterative_refinement_enable = options.equilibrate_enable = options.presolve_enable = False
    solution = _solved(_no_curvature(len(cost)), -cost, rows, constants, kinds, options, run)
    status = "" if solution is None else str(solution.status)
    if solution is None or "DualInfeasible" in status:
        return None
    return Answer(None if "PrimalInfeasible" in status else np.array(solution.x), np.array(solution.z))


@lru_cache(maxsize=256)
def _no_curvature(size: int) -> Rows:
    return sparse.csc_matrix((size, size))


def _solved(
    curvature: Rows, cost: Array, matrix: Rows, limits: Array, kinds: list[Any], options: Any, run: Run
) -> Any:
    run.afford(CLARABEL_SETUP(curvature.nnz + matrix.nnz))
    is_large = curvature.nnz + matrix.nnz >= 10_000  # a factorisation then takes a noticeable time

    def solve() -> Any:
        solver = clarabel.DefaultSolver(curvature, cost, matrix, limits, kinds, options)
        if is_large:
            solver.set_termination_callback(lambda _: run.interrupted)
        return solver.solve()

    try:
        return waited_for(solve, run) if is_large else solve()
    except BaseException as error:
        # Rust's panic derives from BaseException, and its class cannot be imported.
        if type(error).__name__ != "PanicException":
            raise
        return None


def _with_factors_named(hessian: Hessian | None, rows: Rows) -> tuple[Rows, Rows, int]:
    """The curvature and the rows, with a new variable for each factor, so that both stay sparse."""
    size = rows.shape[1]
    if not isinstance(hessian, Structured):
        return _no_curvature(size) if hessian is None else sparse.csc_matrix(2 * np.triu(hessian)), rows, 0
    identity = sparse.eye_array(len(hessian.factors), format="csr")
    curvature = sparse.block_diag([sparse.triu(hessian.rest), identity])
    matrix = sparse.block_array([[rows, None], [sparse.csr_array(hessian.factors), -identity]])
    return sparse.csc_matrix(2 * curvature), sparse.csc_matrix(matrix), len(hessian.factors)


def _options(seconds: float) -> Any:
    options = clarabel.DefaultSettings()
    options.verbose = False
    options.time_limit = seconds
    options.max_threads = 1
    options.tol_feas = options.tol_gap_rel = QP_TOLERANCE
    options.tol_gap_abs = 1e-13  # so that an optimum near 0 is resolved too
    options.static_regularization_constant = 1e-10  # its default of 1e-8 would limit the accuracy
    return options
