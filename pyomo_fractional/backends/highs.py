"""HiGHS: linear programs, with or without integers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..core.arrays import Array, Rows, entries
from ..core.errors import RefusedData
from ..core.feasible_set import FeasibleSet
from ..core.tolerances import BACKEND_TOLERANCE
from .answer import Answer, GlobalAnswer
from .lazy import LazyModule

highspy = LazyModule("highspy")
_DUAL, _PRIMAL = 1, 4  # its codes for the simplex methods


class LinearSolver:
    """One feasible set, solved warm for many objectives and row limits."""

    def __init__(self, feasible: FeasibleSet, keep_going: Callable[[], bool] = lambda: True) -> None:
        self._columns = np.arange(feasible.size, dtype=np.int32)
        self._highs = highs = highspy.Highs()
        self._set(
            output_flag=False,
            primal_feasibility_tolerance=BACKEND_TOLERANCE,
            dual_feasibility_tolerance=1e-10,  # the finest that HiGHS takes
            small_matrix_value=1e-12,  # it drops smaller coefficients
        )
        row, column, value = entries(feasible.rows)
        count = len(feasible.row_lower)
        watched = [highs.cbMipInterrupt] if feasible.integers else []
        if len(value) * count >= 20_000_000:  # a smaller program ends soon, and callbacks would slow it
            watched += [highs.cbSimplexInterrupt, highs.cbIpmInterrupt]
        for callback in watched:
            callback.subscribe(lambda event: event.interrupt(not keep_going()))
        if not feasible.integers and count < 500:  # a warm start then saves more than presolving
            self._set(presolve="off")
        _require(highs.addVars(feasible.size, feasible.lower, feasible.upper), "the variables' bounds")
        starts = np.searchsorted(row, np.arange(count)).astype(np.int32)
        status = highs.addRows(
            count, feasible.row_lower, feasible.row_upper, len(value), starts, column.astype(np.int32), value
        )
        _require(status, "the constraints")
        if feasible.integers:
            chosen = np.array(feasible.integers, dtype=np.int32)
            kinds = np.ones(len(chosen), dtype=np.uint8)
            _require(highs.changeColsIntegrality(len(chosen), chosen, kinds), "the integer variables")

    def limit_rows(self, first: int, lower: Array, upper: Array) -> None:
        for row, (low, high) in enumerate(zip(lower.tolist(), upper.tolist(), strict=True), first):
            self.limit_row(row, low, high)

    def limit_row(self, row: int, lower: float, upper: float) -> None:
        _require(self._highs.changeRowBounds(row, lower, upper), "a row's limits")

    def limit_pivots(self, most: int) -> None:
        self._set(simplex_iteration_limit=most)

    def start_from(self, is_feasible: bool) -> None:
        """The primal simplex method suits a last basis that is still feasible, as after a change of costs."""
        self._set(simplex_strategy=_PRIMAL if is_feasible else _DUAL)

    def limit_columns(self, columns: Array, lower: Array, upper: Array) -> None:
        _require(
            self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper), "new bounds"
        )

    def set_coefficients(self, rows: Array, columns: Array, values: Array) -> None:
        for entry in zip(rows.tolist(), columns.tolist(), values.tolist(), strict=True):
            _require(self._highs.changeCoeff(*entry), "a coefficient")

    def add_row(self, row: Array, lower: float, upper: float) -> None:
        columns = np.flatnonzero(row).astype(np.int32)
        _require(self._highs.addRow(lower, upper, len(columns), columns, row[columns]), "a row")

    def add_columns(self, columns: Rows, lower: Array, upper: Array) -> None:
        """`columns` has a row for each."""
        owner, row, value = entries(columns)
        count = len(lower)
        starts = np.searchsorted(owner, np.arange(count)).astype(np.int32)
        status = self._highs.addCols(
            count, np.zeros(count), lower, upper, len(value), starts, row.astype(np.int32), value
        )
        _require(status, "new variables")
        self._columns = np.arange(len(self._columns) + count, dtype=np.int32)

    def maximize(self, linear_term: Array, seconds: float) -> Answer | None:
        status = self._run(linear_term, seconds)
        if status in ("kSolveError", "kUnknown"):  # new coefficients can make the last basis singular
            _require(self._highs.clearSolver(), "a fresh start")
            status = self._run(linear_term, seconds)
        if status == "kOptimal":
            solution = self._highs.getSolution()
            return Answer(np.array(solution.col_value), -np.array(solution.row_dual))
        if status == "kInfeasible":
            call, found, ray = self._highs.getDualRay()
            return Answer(None, -np.array(ray)) if found and not _failed(call) else None
        return None

    def maximize_with_integers(
        self,
        linear_term: Array,
        rel_gap: float,
        abs_gap: float,
        seconds: float,
        nodes: float,
        on_point: Callable[[Array], object] = id,
        on_bound: Callable[[float], object] = id,
        is_enough: Callable[[float, float], bool] = lambda value, bound: False,
    ) -> GlobalAnswer:
        """Points and bounds are passed on as they come. It ends early once the two are enough."""
        highs = self._highs
        least = np.inf

        def pass_bound(event: Any) -> None:
            nonlocal least
            if -np.inf < (bound := -event.data_out.mip_dual_bound) < least:
                least = bound
                on_bound(bound)
            if is_enough(-event.data_out.mip_primal_bound, least):
                event.interrupt(True)

        highs.cbMipImprovingSolution.subscribe(lambda event: on_point(np.array(event.data_out.mip_solution)))
        highs.cbMipInterrupt.subscribe(pass_bound)
        self._set(
            mip_rel_gap=float(rel_gap),
            mip_abs_gap=float(abs_gap),
            mip_feasibility_tolerance=BACKEND_TOLERANCE,
            mip_max_nodes=int(min(nodes, np.iinfo(np.int32).max)),
        )
        status = self._run(linear_term, seconds)
        info = highs.getInfo()
        x = np.array(highs.getSolution().col_value) if info.primal_solution_status == 2 else None
        count = max(info.mip_node_count, 0)
        if status == "kInfeasible":
            return GlobalAnswer(None, -np.inf, True, count)
        if status in ("kUnbounded", "kUnboundedOrInfeasible"):
            return GlobalAnswer(x, np.inf, True, count, unbounded=True)
        sound = status in ("kOptimal", "kTimeLimit", "kSolutionLimit", "kInterrupt")
        # Without a point, the bound in `info` may be no more than its initial value.
        bound = (-info.mip_dual_bound if x is not None else least) if sound else np.inf
        trouble = None if sound else f"HiGHS ended with the status '{status.removeprefix('k')}'"
        return GlobalAnswer(x, bound, status == "kOptimal", count, trouble=trouble)

    def _run(self, linear_term: Array, seconds: float) -> str:
        _require(self._highs.changeColsCost(len(linear_term), self._columns, -linear_term), "the objective")
        if seconds < np.inf:
            # HiGHS counts its limit from the first run of the instance.
            self._set(time_limit=float(self._highs.getRunTime() + seconds))
        if _failed(self._highs.run()):
            return "kSolveError"
        return str(self._highs.getModelStatus().name)

    def _set(self, **options: Any) -> None:
        for name, value in options.items():
            _require(self._highs.setOptionValue(name, value), f"the option {name}={value!r}")


def _failed(status: Any) -> bool:
    return int(status) < 0  # kError; its name is slow to look up


def _require(status: Any, what: str) -> None:
    """HiGHS refuses data by its return status, and would go on to solve what it had before."""
    if _failed(status):
        raise RefusedData(f"HiGHS refused {what}")


@contextmanager
def threads_released() -> Iterator[None]:
    """Afterwards, drop this thread's HiGHS scheduler. It would make a later run with other `threads` fail."""
    try:
        yield
    finally:
        if highspy.is_loaded:
            highspy.Highs.resetGlobalScheduler(True)
