"""How the optimal value responds to each limit: the multipliers at a stationary point."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array, largest, widened
from ..core.feasible_set import FeasibleSet
from ..core.run import Run
from ..core.tolerances import NOISE_FLOOR
from .program import ConvexProgram

# Of a constraint's terms: the slack that still counts as none. A point that is not polished needs more.
_ACTIVE = (1e-6, 1e-4)
_STATIONARY = 1e-3  # of the gradient's terms: what the multipliers may leave of it


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """gradient = rows @ (the set's rows) + bounds + what the cones take, if it `is_stationary`.

    Otherwise the objective rises to first order along the feasible `direction`.
    """

    rows: Array
    bounds: Array
    direction: Array
    is_stationary: bool


def sensitivity(feasible: FeasibleSet, gradient: Array, x: Array, run: Run) -> Sensitivity | None:
    """Only constraints that are active at x get a multiplier. Each cone of the set has its apex at x."""
    found = None
    for slack in _ACTIVE:
        found = _on_active_set(feasible, gradient, x, slack, run) or found
        if found is not None and found.is_stationary:
            break
    return found


def _on_active_set(
    feasible: FeasibleSet, gradient: Array, x: Array, slack: float, run: Run
) -> Sensitivity | None:
    """The best feasible direction gains nothing just if multipliers exist, and they are its duals."""
    sizes = np.abs(x) + NOISE_FLOOR + largest(x) / len(x)
    activity, row_room = feasible.rows @ x, slack * (abs(feasible.rows) @ sizes)
    at_lower, at_upper = x - feasible.lower <= slack * sizes, feasible.upper - x <= slack * sizes
    directions = replace(
        feasible,
        row_lower=np.where(activity - feasible.row_lower <= row_room, 0.0, -np.inf),
        row_upper=np.where(feasible.row_upper - activity <= row_room, 0.0, np.inf),
        lower=np.where(at_lower, 0.0, -1.0),
        upper=np.where(at_upper, 0.0, 1.0),
        cones=tuple(widened(cone[:, :-1], feasible.size + 1) for cone in feasible.cones),
    )
    solution = ConvexProgram(directions, None, run).maximize(gradient)
    if solution.x is None:
        return None
    reduced = gradient - solution.multipliers @ feasible.rows
    for cone, dual in zip(feasible.cones, solution.cone_multipliers, strict=True):
        reduced += (dual @ cone)[:-1]
    is_taken = np.where(reduced > 0, at_upper, at_lower)
    terms = np.abs(gradient) + np.abs(solution.multipliers) @ abs(feasible.rows)
    is_stationary = np.abs(reduced[~is_taken]).sum() <= _STATIONARY * terms[~is_taken].sum()
    return Sensitivity(solution.multipliers, reduced * is_taken, solution.x, bool(is_stationary))


def cone_prices(feasible: FeasibleSet, gradient: Array, x: Array, run: Run) -> Array:
    """The multiplier of each cone's tangent plane at x, in the linear program for this gradient near x."""
    reach, z = 1 + largest(x), np.append(x, 1.0)
    planes = np.zeros((len(feasible.cones), len(z)))
    for plane, cone in zip(planes, feasible.cones, strict=True):
        image = (cone @ z)[1:]
        plane[:] = np.append(-1.0, image / (np.linalg.norm(image) or 1.0)) @ cone
    lower, upper = np.maximum(feasible.lower, x - reach), np.minimum(feasible.upper, x + reach)
    linear = replace(feasible, lower=lower, upper=upper, cones=())
    linear = linear.with_rows(planes[:, :-1], -np.inf, -planes[:, -1])
    solution = ConvexProgram(linear, None, run).maximize(gradient)
    return solution.multipliers[len(feasible.row_lower) :] * (solution.accurate and not solution.empty)
