"""Local search for several ratios."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from ..core.arrays import Array, dense, largest
from ..core.problem import Form, Problem
from ..core.run import Run
from ..core.search import Search
from ..core.tolerances import NEGLIGIBLE
from .ascent import Ascent


class LocalSolver:
    """Ascends from feasible points, with their integers held, and offers what it reaches."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self._ascent = Ascent(problem, run)

    def ascend(self, search: Search, x: Array, columns: Array | None = None) -> None:
        """With `columns`, the other variables stay at 0."""
        problem = search.problem
        x = problem.feasible.snapped(x)
        search.offer(x)
        if (
            not problem.feasible.contains(x)
            or not np.isfinite(problem(x))
            or problem.feasible.is_integer.all()
        ):
            return
        if columns is None and not problem.feasible.integers and problem.form is not Form.MINIMUM:
            search.offer(self._ascent.ascend(x))
            return
        columns = np.arange(len(x)) if columns is None or not len(columns) else columns
        part = problem.with_parts([each.on_columns(columns) for each in problem.parts])
        part = replace(part, feasible=problem.feasible.with_integers_at(x).on_columns(columns))
        if problem.form is Form.MINIMUM:
            x[columns] = _max_min_by_slsqp(part, x[columns], search.run)
        else:
            x[columns] = Ascent(part, search.run).ascend(x[columns])
        search.offer(x)


def _max_min_by_slsqp(problem: Problem, x: Array, run: Run) -> Array:
    """The largest t below every ratio, by SciPy's sequential quadratic programming."""
    feasible = problem.feasible
    if len(x) + len(feasible.row_lower) > 300:  # its steps are dense
        return x
    unit = largest(np.array([ratio(x) for ratio in problem.ratios])) or 1.0
    cones = [dense(cone) for cone in feasible.cones]

    def slacks(z: Array) -> Array:
        run.check()
        images = [cone @ np.append(z[:-1], 1.0) for cone in cones]
        heights = [ratio(z[:-1]) / unit - z[-1] for ratio in problem.ratios]
        return np.nan_to_num(
            heights + [image[0] - np.linalg.norm(image[1:]) for image in images], neginf=-1.0
        )

    def slopes(z: Array) -> Array:
        rows = [np.append(ratio.gradient(z[:-1]) / unit, -1.0) for ratio in problem.ratios]
        for cone in cones:
            image = cone[1:] @ np.append(z[:-1], 1.0)
            rows.append(np.append((cone[0] - image @ cone[1:] / (np.linalg.norm(image) or 1.0))[:-1], 0.0))
        return np.nan_to_num(rows)

    rows = np.pad(dense(feasible.rows), ((0, 0), (0, 1)))
    is_equality = feasible.row_lower == feasible.row_upper
    is_limited = np.isfinite(feasible.row_lower) | np.isfinite(feasible.row_upper)
    limits = [
        optimize.LinearConstraint(rows[own], feasible.row_lower[own], feasible.row_upper[own])
        for own in (is_equality, is_limited & ~is_equality)
        if own.any()
    ]
    cost = -np.eye(1, len(x) + 1, len(x))[0]
    with np.errstate(all="ignore"):
        found = optimize.minimize(
            lambda z: (cost @ z, cost),
            np.append(x, problem(x) / unit),
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(np.append(feasible.lower, -np.inf), np.append(feasible.upper, np.inf)),
            constraints=[{"type": "ineq", "fun": slacks, "jac": slopes}, *limits],
            options={"maxiter": 200, "ftol": NEGLIGIBLE},
        )
    run.iterations += found.nit
    return found.x[:-1]
