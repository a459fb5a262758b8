"""The route of a model as it is read: read it, choose the origin, search, check, and save the proof."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..backends import blas
from ..backends.allocator import expect_large_arrays
from ..checking import gate
from ..checking.ledger import STOPS
from ..core.arrays import Array
from ..core.errors import BackendError, RewardedNormError, TooLargeError, UnsupportedError
from ..core.problem import Outcome, Problem, Status
from ..core.run import Run, Stopped
from ..core.runaway import has_run_away
from ..graph.statement import Statement
from ..modeling.constants import naming
from ..pipeline.driver import maximize
from ..presolve.rounded_matrices import with_cones_widened
from ..presolve.scaling import conditioned
from ..proofs.record.choices import record_proof
from ..reading.builder import NONCONVEX_KINK
from ..reading.model import Reading, read_model
from ..reading.origin import first_origin, is_lost_in_offsets
from ..reading.penalties import with_penalties_apart
from ..rewrites.ratio_limits import multiplied_out, require_defined
from ..shapes.quadratic import registry
from . import description
from .options import Options
from .progress import Monitor
from .request import cannot_run, check_request
from .subsolver import SubsolverLoop

_SUBSOLVER_TOLERANCE = 1e-5  # ten times what its points are held to, as for our own
_ONE_THREAD_UP_TO = 1500  # variables; more BLAS threads would only get in the way
_FINISHED = (Status.OPTIMAL, Status.UNPROVED, Status.FAILED, Status.LOCAL)


Listener = Callable[[Reading, Outcome], None]  # gets the best point and bound so far


def solve_as_read(
    model: Any, statement: Statement, config: Options, run: Run, monitor: Monitor, listen: Listener
) -> tuple[Reading, Outcome]:
    """The outcome, and the reading in whose columns it is given. A rewrite's statement has no `model`."""
    reading = read_model(statement, run.check)
    check_request(reading, config, run)
    monitor.write(description.size_line(reading))
    monitor.write(description.shape_line(reading))
    monitor.write(description.structure_line(reading))
    monitor.write(
        f"Options: method {config.method}, certificate {config.certificate}, rel_gap {config.rel_gap:g}"
    )
    provers = registry.offered(config.certificate, is_recorded=config.certificate_file is not None)
    names = (prover.option for prover in provers if config.use_gurobi or not prover.is_outside)
    monitor.write(f"Provers: {', '.join(dict.fromkeys(names))}")
    expect_large_arrays()
    is_large = len(reading.variables) > _ONE_THREAD_UP_TO
    try:
        with blas.limited(config.threads if is_large and config.threads else 1):
            return _solve_reading(model, statement, reading, config, run, monitor, listen)
    except TooLargeError as error:
        raise reading.too_large(error) from None
    except BackendError as error:
        if config.certificate != "auto" and not reading.problem.feasible.integers:
            raise cannot_run(config.certificate, error) from error
        raise
    finally:
        run.observer = run.offer = None


def _solve_reading(
    model: Any,
    statement: Statement,
    plain: Reading,
    config: Options,
    run: Run,
    monitor: Monitor,
    listen: Listener,
) -> tuple[Reading, Outcome]:
    signs: dict[int, float] = {}

    def read_from(origin: dict[int, float]) -> Reading:
        return multiplied_out(read_model(statement, run.check, origin), run, signs)

    try:
        plain = multiplied_out(plain, run, signs)
    except Stopped as stop:
        return plain, Outcome(stop.status, None, -np.inf, np.inf)
    starts = [plain.by_id(plain.present_point())] if config.warmstart else []
    if config.subsolver is not None:
        local = SubsolverLoop(config.subsolver, plain, run, monitor).solve(model)
        provable = not any(summand.opaque for summand in plain.summands)
        if local.status != Status.LOCAL or config.method in ("local", "fast") or not provable:
            return plain, gate.checked(replace(local, tolerance=_SUBSOLVER_TOLERANCE), plain, run)
        assert local.x is not None
        starts.append(plain.by_id(local.x))
    has_atoms = (
        plain.problem.feasible.atoms is not None
    )  # their columns cannot be measured from another origin
    origin = None if has_atoms else first_origin(plain)
    try:
        reading = plain if origin is None else read_from(plain.by_id(origin))
    except Stopped as stop:
        return plain, Outcome(stop.status, None, -np.inf, np.inf)
    outcome = _search(reading, starts, run, listen)
    x = outcome.x if outcome.fault is None else outcome.fault.point
    changes_sign = outcome.fault is not None and bool(outcome.fault.sides)
    may_move = not (changes_sign or has_atoms) and outcome.far is None
    # Measured from a point that has run away, nothing would show how far out it is.
    if x is not None and may_move and is_lost_in_offsets(reading, x) and not has_run_away(reading.problem, x):
        reading, outcome = _again_from(read_from, reading, outcome, x, run, listen)
    if model is None and outcome.fault is None and config.certificate_file is None:
        return reading, outcome  # it is checked on the model as it was typed
    reading.quotients.signs = signs
    if outcome.status == Status.OPTIMAL and outcome.x is not None:
        require_defined(reading, outcome.x, outcome.units)
    outcome = gate.checked(outcome, reading, run)
    if config.certificate_file is not None:
        outcome = _saved(outcome, reading, plain, run)
    return reading, outcome


def _search(
    reading: Reading, starts: list[dict[int, float]], run: Run, listen: Listener, is_last: bool = False
) -> Outcome:
    problem = reading.problem
    if not problem.feasible.has_side_constraints:
        with naming(reading.objective):
            problem = with_penalties_apart(problem, reading.summands)
    points = [reading.point_from(start) for start in starts]

    def solved(problem: Problem, points: list[Array], observe: Callable[[Outcome], None]) -> Outcome:
        return maximize(
            problem,
            reading.lifts,
            run,
            points,
            observe,
            lambda x: not is_last and problem.feasible.atoms is None and is_lost_in_offsets(reading, x),
        )

    try:
        wider = with_cones_widened(problem.feasible, reading.rounded_cones, run)
        if wider is problem.feasible:
            return solved(problem, points, partial(listen, reading))
        # The cones as read give the point, and the wider ones give the bound.
        inner = solved(problem, points, lambda so_far: listen(reading, replace(so_far, bound=np.inf)))
        outer = None if wider is None else solved(replace(problem, feasible=wider), points, lambda _: None)
    except RewardedNormError:
        raise UnsupportedError(f"Objective '{reading.objective.name}': {NONCONVEX_KINK}.") from None
    return _between(inner, outer, run)


def _between(inner: Outcome, outer: Outcome | None, run: Run) -> Outcome:
    """The point of a set that is slightly too small, with the bound of one that is slightly too large."""
    if outer is not None and (outer.status == inner.status or outer.status in STOPS):
        return replace(inner, status=outer.status, bound=outer.bound, prover=outer.prover)
    if inner.status in (Status.OPTIMAL, Status.NOT_ATTAINED, Status.INFEASIBLE):
        run.note("The matrix of a quadratic constraint is not quite semidefinite; bound its variables.")
        inner = replace(inner, status=Status.FAILED if inner.x is None else Status.UNPROVED)
    return replace(inner, bound=np.inf if outer is None else outer.bound, prover=None)


def _again_from(
    read_from: Callable[[dict[int, float]], Reading],
    reading: Reading,
    outcome: Outcome,
    x: Array,
    run: Run,
    listen: Listener,
) -> tuple[Reading, Outcome]:
    """Solve with the origin at x, since rounding may have spoilt the bound."""
    values = reading.by_id(reading.values_at(x))
    try:
        if outcome.status in _FINISHED:
            centred = read_from(values)
            run.notes.clear()
            return centred, _search(centred, [values], run, listen, is_last=True)
    except Stopped as stop:
        outcome = replace(outcome, status=stop.status)
    return reading, replace(outcome, bound=np.inf, prover=None)


def _saved(outcome: Outcome, reading: Reading, plain: Reading, run: Run) -> Outcome:
    """The file is in the model's own variables, so that the checker need not trust our origin."""
    if outcome.status == Status.OPTIMAL:
        assert outcome.x is not None
        x = plain.point_from(reading.by_id(reading.values_at(outcome.x)))
        bound = max(outcome.bound, outcome.level)
        prover = record_proof(plain.problem, x, bound, *conditioned(plain.problem)[1:], run)
        if prover is not None:
            return replace(outcome, bound=bound, prover=prover, saved=True)
    run.note("No proof file was written.")
    return outcome
