"""From a reading to a checked outcome: choose the origin, search, check, and save the proof."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import RewardedNormError, UnsupportedError
from ..core.problem import Outcome, Status
from ..core.run import Run, Stopped
from ..pipeline.driver import conditioned, maximize
from ..pipeline.recording import record_proof
from ..reading.builder import NONCONVEX_KINK
from ..reading.model import Reading, read_model
from ..reading.origin import first_origin, is_lost_in_offsets
from ..reading.penalties import with_penalties_apart
from ..reading.ratio_limits import multiplied_out, require_defined
from ..reading.statement import Statement
from . import gate
from .options import RegionCheckConfig
from .progress import Monitor
from .subsolver import SubsolverLoop

_SUBSOLVER_TOLERANCE = 1e-5  # ten times what its points are held to, as for our own
_FINISHED = (Status.OPTIMAL, Status.UNPROVED, Status.FAILED, Status.LOCAL)


def solve_model(
    model: Any, statement: Statement, plain: Reading, config: RegionCheckConfig, run: Run, monitor: Monitor
) -> tuple[Reading, Outcome]:
    """The outcome, and the reading in whose columns it is given."""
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
            return plain, gate.checked(local, plain, run, _SUBSOLVER_TOLERANCE)
        assert local.x is not None
        starts.append(plain.by_id(local.x))
    origin = first_origin(plain)
    try:
        reading = plain if origin is None else read_from(plain.by_id(origin))
    except Stopped as stop:
        return plain, Outcome(stop.status, None, -np.inf, np.inf)
    outcome = _search(reading, starts, run, monitor)
    x = outcome.x if outcome.fault is None else outcome.fault.point
    changes_sign = outcome.fault is not None and bool(outcome.fault.sides)
    if x is not None and not changes_sign and outcome.far is None and is_lost_in_offsets(reading, x):
        reading, outcome = _again_from(read_from, reading, outcome, x, run, monitor)
    if outcome.status == Status.OPTIMAL and outcome.x is not None:
        require_defined(reading, outcome.x, outcome.units)
    outcome = gate.checked(outcome, reading, run)
    if config.certificate_file is not None:
        outcome = _saved(outcome, reading, plain, run)
    return reading, outcome


def _search(
    reading: Reading, starts: list[dict[int, float]], run: Run, monitor: Monitor, is_last: bool = False
) -> Outcome:
    problem = with_penalties_apart(reading.problem, reading.summands)
    points = [reading.point_from(start) for start in starts]
    try:
        return maximize(
            problem, run, points, monitor.observe, lambda x: not is_last and is_lost_in_offsets(reading, x)
        )
    except RewardedNormError:
        raise UnsupportedError(f"Objective '{reading.objective.name}': {NONCONVEX_KINK}.") from None


def _again_from(
    read_from: Callable[[dict[int, float]], Reading],
    reading: Reading,
    outcome: Outcome,
    x: Array,
    run: Run,
    monitor: Monitor,
) -> tuple[Reading, Outcome]:
    """Solve with the origin at x, since rounding may have spoilt the bound."""
    values = reading.by_id(reading.values_at(x))
    try:
        if outcome.status in _FINISHED:
            centred = read_from(values)
            run.notes.clear()
            return centred, _search(centred, [values], run, monitor, is_last=True)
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
