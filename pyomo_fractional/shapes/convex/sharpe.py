"""Affine over the square root of a quadratic.

With a convex denominator and a numerator that is positive somewhere, it is one convex program
(Schaible, 1974): min z'Pz with a @ z = 1 on the cone over the set. Otherwise the sign of the best
numerator is settled first, and the ratio is squared with that sign kept.
"""

from contextlib import suppress

import numpy as np

from ...convex.extent import with_implied_bounds
from ...convex.tangency import TangencyProgram
from ...core.arrays import Array, dense, entries, from_entries, largest
from ...core.errors import VanishingError
from ...core.feasible_set import FeasibleSet
from ...core.problem import Fact, Form, Problem, Ratio
from ...core.quadratic import Quadratic
from ...core.rays import Ray
from ...core.search import Gap, Search, ValueMap
from ...core.step import Step, attempt
from ...core.tolerances import LAST_DIGITS, NEGLIGIBLE, NOISE_FLOOR, QP_TOLERANCE, SUM_ROUNDING
from ...core.trust import Fidelity
from ...presolve.denominator import Indeterminate, make_positive
from ..quadratic.eigenvalue import eigenvalue_bound
from .concave import solve_concave
from .perspective import cone_over, follow_ray, point_of, settle_ray

SIGNED_ROOT = ValueMap(lambda v: float(np.sign(v) * np.sqrt(abs(v))), lambda v: v * abs(v))


class Sharpe(Step):
    words = "a Sharpe ratio"
    forms = (Form.RATIO,)
    needs = (Fact.NO_OFFSET, Fact.NO_NORMS)

    def accepts(self, search: Search) -> bool:
        ratio = search.problem.ratio
        is_for_our_tree = bool(search.problem.feasible.integers) and not search.asks_for_gurobi
        return ratio.root and ratio.numerator.is_affine and not is_for_our_tree

    def solve(self, search: Search) -> None:
        if not (is_concave_convex(search.problem) and solve_positive(search)):
            _solve_by_sign(search)


def is_concave_convex(problem: Problem) -> bool:
    return not problem.feasible.integers and problem.ratio.denominator.is_sum_of_squares


def _solve_by_sign(search: Search) -> None:
    problem = search.problem
    if not problem.ratio.denominator.is_sum_of_squares:
        with suppress(Indeterminate):  # squaring would hide a negative value under the root
            make_positive(search, 0)
    numerator = problem.ratio.numerator
    feasible = problem.feasible
    size = numerator.magnitude(np.ones(feasible.size)) or 1.0
    highest = search.side_search(Problem.polynomial(numerator, feasible), Gap(0.5, zero=NEGLIGIBLE * size))
    highest.solve()
    if highest.bound == -np.inf:
        search.tighten(-np.inf, highest.prover)
        return
    square = Quadratic.of_squares(np.append(numerator.linear, numerator.constant)[None])
    if max(highest.value, highest.limit) > NEGLIGIBLE * size:
        if feasible.integers and _solve_conic(search, highest.x):
            return
        feasible = feasible.with_rows(numerator.linear[None] / size, -numerator.constant / size, np.inf)
    elif highest.bound <= QP_TOLERANCE * size:
        square = square.negated
    else:
        return
    squared = Problem((Ratio(square, problem.ratio.denominator),), feasible)
    search.reduced(squared, values=SIGNED_ROOT, fidelity=Fidelity.EXACT).solve()


def _solve_conic(search: Search, start: Array | None) -> bool:
    """With a variable s >= sqrt(D), each of Dinkelbach's problems is convex but for its integers."""
    feasible = search.problem.feasible
    ratio = search.problem.ratio
    rows = ratio.denominator.squares()
    size = feasible.size
    if rows is None or feasible.contains(feasible.snapped(np.zeros(size))):
        return False  # at a feasible origin s could vanish with the numerator
    height = np.eye(1, size + 2, size)
    cones = (np.insert(dense(cone), size, 0.0, axis=1) for cone in feasible.cones)
    lifted = FeasibleSet(
        from_entries(*entries(feasible.rows), (len(feasible.row_lower), size + 1)),
        feasible.row_lower,
        feasible.row_upper,
        np.append(feasible.lower, 0.0),
        np.append(feasible.upper, np.inf),
        (*cones, np.vstack([height, np.insert(rows, size, 0.0, axis=1) / largest(rows)])),
        feasible.integers,
    )
    numerator = Quadratic.affine(np.append(ratio.numerator.linear, 0.0), ratio.numerator.constant)
    problem = Problem((Ratio(numerator, Quadratic.affine(largest(rows) * height[0, :-1])),), lifted)
    conic = search.reduced(problem, lambda z: z[:-1])
    if start is not None:
        conic.offer(np.append(start, np.linalg.norm(rows @ np.append(start, 1.0)) / largest(rows)))
    fault = attempt(conic)
    if conic.ray is not None:
        search.offer_ray(Ray(conic.ray.start[:-1], conic.ray.direction[:-1]))
    return fault is None


def solve_positive(search: Search) -> bool:
    """Solve the convex program; False if the numerator is nowhere positive."""
    return _solve_as_tangency(search) or _solve_on_cone(search)


def _solve_as_tangency(search: Search) -> bool:
    """For factors, kinks and ellipsoids, whose limits would all be rows of the cone. False if left open."""
    feasible = search.problem.feasible
    numerator = search.problem.ratio.numerator
    denominator = search.problem.ratio.denominator
    if not _gain_has_risk(search.problem):
        return False
    program = TangencyProgram(denominator, feasible, search.run)
    if program.newton is None:
        return False
    if not feasible.is_boxed:
        feasible = with_implied_bounds(feasible)
        program = TangencyProgram(denominator, feasible, search.run)
    start, floor = _start_and_floor(search, program, feasible)
    if start is None or not floor > SUM_ROUNDING * denominator.magnitude(start):
        return False
    search.offer(start)
    g = np.append(numerator.linear, numerator.constant)
    typical = max(numerator(start), float(np.abs(g).mean()) * np.abs(start).sum())
    scale = denominator(start) / (typical or 1.0)
    tangency = program.solve(g, program.start_at(start), scale, 1e3 * scale)
    search.run.iterations += 1
    if tangency.x is None or point_of(feasible, np.append(tangency.x, 1.0)) is None:
        return False  # only the cone can tell a distant point from a ray
    search.offer(tangency.x)
    search.tighten(tangency.bound(floor), "convex")
    search.run.kept["tangency"] = tangency.x
    return search.closed


def _gain_has_risk(problem: Problem) -> bool:
    """Whether the numerator's variables, or those that define them, are squared. Not so with shortfalls."""
    (numerator, denominator), feasible = problem.parts, problem.feasible
    is_gain, is_squared = numerator.linear != 0, denominator.term_sizes > 0
    if (is_gain & is_squared).any():
        return True
    equalities = abs(feasible.rows[np.flatnonzero(feasible.row_lower == feasible.row_upper)])
    counts = (equalities > 0).astype(float) @ np.column_stack([is_gain, is_squared, ~is_squared])
    gains, squared, unsquared = counts.T
    return bool(((gains == 1) & (unsquared == 1) & (squared > 0)).any())


def _start_and_floor(
    search: Search, program: TangencyProgram, feasible: FeasibleSet
) -> tuple[Array | None, float]:
    """The point of least risk and a bound under it. After an earlier solve, an eigenvalue will do."""
    denominator, last = search.problem.ratio.denominator, search.run.kept.pop("tangency", ())
    if len(last) == feasible.size:
        one = Quadratic.affine(np.zeros(feasible.size), 1.0)
        floor = 1 / eigenvalue_bound(Problem((Ratio(one, denominator),), feasible), search.run)
        if floor > 0 and denominator(start := feasible.snapped(last)) > floor:
            return start, floor
    safest = program.program.maximize(-denominator.linear)
    return safest.x, denominator.constant * (1 - LAST_DIGITS) - safest.dual_bound


def _solve_on_cone(search: Search) -> bool:
    feasible = search.problem.feasible
    numerator = search.problem.ratio.numerator
    denominator = search.problem.ratio.denominator
    linear_term = np.append(numerator.linear, numerator.constant)
    unit = largest(linear_term) or 1.0
    form = denominator.homogenized
    vars(form)["is_convex"] = True  # known to the caller, so not factorised again
    values = ValueMap(
        lambda v: unit / np.sqrt(-v) if v < 0 else np.inf, lambda v: -((unit / v) ** 2) if v > 0 else -np.inf
    )
    section = cone_over(feasible).with_rows(linear_term[None] / unit, 1.0, 1.0)
    convex = search.reduced(
        Problem.polynomial(form.negated, section), lambda z: point_of(feasible, z), values
    )
    solve_concave(convex)
    z = convex.x
    if z is None:
        return False
    x = point_of(feasible, z)
    if -convex.value <= SUM_ROUNDING * form.magnitude(np.abs(z) + NOISE_FLOOR * largest(z)):
        if x is not None and denominator.constant > 0 and not denominator.linear.any():
            return True  # the constant keeps the denominator positive, however small it is
        if x is not None:
            raise VanishingError(0, x)
        follow_ray(search, z[:-1])
    elif x is None:
        settle_ray(search, z[:-1], values.outward(convex.value))
    return search.x is not None or search.bound == -np.inf
