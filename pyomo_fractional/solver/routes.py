"""Which way a model goes: as it is read, or through a rewrite."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..backends import blas, highs
from ..core.arrays import Array
from ..core.errors import BackendError, OptionError, TooLargeError, UnsupportedError
from ..core.problem import Outcome
from ..core.run import Run, Stopped
from ..modeling.constants import brief
from ..proof_files.claims import uncovered
from ..provers import registry
from ..reading.components import goals_of
from ..reading.evaluation import Evaluator
from ..reading.model import Reading, read_model, unread
from ..reading.statement import Statement
from ..rewrites.algebra import variables_in
from ..rewrites.contract import Rewriting
from ..rewrites.registry import REWRITES
from . import description, gate
from .options import RegionCheckConfig
from .progress import Monitor
from .stages import solve_model

_ONE_THREAD_UP_TO = 1500  # variables; below that more BLAS threads only get in the way
_BOUND_NOISE = 1e-9  # of a value that a rewrite gives back, beyond its variable's bound


class Router:
    def __init__(self, model: Any, config: RegionCheckConfig, run: Run, monitor: Monitor) -> None:
        self._model = model
        self._config = config
        self._run = run
        self._monitor = monitor

    def solve(self, statement: Statement) -> tuple[Reading, Outcome]:
        self._monitor.sign = statement.sign
        return self._by_our_methods(statement)

    def _by_our_methods(self, statement: Statement) -> tuple[Reading, Outcome]:
        try:
            return self._as_read(statement)
        except UnsupportedError as refusal:
            for rewrite in REWRITES if self._config.subsolver is None else ():
                rewriting = rewrite(statement)
                if rewriting is not None:
                    if self._config.certificate_file is not None:
                        raise OptionError(
                            f"certificate_file does not cover this model, since {rewriting.words}."
                        ) from None
                    return self._through(rewriting, statement, refusal)
            raise

    def _as_read(self, statement: Statement) -> tuple[Reading, Outcome]:
        config, run, monitor = self._config, self._run, self._monitor
        try:
            reading = read_model(statement, run.check)
        except Stopped as stop:
            return unread(statement), Outcome(stop.status, None, -math.inf, math.inf)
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
                return solve_model(self._model, statement, reading, config, run, monitor)
        except TooLargeError as error:
            raise reading.too_large(error) from None
        except BackendError as error:
            if config.certificate != "auto" and not reading.problem.feasible.integers:
                raise _cannot_run(config.certificate, error) from error
            raise
        finally:
            highs.release_threads()

    def _through(
        self, rewriting: Rewriting, statement: Statement, refusal: UnsupportedError
    ) -> tuple[Reading, Outcome]:
        if rewriting.statement is statement:
            raise refusal
        self._monitor.write(f"Rewrite: {rewriting.words}")
        notes = len(self._run.notes)
        inner, outcome = self._by_our_methods(rewriting.statement)
        bodies = (constraint.to_bounded_expression()[1] for constraint in statement.constraints)
        reading = unread(statement, [*variables_in(*goals_of(statement.objective), *bodies).values()])
        outward = rewriting.values.outward
        ends: dict[str, Any] = {
            name: outward(getattr(outcome, name))
            for name in ("value", "bound", "limit", "proving_bound", "level")
        }
        outcome = replace(outcome, far=None, **ends)
        if outcome.x is None:
            return reading, outcome
        x, units = _completed(rewriting, inner, outcome, reading)
        feasible = reading.problem.feasible
        is_outside = not (np.abs(feasible.snapped(x) - x) <= _BOUND_NOISE * (np.abs(x) + units)).all()
        if rewriting.stricter is not None and (is_outside or outcome.limit > outcome.value):
            del self._run.notes[notes:]
            return self._through(rewriting.stricter, statement, refusal)
        return reading, gate.checked(replace(outcome, x=feasible.snapped(x), units=units), reading, self._run)


def _completed(
    rewriting: Rewriting, inner: Reading, outcome: Outcome, reading: Reading
) -> tuple[Array, Array]:
    """The point, and the variables' sizes, in the columns of `reading`."""
    assert outcome.x is not None
    values, units = (
        dict(zip(map(id, inner.variables), each.tolist(), strict=True))
        for each in (inner.values_at(outcome.x), outcome.units + 0 * outcome.x)
    )
    nearest = reading.problem.feasible.snapped(reading.origin)  # for a variable that no longer matters
    values = dict(zip(map(id, reading.variables), nearest.tolist(), strict=True)) | values
    known = {id(variable): variable for variable in (*reading.variables, *inner.variables)}
    evaluate = Evaluator([*known.values()], np.array([values[key] for key in known]), np.zeros(len(known)))
    values |= {id(variable): value for variable, value in rewriting.complete(lambda each: evaluate(each)[0])}
    keys = [id(variable) for variable in reading.variables]
    return np.array([values[key] for key in keys]), np.array([units.get(key, 1.0) for key in keys])


def _check_request(reading: Reading, config: RegionCheckConfig, run: Run) -> None:
    opaque = next((summand for summand in reading.summands if summand.opaque), None)
    if opaque is not None and config.subsolver is None:
        raise UnsupportedError(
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
        obstacle = "a ratio in a constraint" if reading.ratio_limits else obstacle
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
