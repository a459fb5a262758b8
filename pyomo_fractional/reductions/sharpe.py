"""Affine over the square root of a quadratic.

With a convex denominator and a numerator that is positive somewhere, it is one convex program
(Schaible): min z'Pz with a @ z = 1 on the cone over the set. Otherwise the sign of the best
numerator is settled first, and the ratio is squared with that sign kept.
"""

from contextlib import suppress

import numpy as np

from ..arrays import Array, entries, from_entries, largest
from ..errors import VanishingError
from ..feasible_set import FeasibleSet
from ..methods.concave import solve_concave
from ..problem import Problem, Ratio
from ..quadratic import Quadratic
from ..rays import Ray
from ..search import Gap, Search, Solve, ValueMap, attempt
from .denominator import Indeterminate, make_positive
from .perspective import cone_over, follow_ray, point_of, settle_ray

SIGNED_ROOT = ValueMap(lambda v: float(np.sign(v) * np.sqrt(abs(v))), lambda v: v * abs(v))
_ZERO = 1e-12  # of the numerator's terms: a best numerator that counts as 0
_NOT_POSITIVE = 1e-11  # ten times that, which leaves room for its bound
_NO_RISK = 1e-13  # of its terms: a denominator that is rounding error
_NOISE_FLOOR = 1e-3  # of the point's size is added to each entry's


def accepts(problem: Problem) -> bool:
    return problem.ratio.root and problem.ratio.numerator.is_affine


def is_concave_convex(problem: Problem) -> bool:
    bottom = problem.ratio.denominator
    plain = not bottom.linear.any() and bottom.constant >= 0
    return not problem.feasible.integers and (bottom if plain else bottom.homogenized).is_convex


def solve(search: Search, solve_other: Solve) -> None:
    if is_concave_convex(search.problem) and solve_positive(search):
        return
    problem = search.problem
    if not problem.ratio.denominator.homogenized.is_convex:
        with suppress(Indeterminate):  # squaring would hide a negative value under the root
            make_positive(search, 0, solve_other)
    top, feasible = problem.ratio.numerator, problem.feasible
    size = top.magnitude(np.ones(feasible.size)) or 1.0
    highest = search.aside(Problem.polynomial(top, feasible), Gap(0.5, zero=_ZERO * size))
    solve_other(highest)
    if highest.bound == -np.inf:
        search.tighten(-np.inf, highest.prover)
        return
    square = Quadratic.of_squares(np.append(top.linear, top.constant)[None])
    if max(highest.value, highest.limit) > _ZERO * size:
        if feasible.integers and _solve_conic(search, highest.x, solve_other):
            return
        feasible = feasible.with_rows(top.linear[None] / size, -top.constant / size, np.inf)
    elif highest.bound <= _NOT_POSITIVE * size:
        square = square.negated
    else:
        return
    squared = Problem((Ratio(square, problem.ratio.denominator),), feasible)
    solve_other(search.reduced(squared, values=SIGNED_ROOT))


def _solve_conic(search: Search, start: Array | None, solve_other: Solve) -> bool:
    """With a variable s >= sqrt(D), each of Dinkelbach's problems is convex but for its integers."""
    feasible, ratio = search.problem.feasible, search.problem.ratio
    rows, size = ratio.denominator.squares(), feasible.size
    if rows is None or feasible.contains(feasible.snapped(np.zeros(size))):
        return False  # at a feasible origin s could vanish with the numerator
    height = np.eye(1, size + 2, size)
    cones = (np.insert(cone, size, 0.0, axis=1) for cone in feasible.cones)
    lifted = FeasibleSet(
        from_entries(*entries(feasible.rows), (len(feasible.row_lower), size + 1)),
        feasible.row_lower,
        feasible.row_upper,
        np.append(feasible.lower, 0.0),
        np.append(feasible.upper, np.inf),
        (*cones, np.vstack([height, np.insert(rows, size, 0.0, axis=1) / largest(rows)])),
        feasible.integers,
    )
    top = Quadratic.affine(np.append(ratio.numerator.linear, 0.0), ratio.numerator.constant)
    problem = Problem((Ratio(top, Quadratic.affine(largest(rows) * height[0, :-1])),), lifted)
    conic = search.reduced(problem, lambda z: z[:-1])
    if start is not None:
        conic.offer(np.append(start, np.linalg.norm(rows @ np.append(start, 1.0)) / largest(rows)))
    fault = attempt(conic, solve_other)
    if conic.ray is not None:
        search.offer_ray(Ray(conic.ray.start[:-1], conic.ray.direction[:-1]))
    return fault is None


def solve_positive(search: Search) -> bool:
    """Solve the convex program; False if the numerator is nowhere positive."""
    feasible, top, bottom = (
        search.problem.feasible,
        search.problem.ratio.numerator,
        search.problem.ratio.denominator,
    )
    gain = np.append(top.linear, top.constant)
    unit = largest(gain) or 1.0
    form = bottom.homogenized
    vars(form)["is_convex"] = True  # known to the caller, so not factorised again
    values = ValueMap(
        lambda v: unit / np.sqrt(-v) if v < 0 else np.inf, lambda v: -((unit / v) ** 2) if v > 0 else -np.inf
    )
    section = cone_over(feasible).with_rows(gain[None] / unit, 1.0, 1.0)
    convex = search.reduced(
        Problem.polynomial(form.negated, section), lambda z: point_of(feasible, z), values
    )
    solve_concave(convex)
    z = convex.x
    if z is None:
        return False
    x = point_of(feasible, z)
    if -convex.value <= _NO_RISK * form.magnitude(np.abs(z) + _NOISE_FLOOR * largest(z)):
        if x is not None and bottom.constant > 0 and not bottom.linear.any():
            return True  # the constant keeps the denominator positive, however small it is
        if x is not None:
            raise VanishingError(0, x)
        follow_ray(search, z[:-1])
    elif x is None:
        settle_ray(search, z[:-1], values.outward(convex.value))
    return search.x is not None or search.bound == -np.inf
