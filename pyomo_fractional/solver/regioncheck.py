"""`regioncheck` on Pyomo's new solver interface."""

import datetime
import time
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from pyomo.common.config import ConfigValue
from pyomo.contrib.solver.common.base import Availability
from pyomo.contrib.solver.common.config import BranchAndBoundConfig
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError, NoOptimalSolutionError
from pyomo.core.staleflag import StaleFlagManager

from ..core.status import Status
from ..core.version import __version__
from .options import Options, chosen, declared_config, documented, merged
from .persistent import Persistent

if TYPE_CHECKING:
    from .engine import Solved

_CONDITIONS = {
    Status.OPTIMAL: TerminationCondition.convergenceCriteriaSatisfied,
    Status.LOCAL: TerminationCondition.convergenceCriteriaSatisfied,
    Status.UNPROVED: TerminationCondition.unknown,
    Status.NOT_ATTAINED: TerminationCondition.unknown,
    Status.INFEASIBLE: TerminationCondition.provenInfeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.NODE_LIMIT: TerminationCondition.iterationLimit,
    Status.MEMORY_LIMIT: TerminationCondition.iterationLimit,
    Status.INTERRUPTED: TerminationCondition.interrupted,
    Status.FAILED: TerminationCondition.error,
}


class RegionCheck(Persistent):
    """Finds the global optimum of a ratio. Only `solution_status == optimal` says that it is proved."""

    CONFIG = declared_config()
    config: BranchAndBoundConfig

    def __init__(self, **options: Any) -> None:
        super().__init__(**({"name": options.pop("name")} if "name" in options else {}))
        if options:
            self.config = merged(self.config, options)

    def __getstate__(self) -> dict[str, Any]:
        """Only the options travel, and no model."""
        config = {name: value for name, value in self.config.value().items() if value not in (None, [], {})}
        config = {
            name: self.config[name]
            for name in config
            if name not in ("solver_options", "tee", "auto_updates")
        }
        return {
            "name": self.name,
            "config": config | {"tee": bool(self.config.tee)},
            "options": self.options.value(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        type(self).__init__(self)
        self.name, self.config = state["name"], merged(self.config, state["config"])
        self.options = state["options"]

    @property
    def options(self) -> Any:
        """Options for every solve, as on the classic interface."""
        return self.config.solver_options

    @options.setter
    def options(self, given: Any) -> None:
        if given is not self.config.solver_options:
            self.config.solver_options.set_value(given)

    def _run(self, model: Any, config: Options, suffixes: Collection[str] = ()) -> "Solved":
        from .engine import run_solver  # it brings SciPy, which is most of the time of an import

        return run_solver(model, config, self, suffixes)

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split("."))

    @documented(
        "Results. `solution_status` is `optimal` only if the gap is proved, and `incumbent_objective`\n"
        "and `objective_bound` enclose the optimum. `extra_info` holds the details."
    )
    def solve(self, model: Any = None, **options: Any) -> Results:
        started = datetime.datetime.now(datetime.timezone.utc)
        clock = time.perf_counter()
        config = merged(self.config, options)
        model = self._model_or_instance(model)
        solved = self._run(model, chosen(self.config, options))
        outcome = solved.outcome
        sign = solved.reading.sign

        results = Results()
        results.solver_name = self.name
        results.solver_version = self.version()
        results.solver_config = config
        results.solver_log = solved.log
        results.solution_loader = solved.loader
        results.termination_condition = _CONDITIONS[outcome.status]
        if outcome.x is not None:
            results.solution_status = (
                SolutionStatus.optimal if outcome.status == Status.OPTIMAL else SolutionStatus.feasible
            )
        if solved.reading.objective is not None:
            results.incumbent_objective = None if outcome.x is None else sign * outcome.value
            results.objective_bound = sign * outcome.bound
        for name, detail in {**solved.details, "message": solved.message}.items():
            results.extra_info.declare(name, ConfigValue()).set_value(detail)

        if config.raise_exception_on_nonoptimal_result and outcome.status not in (
            Status.OPTIMAL,
            Status.LOCAL,
        ):
            raise NoOptimalSolutionError(
                f"{solved.message} Set raise_exception_on_nonoptimal_result=False to get the results."
            )
        if config.load_solutions and outcome.x is None:
            raise NoFeasibleSolutionError
        StaleFlagManager.mark_all_as_stale()
        if config.load_solutions:
            results.solution_loader.load_solution()
        results.timing_info.start_timestamp = started
        results.timing_info.wall_time = time.perf_counter() - clock
        return results
