"""Units, all powers of two, in which variables and rows are of size 1."""

from typing import Any

import numpy as np

from ..core.arrays import Array, entries, largest_in_groups
from ..core.errors import DenominatorError
from ..core.problem import Problem
from ..core.search import Search
from ..core.tolerances import TINY
from .contract import Solving
from .presolve import big_m_sizes

_CANCELLED = 1e-12  # of a numerator's terms: a smaller constant is what a shift of origin left over
_SWEEPS = 12  # the fit is rounded to powers of two, so it need not converge
_BIG_M = 1e5  # a coefficient that dwarfs its row so far says nothing of the variables' sizes
_WORTH_RESCALING = 6  # powers of two; below that a copy of the matrices is not worth making
_BOUND_WEIGHT = 0.05  # bounds are often loose, so they count for little
_CONVERGED = 0.1  # of a power of two
_NOISE = 1e-13  # of its group's largest coefficient


def choose_units(problem: Problem) -> tuple[Array, Array]:
    """Units for the variables and scales for the rows.

    The units fit the logarithms of all coefficients by least squares, so they undo any rescaling
    of the variables, the rows, the numerator or the denominator. They minimise the sum of
    (log |a_ij| + log unit_j - level_i)^2, as in Curtis and Reid, 1972.
    """
    feasible = problem.feasible
    size = feasible.size
    count = len(feasible.row_lower)
    row, column, value = entries(feasible.rows)
    telling = (np.isfinite(feasible.row_lower) | np.isfinite(feasible.row_upper))[row]
    if feasible.integers:
        telling &= big_m_sizes(feasible)[2] < _BIG_M
    group, member, coefficient, weight = _evidence(problem, row[telling], column[telling], value[telling])
    logarithm = np.log2(coefficient)
    exponent = np.zeros(size + 1)  # the last is for the constant term
    group_weight = np.maximum(np.bincount(group, weight), TINY)
    member_weight = np.bincount(member, weight, size + 1)
    seen = member_weight > 0
    for _ in range(_SWEEPS):
        level = np.bincount(group, weight * (logarithm + exponent[member])) / group_weight
        fitted = np.bincount(member, weight * (level[group] - logarithm), size + 1) / np.where(
            seen, member_weight, 1
        )
        change = np.abs(fitted - exponent).max()
        exponent = fitted
        if change < _CONVERGED:
            break
    exponent = np.where(seen, exponent - exponent[-1], 0.0)[:-1]
    exponent[list(feasible.integers)] = 0.0
    worthwhile = np.abs(exponent).max() > _WORTH_RESCALING
    units = 2.0 ** np.round(exponent) if worthwhile else np.ones(size)
    heaviest = largest_in_groups(row, np.abs(value) * units[column], count)
    return units, 2.0 ** -np.round(np.log2(np.where(heaviest > 0, heaviest, 1.0)))


def rescaled(search: Search) -> Solving[None]:
    """For a problem whose sizes may differ from those of the problem that it came from."""
    units, row_scales = choose_units(search.problem)
    try:
        yield search.rescaled(units, row_scales)
    except DenominatorError as error:
        error.move(lambda x: x * units)
        raise


def _evidence(problem: Problem, row: Array, column: Array, value: Array) -> tuple[Array, Array, Array, Array]:
    """Groups of coefficients that should be alike: each one's group, variable, size and weight."""
    feasible = problem.feasible
    size = feasible.size
    count = len(feasible.row_lower)
    vectors = [np.sqrt((cone * cone).sum(axis=0)) for cone in feasible.cones]
    bounds = _finite_size(feasible.lower, feasible.upper)
    is_floor = np.isinf(feasible.upper) & (feasible.lower > 0) | np.isinf(feasible.lower) & (
        feasible.upper < 0
    )
    bounds[is_floor & (bounds < 1)] = 0.0  # such as x >= 1e-6, which only keeps a denominator from 0
    for index, part in enumerate(problem.parts):
        is_noise = index % 2 == 0 and abs(part.constant) <= _CANCELLED * part.magnitude(bounds)
        constant = 0.0 if is_noise else part.constant
        vectors.append(np.append(part.term_sizes, abs(constant) ** 0.5))
        vectors.append(np.append(part.linear, constant))
    is_whole_row = np.bincount(row, minlength=count) == (feasible.rows != 0).sum(axis=1)  # no big-M left out
    sides = _finite_size(feasible.row_lower, feasible.row_upper) * is_whole_row
    variables = np.arange(size)
    boxed = count + len(vectors) + np.arange(size)
    pieces: list[tuple[Any, ...]] = [
        (row, column, value, 1.0),
        (np.arange(count), size, sides, 1.0),
        (boxed, variables, np.ones(size), _BOUND_WEIGHT),
        (boxed, size, bounds, _BOUND_WEIGHT),
        *((count + index, np.arange(size + 1), vector, 1.0) for index, vector in enumerate(vectors)),
    ]
    stacked = [
        np.concatenate(kind) for kind in zip(*(np.broadcast_arrays(*piece) for piece in pieces), strict=True)
    ]
    group, member, coefficient, weight = stacked
    coefficient = np.abs(coefficient)
    heaviest = largest_in_groups(group, coefficient, group.max() + 1)
    kept = coefficient > _NOISE * heaviest[group]  # smaller ones are rounding noise
    kept &= np.bincount(group, kept)[group] > 1
    return group[kept], member[kept], coefficient[kept], weight[kept]


def _finite_size(lower: Array, upper: Array) -> Array:
    return np.nan_to_num(np.abs([lower, upper]), posinf=0.0).max(axis=0)
