"""`regioncheck` on Pyomo's classic interface, `pyomo.environ.SolverFactory`."""

from __future__ import annotations

import time
from collections.abc import Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core.base import Model, SymbolMap
from pyomo.core.base.label import NumericLabeler, TextLabeler
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.results.solution import SolutionSet

from ..core.garbage import without_garbage_collection
from ..core.status import Status
from .options import chosen, documented, parse_options_string
from .regioncheck import RegionCheck

if TYPE_CHECKING:
    from .engine import Solved

_STATUSES = {
    Status.OPTIMAL: (TerminationCondition.optimal, SolverStatus.ok, SolutionStatus.optimal),
    Status.LOCAL: (TerminationCondition.locallyOptimal, SolverStatus.ok, SolutionStatus.locallyOptimal),
    Status.UNPROVED: (TerminationCondition.feasible, SolverStatus.warning, SolutionStatus.feasible),
    Status.NOT_ATTAINED: (TerminationCondition.other, SolverStatus.warning, SolutionStatus.feasible),
    Status.INFEASIBLE: (TerminationCondition.infeasible, SolverStatus.warning, SolutionStatus.infeasible),
    Status.UNBOUNDED: (TerminationCondition.unbounded, SolverStatus.warning, SolutionStatus.unbounded),
    Status.TIME_LIMIT: (
        TerminationCondition.maxTimeLimit,
        SolverStatus.aborted,
        SolutionStatus.stoppedByLimit,
    ),
    Status.NODE_LIMIT: (
        TerminationCondition.maxIterations,
        SolverStatus.aborted,
        SolutionStatus.stoppedByLimit,
    ),
    Status.MEMORY_LIMIT: (
        TerminationCondition.resourceInterrupt,
        SolverStatus.aborted,
        SolutionStatus.stoppedByLimit,
    ),
    Status.INTERRUPTED: (TerminationCondition.userInterrupt, SolverStatus.aborted, SolutionStatus.bestSoFar),
    Status.FAILED: (TerminationCondition.solverFailure, SolverStatus.error, SolutionStatus.error),
}
# These steer the files of solvers that run as programs. No files are exchanged here.
_WITHOUT_EFFECT = (
    "solver_io",
    "solnfile",
    "file_determinism",
    "report_timing",
    "executable",
    "validate",
    "writer_config",
)


class Solutions(SolutionSet):
    """Pyomo's `load_from` counts from 0, and its own set from 1. So it would load the last solution first."""

    def __call__(self, i: int = 0) -> Solution:
        return self[i]


class ClassicRegionCheck(LegacySolverWrapper, RegionCheck):
    def __init__(self, **options: Any) -> None:
        super().__init__()
        # Checked at the solve, because the classic factory hides errors that are raised here.
        self._initial = {name: value for name, value in options.items() if name not in _WITHOUT_EFFECT}
        for nested in ("options", "solver_options"):
            self.set_options(self._initial.pop(nested, None) or {})

    def set_options(self, options: Any) -> None:
        given = parse_options_string(options) if isinstance(options, str) else options
        for name, value in given.items():
            if value is not None:
                self.options[name] = value

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"initial": self._initial}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._initial = state["initial"]

    def warm_start_capable(self) -> bool:
        return True

    @documented(
        "SolverResults. `solver.termination_condition` is `optimal` only if the gap is proved, and\n"
        "`problem.lower_bound` and `upper_bound` enclose the optimum. `extra_info` holds the details."
    )
    def solve(
        self, model: Any = None, *, suffixes: Sequence[str] | None = None, **options: Any
    ) -> SolverResults:
        clock = time.perf_counter()
        options = {name: value for name, value in options.items() if name not in _WITHOUT_EFFECT}
        config = chosen(self.config, self._initial, self.options, options)
        model = self._model_or_instance(model)
        solved = self._run(model, config, suffixes or ())
        results = self._results(model, solved)
        self._log_file = solved.details["logfile"]  # where `pyomo solve --log` looks
        loader = solved.loader
        if loader.get_number_of_solutions():
            StaleFlagManager.mark_all_as_stale()
            symbols = SymbolMap(TextLabeler() if config.symbolic_solver_labels else NumericLabeler("x"))
            solutions = [_solution(solved, symbols, each) for each in loader.get_solution_ids()]
            if config.load_solutions:
                loader.load_solution()
                _remember(model, solutions, symbols)
            if config.pool_size > 1 or not config.load_solutions:
                if solutions[1:]:
                    object.__setattr__(results.solution, "__class__", Solutions)
                for solution in solutions:
                    results.solution.insert(solution)  # for model.solutions.load_from(results)
                vars(results).update(_smap_id=id(symbols), _smap=symbols)
        results.solver.wallclock_time = results.solver.time = time.perf_counter() - clock
        return results

    def _results(self, model: Any, solved: Solved) -> SolverResults:
        results = SolverResults()
        reading = solved.reading
        outcome = solved.outcome
        solver, problem = results.solver.add(), results.problem.add()
        solver.name = self.name
        solver.termination_condition, solver.status, _ = _STATUSES[outcome.status]
        solver.message = solver.termination_message = solved.message
        for name, detail in solved.details.items():
            if not isinstance(detail, list | dict):
                setattr(solver, name, detail)
        # Outside the sections that results.write() prints, since the history is long.
        vars(results).update(
            extra_info=SimpleNamespace(message=solved.message, **solved.details), _smap_id=None, _smap=None
        )

        integers = [reading.variables[column] for column in reading.problem.feasible.integers]
        problem.name = model.name
        if reading.objective is not None:
            problem.sense = reading.objective.sense
        problem.number_of_objectives = int(reading.objective is not None)
        problem.number_of_variables = reading.variable_count
        problem.number_of_integer_variables = len(integers)
        problem.number_of_binary_variables = sum(variable.is_binary() for variable in integers)
        problem.number_of_continuous_variables = problem.number_of_variables - len(integers)
        problem.number_of_constraints = len({*reading.rows, *reading.cones} - {None})
        value = float(reading.sign * outcome.value) + 0.0
        bound = float(reading.sign * outcome.bound) + 0.0
        problem.lower_bound, problem.upper_bound = (value, bound) if reading.sign > 0 else (bound, value)
        return results


def _solution(solved: Solved, symbols: SymbolMap, number: int | None) -> Solution:
    outcome, suffixes, solution = solved.outcome, solved.suffixes, Solution()
    solution.status = SolutionStatus.feasible if number else _STATUSES[outcome.status][2]
    with solved.loader.solution(number) as loader, without_garbage_collection():
        solution.gap = float(outcome.bound - solved.reading.sign * loader.objective_value)
        if (objective := solved.reading.objective) is not None:
            solution.objective[symbols.getSymbol(objective)] = {"Value": loader.objective_value}
        solution.variable.update(
            {symbols.getSymbol(variable): {"Value": value} for variable, value in loader.values()}
        )
        if "dual" in suffixes and loader.has_sensitivities():
            for constraint, dual in loader.get_duals().items():
                solution.constraint[symbols.getSymbol(constraint)] = {"Dual": dual}
        if "rc" in suffixes and loader.has_sensitivities():
            for variable, cost in loader.get_reduced_costs().items():
                solution.variable[symbols.getSymbol(variable)]["Rc"] = cost
    return solution


def _remember(model: Any, solutions: list[Solution], symbols: SymbolMap) -> None:
    """For `model.solutions.store_to(results)`, on which `pyomo solve` relies. Blocks keep no solutions."""
    if isinstance(model, Model):
        model.solutions.clear(clear_symbol_maps=False)
        model.solutions.add_symbol_map(symbols)
        for solution in solutions:
            model.solutions.add_solution(solution, id(symbols), delete_symbol_map=solution is solutions[-1])


SolverFactory.register("regioncheck", doc="Proved global optima of ratios")(RegionCheck, ClassicRegionCheck)
