"""Nonconvex limits as sums of convex terms in single variables, for a tree to branch on.

On a range, each square or abs() lies below its chord, which gives a relaxation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..convex.cones import with_at_most_zero
from ..convex.extent import bounded, with_implied_bounds
from ..core.arrays import Array, dense, entries, largest_in_groups, stack
from ..core.feasible_set import FeasibleSet
from ..core.matrices import DENSE_UP_TO
from ..core.problem import Problem
from ..core.quadratic import Quadratic
from ..core.run import Run
from ..core.tolerances import DATA_ROUNDING, SUM_ROUNDING

_MOST_SQUARES = 10  # in one limit; the chords of more are too weak to help, so such a limit is only checked


class Term(NamedTuple):
    column: int
    place: float  # at which to split its range
    is_square: bool


@dataclass(frozen=True, eq=False)
class Chords:
    """For each limit, affine @ (x, 1) + the sum of its terms' weights * |x[columns]|^powers >= 0."""

    affine: Array
    owners: Array  # the limit of each term
    columns: Array
    weights: Array
    powers: Array
    indicators: Array  # for each term a binary that is 0 only if the term is, or else the column of the 1

    @classmethod
    def none(cls, size: int) -> Chords:
        """For a set of this many variables that has no nonconvex limit."""
        whole = np.zeros(0, dtype=int)
        return cls(np.zeros((0, size + 1)), whole, whole, np.zeros(0), np.zeros(0), whole)

    def relaxation(self, lower: Array, upper: Array) -> Array:
        """Rows on (x, 1) that are not negative wherever the limits hold within the box."""
        if not len(self.columns):
            return self.affine
        low, high = lower[self.columns], upper[self.columns]
        with np.errstate(invalid="ignore", divide="ignore"):
            sign = np.where(low >= 0, 1.0, np.where(high <= 0, -1.0, 0.0))
            is_square = self.powers == 2
            slope = np.where(is_square, low + high, np.where(sign, sign, (low + high) / (high - low)))
            height = np.where(is_square, -low * high, np.where(sign, 0.0, -2 * low * high / (high - low)))
            rows = self.affine.copy()
            np.add.at(rows, (self.owners, self.columns), self.weights * slope)
            np.add.at(
                rows, (self.owners, self.indicators), self.weights * (height + SUM_ROUNDING * np.abs(height))
            )
        return rows[np.isfinite(rows).all(axis=1)]

    def misses(self, x: Array) -> Array:
        """Of each limit, as a share of its terms."""
        z, terms = np.append(x, 1.0), self._sums(np.abs(x[self.columns]) ** self.powers)
        return -(self.affine @ z + terms) / (np.abs(self.affine) @ np.abs(z) + terms + SUM_ROUNDING)

    def worst_term(self, x: Array, lower: Array, upper: Array, tolerance: float) -> Term | None:
        """The one whose chord does most to hide a miss at x."""
        if not len(self.columns):
            return None
        low, high, u = lower[self.columns], upper[self.columns], x[self.columns]
        is_square = self.powers == 2
        with np.errstate(invalid="ignore", divide="ignore"):
            kinked = np.where(u >= 0, -2 * low * (high - u), 2 * high * (u - low)) / (high - low)
            kinked = np.where((low < 0) & (high > 0), np.nan_to_num(kinked, nan=np.inf, posinf=np.inf), 0.0)
            excess = np.where(is_square, np.where(high - low < np.inf, (high - u) * (u - low), 0.0), kinked)
        switched = np.where(is_square, 1.0, np.append(x, 1.0)[self.indicators] + DATA_ROUNDING)
        excess = np.where(self.misses(x)[self.owners] > tolerance, excess * self.weights * switched, 0.0)
        if not excess.max(initial=0.0) > 0:
            return None
        k = excess.argmax()
        place = 0.7 * u[k] + 0.15 * (low[k] + high[k]) if is_square[k] else 0.0
        return Term(int(self.columns[k]), float(place), bool(is_square[k]))

    def _sums(self, terms: Array) -> Array:
        return np.bincount(self.owners, self.weights * terms, len(self.affine))


def with_chords(problem: Problem, run: Run) -> tuple[Problem, Chords]:
    """The same problem, with the further columns that the terms of its nonconvex limits need."""
    size = problem.feasible.size
    directions, owners, powers = [sparse.csr_array((0, size + 1))], [], []
    concave: list[Quadratic] = []
    for limit in problem.feasible.nonconvex:
        if limit.function.is_structured and np.count_nonzero(limit.function.term_sizes) > DENSE_UP_TO:
            continue
        function, index = limit.function.factored, len(concave)
        if len(rising := function.factors[function.signs > 0]) > _MOST_SQUARES:
            continue
        directions += [sparse.csr_array(np.pad(rising, ((0, 0), (0, 1)))), limit.kinks]
        owners += [index] * (len(rising) + limit.kinks.shape[0])
        powers += [2.0] * len(rising) + [1.0] * limit.kinks.shape[0]
        concave.append(
            replace(
                function,
                factors=function.factors[function.signs < 0],
                signs=function.signs[function.signs < 0],
            )
        )
    row, column, value = entries(stack(directions))
    lengths = largest_in_groups(row, np.abs(value), len(owners))
    is_own = (np.bincount(row, minlength=len(owners)) == 1) & (
        largest_in_groups(row, column, len(owners)) < size
    )
    columns = np.where(
        is_own, largest_in_groups(row, column, len(owners)), size + np.cumsum(~is_own) - 1
    ).astype(int)
    curved = [index for index, part in enumerate(concave) if not part.is_affine]
    added = int((~is_own).sum()) + len(curved)
    feasible = problem.feasible.with_columns(np.full(added, -np.inf), np.full(added, np.inf))
    if not is_own.all():
        lines = np.insert(dense(stack(directions)[~is_own]), [size] * added, 0.0, axis=1)
        lines /= np.where(lengths > 0, lengths, 1.0)[~is_own, None]
        lines[np.arange(len(lines)), columns[~is_own]] = -1.0
        feasible = feasible.with_rows(lines[:, :-1], -lines[:, -1], -lines[:, -1])
    affine = np.zeros((len(concave), feasible.size + 1))
    for line, part in zip(affine, concave, strict=True):
        line[:size], line[-1] = part.linear, part.constant
    for own, index in enumerate(curved, feasible.size - len(curved)):
        squares = Quadratic.of_squares(np.pad(concave[index].factors, ((0, 0), (0, added + 1))))
        affine[index, own] = -(squares.term_sizes.max() ** 2)
        feasible = (
            with_at_most_zero(
                feasible, replace(squares, linear=affine[index, :-1] * (np.arange(feasible.size) == own))
            )
            or feasible
        )
    if owners:
        feasible = with_implied_bounds(feasible)
        is_squared = np.isin(np.arange(feasible.size), columns[np.array(powers) == 2])
        feasible = (is_squared.sum() <= 2 * _MOST_SQUARES and bounded(feasible, is_squared, run)) or feasible
    indicators = np.where(np.array(powers) == 1, _indicators(feasible)[columns], -1) if owners else columns
    wider = problem.with_parts([part.padded(added) for part in problem.parts]) if added else problem
    return replace(wider, feasible=feasible), Chords(
        affine,
        np.array(owners, dtype=int),
        columns,
        lengths ** np.array(powers),
        np.array(powers),
        indicators,
    )


def _indicators(feasible: FeasibleSet) -> Array:
    """For each variable a binary z with l z <= x <= u z among the rows, or else -1."""
    row, column, value = entries(feasible.rows)
    is_binary = feasible.is_integer & (feasible.lower == 0) & (feasible.upper == 1)
    is_pair = (np.bincount(row)[row] == 2) & (np.bincount(row, is_binary[column])[row] == 1)
    held, switches = is_pair & ~is_binary[column], column[is_pair & is_binary[column]]
    found = np.full((2, feasible.size), -1)
    for limits, side in ((feasible.row_lower, -1.0), (feasible.row_upper, 1.0)):
        is_zero = limits[row[held]] == 0
        found[(side * value[held] > 0)[is_zero].astype(int), column[held][is_zero]] = switches[is_zero]
    return np.where(found[0] == found[1], found[0], -1)
