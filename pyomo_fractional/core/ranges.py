"""The range of a function over a box."""

import numpy as np

from .arrays import Array
from .quadratic import Quadratic
from .tolerances import SUM_ROUNDING


def linear_range(rows: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The least and the most of rows @ x, for one row or several. The caller allows for rounding."""
    ends = [rows * np.where(rows != 0, limits, 0.0) for limits in (lower, upper)]
    return np.minimum(*ends).sum(axis=-1), np.maximum(*ends).sum(axis=-1)


def quadratic_range(function: Quadratic, lower: Array, upper: Array) -> tuple[float, float]:
    """Limits on the function's values, rounded outward. Each quadratic term is taken at its extreme."""
    low, high = linear_range(function.linear, lower, upper)
    terms = np.abs([low, high]) + abs(function.constant)
    if not function.is_affine:
        reach = np.where(function.term_sizes > 0, np.maximum(-lower, upper), 0.0)
        if not np.isfinite(reach).all():
            return -np.inf, np.inf
        squares = (np.abs(function.factors) @ reach) ** 2
        products = 0.0 if function.matrix is None else reach @ (abs(function.matrix) @ reach)
        falls = 0.0 if function.is_convex else squares[function.signs < 0].sum() + products
        rises = squares[function.signs > 0].sum() + products
        low, high, terms = low - falls, high + rises, terms + np.array([falls, rises])
    # Linear terms of both signs can cancel, and their rounding with them.
    ends = np.nan_to_num(np.abs([lower, upper]), posinf=0.0)
    corners = np.where([function.linear < 0, function.linear > 0], ends[1], ends[0])
    room = SUM_ROUNDING * (terms + corners @ np.abs(function.linear))
    return float(low + function.constant - room[0]), float(high + function.constant + room[1])
