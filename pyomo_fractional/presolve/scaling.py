"""Units, all powers of two, in which variables and rows are of size 1."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..convex.propagation import implied_box
from ..core.arrays import Array, dense, entries, largest, largest_in_groups, scaled
from ..core.errors import DenominatorError
from ..core.feasible_set import FeasibleSet
from ..core.problem import Problem
from ..core.search import Search
from ..core.tolerances import NEGLIGIBLE, SUM_ROUNDING, TINY
from .bounds import HUGE, big_m_sizes, presolved, without_limits

_BOUND_WEIGHT = 0.05  # bounds are often loose, so they count for little
_ALIKE = 16.0  # sizes within this factor call for the same units
_DUST = 1e-5  # of its group's largest coefficient, where the rest of the model says they are alike
_ORDINARY = 0.01  # the size of a variable in users' usual units, at the least


class _Evidence(NamedTuple):
    """Groups of coefficients that should be alike, such as rows: each one's group, variable and size."""

    group: Array
    member: Array
    coefficient: Array
    weight: Array

    def only(self, kept: Array) -> "_Evidence":
        """A coefficient that is left alone in its group says nothing."""
        kept = kept & (np.bincount(self.group, kept)[self.group] > 1)
        return _Evidence(*(each[kept] for each in self))


def conditioned(problem: Problem, kept: dict[str, Any] | None = None) -> tuple[Problem, Array, Array]:
    """The problem presolved and scaled; the variables' units; and the rows' scales.

    The units that are `kept` serve again while the sizes of the data stay about the same.
    """
    problem = replace(problem, feasible=presolved(problem.feasible))
    moderate = replace(problem, feasible=without_limits(problem.feasible, HUGE))
    kept = {} if kept is None or problem.feasible.cones or problem.feasible.has_side_constraints else kept
    sizes, (before, units) = _sizes(moderate), kept.get("units", (None, None))
    if (
        before is not None
        and sizes.shape == before.shape
        and ((sizes <= _ALIKE * before) & (before <= _ALIKE * sizes)).all()
    ):
        row_scales = _row_scales(problem.feasible, units)
    else:
        units, row_scales = choose_units(moderate)
        kept["units"] = sizes, units
    return problem.in_units(units, row_scales), units, row_scales


def _sizes(problem: Problem) -> Array:
    """The largest coefficient of each variable, each one's bounds and kind, and the scale of the rest."""
    feasible = problem.feasible
    columns = (
        dense(abs(feasible.rows).max(axis=0)).ravel() if len(feasible.row_lower) else np.zeros(feasible.size)
    )
    parts = [(largest(part.term_sizes), largest(part.linear), abs(part.constant)) for part in problem.parts]
    limits = largest(_finite_size(feasible.row_lower, feasible.row_upper))
    return np.concatenate(
        [columns, _finite_size(feasible.lower, feasible.upper), feasible.is_integer, *parts, [limits]]
    )


def _row_scales(feasible: FeasibleSet, units: Array) -> Array:
    if not len(feasible.row_lower):
        return np.zeros(0)
    heaviest = dense(abs(scaled(feasible.rows, None, units)).max(axis=1)).ravel()
    return 2.0 ** -np.round(np.log2(np.where(heaviest > 0, heaviest, 1.0)))


def choose_units(problem: Problem, is_fine: bool = False) -> tuple[Array, Array]:
    """Units for the variables and scales for the rows.

    The units fit the logarithms of all coefficients by least squares, so they undo any rescaling
    of the variables, the rows, the numerator or the denominator. They minimise the sum of
    (log |a_ij| + log unit_j - level_i)^2, as in Curtis and Reid, 1972. Unless they are to be
    `fine`, units that are all near 1 are not worth a copy of the matrices.
    """
    feasible = problem.feasible
    size = feasible.size
    row, column, value = entries(feasible.rows)
    telling = (np.isfinite(feasible.row_lower) | np.isfinite(feasible.row_upper))[row]
    if feasible.integers:
        telling &= big_m_sizes(feasible)[2] < 1e5  # a big-M says nothing of the variables' sizes
    evidence = _evidence(problem, row[telling], column[telling], value[telling])
    exponent = _fit(_without_dust(evidence, problem), size)[:-1]
    exponent[list(feasible.integers)] = 0.0
    worthwhile = is_fine or np.abs(exponent).max() > 6
    units = 2.0 ** np.round(exponent) if worthwhile else np.ones(size)
    return units, _row_scales(feasible, units)


def units_of_huge_bounds(feasible: FeasibleSet, units: Array) -> tuple[Array, Array] | None:
    """Units and row scales in which no finite bound is huge. None if that is so in these units already."""
    reach = _finite_size(*implied_box(feasible))
    is_huge = (reach >= HUGE * units) & ~feasible.is_integer
    if not is_huge.any():
        return None
    units = 2.0 ** np.round(np.log2(np.where(is_huge, reach, units)))
    return units, _row_scales(feasible, units)


def solve_rescaled(search: Search) -> None:
    """For a problem whose sizes may differ from those of the problem that it came from."""
    units, row_scales = choose_units(search.problem)
    try:
        search.rescaled(units, row_scales).solve()
    except DenominatorError as error:
        error.move(lambda x: x * units)
        raise


def _fit(evidence: _Evidence, size: int) -> Array:
    """The units' exponents. The last is that of the constant term, and is 0."""
    group, member, coefficient, weight = evidence
    logarithm = np.log2(coefficient)
    exponent = np.zeros(size + 1)
    group_weight = np.maximum(np.bincount(group, weight), TINY)
    member_weight = np.bincount(member, weight, size + 1)
    seen = member_weight > 0
    for _ in range(12):  # the fit is rounded to powers of two, so it need not converge
        level = np.bincount(group, weight * (logarithm + exponent[member])) / group_weight
        fitted = np.bincount(member, weight * (level[group] - logarithm), size + 1) / np.where(
            seen, member_weight, 1
        )
        change = np.abs(fitted - exponent).max()
        exponent = fitted
        if change < 0.1:
            break
    return np.where(seen, exponent - exponent[-1], 0.0)


def _without_dust(evidence: _Evidence, problem: Problem) -> _Evidence:
    """Dust, such as 1e-11 among weights near 0.05, is left by another solver and must not set a scale.

    A tiny number may also mean small units. So it is dust only if the rest of the model fixes the units
    without it, and it is tiny in those units too.
    """
    group, member, coefficient, _ = evidence
    feasible = problem.feasible
    size = feasible.size
    is_constant = member == size
    count = group.max(initial=0) + 1
    shares = (
        coefficient / np.maximum(largest_in_groups(group, coefficient * ~is_constant, count), TINY)[group]
    )
    # A row that 0 does not meet forces a size on the point, and constants are measured by the largest.
    is_forcing = np.zeros(count + len(feasible.row_lower), dtype=bool)
    is_forcing[: len(feasible.row_lower)] = (feasible.row_lower > 0) | (feasible.row_upper < 0)
    forcing = is_forcing[group]
    forced = largest(shares[forcing & is_constant])
    is_suspect = shares < _DUST * np.where(is_constant, max(forced, _ORDINARY), 1.0)
    if not is_suspect.any():
        return evidence
    # A denominator's constant is no dust: it says how near its pole the best point may be.
    part = (group - len(feasible.row_lower) - len(feasible.cones)) // 2
    is_suspect &= ~(is_constant & (part >= 0) & (part < len(problem.parts)) & (part % 2 == 1))
    is_offset = is_constant & np.isin(shares, shares[is_constant & np.isin(group, _differences(feasible))])
    is_suspect &= is_offset | ~(forcing & is_constant & (shares == forced))
    rest = evidence.only(~is_suspect)
    links = rest.only(rest.weight > _BOUND_WEIGHT)
    graph = sparse.coo_array((links.weight, (links.member, size + 1 + links.group)), (size + 1 + count,) * 2)
    component = connected_components(graph, directed=False)[1]
    peer = np.zeros(count, dtype=int)  # for each group, a member that is not suspect
    peer[group[~is_suspect]] = member[~is_suspect]
    has_bounds = len(links.group) < len(rest.group)
    is_suspect &= (component[member] == component[peer[group]]) | (is_offset & has_bounds)
    in_units = coefficient * 2.0 ** _fit(evidence.only(~is_suspect), size)[member]
    is_dust = is_suspect & (in_units < _DUST * largest_in_groups(group, in_units, count)[group])
    return evidence.only(~is_dust)


def _differences(feasible: FeasibleSet) -> Array:
    """The rows with coefficients of both signs, whose limits are offsets and say nothing of sizes."""
    row, _, value = entries(feasible.rows)
    return np.intersect1d(row[value > 0], row[value < 0])


def _evidence(problem: Problem, row: Array, column: Array, value: Array) -> _Evidence:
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
        is_noise = index % 2 == 0 and abs(part.constant) <= NEGLIGIBLE * part.magnitude(bounds)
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
    ]
    for index, vector in enumerate(vectors):
        members = np.flatnonzero(vector)
        pieces.append((count + index, members, vector[members], 1.0))
    if (atoms := problem.feasible.atoms) is not None:
        # Where neither argument is a constant, a term has their degree, and is about their size.
        is_shared = abs(atoms.second[:, :-1]).sum(axis=1) > 0
        for rows in (atoms.first, atoms.second, atoms.own):
            owner, members, values = entries(rows[is_shared])
            pieces.append((count + len(vectors) + size + owner, members, values, 1.0))
    # A group, a member or a weight may be given once for all coefficients of its piece.
    zeros = [np.zeros(len(piece[2]), dtype=int) for piece in pieces]
    group, member, coefficient, weight = (
        np.concatenate([*map(np.add, kind, zeros)]) for kind in zip(*pieces, strict=True)
    )
    coefficient = np.abs(coefficient)
    heaviest = largest_in_groups(group, coefficient, group.max() + 1)
    kept = coefficient > SUM_ROUNDING * heaviest[group]  # smaller ones are rounding noise
    return _Evidence(group, member, coefficient, weight).only(kept)


def _finite_size(lower: Array, upper: Array) -> Array:
    return np.nan_to_num(np.abs([lower, upper]), posinf=0.0).max(axis=0)
