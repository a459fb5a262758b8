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
from ...core.atoms import Atoms
from ...core.feasible_set import FeasibleSet
from ...core.problem import Form, Problem, Ratio
from ...core.quadratic import Quadratic, few_squares
from ...core.ranges import linear_range, quadratic_range
from ...core.search import Gap, Search
from ...core.step import attempt
from ...core.tolerances import INTERIOR_NOISE, NEGLIGIBLE
from ...presolve.bounds import HUGE, without_limits
from .chords import Chords, with_chords

_MOST_FACTORS = 4  # the cells of their space multiply with the nodes of the integers


@dataclass(frozen=True, eq=False)
class Posed:
    """The objective is offset + scale * the sum of the distinct columns `ratios`, each at most its n / d."""

    size: int  # of the problem, whose variables come first
    feasible: FeasibleSet
    atoms: Atoms | None
    chords: Chords
    centre: Array
    numerators: Array
    denominators: Array
    ratios: Array
    sides: Array  # 1 where d may exceed its denominator, and -1 where it may fall short
    scale: float
    offset: float
    is_sum: bool
    is_curved: Array  # which variables the objective or a nonlinear constraint holds
    factors: Array | None  # W on (x, 1), for a convex numerator |Wz|^2; n then stands for its root

    @property
    def unit(self) -> int:
        """The column that the section holds at 1, so that the first ratio is linear."""
        return int(self.denominators[0])

    def value(self, scaled: float) -> float:
        scaled = scaled if self.factors is None else scaled * abs(scaled)
        return self.offset + self.scale * scaled


def has_conic_shape(problem: Problem) -> bool:
    is_concave = all(
        ratio.numerator.negated.is_convex and _side(ratio) is not None for ratio in problem.ratios
    )
    return not problem.penalties and (is_concave or _few_factors(problem) is not None)


def _few_factors(problem: Problem) -> Array | None:
    """Those of a convex numerator over a sum of squares, whose root is a norm in a few dimensions."""
    if not problem.is_quotient or problem.ratio.numerator.negated.is_convex:
        return None
    numerator, denominator = problem.parts
    return few_squares(numerator, _MOST_FACTORS) if denominator.is_sum_of_squares else None


def posed(search: Search, centre: Array | None = None) -> Posed | None:
    """None unless the problem has that shape, with denominators that are shown not to be negative."""
    problem = search.problem
    oriented = [_oriented(ratio, search) for ratio in problem.ratios]
    if (factors := _few_factors(problem)) is not None:
        oriented = [
            Ratio(Quadratic.affine(np.zeros(problem.feasible.size)), problem.ratio.denominator, root=True)
        ]
    ratios = [ratio for ratio in oriented if ratio is not None and ratio.numerator.negated.is_convex]
    if len(ratios) < len(problem.ratios):
        return None
    size, count = problem.feasible.size, len(ratios)
    is_sum = problem.form is not Form.MINIMUM
    moderate = replace(problem, feasible=without_limits(problem.feasible, HUGE))
    feasible, chords = with_chords(moderate, 2 * count + (count - 1 if is_sum else 1), search.run)
    added = feasible.size - size
    numerators, denominators = size + np.arange(2 * count).reshape(2, count)
    values = (
        np.append(size, size + 2 * count + np.arange(count - 1))
        if is_sum
        else np.full(count, size + 2 * count)
    )
    centre = _typical_point(problem) if centre is None else centre
    heights = [_size_at(ratio.denominator, centre) ** ratio.power or 1.0 for ratio in ratios]
    scale = (
        max(_size_at(r.numerator, centre) / height for r, height in zip(ratios, heights, strict=True)) or 1.0
    )
    if factors is not None:
        length = _size_at(problem.ratio.numerator, centre) ** 0.5
        factors, scale = np.insert(factors, [size] * added, 0.0, axis=1) / length, (length / heights[0]) ** 2
    lower, upper, boxed = feasible.lower.copy(), feasible.upper.copy(), with_implied_bounds(feasible)
    for ratio, n, d, height in zip(ratios, numerators, denominators, heights, strict=True):
        numerator = ratio.numerator.padded(added).times(1 / (scale * height))
        denominator = ratio.denominator.padded(added).times(height ** (-1 / ratio.power))
        narrower = _tied(feasible, n, numerator, -1.0, False) if factors is None else feasible
        narrower = narrower and _tied(narrower, d, denominator, _side(ratio) or 0.0, ratio.root)
        if narrower is None:
            return None
        feasible = narrower
        evident = quadratic_range(ratio.denominator, problem.feasible.lower, problem.feasible.upper)[0]
        lower[n], upper[n] = quadratic_range(numerator, boxed.lower, boxed.upper)
        lower[d] = max(evident, denominator_floor(problem, ratio.denominator)) ** ratio.power / height
    if factors is not None:  # a length is at most the sum of the entries' sizes
        low, high = linear_range(factors, np.append(boxed.lower, 1.0), np.append(boxed.upper, 1.0))
        lower[size], upper[size] = 0.0, 2 * np.maximum(-low, high).sum()
    if not is_sum:
        feasible = feasible.with_rows(
            (_axis(feasible, values[0]) - _axis(feasible, size))[None], -np.inf, 0.0
        )
    is_curved = np.pad(problem.used, (0, added))
    for rows in (
        *feasible.cones,
        *([problem.feasible.atoms.first, problem.feasible.atoms.second] if problem.feasible.atoms else []),
    ):
        is_curved[:size] |= abs(rows).sum(axis=0)[:size] > 0
    for limit in problem.feasible.nonconvex:
        is_curved[:size] |= limit.function.used
    is_curved |= np.isin(np.arange(feasible.size), chords.columns) | chords.affine[:, :-1].any(axis=0)
    return Posed(
        size,
        replace(feasible, lower=lower, upper=upper),
        problem.feasible.atoms and problem.feasible.atoms.padded(added),
        chords,
        np.pad(centre, (0, added)),
        numerators,
        denominators,
        values,
        np.array([_side(ratio) for ratio in ratios]),
        scale,
        problem.offset,
        is_sum,
        is_curved,
        factors,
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
