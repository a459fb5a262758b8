"""A valid model that has none of our shapes goes to SCIP. Its points pass the same last check as ours."""

import math
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from ..backends import scip
from ..core.arrays import Array
from ..core.errors import DenominatorError, ModelError
from ..core.problem import Outcome, Status
from ..core.run import Run, Stopped
from ..core.search import Gap
from ..modeling.constants import brief
from ..reading.model import Reading, read_model, unread
from ..reading.ratio_limits import sign_of
from ..reading.statement import Limit, Statement
from ..rewrites.algebra import is_nonnegative, variables_of
from ..rewrites.tape import in_order, lost_weight, task_for
from . import description, gate
from .progress import Monitor

_TOLERANCE = 1e-6  # a hundred times what SCIP is held to, since it names terms, and their errors add up
_RESOLUTION = 1e-8  # SCIP's tolerances are absolute, so its bound is trusted no further
_ZERO = 1e-7  # a gap that suffices for an objective of 0
_GAP_SHARE = 0.8  # of the gap goes to SCIP, and the rest to its tolerances
_RESERVE = 0.2  # seconds, in which it can still send its last bound
_MIB = 2**20  # bytes
_PROVED = ("optimal", "gaplimit")
_LIMITS = {
    "infeasible": Status.INFEASIBLE,
    "timelimit": Status.TIME_LIMIT,
    "nodelimit": Status.NODE_LIMIT,
    "totalnodelimit": Status.NODE_LIMIT,
    "memlimit": Status.MEMORY_LIMIT,
}


def solve_by_scip(statement: Statement, run: Run, monitor: Monitor) -> tuple[Reading, Outcome]:
    reading = unread(statement, variables_of(statement))
    feasible = reading.problem.feasible
    monitor.write(description.fallback_line(reading))
    monitor.write("Provers: scip")
    best = Outcome(Status.FAILED, None, -math.inf, math.inf)
    status = ""
    unit = 1.0
    lost = None

    def offer(x: Array) -> None:
        nonlocal best
        value = _value_at(x := _cleaned(x, statement, reading), statement, reading)
        if value > best.value:
            best = replace(best, x=x, value=value)

    def check() -> None:
        monitor.update(best.value, best.bound)
        run.check()

    try:
        task, unit, divisors = task_for(statement, reading, run.check)
        if feasible.has_crossed_limits:
            return reading, Outcome(Status.INFEASIBLE, None, -math.inf, -math.inf, "interval")
        _require_fixed_signs(divisors, statement, reading, run)
        for start in (reading.present_point(), reading.origin):
            offer(start)
        nodes = run.nodes
        lost = lost_weight(task)
        if lost is not None:
            run.note(
                f"SCIP takes a relative weight of {abs(lost):.1e} for 0, so it proves nothing here. Bound or "
                "rescale the variables of that term."
            )
        with closing(scip.reports(task | _limits(run, unit), check)) as reports:
            for report in reports:
                if "x" in report:
                    offer(np.array(report["x"]))
                if lost is None:
                    bound = (report.get("bound", math.inf) + _RESOLUTION) * unit
                    best = replace(best, bound=min(best.bound, bound))
                run.nodes = nodes + report.get("nodes", run.nodes - nodes)
                status = report.get("status", "")
        if lost is not None and status == "infeasible":
            status = ""
        ending = _LIMITS.get(status, Status.FAILED if best.x is None else Status.UNPROVED)
    except Stopped as stop:
        ending = stop.status
    except KeyboardInterrupt:
        ending = Status.INTERRUPTED
    if status in _PROVED and _judged(best, ending, run, unit).status != Status.OPTIMAL and lost is None:
        run.note("SCIP's best point misses the constraints or the objective as they are typed.")
    elif status and status not in (*_PROVED, *_LIMITS):
        run.note(
            f"SCIP crashed, since {report['reason']}."
            if status == "crashed"
            else f"SCIP ended with the status '{status}', which we cannot confirm."
        )
        best = replace(best, bound=math.inf)
    return reading, gate.checked(_judged(best, ending, run, unit), reading, run, _TOLERANCE)


def _judged(best: Outcome, ending: Status, run: Run, unit: float) -> Outcome:
    if ending == Status.INFEASIBLE:
        if best.x is None:
            return replace(best, status=ending, bound=-math.inf, prover="scip")
        run.note("SCIP called the model infeasible, but a point passes our check.")
        return replace(best, status=Status.UNPROVED, bound=math.inf)
    gap = Gap(run.settings.rel_gap, max(run.settings.abs_gap or 0.0, _ZERO * unit))
    best = replace(best, status=ending, proving_bound=gap.limit(best.value))
    is_proved = best.x is not None and best.bound <= best.proving_bound
    return replace(best, status=Status.OPTIMAL, prover="scip") if is_proved else best


def _limits(run: Run, unit: float) -> dict[str, Any]:
    settings = run.settings
    limits = {
        "limits/gap": _GAP_SHARE * settings.rel_gap,
        "limits/absgap": _GAP_SHARE * (settings.abs_gap or 0.0) / unit,
        "limits/memory": settings.memory_bytes / _MIB,
        "limits/totalnodes": -1 if settings.node_limit is None else max(int(run.nodes_left()), 0),
    }
    return {"limits": limits, "seconds": run.remaining() - _RESERVE}


def _cleaned(x: Array, statement: Statement, reading: Reading) -> Array:
    """On its bounds and whole numbers, and with the noise in the members of an SOSConstraint set to 0."""
    members = {id(variable) for each in statement.ordered_sets for variable in each.get_variables()}
    is_member = np.array([id(variable) in members for variable in reading.variables])
    return reading.problem.feasible.snapped(np.where(is_member & (np.abs(x) < _ZERO), 0.0, x))


def _value_at(x: Array, statement: Statement, reading: Reading) -> float:
    held = reading.by_id(x)
    for each in statement.ordered_sets:
        places = np.flatnonzero([v.value if v.fixed else held.get(id(v), 0.0) for v in in_order(each)])
        if len(places) and places[-1] - places[0] >= each.level:
            return -math.inf
    return gate.value_at(x, reading, _TOLERANCE)


def _require_fixed_signs(
    divisors: list[tuple[Any, Any]], statement: Statement, whole: Reading, run: Run
) -> None:
    """Raise for a denominator with both signs, sought on the linear constraints and confirmed on all."""

    def degree(expression: Any) -> float:
        found = getattr(expression, "polynomial_degree", int)()
        return math.inf if found is None else found

    doubtful = {
        Limit(component.name, None, 1 / divisor, None): (component, divisor)
        for component, divisor in divisors
        if degree(divisor) <= 2 and not is_nonnegative(divisor)
    }
    if not doubtful:
        return
    linear = [each for each in statement.constraints if degree(each.to_bounded_expression()[1]) <= 1]
    reading = read_model(Statement(None, [*doubtful, *linear]), run.check)
    for limit in reading.ratio_limits:
        try:
            sign_of(reading, limit, run)
        except DenominatorError as error:
            points = [whole.problem.feasible.snapped(whole.point_from(reading.by_id(x))) for x in error.sides]
            if points and all(_value_at(x, statement, replace(whole, objective=None)) == 0 for x in points):
                component, divisor = doubtful[limit.constraint]
                raise ModelError(
                    f"{component.ctype.__name__} '{component.name}': the denominator {brief(divisor)} must "
                    f"keep away from zero, but {error.cause} at {reading.describe(error.point)}. Add a "
                    "constraint that keeps its sign."
                ) from None
        except ModelError:  # its sign is open
            continue
