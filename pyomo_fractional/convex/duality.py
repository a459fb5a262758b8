"""Bounds recomputed from multipliers, so that no backend's word is taken for them.

For any point p and any multipliers v of the rows A, by concavity and weak duality (Wolfe, 1961),

    c @ x - x'Hx  <=  p'Hp + v @ limits + max over the bounds of (c - 2 Hp - A'v) @ x.
"""

import numpy as np

from ..core.arrays import Array, row_products
from ..core.feasible_set import FeasibleSet
from ..core.tolerances import BACKEND_TOLERANCE, BOUND_ROUNDING, INTERIOR_NOISE, PRODUCT_ROUNDING

_REACH = 10.0  # times the point's size: how far such a reduced cost is charged for
_OWN_COST = 1e-3  # a linear cost is no rounding error, however small it is beside the others


class DualBound:
    """For any point p and multipliers, the tangent plane at p bounds a concave function on the set."""

    def __init__(self, feasible: FeasibleSet, curvature_size: float) -> None:
        self._feasible = feasible
        self._curvature_size = curvature_size
        self._least = np.where(np.isfinite(feasible.row_lower), -np.inf, 0.0)
        self._most = np.where(np.isfinite(feasible.row_upper), np.inf, 0.0)
        self._row_lower = np.where(np.isfinite(feasible.row_lower), feasible.row_lower, 0.0)
        self._row_upper = np.where(np.isfinite(feasible.row_upper), feasible.row_upper, 0.0)

    def admissible(self, multipliers: Array) -> Array:
        """The multipliers, less any that lean on an infinite limit."""
        return np.minimum(np.maximum(multipliers, self._least), self._most)

    def __call__(
        self,
        linear_terms: Array,
        points: Array,
        curved: Array,
        multipliers: Array,
        cone_multipliers: tuple[Array, ...],
        proves_emptiness: bool = False,
        box: tuple[Array, Array] | None = None,
    ) -> tuple[Array, Array]:
        """For each row, a bound on linear_term @ x - x'Hx and the size of its terms; curved = points @ H.

        `box` gives each row bounds of its own, within those of the set.
        """
        feasible = self._feasible
        pull = multipliers @ feasible.rows
        reduced = linear_terms - 2 * curved - pull
        limits = multipliers * np.where(multipliers > 0, self._row_upper, self._row_lower)
        height = row_products(points, curved)
        bound = height + limits.sum(axis=1)
        size = np.abs(height) + np.abs(limits).sum(axis=1)
        planes = []
        for cone, dual in zip(feasible.cones, cone_multipliers, strict=True):
            dual = np.array(dual, ndmin=2)
            dual[:, 0] = np.maximum(dual[:, 0], np.linalg.norm(dual[:, 1:], axis=1))
            plane = dual @ cone
            reduced += plane[:, :-1]
            planes.append((cone, dual))
            bound = bound + plane[:, -1]
            size = size + np.abs(plane[:, -1])
        lower, upper = box or (feasible.lower, feasible.upper)
        corner = np.where(reduced > 0, upper, lower)
        if not feasible.is_boxed:
            # Against an infinite bound a reduced cost must vanish, and only rounding is forgiven.
            endless = np.isinf(corner)
            reach = np.abs(points).max(axis=1, keepdims=True)
            scale = (np.abs(linear_terms) + np.abs(pull) + np.abs(curved)).max(axis=1, keepdims=True)
            forgiven = INTERIOR_NOISE * scale + PRODUCT_ROUNDING * self._curvature_size * reach
            if proves_emptiness or not self._curvature_size:
                terms = np.abs(linear_terms) + np.abs(multipliers) @ abs(feasible.rows)
                terms += sum(np.abs(dual) @ abs(cone[:, :-1]) for cone, dual in planes)
                own = np.where(
                    linear_terms != 0, _OWN_COST * np.abs(linear_terms) + BACKEND_TOLERANCE * terms, np.inf
                )
                forgiven = (
                    BACKEND_TOLERANCE * terms
                    if proves_emptiness
                    else np.minimum(forgiven, own + BOUND_ROUNDING * scale)
                )
            bound[(endless & (np.abs(reduced) > forgiven)).any(axis=1)] = np.inf
            corner = np.where(endless, np.sign(reduced) * _REACH * np.where(reach > 0, reach, 1.0), corner)
        reduced *= corner
        size += np.abs(reduced).sum(axis=1) + np.abs(linear_terms * points).sum(axis=1)
        bound += reduced.sum(axis=1) + BOUND_ROUNDING * size
        return np.where(np.isnan(bound), np.inf, bound), size
