"""A linear objective on a section of the cone over a convex set, with a bound recomputed from multipliers.

The variables are z = (y, t) = t (x, 1), so each constraint becomes G z in K for a cone K, whatever its
kind. One entry of z is held at 1 (Charnes and Cooper, 1962). For any multipliers v in the dual of K,

    cost @ z  <=  (cost + G'v) @ z,

and the right side is maximised within t lower <= y <= t upper. A reduced cost that points to a missing bound
is a residual. It is repaired, or charged for as far as the section is proved to reach.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..backends import clarabel
from ..core.arrays import Array, Box, entries, from_entries, largest, largest_in_groups
from ..core.effort import CLARABEL, REPAIR
from ..core.feasible_set import FeasibleSet
from ..core.run import Run
from ..core.tolerances import (
    BOUND_ROUNDING,
    DATA_ROUNDING,
    POINT_GAIN,
    TINY,
)
from .dual_cones import DualCones
from .propagation import HalfRows
from .residuals import ReducedCosts, is_rounding

_MOST_FREE = 12  # variables without any bound, each of which takes two programs to enclose


class ConeSolution(NamedTuple):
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
    z: Array | None


class _Lagrangian(NamedTuple):
    """(cost + G'v) @ z with z[unit] = 1 and x within the box. G is given by its entries."""

    cost: Array
    row: Array
    column: Array
    value: Array
    unit: int
    box: Box

    def maximum(self, multipliers: Array) -> tuple[float, Array]:
        """The bound and the residuals of a `_Dual`."""
        reduced, terms = self._reduced(multipliers)
        bound, reduced[self.unit] = reduced[self.unit] + BOUND_ROUNDING * terms[self.unit], 0.0
        corners = np.where(reduced[:-1] > 0, self.box[1], self.box[0])
        is_endless = np.isinf(corners)
        corners[is_endless] = 0.0
        # Each y is at most t times its corner, so its reduced cost moves to t.
        terms[-1] += terms[:-1] @ np.abs(corners)
        on_t = reduced[-1] + reduced[:-1] @ corners + BOUND_ROUNDING * terms[-1]
        if (end := self.box[int(on_t < 0)][self.unit]) > 0:  # the unit's own bounds are those of 1 / t
            bound, on_t = bound + on_t / end, 0.0
        residuals = np.append(np.abs(reduced[:-1]) * is_endless, max(on_t, 0.0))
        # A repair adds up the same terms in another order, so they count twice.
        return bound, np.where(is_rounding(residuals, 2 * terms), 0.0, residuals)

    def repaired(self, multipliers: Array, cones: DualCones) -> Array | None:
        """Nearby multipliers that leave no residual."""
        (reduced, terms), (lower, upper) = self._reduced(multipliers), self.box
        has_no_lower, has_no_upper = np.append(np.isinf(lower), False), np.append(np.isinf(upper), False)
        corners = np.zeros(len(self.cost))
        if not lower[self.unit] > 0:
            # Then t has no bound. A reduced cost that could change its corner is held at 0.
            is_loose = np.append(lower < upper, False) & (np.abs(reduced) <= POINT_GAIN * terms.max())
            has_no_lower, has_no_upper = has_no_lower | is_loose, has_no_upper | is_loose
            corners[:-1] = np.nan_to_num(np.where(reduced[:-1] > 0, upper, lower), posinf=0.0, neginf=0.0)
            corners[is_loose], corners[self.unit], has_no_upper[-1] = 0.0, 0.0, True
        has_no_lower[self.unit] = has_no_upper[self.unit] = False
        rows = from_entries(
            np.tile(self.row, 2),
            np.append(self.column, np.full(len(self.row), len(lower))),
            np.append(self.value, self.value * corners[self.column]),
            (len(multipliers), len(self.cost)),
        )
        cost = np.append(self.cost[:-1], self.cost[-1] + self.cost @ corners)
        found = ReducedCosts(cost, np.abs(cost), rows, cones, has_no_lower, has_no_upper).made_harmless(
            multipliers
        )
        return None if found is None else found[0]

    def _reduced(self, multipliers: Array) -> tuple[Array, Array]:
        """The reduced costs, and the size of what was added up in each."""
        pulls, size = self.value * multipliers[self.row], len(self.cost)
        terms = np.abs(self.cost) + np.bincount(self.column, np.abs(pulls), size)
        return self.cost + np.bincount(self.column, pulls, size), terms


class ConeProgram:
    """`centre` is a point of typical size, at which the cones of the atoms are balanced.

    The bounds of the `implied` variables, and of the atoms, serve the dual bound and are no constraints.
    """

    def __init__(self, feasible: FeasibleSet, centre: Array, implied: Array, run: Run) -> None:
        self._run, atoms = run, feasible.atoms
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
        self._powers = np.zeros(0)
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

    def maximize(self, cost: Array, unit: int, box: Box, rows: Array, is_rough: bool = False) -> ConeSolution:
        """With z[unit] = 1, x within the box, and rows @ z >= 0. Rough answers need a `reach`."""
        has_reach = self.reach is not None
        if (dual := self._dual(cost, unit, box, rows, is_rough and has_reach, not has_reach)) is None:
            return ConeSolution(np.inf)
        bound, residuals, z = dual
        if self.reach is not None:
            bound += self.reach.charge(residuals)
        elif residuals.any() and z is None:
            bound = np.inf
        elif residuals.any() and z is not None:
            # Points that are much worse than z do not matter, and without them the section may be bounded.
            floor = cost @ z - abs(cost @ z) / 2
            above = np.vstack([rows, cost - floor * np.eye(1, len(cost), unit)])
            reach = self._reach_of(unit, box, above)
            bound = np.inf if reach is None else max(floor, bound + reach.charge(residuals))
        if z is None:
            return ConeSolution(-np.inf if bound < 0 else np.inf)
        return ConeSolution(np.inf if np.isnan(bound) else float(bound), z)

    def best_point(self, cost: Array, unit: int, box: Box, rows: Array, is_rough: bool) -> Array | None:
        """The z of `maximize`, without the work for its bound."""
        dual = self._dual(cost, unit, box, rows, is_rough and self.reach is not None)
        return None if dual is None else dual.z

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

    def _dual(
        self, cost: Array, unit: int, box: Box, rows: Array, is_rough: bool, repairs: bool = False
    ) -> _Dual | None:
        """If it `repairs`, the multipliers are changed where that leaves no residual."""
        rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), TINY)
        own_row, own_column = np.nonzero(rows)
        row = np.append(self._row, own_row + self._count)
        column = np.append(self._column, own_column)
        value = np.append(self._value, rows[own_row, own_column])
        self._run.spend(CLARABEL(len(value)) / (3 if is_rough else 2))
        if (
            solved := self._solved(cost, unit, box, (row, column, value), self._count + len(rows), is_rough)
        ) is None:
            return None
        z, multipliers = solved
        place = np.arange(len(multipliers))
        is_unsigned = (place < self._equalities) | ((self._linear <= place) & (place < self._count))
        least, most = np.where(is_unsigned, -np.inf, 0.0), np.full(len(place), np.inf)
        cones = DualCones(least, most, self._linear, self._second_order, self._powers.tolist())
        lagrangian = _Lagrangian(0 * cost if z is None else cost, row, column, value, unit, box)
        multipliers = cones.admissible(multipliers)
        bound, residuals = lagrangian.maximum(multipliers)
        if repairs and residuals.any():
            self._run.expect(REPAIR(len(value)))
            if (better := lagrangian.repaired(multipliers, cones)) is not None:
                bound, residuals = lagrangian.maximum(better)
        return _Dual(bound, residuals, z)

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
