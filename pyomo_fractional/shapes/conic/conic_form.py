"""A problem as a convex set with a column n for each numerator and d for each denominator.

Each n is at most its concave numerator. Each d is at least a convex denominator, at most a concave one, and
equal to an affine one. Any point can meet all of these with equality, so this is a relaxation. It is tight
where a positive ratio has a convex denominator, or a negative ratio a concave one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...convex.cones import with_at_most_zero
from ...convex.extent import with_implied_bounds
from ...core.arrays import Array, largest
from ...core.feasible_set import FeasibleSet
from ...core.problem import Form, Problem, Ratio
from ...core.quadratic import Quadratic, few_squares
from ...core.ranges import quadratic_range
from ...core.search import Gap, Search
from ...core.step import attempt
from ...core.tolerances import INTERIOR_NOISE, NEGLIGIBLE
from ...presolve.bounds import HUGE, without_limits

_MOST_FACTORS = 4  # the cells of their space multiply with the nodes of the integers


@dataclass(frozen=True, eq=False)
class ConicForm:
    """The objective is offset + scale * the sum of the distinct columns `ratios`, each at most its n / d."""

    feasible: FeasibleSet  # the problem's variables come first
    centre: Array
    numerators: Array
    denominators: Array
    ratios: Array
    sides: Array  # 1 where d may exceed its denominator, and -1 where it may fall short
    scale: float
    offset: float
    is_sum: bool
    denominator_units: Array  # of each d

    @property
    def unit(self) -> int:
        """The column that the section holds at 1, so that the first ratio is linear."""
        return int(self.denominators[0])

    def value(self, scaled: float) -> float:
        return self.offset + self.scale * scaled


def has_conic_shape(problem: Problem) -> bool:
    is_concave = all(
        ratio.numerator.negated.is_convex and _side(ratio) is not None for ratio in problem.ratios
    )
    return not problem.penalties and (is_concave or few_factors(problem) is not None)


def few_factors(problem: Problem) -> Array | None:
    """Those of a convex numerator over a sum of squares, whose root is a norm in a few dimensions."""
    if not problem.is_quotient or problem.ratio.numerator.negated.is_convex:
        return None
    numerator, denominator = problem.parts
    return few_squares(numerator, _MOST_FACTORS) if denominator.is_sum_of_squares else None


def oriented(search: Search) -> Problem | None:
    """The problem, with denominators that are shown not to be negative. None unless it has a conic shape."""
    problem = search.problem
    if not has_conic_shape(problem) or few_factors(problem) is not None:
        return problem if has_conic_shape(problem) else None
    found = (_oriented(ratio, search) for ratio in problem.ratios)
    ratios = tuple(ratio for ratio in found if ratio is not None and ratio.numerator.negated.is_convex)
    return replace(problem, ratios=ratios) if len(ratios) == len(problem.ratios) else None


def conic_form(problem: Problem, centre: Array | None = None) -> ConicForm | None:
    """Of an `oriented` problem whose numerators are concave. Huge limits are taken for none."""
    ratios, size, count = problem.ratios, problem.feasible.size, len(problem.ratios)
    is_sum = problem.form is not Form.MINIMUM
    added = 2 * count + (count - 1 if is_sum else 1)
    feasible = replace(without_limits(problem.feasible, HUGE), nonconvex=())
    feasible = feasible.with_columns(np.full(added, -np.inf), np.full(added, np.inf))
    numerators, denominators = size + np.arange(2 * count).reshape(2, count)
    values = (
        np.append(size, size + 2 * count + np.arange(count - 1))
        if is_sum
        else np.full(count, size + 2 * count)
    )
    centre = _typical_point(problem) if centre is None else centre
    units = [_size_at(ratio.denominator, centre) ** ratio.power or 1.0 for ratio in ratios]
    scale = max(_size_at(r.numerator, centre) / unit for r, unit in zip(ratios, units, strict=True)) or 1.0
    lower, upper, boxed = feasible.lower.copy(), feasible.upper.copy(), with_implied_bounds(feasible)
    for ratio, n, d, unit in zip(ratios, numerators, denominators, units, strict=True):
        numerator = ratio.numerator.padded(added).times(1 / (scale * unit))
        denominator = ratio.denominator.padded(added).times(unit ** (-1 / ratio.power))
        narrower = _tied(feasible, n, numerator, -1.0, False)
        narrower = narrower and _tied(narrower, d, denominator, _side(ratio) or 0.0, ratio.root)
        if narrower is None:
            return None
        feasible = narrower
        evident = quadratic_range(ratio.denominator, problem.feasible.lower, problem.feasible.upper)[0]
        lower[n], upper[n] = quadratic_range(numerator, boxed.lower, boxed.upper)
        lower[d] = max(evident, denominator_floor(problem, ratio.denominator)) ** ratio.power / unit
    if not is_sum:
        feasible = feasible.with_rows(
            (_axis(feasible, values[0]) - _axis(feasible, size))[None], -np.inf, 0.0
        )
    return ConicForm(
        replace(feasible, lower=lower, upper=upper),
        np.pad(centre, (0, added)),
        numerators,
        denominators,
        values,
        np.array([_side(ratio) for ratio in ratios]),
        scale,
        problem.offset,
        is_sum,
        np.array(units),
    )


def _side(ratio: Ratio) -> float | None:
    denominator = ratio.denominator
    if denominator.is_affine:
        return -1.0 if ratio.root else 0.0
    if denominator.is_sum_of_squares if ratio.root else denominator.is_convex:
        return 1.0
    return -1.0 if denominator.negated.is_convex else None


def _oriented(ratio: Ratio, search: Search) -> Ratio | None:
    """The same ratio with a denominator that is nowhere negative, if there is evidently one."""
    problem = search.problem
    if _side(ratio) is None:
        return None
    if ratio.root or problem.floors is not None or ratio.denominator.is_sum_of_squares:
        return ratio
    feasible = with_implied_bounds(problem.feasible).relaxed()
    choices = [ratio, Ratio(ratio.numerator.negated, ratio.denominator.negated)]
    noise = NEGLIGIBLE * ratio.denominator.magnitude(np.ones(feasible.size))
    for choice in choices:
        if quadratic_range(choice.denominator, feasible.lower, feasible.upper)[0] >= -noise * bool(
            choice.denominator.linear.any()
        ):
            return choice
    for choice in choices:
        if choice.denominator.is_convex:
            below = Problem.polynomial(choice.denominator.negated, replace(feasible, nonconvex=()))
            lowest = search.side_search(below, Gap(0.25, zero=noise))
            attempt(lowest)
            if lowest.bound <= noise * INTERIOR_NOISE / NEGLIGIBLE:
                return choice
    return None


def _tied(
    feasible: FeasibleSet, column: int, function: Quadratic, side: float, root: bool
) -> FeasibleSet | None:
    """With the column above the function, or its root, for a side of 1; or else below it."""
    own = Quadratic.affine(_axis(feasible, column))
    if root and side > 0:
        return with_at_most_zero(feasible, own.negated, 1.0, function)
    if root:
        return with_at_most_zero(
            feasible, Quadratic.of_squares(np.append(own.linear, 0.0)[None]).plus(function.negated)
        )
    if function.is_affine:
        return feasible.with_rows((own.linear - function.linear)[None], function.constant, function.constant)
    return with_at_most_zero(feasible, function.plus(own.negated).times(side))


def denominator_floor(problem: Problem, denominator: Quadratic) -> float:
    """What a nonconvex limit of the form k * denominator >= c says of the denominator."""
    floor = 0.0
    for limit in problem.feasible.nonconvex:
        # Two quadratics that agree at six random points are the same.
        probes = np.random.default_rng(0).standard_normal((6, denominator.size))
        own = np.array([limit.function(x) for x in probes]) - limit.function.constant
        wanted = np.array([denominator(x) for x in probes]) - denominator.constant
        multiple = float(own @ wanted / (wanted @ wanted or 1.0))
        is_same = largest(own - multiple * wanted) <= NEGLIGIBLE * largest(own)
        if multiple > 0 and is_same and not limit.kinks.shape[0]:
            floor = max(floor, denominator.constant - limit.function.constant / multiple)
    return floor


def _typical_point(problem: Problem) -> Array:
    """The variables have been scaled to about 1, unless their bounds say otherwise."""
    feasible = with_implied_bounds(problem.feasible)
    x = feasible.snapped(np.ones(feasible.size))
    point = None if problem.feasible.atoms is None else problem.feasible.atoms.tightened(x)
    return x if point is None or largest(point) > HUGE else point


def _size_at(function: Quadratic, x: Array) -> float:
    """Of its largest term. A sum of many small weights is often about as large as one of size 1."""
    x = np.abs(x) + INTERIOR_NOISE
    return max(largest(function.term_sizes * x) ** 2, largest(function.linear * x), abs(function.constant))


def _axis(feasible: FeasibleSet, column: int) -> Array:
    return np.eye(1, feasible.size, column)[0]
