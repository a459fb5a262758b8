"""The last check of every solve, on the model as it was typed. What fails it is weakened, with the reason."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.errors import MOST_NAMED, DenominatorError
from ..core.problem import Outcome, Status
from ..core.run import Run
from ..core.tolerances import FINEST_GAP, POINT_GAIN, PRODUCT_ROUNDING
from ..core.trust import WITHDRAWN, reconciled
from ..reading.model import Reading
from .typed_point import TypedPoint, changes_sign

_ZERO = 10.0  # times its error, a value still counts as 0
_CLAIMS = (Status.OPTIMAL, Status.NOT_ATTAINED, Status.UNBOUNDED, Status.LOCAL, Status.UNPROVED)
_STRETCHES = 10.0 ** np.r_[-4:12, 12:100:8]  # times the way from the best point to the far one
_SPARE = 0.02  # of the gap, for the rounding between the typed value and that of the arrays


def checked(outcome: Outcome, reading: Reading, run: Run, point: TypedPoint | None = None) -> Outcome:
    """Raises ModelError for a fault of the denominator whose points bear it out.

    `point` is the outcome's own, if that has been evaluated before.
    """
    if outcome.fault is not None:
        if _confirms(outcome.fault, outcome, reading):
            raise reading.explained(outcome.fault) from None
        run.note("The denominator comes too close to zero for its sign to be settled.")
        outcome = replace(outcome, fault=None)
    if outcome.x is None:
        return outcome
    point = point or TypedPoint(reading, outcome.x, outcome.units, outcome.tolerance)
    fault = point.violation()
    value, error = point.objective()
    if fault is not None or not math.isfinite(value):
        run.note(f"The best point was discarded, since {fault or 'the objective is undefined there'}.")
        bound = np.inf if outcome.status == Status.UNBOUNDED else outcome.bound
        return replace(_weakened(outcome, Status.FAILED), x=None, value=-np.inf, bound=bound)

    if empty := [f"'{each.name}'" for each in point.empty_ratios]:
        names = ", ".join(empty[:MOST_NAMED]) + ", ..." * (len(empty) > MOST_NAMED)
        run.note(f"At this point the denominator is 0 in {names}, so that was read as multiplied out.")
    if abs(value - outcome.value) <= PRODUCT_ROUNDING * abs(value):
        value = outcome.value
    bound = reconciled(outcome.bound, value, error + POINT_GAIN * abs(value) + outcome.room, run)
    judged = replace(outcome, value=value, bound=bound)
    if run.has_invalid_bound:
        run.has_invalid_bound = False
        run.note(WITHDRAWN)
        return replace(_weakened(judged), bound=np.inf)
    if outcome.status == Status.OPTIMAL and not is_within_gap(judged, reading, run):
        run.note(
            "The objective as typed is worse at the best point than the search made it."
            if value < outcome.value - error
            else "The objective's largest terms dwarf its value too far for a proof."
        )
        return _weakened(judged)
    if outcome.status in (Status.UNBOUNDED, Status.NOT_ATTAINED) and not follows_ray(outcome, reading):
        run.note("The objective seems to improve along a ray, but that did not hold on the model as typed.")
        return _weakened(judged)
    return _near_supremum(judged, reading, run) if outcome.status == Status.NOT_ATTAINED else judged


def is_within_gap(outcome: Outcome, reading: Reading, run: Run) -> bool:
    """Whether the bound is as close to the value as was asked, or both count as 0."""
    if outcome.x is None:
        return False
    settings = run.settings
    excess = outcome.bound - outcome.value
    asked = max(max(settings.rel_gap, FINEST_GAP) * abs(outcome.value), settings.abs_gap or 0.0)
    if excess <= asked:
        return True
    if excess > outcome.room * (1 + _SPARE):
        return False
    # Variables on their bounds carry no error, or a huge coefficient would let any value pass for 0.
    feasible = reading.problem.feasible
    exact = (outcome.x == feasible.lower) | (outcome.x == feasible.upper)
    height, error = TypedPoint(reading, outcome.x, outcome.units, outcome.tolerance, exact).objective()
    return abs(height) <= _ZERO * error


def follows_ray(outcome: Outcome, reading: Reading) -> bool:
    """Whether the point far along the ray is feasible, and worth what the route says."""
    if outcome.far is None:
        return False
    point = TypedPoint(reading, outcome.far, outcome.units, outcome.tolerance)
    height, error = point.objective()
    overflows = outcome.far_value == math.inf and not math.isfinite(height)
    is_true = overflows or abs(height - outcome.far_value) <= error + outcome.tolerance * abs(height)
    return is_true and point.violation() is None


def _near_supremum(outcome: Outcome, reading: Reading, run: Run) -> Outcome:
    """With its point moved along the ray until it is within the gap of the limit, or else with a note."""
    assert outcome.x is not None and outcome.far is not None
    settings, start, limit = run.settings, outcome.x, outcome.limit
    # A limit of 0 has no relative gap, so the first value sets the scale.
    gap = max(settings.rel_gap, FINEST_GAP) * (abs(limit) or min(abs(outcome.value), 1.0))
    least = limit - max(gap, settings.abs_gap or 0.0, outcome.room)
    for stretch in _STRETCHES:
        if outcome.value >= least:
            return outcome
        x = reading.problem.feasible.snapped(start + stretch * (outcome.far - start))
        if (value := TypedPoint(reading, x, outcome.units, outcome.tolerance).worth(outcome.value)) > -np.inf:
            outcome = replace(outcome, x=x, value=value, bound=max(outcome.bound, value))
    if outcome.value < least:
        run.note(f"The best point that was found falls short of it by {limit - outcome.value:.3g}.")
    return outcome


def _weakened(outcome: Outcome, status: Status = Status.UNPROVED) -> Outcome:
    return replace(outcome, status=status if outcome.status in _CLAIMS else outcome.status, prover=None)


def _confirms(fault: DenominatorError, outcome: Outcome, reading: Reading) -> bool:
    divisor: Any = reading.summands[fault.index].divisor
    if fault.sides:
        return changes_sign(divisor, fault.sides, reading, outcome.units, outcome.tolerance)
    point = TypedPoint(reading, fault.point, outcome.units, outcome.tolerance)
    height, error = point.closely(divisor)
    return point.violation() is None and not abs(height) > error
