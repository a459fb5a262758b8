"""Feasible sets as arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import (
    Array,
    Rows,
    as_rows,
    dense,
    entries,
    from_entries,
    largest,
    scaled,
    stack,
    widened,
    with_gap_before_last,
)
from .atoms import Atoms
from .nonconvex import NonconvexLimit
from .norms import Norm, tightened
from .tolerances import FAR_OUT, FEASIBILITY, SUM_ROUNDING

_CONE_SHARE = 0.2  # of the tolerance, since a constraint that was typed as squares doubles a cone's miss
_DUST_SHARE = 0.2  # of the tolerance: twice what the backends aim at
_EXACT = 1e-5  # of the tolerance: an integer carries no error, so its terms allow only for rounding
_BIG_M = 1e3  # times the row's least coefficient: an integer's counts for no more than this
_NOISE_FLOOR = 1e-2  # of the point's size, up to 1, is added to each entry's
_MUCH = 1e-3  # of a row's terms
_LEAST_SIZE = 1e-5  # is added to each entry too, for a point that is 0 throughout


@dataclass(frozen=True, eq=False)
class FeasibleSet:
    """row_lower <= rows @ x <= row_upper and lower <= x <= upper, with all other constraints.

    A cone is a matrix M that requires |M[1:] @ z| <= M[0] @ z at z = (x, 1). Most methods work on the rows
    and the cones alone, which is a relaxation. Only `completed` holds a point to everything.
    `limit_errors` is what rounding took from the rows' limits, as from 0.3 + 1e13 in a big-M row.
    """

    rows: Rows
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    cones: tuple[Rows, ...] = ()
    integers: tuple[int, ...] = ()
    limit_errors: Array | None = None
    atoms: Atoms | None = None
    nonconvex: tuple[NonconvexLimit, ...] = ()

    @cached_property
    def size(self) -> int:
        return len(self.lower)

    @cached_property
    def is_boxed(self) -> bool:
        """Whether every variable has finite bounds."""
        return bool(np.isfinite(self.upper - self.lower).all())

    @cached_property
    def _row_sizes(self) -> Array:
        if not self.integers:
            return abs(self.rows)
        row, column, value = entries(abs(self.rows))
        least = np.full(len(self.row_lower), np.inf)
        np.minimum.at(least, row, value)
        value = np.where(self.is_integer[column], _EXACT * np.minimum(value, _BIG_M * least[row]), value)
        return from_entries(row, column, value, self.rows.shape)

    @cached_property
    def row_weights(self) -> Array:
        """The sum of each row's coefficients, in which those of integers hardly count."""
        return self._row_sizes @ np.ones(self.size)

    @cached_property
    def dust(self) -> Array | None:
        """For each row the size of a limit that is nearly 0. None if there is no such limit."""
        sizes = np.abs([self.row_lower, self.row_upper])
        dust = np.where(sizes < _LEAST_SIZE * self.row_weights, sizes, 0.0)
        return dust.max(axis=0) if dust.any() else None

    @cached_property
    def is_integer(self) -> Array:
        mask = np.zeros(self.size, dtype=bool)
        mask[list(self.integers)] = True
        return mask

    @property
    def has_crossed_limits(self) -> bool:
        return bool((self.lower > self.upper).any() or (self.row_lower > self.row_upper).any())

    def with_rows(self, rows: Rows, lower: Array | float, upper: Array | float) -> FeasibleSet:
        count = rows.shape[0]
        if not count:
            return self
        return replace(
            self,
            rows=stack([self.rows, rows]),
            row_lower=np.concatenate([self.row_lower, np.broadcast_to(lower, count)]),
            row_upper=np.concatenate([self.row_upper, np.broadcast_to(upper, count)]),
            limit_errors=None if self.limit_errors is None else np.pad(self.limit_errors, (0, count)),
        )

    def with_columns(self, lower: Array, upper: Array) -> FeasibleSet:
        """With more variables, which come last and are in no row."""
        size = self.size + len(lower)
        cones = [with_gap_before_last(cone, len(lower)) for cone in self.cones]
        return replace(
            self,
            rows=widened(self.rows, size),
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, upper),
            cones=tuple(cones),
            atoms=self.atoms and self.atoms.padded(len(lower)),
            nonconvex=tuple(limit.padded(len(lower)) for limit in self.nonconvex),
        )

    def on_columns(self, columns: Array) -> FeasibleSet:
        """The rows and the cones in these variables, with all others at 0."""
        cones = tuple(as_rows(cone[:, np.append(columns, self.size)]) for cone in self.cones)
        rows = as_rows(self.rows[:, columns])
        return FeasibleSet(
            rows, self.row_lower, self.row_upper, self.lower[columns], self.upper[columns], cones
        )

    def on_rows(self, kept: Array) -> FeasibleSet:
        """Without the other rows."""
        errors = None if self.limit_errors is None else self.limit_errors[kept]
        lower, upper = self.row_lower[kept], self.row_upper[kept]
        return replace(
            self, rows=as_rows(self.rows[kept]), row_lower=lower, row_upper=upper, limit_errors=errors
        )

    def in_units(self, units: Array, row_scales: Array) -> FeasibleSet:
        """The same set of x / units, with each row multiplied by its scale."""
        cones = (scaled(cone, None, np.append(units, 1.0)) for cone in self.cones)
        return FeasibleSet(
            scaled(self.rows, row_scales, units),
            self.row_lower * row_scales,
            self.row_upper * row_scales,
            self.lower / units,
            self.upper / units,
            tuple(cone / (largest(cone) or 1.0) for cone in cones),
            self.integers,
            None if self.limit_errors is None else self.limit_errors * row_scales,
            self.atoms and self.atoms.in_units(units),
            tuple(limit.in_units(units) for limit in self.nonconvex),
        )

    def within(self, reach: float) -> FeasibleSet:
        """The part of the set with no variable beyond plus or minus `reach`."""
        return replace(self, lower=np.maximum(self.lower, -reach), upper=np.minimum(self.upper, reach))

    def rays(self) -> FeasibleSet:
        """The directions, with no entry beyond 1, in which the set goes on for ever."""

        def at_infinity(limits: Array, otherwise: float) -> Array:
            return np.where(np.isfinite(limits), 0.0, otherwise)

        return FeasibleSet(
            self.rows,
            at_infinity(self.row_lower, -np.inf),
            at_infinity(self.row_upper, np.inf),
            at_infinity(self.lower, -1.0),
            at_infinity(self.upper, 1.0),
            tuple(widened(cone[:, :-1], self.size + 1) for cone in self.cones),
        )

    def with_integers_at(self, x: Array) -> FeasibleSet:
        whole = self.is_integer
        return replace(self, lower=np.where(whole, x, self.lower), upper=np.where(whole, x, self.upper))

    def relaxed(self) -> FeasibleSet:
        return replace(self, integers=()) if self.integers else self

    @property
    def has_side_constraints(self) -> bool:
        return self.atoms is not None or bool(self.nonconvex)

    def without_side_constraints(self) -> FeasibleSet:
        """Only the rows, the cones and the integers."""
        return replace(self, atoms=None, nonconvex=()) if self.has_side_constraints else self

    def completed(self, x: Array, norms: dict[int, Norm]) -> Array | None:
        """x within its bounds, with each column that stands for a term at its value. None if infeasible."""
        x = self.snapped(x)
        point = x if self.atoms is None else self.atoms.tightened(x)
        if point is None:
            return None
        point = tightened(norms, point)
        return (
            point if self.contains(point) and all(each.holds_at(point) for each in self.nonconvex) else None
        )

    def snapped(self, x: Array) -> Array:
        """x moved onto its bounds and to whole numbers, where a backend left it just off."""
        x = np.minimum(np.maximum(x, self.lower), self.upper)
        if self.integers:
            x[..., list(self.integers)] = np.round(x[..., list(self.integers)])
        return x

    def misses(self, x: Array) -> Array:
        """By how much each row is beyond its limits; negative if it is within them."""
        if not self.integers:
            activity = (self.rows @ x.T).T
            return np.maximum(activity - self.row_upper, self.row_lower - activity)
        # A big-M must cancel against its limit before the small terms are added.
        whole = (x * self.is_integer) @ self.rows.T
        rest = (x * ~self.is_integer) @ self.rows.T - (
            0.0 if self.limit_errors is None else self.limit_errors
        )
        return np.maximum(whole - self.row_upper + rest, self.row_lower - whole - rest)

    def contains(self, x: Array, tolerance: float = FEASIBILITY) -> Array:
        """Whether a point within its bounds, or each row of such points, meets the rows and cones."""
        sizes = np.abs(x)
        reach = sizes.max(axis=-1, keepdims=True, initial=0.0)
        # This much admits a backend's noise in a row whose terms are all near zero.
        sizes += _NOISE_FLOOR * np.minimum(reach, 1.0) + _LEAST_SIZE
        allowed = tolerance * (self._row_sizes @ sizes.T).T
        if self.dust is not None:  # a backend takes such a limit for 0
            allowed += np.minimum(
                self.dust, _DUST_SHARE * tolerance * np.minimum(reach, 1.0) * self.row_weights
            )
        inside = (self.misses(x) <= allowed).all(axis=-1) & np.isfinite(reach[..., 0])
        for cone in self.cones:
            ones = np.ones((*x.shape[:-1], 1))
            image = (cone @ np.concatenate([x, ones], axis=-1).T).T
            size = (abs(cone) @ np.concatenate([sizes, ones], axis=-1).T).max(axis=0)
            inside &= (
                np.linalg.norm(image[..., 1:], axis=-1) - image[..., 0] <= _CONE_SHARE * tolerance * size
            )
        return inside

    def is_beside(self, x: Array) -> bool:
        """Whether x misses a row or a cone by much of its small terms. `contains` takes that for noise."""
        for cone in self.cones:
            head, *tail = np.abs(cone @ np.append(x, 1.0))
            *small, large = np.sort([0.0, *tail])
            # Far along a cone's edge its two large entries cancel, and what is left must cover the others.
            if np.dot(small, small) * (1 - _MUCH) > (head - large) * (head + large) and head > FAR_OUT:
                return True
        misses = self.misses(x)
        is_much = misses > _MUCH * (self._row_sizes @ np.abs(x))
        return bool((is_much & (misses > SUM_ROUNDING * self.row_weights)).any())

    def is_much_missed(self, x: Array) -> bool:
        """Whether x misses a row by much of its continuous terms, however small those are."""
        return bool((self.misses(x) > _MUCH * (self._row_sizes @ np.abs(x * ~self.is_integer))).any())

    @cached_property
    def equalities(self) -> Array:
        """Rows E with E @ (x, 1) = 0: the equality rows, then the pinned variables."""
        equal = np.flatnonzero(self.row_lower == self.row_upper)
        pinned = np.flatnonzero(self.lower == self.upper)
        result = np.zeros((len(equal) + len(pinned), self.size + 1))
        result[: len(equal), :-1] = dense(self.rows[equal])
        result[np.arange(len(equal), len(result)), pinned] = 1.0
        result[:, -1] = -np.concatenate([self.row_lower[equal], self.lower[pinned]])
        return result
