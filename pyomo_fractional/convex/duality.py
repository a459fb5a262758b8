"""Bounds recomputed from multipliers, so that no backend's word is taken for them.

For any point p and any multipliers v of the rows A, by concavity and weak duality (Wolfe, 1961),

    c @ x - x'Hx  <=  p'Hp + v @ limits + max over the bounds of (c - 2 Hp - A'v) @ x.

The last term is infinite if a reduced cost points to a missing bound. Then the bound that the rows imply
takes its place, or p and v are repaired.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.arrays import Array, Box, Rows, largest_in_groups, row_products, stack
from ..core.feasible_set import FeasibleSet
from ..core.matrices import Hessian, components, symmetric_times
from ..core.tolerances import BACKEND_TOLERANCE, BOUND_ROUNDING, NEARBY, SUM_ROUNDING
from .dense_program import slack_columns
from .dual_cones import INSIDE_THE_EDGE, DualCones
from .propagation import implied_box
from .residuals import ReducedCosts, is_rounding


@dataclass(frozen=True, eq=False)
class Duals:
    """What bounds are computed from, with one row for each program. `curved` is the points times H."""

    points: Array
    curved: Array
    on_rows: Array
    on_cones: tuple[Array, ...] = ()


class DualBound:
    """For any point and multipliers, the tangent plane at the point bounds a concave function on the set.

    The last `unpriced` rows have multipliers of any sign, and the caller adds what their limits are worth.
    """

    def __init__(self, feasible: FeasibleSet, hessian: Hessian | None, unpriced: int = 0) -> None:
        self._feasible, self._hessian = feasible, hessian
        is_unpriced = np.arange(len(feasible.row_lower))[::-1] < unpriced
        self._least = np.where(np.isfinite(feasible.row_lower) | is_unpriced, -np.inf, 0.0)
        self._most = np.where(np.isfinite(feasible.row_upper) | is_unpriced, np.inf, 0.0)
        self._row_lower = np.where(np.isfinite(feasible.row_lower), feasible.row_lower, 0.0)
        self._row_upper = np.where(np.isfinite(feasible.row_upper), feasible.row_upper, 0.0)
        self._is_equality = feasible.row_lower == feasible.row_upper

    def __call__(self, linear_terms: Array, duals: Duals, box: Box | None = None) -> tuple[Array, Array]:
        """For each row, a bound on linear_term @ x - x'Hx and the size of its terms.

        `duals` are changed in place to those that prove the bounds. `box` gives each row bounds of its own,
        within those of the set.
        """
        feasible = self._feasible
        np.clip(duals.on_rows, self._least, self._most, out=duals.on_rows)
        for dual in duals.on_cones:
            dual[:, 0] = np.maximum(dual[:, 0], INSIDE_THE_EDGE * np.linalg.norm(dual[:, 1:], axis=1))
        lower, upper = box or (feasible.lower, feasible.upper)
        reduced = self._reduced(linear_terms, duals)
        corners = np.where(reduced > 0, upper, lower)
        if not feasible.is_boxed and np.isinf(corners).any():
            reduced, corners = self._on_open_set(linear_terms, duals, reduced, lower, upper)
        limits = duals.on_rows * np.where(duals.on_rows > 0, self._row_upper, self._row_lower)
        terms = [row_products(duals.points, duals.curved)[:, None], limits, reduced * corners]
        terms += [dual @ cone[:, -1:] for cone, dual in zip(feasible.cones, duals.on_cones, strict=True)]
        summands = np.concatenate(terms, axis=1)
        sizes = np.abs(summands).sum(axis=1) + np.abs(linear_terms * duals.points).sum(axis=1)
        bounds = summands.sum(axis=1) + BOUND_ROUNDING * sizes
        is_finite = np.isfinite(sizes)
        return np.where(is_finite, bounds, np.inf), np.where(is_finite, sizes, 0.0)

    def _reduced(self, linear_terms: Array, duals: Duals) -> Array:
        reduced = linear_terms - 2 * duals.curved - duals.on_rows @ self._feasible.rows
        for cone, dual in zip(self._feasible.cones, duals.on_cones, strict=True):
            reduced += (dual @ cone)[:, :-1]
        return reduced

    def _on_open_set(
        self, linear_terms: Array, duals: Duals, reduced: Array, lower: Array, upper: Array
    ) -> tuple[Array, Array]:
        """The reduced costs and the corner at which they are charged, where some bounds are missing."""
        multipliers = np.concatenate([-duals.on_rows, *duals.on_cones], axis=1)
        pulls = np.abs(multipliers) @ self._row_sizes
        cost_terms = self._cost_terms(linear_terms, duals, pulls)
        reach = NEARBY * np.abs(duals.points).max(axis=1, keepdims=True)

        def charged_at(reduced: Array, terms: Array, lower: Array, upper: Array) -> Array:
            corners = np.where(reduced > 0, upper, lower)
            return np.where(
                np.isinf(corners) & is_rounding(reduced, terms), np.sign(reduced) * reach, corners
            )

        corners = charged_at(reduced, cost_terms + pulls, lower, upper)
        is_endless = np.isinf(corners)
        if not is_endless.any():
            return reduced, corners
        corners = np.where(is_endless, np.where(reduced > 0, *self._implied[::-1]), corners)
        charges = np.abs(np.where(is_endless, corners, 0.0) * reduced).sum(axis=1)
        allowed = BACKEND_TOLERANCE * row_products(cost_terms + pulls, np.abs(duals.points))
        has_no_lower, has_no_upper = (
            np.broadcast_to(np.isinf(ends), reduced.shape) for ends in (lower, upper)
        )
        for k in np.flatnonzero(~(charges <= allowed)).tolist():
            cost = linear_terms[k] - 2 * duals.curved[k]
            cones = self._cones_around(multipliers[k])
            costs = ReducedCosts(
                cost, cost_terms[k], self._rows, cones, has_no_lower[k], has_no_upper[k], self._hessian
            )
            found = costs.made_harmless(multipliers[k])
            if found is not None:
                self._store(*found, duals, k)
                reduced[k] = self._reduced(linear_terms, duals)[k]
                terms = cost_terms + np.abs(found[0]) @ self._row_sizes
                corners[k] = charged_at(reduced, 2 * terms, lower, upper)[k]  # the sum has another order
        return reduced, corners

    def _cost_terms(self, linear_terms: Array, duals: Duals, pulls: Array) -> Array:
        """The size of what c - 2 Hp is added up from."""
        terms = np.abs(linear_terms) + 2 * np.abs(duals.curved)
        if self._hessian is None:
            return terms
        roots = np.sqrt(np.abs(self._hessian.diagonal()))
        within_product = 2 * np.outer(np.abs(duals.points) @ roots, roots)
        # Far along a flat valley the rounding of Hp would hide the valley's whole slope. So it must be far
        # below the slopes of the variables that the Hessian ties together, unless those have none.
        ties, slopes = self._ties, np.abs(linear_terms) + pulls
        steepest = np.array([largest_in_groups(ties, each, len(each))[ties] for each in slopes])
        most = np.where(steepest > 0, BACKEND_TOLERANCE / SUM_ROUNDING * steepest, np.inf)
        return terms + np.minimum(within_product, most)

    def _cones_around(self, multipliers: Array) -> DualCones:
        """Only an equality's multiplier may change its sign, since each sign leans on another limit."""
        count = len(self._is_equality)
        is_unsigned = np.append(self._is_equality, np.ones(len(multipliers) - count, dtype=bool))
        least, most = (
            np.where(is_unsigned | (side * multipliers > 0), side * np.inf, 0.0) for side in (-1, 1)
        )
        return DualCones(least, most, count, [cone.shape[0] for cone in self._feasible.cones])

    def _store(self, multipliers: Array, step: Array, duals: Duals, program: int) -> None:
        ends = np.cumsum([each.shape[1] for each in (duals.on_rows, *duals.on_cones)])
        on_rows, *on_cones = np.split(multipliers, ends[:-1])
        duals.on_rows[program] = -on_rows
        for dual, own in zip(duals.on_cones, on_cones, strict=True):
            dual[program] = own
        if self._hessian is not None:
            duals.points[program] += step
            duals.curved[program] += symmetric_times(self._hessian, step)

    @cached_property
    def with_points_held(self) -> "DualBound":
        """For programs whose Hessians differ from this one. A repair then changes only the multipliers."""
        return DualBound(self._feasible, None)

    @cached_property
    def _rows(self) -> Rows:
        """Of the rows and the cones together."""
        feasible = self._feasible
        return (
            stack([feasible.rows, *(cone[:, :-1] for cone in feasible.cones)])
            if feasible.cones
            else feasible.rows
        )

    @cached_property
    def _row_sizes(self) -> Rows:
        return abs(self._rows)

    @cached_property
    def _ties(self) -> Array:
        assert self._hessian is not None
        return components(self._hessian)

    @cached_property
    def _implied(self) -> Box:
        return implied_box(self._feasible)


class LinearBound:
    """`DualBound` for one linear function on a set without cones, at the speed that a tree needs."""

    def __init__(self, feasible: FeasibleSet) -> None:
        self._feasible, self._sizes = feasible, abs(feasible.rows)
        self._implied = implied_box(feasible) if not feasible.is_boxed else None
        self._careful = DualBound(feasible, None)
        self._slacks, self._soft = slack_columns(feasible)
        self._slack_entries = feasible.rows.sum(axis=0)[self._slacks]

    def __call__(
        self,
        cost: Array,
        terms: Array,
        multipliers: Array,
        box: Box,
        local_rows: Array | None = None,
        on_local_rows: Array | None = None,
    ) -> float:
        """A bound on cost @ (x, 1) within the box, and with local_rows @ (x, 1) >= 0.

        `terms` is the size of what the cost was added up from. A result that is only their rounding is 0.
        """
        feasible = self._feasible
        if local_rows is not None and on_local_rows is not None and len(local_rows):
            weights = np.maximum(-on_local_rows, 0.0)
            cost, terms = cost + weights @ local_rows, terms + weights @ np.abs(local_rows)
        if len(self._slacks):
            multipliers = self._within_prices(multipliers, cost)
        limits = np.where(multipliers > 0, feasible.row_upper, feasible.row_lower)
        is_idle = np.isinf(limits)
        multipliers, limits = np.where(is_idle, 0.0, multipliers), np.where(is_idle, 0.0, limits)
        reduced = cost[:-1] - multipliers @ feasible.rows
        is_real = ~is_rounding(reduced, terms[:-1] + np.abs(multipliers) @ self._sizes)
        corners = np.where(is_real, np.where(reduced > 0, box[1], box[0]), 0.0)
        if self._implied is not None and (is_endless := np.isinf(corners)).any():
            corners = np.where(is_endless, np.where(reduced > 0, *self._implied[::-1]), corners)
            if np.isinf(corners).any():
                origin = np.zeros((1, len(reduced)))
                duals = Duals(origin, origin, multipliers[None])
                return float(
                    self._careful(cost[None, :-1], duals, (box[0][None], box[1][None]))[0][0] + cost[-1]
                )
        bound = float(multipliers @ limits + reduced @ corners + cost[-1])
        size = float(np.abs(multipliers) @ np.abs(limits) + terms[:-1] @ np.abs(corners) + terms[-1])
        return 0.0 if abs(bound) <= SUM_ROUNDING * size else bound + BOUND_ROUNDING * size

    def _within_prices(self, multipliers: Array, cost: Array) -> Array:
        """A slack has no upper bound, so its row's multiplier must not exceed what the slack costs."""
        entries, capped = self._slack_entries, multipliers.copy()
        capped[self._soft] = np.maximum(multipliers[self._soft] * entries, cost[self._slacks]) / entries
        return capped
