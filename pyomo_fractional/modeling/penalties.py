"""Finding the typed terms that dwarf the rest of the objective, and that the model would have at zero."""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..feasible_set import FeasibleSet
from ..penalty import Penalty
from ..problem import Problem, Ratio
from ..quadratic import Quadratic
from ..reductions.driver import conditioned
from .ratios import Summand
from .terms import Terms

_DWARFS = 1e5  # the jump in size that parts penalties from costs; below it the usual tolerances suffice
_NOISE = 1e-22  # of the largest term: what is left of terms that cancel


def with_penalties_apart(problem: Problem, summands: list[Summand]) -> Problem:
    feasible, parts = problem.feasible, problem.parts
    ones, units, penalties = np.ones(feasible.size), None, []
    for index, terms in enumerate(part for summand in summands for part in (summand.top, summand.bottom)):
        is_added = summands[index // 2].divisor is None
        if terms is None or _threshold(_sizes(terms, ones, _others(problem, ones, is_added))) is None:
            continue
        if units is None:  # from the constraints alone, which the penalties cannot have skewed
            units = conditioned(Problem.polynomial(Quadratic.affine(0 * ones), feasible))[1]
        found = _split(terms, index, feasible, units, _others(problem, units, is_added))
        if found is not None:
            parts[index] = found[0].quadratic(feasible.size)
            penalties.append(found[1])
    if not penalties:
        return problem
    ratios = tuple(Ratio(*parts[2 * k : 2 * k + 2], ratio.root) for k, ratio in enumerate(problem.ratios))
    return replace(problem, ratios=ratios, penalties=tuple(penalties))


def _others(problem: Problem, units: Array, is_added: bool) -> list[float]:
    """The sizes of the ratios, if a polynomial is added to them."""
    return [
        ratio.numerator.magnitude(units) / (ratio.denominator.magnitude(units) or 1.0) ** ratio.power
        for ratio in (problem.ratios[:-1] if is_added else ())
    ]


def _sizes(terms: Terms, units: Array, others: list[float]) -> Array:
    """Of the linear terms, then of the squares, and then of all else."""
    scale = units.tolist()
    linear = np.abs(np.array([*terms.linear.values()])) * units[[*terms.linear]]
    squares = [
        abs(weight) * max(abs(slope) * scale[column] for column, slope in inner.linear.items()) ** 2
        for weight, inner in terms.squares
    ]
    products = np.abs(terms.products) * units[terms.left] * units[terms.right]
    forms = [abs(weight) * (form.term_sizes * units[columns]) ** 2 for weight, columns, form in terms.forms]
    forms += [abs(weight) * np.abs(form.linear) * units[columns] for weight, columns, form in terms.forms]
    return np.concatenate([linear, squares, products, *forms, others])


def _threshold(sizes: Array) -> tuple[float, float] | None:
    """The sizes on either side of the highest jump."""
    ranked = np.sort(sizes[sizes > _NOISE * sizes.max(initial=0.0)])
    jumps = np.flatnonzero(ranked[1:] >= _DWARFS * ranked[:-1])
    return (ranked[jumps[-1]], ranked[jumps[-1] + 1]) if len(jumps) else None


def _split(
    terms: Terms, part: int, feasible: FeasibleSet, units: Array, others: list[float]
) -> tuple[Terms, Penalty] | None:
    sizes = _sizes(terms, units, others)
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
    sign = 1.0 if part % 2 else -1.0  # what hurts where the denominator is positive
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
