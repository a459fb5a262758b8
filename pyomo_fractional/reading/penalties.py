"""Finding the typed terms that dwarf the rest of the objective, and that the model would have at zero."""

import math
from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.feasible_set import FeasibleSet
from ..core.penalty import Penalty
from ..core.problem import Problem
from ..core.quadratic import Quadratic
from ..presolve.scaling import conditioned
from .ratios import Summand
from .terms import Terms

_DWARFS = 1e5  # times the typical cost; below this the usual tolerances suffice
_JUMP = 3e2  # in size, between the largest cost and the least penalty
_UNLIKE = 10  # ranges further apart than this can hide a penalty among the coefficients
_FEW = 50  # terms, whose variables' sizes are cheap to find
_NOISE = 1e-22  # of the largest term: what is left of terms that cancel


def with_penalties_apart(problem: Problem, summands: list[Summand]) -> Problem:
    feasible = problem.feasible
    parts = problem.parts
    ones = np.ones(feasible.size)
    reach = np.maximum(-feasible.lower, feasible.upper)
    reach = np.where(np.isfinite(reach) & (reach > 0), reach, 1.0)
    guesses = [ones, reach] if reach.max(initial=0.0) > _UNLIKE * reach.min(initial=1.0) else [ones]
    units = None
    penalties = []
    for index, terms in enumerate(
        part for summand in summands for part in (summand.numerator, summand.denominator)
    ):
        is_added = summands[index // 2].divisor is None
        if terms is None or not (terms.linear or terms.squares):
            continue
        own = None if index % 2 else feasible
        if not any(
            _is_spread(_sizes(terms, own, guess, _others(problem, guess, is_added))) for guess in guesses
        ):
            continue
        if units is None:  # from the constraints alone, which the penalties cannot have skewed
            units = conditioned(Problem.polynomial(Quadratic.affine(0 * ones), feasible))[1]
        found = _split(
            terms,
            index,
            _likely_sign(problem.ratios[index // 2].denominator),
            feasible,
            units,
            _others(problem, units, is_added),
        )
        if found is not None:
            parts[index] = found[0].quadratic(feasible.size)
            penalties.append(found[1])
    if not penalties:
        return problem
    return replace(problem.with_parts(parts), penalties=tuple(penalties))


def _likely_sign(denominator: Quadratic) -> float:
    """A guess, which the reduction checks at a feasible point."""
    origin = np.zeros(denominator.size)
    return -1.0 if (denominator(origin) or denominator(origin + 1)) < 0 else 1.0


def _others(problem: Problem, units: Array, is_added: bool) -> list[float]:
    """The sizes of the ratios, if a polynomial is added to them."""
    return [
        ratio.numerator.magnitude(units) / (ratio.denominator.magnitude(units) or 1.0) ** ratio.power
        for ratio in (problem.ratios[:-1] if is_added else ())
    ]


def _sizes(terms: Terms, feasible: FeasibleSet | None, units: Array, others: list[float]) -> Array:
    """Of the linear terms, then of the squares, and then of all else; with a set, the constant too."""
    scale = units.tolist()
    linear = np.abs(np.array([*terms.linear.values()])) * units[[*terms.linear]]
    squares = [
        abs(weight) * max(abs(slope) * scale[column] for column, slope in inner.linear.items()) ** 2
        for weight, inner in terms.squares
    ]
    products = np.abs(terms.products) * units[terms.left] * units[terms.right]
    forms = [abs(weight) * (form.term_sizes * units[columns]) ** 2 for weight, columns, form in terms.forms]
    forms += [abs(weight) * np.abs(form.linear) * units[columns] for weight, columns, form in terms.forms]
    constant = [] if feasible is None else _constant(terms, feasible, linear)
    return np.concatenate([linear, squares, products, *forms, others, constant])


def _constant(terms: Terms, feasible: FeasibleSet, sizes: Array) -> list[float]:
    """A constant is a cost too, if it is small once the largest terms are at a bound, as in P * (1 - z)."""
    large = sizes * _JUMP >= sizes.max(initial=0.0)
    columns = np.array([*terms.linear], dtype=int)[large]
    slopes = np.array([*terms.linear.values()])[large]
    options = [terms.constant]
    for side in (slopes > 0, slopes < 0):
        ends = np.where(side, feasible.upper[columns], feasible.lower[columns])
        if np.isfinite(ends).all():
            options.append(math.fsum([terms.constant, terms.constant_error, *slopes * ends]))
    least = min(map(abs, options))
    return [least] if least * _JUMP < sizes.max(initial=0.0) or terms.squares else []


def _is_spread(sizes: Array) -> bool:
    """A quick test, before the variables' sizes are known. A few tiny terms are no reason to look."""
    sizes = np.sort(sizes[sizes > 0])
    jumps = sizes[1:] >= _JUMP * sizes[:-1]
    return len(sizes) > 1 and sizes[-1] >= _DWARFS * sizes[0] and (len(sizes) <= _FEW or bool(jumps.any()))


def _threshold(sizes: Array) -> tuple[float, float] | None:
    """The sizes on either side of the highest jump."""
    ranked = np.sort(sizes[sizes > _NOISE * sizes.max(initial=0.0)])
    for last in np.flatnonzero(ranked[1:] >= _JUMP * ranked[:-1])[::-1]:
        if ranked[last + 1] >= _DWARFS * ranked[last // 2]:
            return ranked[last], ranked[last + 1]
    return None


def _split(
    terms: Terms, part: int, denominator_sign: float, feasible: FeasibleSet, units: Array, others: list[float]
) -> tuple[Terms, Penalty] | None:
    # A small constant in a denominator is a guard against 0, and no cost.
    sizes = _sizes(terms, None if part % 2 else feasible, units, others)
    threshold = _threshold(sizes)
    if threshold is None:
        return None
    cost, size = threshold
    in_linear, in_squares, in_rest = np.split(
        sizes >= size, np.cumsum([len(terms.linear), len(terms.squares)])
    )
    columns = np.array([*terms.linear], dtype=int)[in_linear]
    slopes = np.array([*terms.linear.values()])[in_linear]
    squares = [square for square, chosen in zip(terms.squares, in_squares, strict=True) if chosen]
    sign = denominator_sign if part % 2 else -denominator_sign  # what lowers the ratio
    zeros = np.where(sign * slopes > 0, feasible.lower[columns], feasible.upper[columns])
    if in_rest.any() or not np.isfinite(zeros).all() or any(sign * weight < 0 for weight, _ in squares):
        return None
    rest = replace(
        terms,
        linear={
            column: slope
            for (column, slope), chosen in zip(terms.linear.items(), in_linear, strict=True)
            if not chosen
        },
        squares=[square for square, chosen in zip(terms.squares, in_squares, strict=True) if not chosen],
    )
    rest.add_constants((slopes * zeros).tolist())
    rows = [
        abs(weight) ** 0.5 * np.append(inner.vector(len(units)), inner.constant) for weight, inner in squares
    ]
    matrix = np.array(rows).reshape(len(rows), len(units) + 1)
    return rest, Penalty(part, sign, columns, sign * slopes, zeros, matrix, size, size / cost)
