"""Timing our whole `solve` call."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import pyomo.environ as pyo

from .instances import by_name


@dataclass(frozen=True)
class Timing:
    """`mark` is empty for a run that finished, else a word such as "capped"."""

    seconds: float
    value: float
    mark: str = ""
    results: Any = None

    def __str__(self) -> str:
        return {"": f"{self.seconds:.3g}", "capped": f">{self.seconds:.0f} (capped)"}.get(
            self.mark, self.mark
        )


def time_solve(model: Any, solver: str = "regioncheck", **options: Any) -> Timing:
    started = time.perf_counter()
    results = pyo.SolverFactory(solver).solve(model, **options)
    seconds = time.perf_counter() - started
    condition = str(results.solver.termination_condition)
    mark = {"optimal": "", "locallyOptimal": "", "maxTimeLimit": "capped"}.get(condition, condition)
    value = results.problem.lower_bound if model.obj.sense == pyo.maximize else results.problem.upper_bound
    return Timing(seconds, float("nan") if value is None else value, mark, results)


def median_of(run: Callable[[], Timing], repeats: int = 5) -> Timing:
    """Runs of more than two seconds are not repeated."""
    runs = [run()]
    while len(runs) < repeats and runs[0].seconds < 2:
        runs.append(run())
    return replace(runs[-1], seconds=statistics.median(timing.seconds for timing in runs))


def warm_up() -> None:
    """Import the backends, which happens once in a process."""
    for certificate in ("branch", "semidefinite"):
        time_solve(by_name("gauss-20-2").model(), certificate=certificate)
