"""Duals and reduced costs, from the model as it was typed. They are given only where it is stationary."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends import highs
from ..checking.typed_point import TypedPoint
from ..convex.sensitivity import sensitivity
from ..core.arrays import Array
from ..core.problem import Outcome, Status
from ..core.run import Run
from ..core.settings import Settings
from ..core.trust import own_floating_point_rules
from ..graph.statement import Limit
from ..presolve.scaling import conditioned
from ..reading.model import Reading
from .linearisation import linearised

_STEP = 1e-3  # of the variables' sizes: a peak that is this near counts as reached


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The rates at which the objective changes with each constraint's limit, and with each active bound."""

    duals: dict[Any, float]
    reduced_costs: dict[int, float]  # by the ids of the variables


def multipliers_at(outcome: Outcome, reading: Reading) -> Multipliers | str:
    """The multipliers, or the reason why there are none."""
    if outcome.x is None or outcome.status not in (Status.OPTIMAL, Status.LOCAL):
        return "the solve did not end at an optimum"
    if reading.problem.feasible.integers:
        return "the model has integer variables; fix them and solve again"
    if (local := linearised(reading, outcome.x, outcome.units)) is None:
        return "the model is not differentiable at the solution"
    linear, x = local
    scaled, units, row_scales = conditioned(linear.problem)
    with highs.threads_released(), own_floating_point_rules():
        found = sensitivity(scaled.feasible, linear.problem.gradient(x) * units, x / units, Run(Settings()))
    if found is None or not (
        found.is_stationary or _is_at_peak(outcome, reading, linear.by_id(found.direction * units))
    ):
        return "no multipliers meet the optimality conditions at the solution"
    prices = reading.sign * found.rows * row_scales
    duals = dict.fromkeys(reading.constraints, 0.0)
    for constraint, price in zip(linear.rows, prices.tolist(), strict=True):
        if constraint is not None and not isinstance(constraint, Limit):
            duals[constraint] += price
    if linear.divisors is not None:  # these ratios were multiplied out
        constraints, rows = linear.divisors[0], linear.divisors[1]()
        heights = np.where(abs(rows).sum(axis=1) > 0, np.abs(rows @ np.append(x, 1.0)), 1.0)
        for constraint, height in zip(constraints, heights.tolist(), strict=True):
            duals[constraint] *= height
    return Multipliers(duals, linear.by_id(reading.sign * found.bounds / units))


def _is_at_peak(outcome: Outcome, reading: Reading, direction: dict[int, float]) -> bool:
    """Whether the typed objective stops rising within a short step along the best feasible direction.

    At a peak the whole gradient is noise, so no share of it can tell what the multipliers may leave over.
    """
    assert outcome.x is not None
    move: Array = np.array([direction.get(id(variable), 0.0) for variable in reading.variables])
    sizes = np.abs(outcome.x) + _STEP * outcome.units
    step = _STEP * move / (np.abs(move / sizes).max() or 1.0)
    here, there = (TypedPoint(reading, x, 0.0, 0.0).objective() for x in (outcome.x, outcome.x + step))
    return math.isfinite(there[0]) and there[0] <= here[0]
