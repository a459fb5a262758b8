"""The stages of one solve, shared by both Pyomo interfaces."""

import logging
import math
import os
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from ..backends import blas, highs
from ..core.errors import BackendError, ModelError, OptionError, TooLargeError
from ..core.problem import Outcome
from ..core.run import Run, Stopped
from ..core.version import __version__
from ..modeling.constants import brief
from ..proof_files.claims import uncovered
from ..provers import registry
from ..reading.components import no_objective
from ..reading.model import Reading, read_model, unread
from . import description
from .options import RegionCheckConfig, settings_from
from .progress import Monitor, figure, relative_gap
from .stages import solve_model

_ONE_THREAD_UP_TO = 1500  # variables; below that more BLAS threads only get in the way


@dataclass(frozen=True, eq=False)
class Solved:
    reading: Reading
    outcome: Outcome
    message: str
    log: str
    details: dict[str, Any]


def run_solver(model: Any, config: RegionCheckConfig, needs_objective: bool) -> Solved:
    run = Run(settings_from(config))
    with ExitStack() as stack:
        stack.callback(run.close)
        streams = list(config.tee or [])
        logfile = config.logfile
        if logfile is None and config.keepfiles:
            handle, logfile = tempfile.mkstemp(prefix="regioncheck_", suffix=".log")
            os.close(handle)
        if logfile is not None:
            streams.append(stack.enter_context(_opened(logfile)))
        monitor = Monitor(run, streams, config.callback)
        monitor.write(f"regioncheck {__version__}")
        stack.enter_context(_interrupt_as_request(run))
        try:
            reading = read_model(model, run.check)
            outcome = None
        except Stopped as stop:
            reading = unread(model)
            outcome = Outcome(stop.status, None, -math.inf, math.inf)
        if reading.objective is None and needs_objective:
            raise no_objective(model)
        monitor.sign = reading.sign
        if outcome is None:
            reading, outcome = _solve(model, reading, config, run, monitor)
        monitor.update(outcome.value, outcome.bound, final=True)
        if monitor.failure is not None:
            raise monitor.failure
        message = description.ending(outcome, reading.sign, run)
        _summarise(monitor, message, run)
    if config.certificate_file is not None and not outcome.saved:
        logging.getLogger("pyomo_fractional").warning(
            "certificate_file=%r: %s", config.certificate_file, message
        )
    details = {
        "regions": run.regions,
        "iterations": run.iterations,
        "nodes": run.nodes,
        "prover": outcome.prover,
        "gap": relative_gap(outcome.value, outcome.bound),
        "lost_tasks": run.lost_tasks,
        "certificate_file": config.certificate_file if outcome.saved else None,
        "logfile": logfile,
        "sense": "maximize" if reading.sign > 0 else "minimize",
        "history": monitor.history,
        "region_values": {signs: reading.sign * value for signs, value in run.region_values.items()},
    }
    return Solved(reading, outcome, message, "\n".join(monitor.lines) + "\n", details)


def _solve(
    model: Any, reading: Reading, config: RegionCheckConfig, run: Run, monitor: Monitor
) -> tuple[Reading, Outcome]:
    _check_request(reading, config, run)
    monitor.write(description.size_line(reading))
    monitor.write(description.shape_line(reading))
    monitor.write(
        f"Options: method {config.method}, certificate {config.certificate}, rel_gap {config.rel_gap:g}"
    )
    provers = registry.offered(config.certificate, is_recorded=config.certificate_file is not None)
    monitor.write(f"Provers: {', '.join(prover.option for prover in provers)}")
    is_large = len(reading.variables) > _ONE_THREAD_UP_TO
    try:
        with blas.limited(config.threads if is_large and config.threads else 1):
            return solve_model(model, reading, config, run, monitor)
    except TooLargeError as error:
        raise reading.too_large(error) from None
    except BackendError as error:
        if config.certificate != "auto" and not reading.problem.feasible.integers:
            raise _cannot_run(config.certificate, error) from error
        raise
    finally:
        highs.release_threads()


def _check_request(reading: Reading, config: RegionCheckConfig, run: Run) -> None:
    opaque = next((summand for summand in reading.summands if summand.opaque), None)
    if opaque is not None and config.subsolver is None:
        raise ModelError(
            f"Objective '{reading.objective.name}': the denominator {brief(opaque.divisor)} is not "
            "quadratic. If it is convex, set `subsolver` to a nonlinear Pyomo solver for a local optimum."
        )
    if config.certificate != "auto":
        try:
            registry.by_name()[config.certificate].require(run)
        except BackendError as error:
            raise _cannot_run(config.certificate, error) from error
    if config.certificate_file is not None:
        obstacle = "a nonquadratic denominator" if opaque else uncovered(reading.problem)
        if obstacle is not None:
            raise OptionError(f"certificate_file does not cover a model with {obstacle}; solve without it.")
        if not registry.offered(config.certificate, is_recorded=True) or config.method in ("local", "fast"):
            raise OptionError(
                "certificate_file needs a proof of our own that can be recorded; "
                "leave `method` and `certificate` at 'auto'."
            )


def _cannot_run(certificate: str, error: BackendError) -> BackendError:
    return BackendError(
        f"certificate={certificate!r} cannot run: {error}. Use certificate='auto', which needs no licence."
    )


def _summarise(monitor: Monitor, message: str, run: Run) -> None:
    last = monitor.history[-1]
    monitor.write()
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
    monitor.write(
        f"{run.regions:,} regions, {run.nodes:,} nodes, {run.iterations:,} steps{troubles}, {last.time:.3f} s"
    )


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
