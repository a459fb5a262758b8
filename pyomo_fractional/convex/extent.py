"""How far a feasible set reaches: implied bounds, ranges of linear functions, and rays."""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array, largest
from ..core.factorisations import pseudoinverse, row_and_null_space
from ..core.feasible_set import FeasibleSet
from ..core.matrices import Hessian, Structured
from ..core.run import Run
from ..core.tolerances import BACKEND_TOLERANCE, PRODUCT_ROUNDING
from .program import ConvexProgram
from .propagation import implied_box

_SAVED_PROGRAMS = 10  # the linear programs that a factorisation must save


def with_implied_bounds(feasible: FeasibleSet) -> FeasibleSet:
    """The same set, with the finite bounds that single rows and ellipsoids imply for infinite ones."""
    if feasible.is_boxed:
        return feasible
    # In a computed row, even the sign of so small a share of its largest coefficient is chance.
    return _with_bounds(feasible, *implied_box(feasible.relaxed(), 1e-10))


def bounded(feasible: FeasibleSet, needed: Array, run: Run) -> FeasibleSet | None:
    """The same set with finite bounds on the `needed` variables, or None when one has none."""
    feasible = with_implied_bounds(feasible)
    lower, upper = feasible.lower, feasible.upper
    open_sides = np.count_nonzero(needed & np.isinf([lower, upper]))
    if not open_sides:
        return feasible
    program = ConvexProgram(feasible, None, run)
    fixed = np.sum(feasible.row_lower == feasible.row_upper) + np.sum(lower == upper)
    if 2 * (feasible.size - fixed) < open_sides - _SAVED_PROGRAMS:
        box = _box_from_equalities(feasible, program)
        if box is not None:
            return _with_bounds(feasible, *box)
    low, high = lower.copy(), upper.copy()
    for sign, limits in ((1.0, high), (-1.0, low)):
        for column in np.flatnonzero(needed & np.isinf(limits)).tolist():
            limits[column] = sign * _reach(program, sign * np.eye(1, feasible.size, column)[0])
            if np.isinf(limits[column]):
                return None
    return _with_bounds(feasible, low, high)


def _reach(program: ConvexProgram, direction: Array) -> float:
    solution = program.maximize(direction)
    return np.inf if solution.empty else solution.dual_bound


def _box_from_equalities(feasible: FeasibleSet, program: ConvexProgram) -> tuple[Array, Array] | None:
    """Where the equalities leave few directions free, bounding those bounds every variable."""
    rows = feasible.equalities[:, :-1]
    sides = -feasible.equalities[:, -1]
    fixed, free = row_and_null_space(rows, 1e-8)  # a weaker equality would blow the box up
    ends = np.array([[sign * _reach(program, sign * axis) for axis in free.T] for sign in (-1.0, 1.0)])
    if not np.isfinite(ends).all():
        return None
    inverse = pseudoinverse(rows @ fixed)
    axes = free - fixed @ inverse @ rows @ free
    centre = fixed @ inverse @ sides
    centre = centre + axes @ ends.mean(axis=0)
    radius = np.abs(axes) @ (ends[1] - ends[0]) / 2
    radius += 1e-6 * largest(np.abs(centre) + radius)  # for rounding
    return centre - radius, centre + radius


def _with_bounds(feasible: FeasibleSet, low: Array, high: Array) -> FeasibleSet:
    lower, upper = _loosely(feasible.lower, feasible.upper, low, high)
    return replace(feasible, lower=lower, upper=upper)


def rising_direction(
    feasible: FeasibleSet, linear_term: Array, hessian: Hessian | None, run: Run
) -> Array | None:
    """A direction of the set in which linear_term @ x - x'Hx grows without limit."""
    rays = feasible.rays()
    if isinstance(hessian, Structured):
        rays = rays.with_rows(hessian.factors, 0.0, 0.0).with_rows(hessian.rest, 0.0, 0.0)
    elif hessian is not None:
        rays = rays.with_rows(row_and_null_space(hessian, PRODUCT_ROUNDING)[0].T, 0.0, 0.0)
    ray = ConvexProgram(rays, None, run).maximize(linear_term).x
    if ray is None:
        return None
    if feasible.cones:
        # A direction in a cone is only good to the root of the solver's noise.
        return ray if linear_term @ ray > 1e-4 * largest(linear_term) else None
    return ray if linear_term @ ray > BACKEND_TOLERANCE * (np.abs(linear_term) @ np.abs(ray)) else None


def _loosely(lower: Array, upper: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Replace infinite bounds, with a margin so that the new ones are never active."""
    sizes = np.abs([np.where(np.isinf(lower), low, lower), np.where(np.isinf(upper), high, upper)])
    margin = 1e-3 * np.where(np.isfinite(sizes), sizes, 0.0).max(axis=0) + 1e-9
    low, high = np.minimum(low, upper) - margin, np.maximum(high, lower) + margin
    return np.where(np.isinf(lower), low, lower), np.where(np.isinf(upper), high, upper)
