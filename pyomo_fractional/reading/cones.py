"""Convex quadratic inequalities, and square roots, as second-order cones."""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array, largest
from ..core.quadratic import Quadratic, semidefinite_factors

_NOISE = 1e-8  # a covariance may miss being semidefinite by this share of its diagonal


def as_convex(quadratic: Quadratic) -> Quadratic | None:
    """The same function with its curvature as positive factors; None if it is not convex."""
    if quadratic.matrix is None and (quadratic.signs > 0).all():
        return quadratic
    factors = semidefinite_factors(quadratic.curvature)
    if factors is None:
        sizes = np.where(quadratic.term_sizes > 0, quadratic.term_sizes, 1.0)
        values, vectors = np.linalg.eigh(quadratic.curvature / np.outer(sizes, sizes))
        if values[0] < -_NOISE * values[-1] or values[-1] <= 0:
            return None
        kept = values > -values[0]
        factors = (vectors[:, kept] * np.sqrt(np.maximum(values[kept], 0.0))).T * sizes
    return replace(quadratic, factors=factors, signs=np.ones(len(factors)), matrix=None)


def sublevel_cone(convex: Quadratic) -> Array:
    """The cone of the points at which a result of `as_convex` is at most 0."""
    form = convex.homogenized
    if form.matrix is None:
        height = form.factors[form.signs < 0].sum(axis=0)
        return np.vstack([height, form.factors[form.signs > 0]])
    # |Fx|^2 <= s is |(2 sqrt(k) Fx, s - k)| <= s + k for any k > 0; it is best near the size of s.
    room = -np.append(convex.linear, convex.constant)
    balance = np.eye(1, len(room), len(room) - 1)[0] * largest(room)
    return np.vstack(
        [room + balance, room - balance, 2 * np.sqrt(balance[-1]) * np.pad(convex.factors, ((0, 0), (0, 1)))]
    )


def norm_rows(quadratic: Quadratic) -> Array | None:
    """Rows R with sqrt(quadratic) = |R @ (x, 1)|, if there are any."""
    form = as_convex(quadratic.homogenized)
    return None if form is None else form.factors
