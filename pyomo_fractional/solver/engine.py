"""The stages of one solve, shared by both Pyomo interfaces."""

import logging
import os
import signal
import tempfile
import threading
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core.base.suffix import active_import_suffix_generator

from ..backends import highs
from ..core.errors import OptionError
from ..core.problem import Outcome, Status
from ..core.run import Run
from ..core.trust import own_floating_point_rules
from ..core.version import __version__
from ..modeling.memory import memory_of, token_of
from ..pipeline import steps
from ..reading.model import Reading
from . import description
from .conflicts import find_conflict
from .loader import RatioSolutionLoader
from .options import Options, settings_from
from .pool import Solution, pool_of
from .progress import Monitor, figure, relative_gap
from .routes import Router

_LOGGER = logging.getLogger("pyomo_fractional")
_PROVED = (Status.OPTIMAL, Status.NOT_ATTAINED, Status.INFEASIBLE)


@dataclass(frozen=True, eq=False)
class Solved:
    reading: Reading
    outcome: Outcome
    loader: RatioSolutionLoader
    suffixes: set[str]  # those that the user asked for
    message: str
    log: str
    details: dict[str, Any]


def run_solver(model: Any, config: Options, solver: Any, suffixes: Collection[str] = ()) -> Solved:
    run = Run(settings_from(config), steps.solve)
    with ExitStack() as stack:
        stack.enter_context(highs.threads_released())
        stack.callback(run.close)
        streams = list(config.tee or [])
        logfile = config.logfile
        if logfile is None and config.keepfiles:
            handle, logfile = tempfile.mkstemp(prefix="regioncheck_", suffix=".log")
            os.close(handle)
        if logfile is not None:
            streams.append(stack.enter_context(_opened(logfile)))
        # The program's own rules for NumPy's errors hold in its callback, and do not hold for us.
        monitor = Monitor(
            run, streams, config.callback and np.errstate(**np.geterr())(config.callback), _LOGGER
        )
        stack.enter_context(own_floating_point_rules())
        monitor.write(f"regioncheck {__version__}")
        stack.enter_context(_interrupt_as_request(run))
        components = solver._components_to_solve(model)
        memory = memory_of(model, solver)
        memory.begin(components.constraints)
        run.kept = memory.hints
        router = Router(model, config, run, monitor)
        first = router.solve(components, memory)
        pool = _with_pool(first, config, router, run, monitor) if config.pool_size > 1 else [first]
        reading, outcome = pool[0]
        monitor.update(outcome.value, outcome.bound, final=True)
        if monitor.failure is not None:
            raise monitor.failure
        conflict = None
        if outcome.status == Status.INFEASIBLE:
            conflict = find_conflict(components, reading, config, run)
            run.notices += [conflict.sentence()] if conflict else []
        loader = RatioSolutionLoader(model, pool, is_pool=config.pool_size > 1)
        wanted = {*suffixes, *(name for name, _ in active_import_suffix_generator(model))}
        if wanted & {"dual", "rc"} and outcome.x is not None and not loader.has_sensitivities():
            run.notices.append(loader.why_no_sensitivities())
        message = description.ending(outcome, reading.sign, run)
        _summarise(monitor, message, run)
    if config.certificate_file is not None and not outcome.saved:
        _LOGGER.warning("certificate_file=%r: %s", config.certificate_file, message)
    details = {
        "regions": run.regions,
        "iterations": run.iterations,
        "nodes": run.nodes,
        "prover": outcome.prover if outcome.status in _PROVED else None,
        "gap": relative_gap(outcome.value, outcome.bound),
        "lost_tasks": run.lost_tasks,
        "certificate_file": config.certificate_file if outcome.saved else None,
        "logfile": logfile,
        "sense": "maximize" if reading.sign > 0 else "minimize",
        "conflict": conflict.names() if conflict else [],
        "_model": {
            "token": token_of(model),
            "constraints": len(components.constraints),
            "rel_gap": config.rel_gap,
        },
        "history": monitor.history,
        "region_values": {signs: reading.sign * value for signs, value in run.region_values.items()},
    }
    return Solved(reading, outcome, loader, wanted, message, "\n".join(monitor.lines) + "\n", details)


def _with_pool(
    first: Solution, config: Options, router: Router, run: Run, monitor: Monitor
) -> list[Solution]:
    """The further solves write no proof file and no log, but the callback can still stop them."""
    config, settings = Options(**vars(config) | {"certificate_file": None, "subsolver": None}), run.settings
    run.settings = replace(settings, certificate_file=None)

    def another() -> Router:
        quiet = Monitor(run, [], lambda _: monitor.update(first[1].value, first[1].bound))
        return Router(None, config, run, quiet)

    return pool_of(first, config.pool_size, router, another, run)


def _summarise(monitor: Monitor, message: str, run: Run) -> None:
    last = monitor.history[-1]
    monitor.write()
    monitor.write_rules()
    monitor.write(message)
    monitor.write(
        f"Value {figure(last.value, '.10g')}, bound {figure(last.bound, '.10g')}, gap "
        f"{figure(last.gap, '.2e')}"
    )
    troubles = "".join(
        f", {count:,} {name}"
        for count, name in ((run.fallbacks, "backend retries"), (run.lost_tasks, "lost tasks"))
        if count
    )
    counts = map(description.counted, (run.regions, run.nodes, run.iterations), ("region", "node", "step"))
    monitor.write(f"{', '.join(counts)}{troubles}, {last.time:.3f} s")


def _opened(path: str) -> Any:
    try:
        return open(path, "w", encoding="utf-8")
    except OSError as error:
        raise OptionError(
            f"logfile={path!r} cannot be written ({error.strerror}); choose another path."
        ) from error


@contextmanager
def _interrupt_as_request(run: Run) -> Iterator[None]:
    """The first Ctrl-C asks the search to stop at its next check; a second one stops it at once."""

    def handle(number: int, frame: Any) -> None:
        if run.interrupted:
            raise KeyboardInterrupt
        run.interrupted = True

    ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if ours:
        signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
