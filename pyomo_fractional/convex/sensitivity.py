"""How the optimal value responds to each limit: the multipliers at a stationary point."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array, largest
from ..core.feasible_set import FeasibleSet
from ..core.run import Run
from .program import ConvexProgram


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """gradient = rows @ (the set's rows) + cones @ normals + bounds, with the cones' outward `normals`."""

    rows: Array
    cones: Array
    normals: Array
    bounds: Array


def sensitivity(
    feasible: FeasibleSet, gradient: Array, x: Array, run: Run, must_be_stationary: bool = False
) -> Sensitivity | None:
    """A stationary point solves its own linearisation, whose multipliers are the ones wanted."""
    reach = 1 + largest(x)
    z = np.append(x, 1.0)
    planes = np.zeros((len(feasible.cones), len(z)))
    for plane, cone in zip(planes, feasible.cones, strict=True):
        image = (cone @ z)[1:]
        plane[:] = np.append(-1.0, image / (np.linalg.norm(image) or 1.0)) @ cone
    lower, upper = np.maximum(feasible.lower, x - reach), np.minimum(feasible.upper, x + reach)
    linear = replace(feasible, lower=lower, upper=upper, cones=()).with_rows(
        planes[:, :-1], -np.inf, -planes[:, -1]
    )
    solution = ConvexProgram(linear, None, run).maximize(gradient)
    if solution.empty or not solution.accurate:
        return None
    if solution.value - gradient @ x > 1e-3 * reach * np.abs(gradient).sum() and must_be_stationary:
        return None
    rows, cones = np.split(solution.multipliers, [len(feasible.row_lower)])
    # Interior-point solvers stop this far inside.
    at_bound = np.minimum(x - feasible.lower, feasible.upper - x) <= 1e-6 * reach
    return Sensitivity(
        rows, cones, planes[:, :-1], (gradient - solution.multipliers @ linear.rows) * at_bound
    )
