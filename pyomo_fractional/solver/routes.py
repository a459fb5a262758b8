"""Which way a model goes: as it is read, through a rewrite, or to SCIP."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..backends import blas, highs
from ..core.arrays import Array
from ..core.errors import BackendError, ModelError, OptionError, TooLargeError, UnsupportedError
from ..core.problem import Outcome, Status
from ..core.run import Run, Stopped
from ..core.search import ValueMap
from ..modeling.constants import brief, naming
from ..proof_files.claims import uncovered
from ..provers import registry
from ..reading.evaluation import Evaluator
from ..reading.model import Reading, read_model, unread
from ..reading.statement import Statement
from ..rewrites.algebra import variables_of
from ..rewrites.contract import Rewriting
from ..rewrites.registry import REWRITES
from . import description, gate
from .fallback import solve_by_scip
from .options import RegionCheckConfig
from .progress import Monitor
from .stages import solve_model

_ONE_THREAD_UP_TO = 1500  # variables; below that more BLAS threads only get in the way
_MOST_REWRITES = 8  # one within another; real models need three or four
_FINEST = 1e-9  # a relative gap that the provers can still close
_BOUND_NOISE = 1e-9  # of a value that a rewrite gives back, beyond its variable's bound


class Router:
    def __init__(self, model: Any, config: RegionCheckConfig, run: Run, monitor: Monitor) -> None:
        self._model = model
        self._config = config
        self._run = run
        self._monitor = monitor
        self._depth = 0

    def solve(self, statement: Statement) -> tuple[Reading, Outcome]:
        self._monitor.sign = statement.sign
        config = self._config
        try:
            return self._by_our_methods(statement)
        except UnsupportedError as refusal:
            if config.fallback == "none" or config.subsolver is not None or config.certificate != "auto":
                raise
            if config.certificate_file is not None:
                raise OptionError(
                    f"certificate_file does not cover a model that goes to SCIP. {refusal}"
                ) from None
            self._monitor.write(f"Fallback: SCIP, because of {refusal}")
        self._run.notes.clear()
        self._run.route.clear()
        self._monitor.forget()
        return solve_by_scip(statement, self._run, self._monitor)

    def _by_our_methods(self, statement: Statement) -> tuple[Reading, Outcome]:
        try:
            return self._as_read(statement)
        except UnsupportedError:
            if self._config.subsolver is not None or statement.ordered_sets or self._depth > _MOST_REWRITES:
                raise
            for rewrite in REWRITES:
                try:
                    with naming(
                        statement.constraints[0] if statement.objective is None else statement.objective
                    ):
                        rewriting = rewrite(statement, self._run)
                    while rewriting is not None:
                        if (solved := self._through(rewriting, statement)) is not None:
                            return solved
                        rewriting = rewriting.stricter
                except UnsupportedError:
                    continue
                except Stopped as stop:
                    return unread(statement), Outcome(stop.status, None, -math.inf, math.inf)
            raise

    def _as_read(self, statement: Statement) -> tuple[Reading, Outcome]:
        config = self._config
        run = self._run
        monitor = self._monitor
        try:
            reading = read_model(statement, run.check)
        except Stopped as stop:
            return unread(statement), Outcome(stop.status, None, -math.inf, math.inf)
        _check_request(reading, config, run)
        monitor.write(description.size_line(reading))
        monitor.write(description.shape_line(reading))
        monitor.write(description.structure_line(reading))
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

    def _through(self, rewriting: Rewriting, statement: Statement) -> tuple[Reading, Outcome] | None:
        """None if the solution does not carry back."""
        run = self._run
        settings = self._run.settings
        if self._config.certificate_file is not None:
            raise OptionError(f"certificate_file does not cover this model, since {rewriting.words}.")
        self._monitor.write(f"Rewrite: {rewriting.words}")
        reading = unread(statement, variables_of(statement))
        notes = len(run.notes)
        outcome = self._carried_back(rewriting, reading)
        if outcome is not None and outcome.status == Status.OPTIMAL:
            asked = max(settings.rel_gap * abs(outcome.value), settings.abs_gap or 0.0)
            if (
                outcome.bound - outcome.value > asked and rewriting.values != ValueMap()
            ):  # the map widens the gap
                share = asked / (outcome.proving_bound - outcome.value) / 2
                run.settings = replace(settings, rel_gap=max(share * settings.rel_gap, _FINEST), abs_gap=None)
                try:
                    finer = self._carried_back(rewriting, reading)
                finally:
                    run.settings = settings
                outcome = outcome if finer is None or finer.x is None else finer
        if outcome is None:
            del run.notes[notes:]
            self._monitor.forget()
            return None
        return reading, gate.checked(outcome, reading, run)

    def _carried_back(self, rewriting: Rewriting, reading: Reading) -> Outcome | None:
        monitor = self._monitor
        outward = rewriting.values.outward
        outer = monitor.outward
        monitor.outward = lambda value: outer(outward(value))
        self._depth += 1
        try:
            inner, outcome = self._by_our_methods(rewriting.statement)
        except ModelError:
            if rewriting.stricter is None:
                raise
            return None  # the bounds that were left out may prevent it
        finally:
            monitor.outward = outer
            self._depth -= 1
        if outcome.limit > outcome.value and (
            rewriting.stricter or math.isinf(outward(outcome.limit)) != math.isinf(outcome.limit)
        ):
            return None
        names = ("value", "bound", "limit", "proving_bound", "level")
        ends: dict[str, Any] = {name: outward(getattr(outcome, name)) for name in names}
        if outcome.x is None:
            return replace(outcome, **ends)
        found = _completed(rewriting, inner, outcome, reading)
        if found is None:
            return None
        x, units = found
        snapped = reading.problem.feasible.snapped(x)
        if not (np.abs(snapped - x) <= _BOUND_NOISE * (np.abs(x) + units)).all():
            return None
        return replace(outcome, x=snapped, units=units, far=None, **ends)


def _completed(
    rewriting: Rewriting, inner: Reading, outcome: Outcome, reading: Reading
) -> tuple[Array, Array] | None:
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
    if not rewriting.holds(lambda each: evaluate(each)[0]):
        return None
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
