"""The region loop through the transformation and a Pyomo solver of the user's choice."""

import math
from typing import Any

import numpy as np
from pyomo.core import Constraint, value
from pyomo.opt import SolverFactory, TerminationCondition

from ..core.arrays import Array
from ..core.errors import BackendError, OptionError
from ..core.problem import Outcome, Status
from ..core.run import Run, Stopped
from ..reading.model import Reading
from ..transformation.plugin import EmptySet, add_subproblems
from ..transformation.subproblems import RegionSubproblems, kept_values
from .progress import Monitor

_SOLVED = (
    TerminationCondition.optimal,
    TerminationCondition.locallyOptimal,
    TerminationCondition.globallyOptimal,
)
_REGIONS_BY_DEFAULT = 64  # the proof finds what they miss
_MOST_REGIONS = 4096  # each is a block of Pyomo components
_SETTLED = 1e-3  # of the gap: a smaller rise ends the ascent
_FINEST_GAP = 1e-7  # that other solvers' tolerances allow


class SubsolverLoop:
    """Shen-Yu ascent in each region, on a copy of the model."""

    def __init__(self, name: str, reading: Reading, run: Run, monitor: Monitor) -> None:
        if name not in SolverFactory or not (solver := SolverFactory(name)).available(exception_flag=False):
            raise OptionError(
                f"subsolver={name!r} is not an available Pyomo solver; install it, or name another, such as "
                "'highs'."
            )
        self._name = name
        self._solver = solver
        self._reading = reading
        self._run = run
        self._monitor = monitor
        self._x: Array | None = None
        self._value = -math.inf
        self._trouble: str | None = None

    def solve(self, model: Any) -> Outcome:
        run = self._run
        status = Status.LOCAL
        run.observer = lambda: self._monitor.update(self._value, math.inf)
        most = {"local": 1, "auto": _REGIONS_BY_DEFAULT, "ibaraki": 1}.get(run.settings.method)
        # A block's copy shares the variables that live outside the block.
        with kept_values([variable for variable in self._reading.variables if variable is not None]):
            try:
                copy = model.clone()
                self._drop_idle_rows(model, copy)
                block = add_subproblems(copy, run, most or _MOST_REGIONS, all_or_none=most is None)
                for index in block.region:
                    self._climb(copy, block, index)
            except EmptySet:
                return Outcome(Status.INFEASIBLE, None, -math.inf, -math.inf, "convex")
            except Stopped as stop:
                status = stop.status
        if self._x is None and status == Status.LOCAL:
            raise BackendError(
                f"subsolver={self._name!r} solved none of the subproblems ({self._trouble}). Name one that "
                "handles their concave objective."
            )
        if self._trouble is not None:
            run.note(f"The subsolver failed on some subproblems ({self._trouble}).")
        return Outcome(status, self._x, self._value, math.inf)

    def _drop_idle_rows(self, model: Any, copy: Any) -> None:
        """Those removed from the solver, and rows of zeros, on which HiGHS's QP solver can cycle."""
        feasible = self._reading.problem.feasible
        is_free = np.isinf(feasible.row_lower) & np.isinf(feasible.row_upper)
        idle = {self._reading.rows[row] for row in np.flatnonzero(is_free)}
        solved = set(self._reading.constraints)
        pairs = zip(
            *(each.component_data_objects(Constraint, active=True) for each in (model, copy)), strict=True
        )
        for original, copied in list(pairs):
            if original in idle or original not in solved:
                copied.deactivate()

    def _climb(self, model: Any, block: RegionSubproblems, index: int) -> None:
        block.activate_region(index)
        reached = -math.inf
        for _ in range(300):  # there is no Newton step here to end a creeping ascent
            self._run.check()
            x = self._step(model, block)
            if x is None:
                break
            before = reached
            reached = max(reached, here := value(block._original[0]))
            if here > self._value:
                self._x = x
                self._value = here
            if here - before <= _SETTLED * max(self._run.settings.rel_gap, _FINEST_GAP) * abs(here):
                break
            block.update_y()
        self._run.regions += 1
        if math.isfinite(reached):
            self._run.region_values[block.region[index].label] = reached

    def _step(self, model: Any, block: RegionSubproblems) -> Array | None:
        # Scaled so that the curvature is near 1: QP solvers misjudge very small or large objectives.
        fractions = [summand.ratio for summand in self._reading.summands if summand.divisor is not None]
        curvature = sum(
            block.y[m].value ** 2 * (fractions[owner].denominator.term_sizes.max() ** 2 or 1.0)
            for m, (owner, _) in enumerate(block._owners)
        )
        block._scale.set_value(1 / curvature if curvature > 0 else 1.0)
        # Some solvers read 0 as no limit.
        limit = {"timelimit": max(self._run.remaining(), 0.01)} if self._run.remaining() < math.inf else {}
        self._run.iterations += 1
        try:
            results = self._solver.solve(model, load_solutions=False, **limit)
            if results.solver.termination_condition not in _SOLVED:
                self._trouble = f"it ended with {results.solver.termination_condition}"
                return None
            model.solutions.load_from(results)
        except Exception as error:  # each solver interface has errors of its own
            self._solver = SolverFactory(self._name)  # it may be left half set up
            self._trouble = f"{type(error).__name__}: {str(error)[:200]}"
            return None
        feasible = self._reading.problem.feasible
        x = np.array([getattr(variable, "value", None) or 0.0 for variable in block._variables])
        x = feasible.snapped(self._reading.tightened(x))
        for variable, at in zip(block._variables, x.tolist(), strict=True):
            if variable is not None:
                variable.set_value(at, skip_validation=True)
        if not feasible.contains(x, 1e-6):  # the usual default of other solvers
            self._trouble = "its point was infeasible"
            return None
        return x
