"""Seconds to a good point, beside a local solver and SCIP alone: python -m benchmarks.points.

The local solver is POUNCE, a port of Ipopt, from the extra `peers`.
"""

import logging
import multiprocessing
import resource
import shutil
import time
from typing import Any

import numpy as np
import pyomo.environ as pyo

from .fields import MODELS
from .reporting import print_table
from .timing import time_solve, warm_up

_SECONDS = 4.0
_SCIP_BYTES = 3 * 2**30
_GOOD = 1e-4  # of the best known value
History = list[tuple[float, float]]  # seconds and values


def _worth(m: Any) -> float:
    """Of the model's present point; minus infinity if it misses a constraint."""
    try:
        slack = min((min(row.lslack(), row.uslack()) for row in m.rows.values()), default=0.0)
        return pyo.value(m.obj) if slack > -1e-6 else -np.inf
    except (ArithmeticError, ValueError):
        return -np.inf


def ours(m: Any) -> History:
    history = time_solve(m, time_limit=_SECONDS, use_gurobi=False).results.extra_info.history
    return [(each.time, each.value) for each in history if each.value is not None]


def pounce(m: Any) -> History | None:
    """From one random start after another. It takes no integers."""
    variables, random = list(m.component_data_objects(pyo.Var)), np.random.default_rng(0)
    solver = pyo.SolverFactory("ipopt", executable=shutil.which("pounce"))
    history: History = []
    started = time.perf_counter()
    if not all(variable.is_continuous() for variable in variables):
        return None
    while time.perf_counter() - started < _SECONDS:
        for variable in variables:
            variable.value = random.uniform(*variable.bounds)
        results = solver.solve(m, load_solutions=False, options={"max_wall_time": _SECONDS})
        if pyo.check_optimal_termination(results):
            m.solutions.load_from(results)
            history.append((time.perf_counter() - started, _worth(m)))
    return history


def scip(name: str) -> History:
    """In a process of its own, since it can overrun its limits. Only its last point is seen."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_scip, (name,)).get(_SECONDS + 4)
        except (multiprocessing.TimeoutError, MemoryError):
            return []


def _scip(name: str) -> History:
    resource.setrlimit(resource.RLIMIT_DATA, (_SCIP_BYTES, _SCIP_BYTES))
    m = MODELS[name]()
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    started, options = time.perf_counter(), {"display/verblevel": 0}
    results = pyo.SolverFactory("scip_direct").solve(
        m, timelimit=_SECONDS, options=options, load_solutions=False
    )
    if not len(results.solution):
        return []
    m.solutions.load_from(results)
    return [(time.perf_counter() - started, _worth(m))]


def _cell(history: History | None, best: float) -> str:
    if history is None:
        return "no integers"
    reached = max((value for _, value in history), default=-np.inf)
    if reached >= best - _GOOD * abs(best):
        return f"{min(at for at, value in history if value >= best - _GOOD * abs(best)):.2f}"
    return "no point" if reached == -np.inf else f"{(best - reached) / abs(best):.2%} short"


def main() -> None:
    if shutil.which("pounce") is None:
        raise SystemExit('POUNCE is missing; run pip install ".[peers]".')
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    warm_up()
    rows = []
    for name, build in MODELS.items():
        histories = [ours(build()), pounce(build()), scip(name)]
        best = max(value for history in histories for _, value in history or ())
        rows.append([name, *(_cell(history, best) for history in histories)])
    print_table("points", ["model", "ours", "POUNCE", "SCIP"], rows)


if __name__ == "__main__":
    main()
