"""A linear objective on a section of the cone over a convex set, with a bound recomputed from multipliers.

The variables are z = (y, t) = t (x, 1), so each constraint becomes G z in K for a cone K, whatever its
kind. One entry of z is held at 1 (Charnes and Cooper, 1962). For any multipliers v in the dual of K,

    cost @ z  <=  (cost + G'v) @ z,

and the right side is maximised within t lower <= y <= t upper.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..backends import clarabel
from ..core.arrays import Array, Box, entries, largest, largest_in_groups
from ..core.atoms import Atoms
from ..core.effort import CLARABEL
from ..core.feasible_set import FeasibleSet
from ..core.run import Run
from ..core.tolerances import (
    BACKEND_TOLERANCE,
    BOUND_ROUNDING,
    DATA_ROUNDING,
    FAR_OUT,
    INTERIOR_NOISE,
    NEARBY,
    TINY,
)
from .propagation import HalfRows

_MOST_FREE = 12  # variables without any bound, each of which takes two programs to enclose


class Peak(NamedTuple):
    """No point of the section beats `bound`. `z` is nearly feasible and nearly best, if there is one."""

    bound: float
    z: Array | None = None


class Reach(NamedTuple):
    """`total` bounds t plus the sizes of the entries with one bound, and `free` each of those with none."""

    total: float
    free: Array

    def charge(self, residuals: Array) -> float:
        return float(residuals[self.free == 0].max() * self.total + residuals @ self.free)


class _Dual(NamedTuple):
    """cost @ z <= bound + residuals @ |z| on the section. Without a point z, the cost counts as 0."""

    bound: float
    residuals: Array
    terms: Array  # the size of what was added up in each residual
    z: Array | None


def _noise(dual: _Dual) -> float:
    """What the residuals are charged if they are only the backend's noise, and else infinity.

    A logarithm's slope is tiny far out, though it grows for ever. So the charge must be small too.
    """
    assert dual.z is not None
    scale = dual.terms.max()
    allowed = np.minimum(NEARBY * INTERIOR_NOISE * scale, 1e-3 * dual.terms + BACKEND_TOLERANCE * scale)
    charge = float(NEARBY * dual.residuals @ (np.abs(dual.z) + 1))
    return charge if (dual.residuals <= allowed).all() and charge <= 1e-5 * (1 + abs(dual.bound)) else np.inf


class ConeProgram:
    """`centre` is a point of typical size, at which the cones of the atoms are balanced.

    The bounds of the `implied` variables, and of the atoms, serve the dual bound and are no constraints.
    """

    def __init__(
        self, feasible: FeasibleSet, atoms: Atoms | None, centre: Array, implied: Array, run: Run
    ) -> None:
        self._run = run
        self._size = size = feasible.size
        self.reach: Reach | None = None
        halves = HalfRows(feasible)
        is_equality = (feasible.row_lower == feasible.row_upper)[halves.source]
        order = np.concatenate(
            [np.flatnonzero(is_equality & (halves.side > 0)), np.flatnonzero(~is_equality)]
        )
        linear = sparse.csr_array(
            (
                np.append(-halves.value, halves.limit),
                (
                    np.append(halves.row, np.arange(len(halves.limit))),
                    np.append(halves.column, np.full(len(halves.limit), size)),
                ),
            ),
            (len(halves.limit), size + 1),
        )[order]
        self._equalities = int(is_equality.sum()) // 2
        self._linear = len(order)
        self._second_order = [cone.shape[0] for cone in feasible.cones]
        blocks = [linear, *(cone / (largest(cone) or 1.0) for cone in feasible.cones)]
        self._has_atoms, self._powers = atoms is not None, np.zeros(0)
        self._is_held = ~np.isin(np.arange(size), implied)
        if atoms is not None:
            rows, powers = atoms.cones(centre)
            # sqrt(ab) >= |c| is the second-order cone a + b >= |(a - b, 2c)|, which is solved more surely.
            is_root = powers == 0.5
            turn = sparse.kron(
                sparse.eye_array(is_root.sum()), [[0.5, 0.5, 0], [0.5, -0.5, 0], [0, 0, 1]], "csr"
            )
            blocks += [turn @ rows[is_root.repeat(3)], rows[~is_root.repeat(3)]]
            self._second_order += [3] * is_root.sum()
            self._powers = powers[~is_root]
            self._is_held[atoms.columns] = False
        self._count = 0
        listed = []
        for block in blocks:
            row, column, value = entries(block)
            listed.append((row + self._count, column, value))
            self._count += block.shape[0]
        self._row, self._column, self._value = map(np.concatenate, zip(*listed, strict=True))
        scales = largest_in_groups(self._row, np.abs(self._value), self._count)
        scales[self._linear :] = 1.0
        self._value = self._value / scales[self._row]

    def maximize(self, cost: Array, unit: int, box: Box, rows: Array, is_rough: bool = False) -> Peak:
        """With z[unit] = 1, x within the box, and rows @ z >= 0. Rough answers need a `reach`."""
        if (dual := self._dual(cost, unit, box, rows, is_rough and self.reach is not None)) is None:
            return Peak(np.inf)
        bound, residuals, terms, z = dual
        if self.reach is not None:
            bound += self.reach.charge(residuals)
        elif z is None:
            # A slowly growing term may meet its limit only beyond any size that could be charged for.
            is_noise = residuals <= (BOUND_ROUNDING if self._has_atoms else INTERIOR_NOISE) * terms
            bound += residuals.sum() * FAR_OUT if is_noise.all() else np.inf
        elif (charge := _noise(dual)) < np.inf:
            bound += charge
        else:
            # Points that are much worse than z do not matter, and without them the section may be bounded.
            floor = cost @ z - abs(cost @ z) / 2
            above = np.vstack([rows, cost - floor * np.eye(1, len(cost), unit)])
            reach = self._reach_of(unit, box, above)
            bound = np.inf if reach is None else max(floor, bound + reach.charge(residuals))
        if z is None:
            return Peak(-np.inf if bound < 0 else np.inf)
        return Peak(np.inf if np.isnan(bound) else float(bound), z)

    def enclose(self, unit: int, box: Box, rows: Array) -> None:
        """Find the `reach` of this section, which holds for each part of it too."""
        self.reach = self._reach_of(unit, box, rows)

    def _reach_of(self, unit: int, box: Box, rows: Array) -> Reach | None:
        """Each program shows that a part of the reach R is at most b + e R. So R <= sum b / (1 - sum e)."""
        lower, upper = box
        is_free = np.isinf(lower) & np.isinf(upper)
        if is_free.sum() > _MOST_FREE:
            return None
        # From a finite end e, |y| <= side * y + 2 |e| t.
        side = np.isinf(upper) * 1.0 - np.isinf(lower)
        ends = np.where(side > 0, lower, np.where(side < 0, upper, 0.0))
        costs = [np.append(side, 1 + 2 * np.abs(ends).sum())]
        costs += [
            sign * np.eye(1, self._size + 1, j)[0]
            for j in np.flatnonzero(is_free).tolist()
            for sign in (1, -1)
        ]
        found = []
        for cost in costs:
            if (dual := self._dual(cost, unit, box, rows, True)) is None or dual.z is None:
                return None
            found.append((max(dual.bound, TINY), dual.residuals.max()))
        constants, shares = np.array(found).T
        if not shares.sum() < 0.5:
            return None
        total, *sizes = constants + shares * constants.sum() / (1 - shares.sum())
        free = np.zeros(self._size + 1)
        free[:-1][is_free] = np.maximum(sizes[::2], sizes[1::2])
        return Reach(total, free)

    def _dual(self, cost: Array, unit: int, box: Box, rows: Array, is_rough: bool) -> _Dual | None:
        rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), TINY)
        own_row, own_column = np.nonzero(rows)
        row = np.append(self._row, own_row + self._count)
        column = np.append(self._column, own_column)
        value = np.append(self._value, rows[own_row, own_column])
        self._run.spend(CLARABEL(len(value)) / 4)
        self._run.iterations += 1
        if (
            solved := self._solved(cost, unit, box, (row, column, value), self._count + len(rows), is_rough)
        ) is None:
            return None
        z, multipliers = solved
        pulls = value * self._admissible(multipliers)[row]
        reduced = np.bincount(column, pulls, self._size + 1) + (0.0 if z is None else cost)
        terms = np.bincount(column, np.abs(pulls), self._size + 1)
        bound, reduced[unit] = reduced[unit] + BOUND_ROUNDING * terms[unit], 0.0
        corners = np.where(reduced[:-1] > 0, box[1], box[0])
        is_endless = np.isinf(corners)
        corners[is_endless] = 0.0
        terms[-1] += terms[:-1] @ np.abs(corners)
        on_t = reduced[-1] + reduced[:-1] @ corners + BOUND_ROUNDING * terms[-1]
        if (end := box[int(on_t < 0)][unit]) > 0:  # the unit's own bounds are those of 1 / t
            bound, on_t = bound + on_t / end, 0.0
        return _Dual(bound, np.append(np.abs(reduced[:-1]) * is_endless, max(on_t, 0.0)), terms, z)

    def _solved(
        self, cost: Array, unit: int, box: Box, listed: tuple[Array, Array, Array], count: int, is_rough: bool
    ) -> tuple[Array | None, Array] | None:
        """The point and a multiplier for each row. The backend sees no fixed variable and no idle row."""
        size = self._size
        row, column, value = listed
        lower, upper = (np.append(ends, 1.0) for ends in box)
        is_open = ~(upper - lower <= DATA_ROUNDING * np.minimum(np.abs(lower), 1.0))
        is_open[[unit, size]] = True
        fixed = np.where(is_open, 0.0, lower)
        with np.errstate(invalid="ignore"):
            least = np.bincount(row, value * np.where(value > 0, lower[column], upper[column]), count)
        is_needed = ~(least >= -DATA_ROUNDING)
        is_needed[self._linear : self._count] = True
        is_moving = is_open[column] & (column < size)
        is_needed[: self._equalities] = (
            np.bincount(row, is_moving, count) + (np.abs(least) > DATA_ROUNDING)
        )[: self._equalities] > 0
        is_held = np.append(self._is_held, False) & is_open
        floored, capped = (
            np.flatnonzero(is_held & (lower > -np.inf)),
            np.flatnonzero(is_held & (upper < np.inf)),
        )
        # The rows go in this order: linear ones, the caller's, the bounds, t >= 0, and the cones.
        kept = np.flatnonzero(is_needed)
        plain, conic = (
            kept[(kept < self._linear) | (kept >= self._count)],
            np.arange(self._linear, self._count),
        )
        bounded = len(plain) + np.arange(len(floored) + len(capped) + 1)
        place = np.zeros(count, dtype=int)
        place[plain], place[conic] = np.arange(len(plain)), bounded[-1] + 1 + np.arange(len(conic))
        height = bounded[-1] + 1 + len(conic)
        is_live = is_needed[row]
        on_t = np.bincount(place[row], value * is_live * np.where(column == size, 1.0, fixed[column]), height)
        on_t[bounded] = np.concatenate([-lower[floored], upper[capped], [1.0]])
        is_live &= is_moving
        (with_t,) = np.nonzero(on_t)
        new_row = np.concatenate([place[row[is_live]], bounded[:-1], with_t])
        new_column = np.concatenate([column[is_live], floored, capped, np.full(len(with_t), size)])
        new_value = np.concatenate(
            [value[is_live], np.ones(len(floored)), -np.ones(len(capped)), on_t[with_t]]
        )
        is_unit = new_column == unit
        constants = np.bincount(new_row[is_unit], new_value[is_unit], height)
        is_open[unit] = False
        number = np.cumsum(is_open) - 1
        new_row, new_column, new_value = new_row[~is_unit], number[new_column[~is_unit]], new_value[~is_unit]
        order = np.argsort(new_column * height + new_row)
        starts = np.searchsorted(new_column[order], np.arange(number[-1] + 2))
        matrix = sparse.csc_matrix(
            (-new_value[order], new_row[order].astype(np.int32), starts.astype(np.int32)),
            (height, number[-1] + 1),
        )
        equalities = int(is_needed[: self._equalities].sum())
        cones = clarabel.Cones(
            equalities, int(bounded[-1]) + 1 - equalities, self._second_order, self._powers.tolist()
        )
        own_cost = cost[is_open]
        own_cost[-1] += cost @ fixed
        answer = clarabel.maximize_on_cones(own_cost, matrix, constants, cones, is_rough, self._run)
        if answer is None or not largest(answer.multipliers) < 1e100:
            return None
        multipliers = answer.multipliers[place] * is_needed
        if answer.x is None or not largest(answer.x) < 1e100:
            return None if answer.x is not None else (None, multipliers)
        z = fixed * answer.x[-1]
        z[is_open], z[unit] = answer.x, 1.0
        return z, multipliers

    def _admissible(self, multipliers: Array) -> Array:
        """Moved into the dual cones, where the backend has left them just outside."""
        v = multipliers.copy()
        v[self._equalities : self._linear] = np.maximum(v[self._equalities : self._linear], 0.0)
        v[self._count :] = np.maximum(v[self._count :], 0.0)
        *heads, start = self._linear + np.cumsum([0, *self._second_order])
        if heads:
            tails = v[:start] ** 2
            tails[heads] = 0.0
            v[heads] = np.maximum(v[heads], np.sqrt(np.add.reduceat(tails, heads)))
        if len(h := self._powers):
            a, b, c = v[start : self._count].reshape(-1, 3).T  # views, which write to v
            is_power = h > 0
            with np.errstate(all="ignore"):
                # The dual of a power cone is (a / h)^h (b / (1 - h))^(1 - h) >= |c|.
                a[:], b[:] = (
                    np.where(is_power, np.maximum(a, 0.0), np.minimum(a, -TINY)),
                    np.where(is_power, np.maximum(b, 0.0), b),
                )
                most = (a / h) ** h * (b / (1 - h)) ** (1 - h)
                c[:] = np.where(is_power, c.clip(-most, most), np.maximum(c, TINY))
                # That of the exponential cone is b >= a (1 + log(c / -a)), with a < 0 < c.
                b[:] = np.where(is_power, b, np.maximum(b, a * (1 + np.log(c) - np.log(-a))))
        return v
