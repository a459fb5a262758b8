"""Convex quadratic inequalities, and square roots, as second-order cones."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Rows, dense, largest, require_dense, stack, widened
from ..core.factorisations import cholesky, eigh
from ..core.feasible_set import FeasibleSet
from ..core.matrices import semidefinite_factors, sparse_factors
from ..core.quadratic import Quadratic
from ..core.tolerances import NEGLIGIBLE

_ROUNDED_DATA = 1e-8  # of its largest eigenvalue: the error of a matrix in single precision


class RoundedCone(NamedTuple):
    """The cone of a constraint whose matrix was only nearly semidefinite. It cuts a little off.

    The typed quadratic is at least the cone's own, less weights @ (x, 1)^2. It is `function` if the
    constraint is function <= 0, and else it stands under a square root.
    """

    place: int
    weights: Array
    function: Quadratic | None


def as_convex(quadratic: Quadratic, losses: list[Array] | None = None) -> Quadratic | None:
    """The same function with its curvature as positive factors; None if it is not convex.

    With a list for `losses`, it may be convex but for rounded data. Weights on the variables' squares that
    cover the difference are then added to the list.
    """
    if quadratic.matrix is None and (quadratic.signs > 0).all():
        return quadratic
    if quadratic.is_structured and quadratic.is_convex:
        return quadratic.factored
    used = np.flatnonzero(quadratic.term_sizes)
    if not len(used):
        return Quadratic.affine(quadratic.linear, quadratic.constant)
    if (
        quadratic.matrix is not None
        and not len(quadratic.signs)
        and (quadratic.matrix.diagonal()[used] <= 0).any()
    ):
        return None  # as in t * (a long sum), whose matrix would be large
    noise = NEGLIGIBLE if losses is None else _ROUNDED_DATA
    if (quadratic.diagonal < -noise * len(used) * quadratic.term_sizes**2).any():
        return None  # as in variance - risk**2, whose matrix would be large too
    require_dense(len(used))
    curvature = quadratic.curvature if len(used) == quadratic.size else quadratic.block(used, used)
    own = semidefinite_factors(curvature)
    if own is None:
        if (nearest := _nearest_factors(curvature, quadratic.term_sizes[used], noise)) is None:
            return None
        own, lost = nearest
        if losses is not None and lost > NEGLIGIBLE:
            losses.append(lost * quadratic.term_sizes**2)
    factors = np.zeros((len(own), quadratic.size))
    factors[:, used] = own
    return replace(quadratic, factors=factors, signs=np.ones(len(factors)), matrix=None)


def _nearest_factors(curvature: Array, sizes: Array, noise: float) -> tuple[Array, float] | None:
    """Of a matrix that is semidefinite but for noise; and its most negative eigenvalue's size."""
    normalised = curvature / np.outer(sizes, sizes)
    if cholesky(normalised, noise * len(sizes)) is None:  # far quicker than the eigenvalues
        return None
    values, vectors = eigh(normalised)
    if values[0] < -noise * values[-1] or values[-1] <= 0:
        return None
    kept = values > -values[0]
    return (vectors[:, kept] * np.sqrt(np.maximum(values[kept], 0.0))).T * sizes, float(-values[0])


def with_at_most_zero(
    feasible: FeasibleSet, function: Quadratic, weight: float = 0.0, radicand: Quadratic | None = None
) -> FeasibleSet | None:
    """The set with function + weight * sqrt(radicand) <= 0 as a row or a cone; None if that is not convex."""
    if radicand is not None and weight:
        norm = norm_rows(radicand) if weight > 0 and function.is_affine else None
        head = -np.append(function.linear, function.constant)
        cone = None if norm is None else np.vstack([head, weight * dense(norm)])
    elif function.is_affine:
        return feasible.with_rows(function.linear[None], -np.inf, -function.constant)
    else:
        cone = sublevel_cone(function)
    return None if cone is None else replace(feasible, cones=(*feasible.cones, cone))


def sublevel_cone(quadratic: Quadratic, losses: list[Array] | None = None) -> Rows | None:
    """The cone of the points at which the function is at most 0; None if it is not convex."""
    if quadratic.is_structured and quadratic.matrix is not None:
        rows = _structured_factors(quadratic)
        if rows is not None:
            return _paraboloid(quadratic, rows) if quadratic.linear.any() else _ellipsoid(quadratic, rows)
    convex = as_convex(quadratic, losses)
    if convex is None:
        return None
    form = convex.homogenized
    if form.matrix is None:
        height = form.factors[form.signs < 0].sum(axis=0)
        return np.vstack([height, form.factors[form.signs > 0]])
    return _paraboloid(convex, convex.factors)


def _ellipsoid(quadratic: Quadratic, rows: Rows) -> Rows:
    size = quadratic.size
    height = np.copysign(np.sqrt(abs(quadratic.constant)), -quadratic.constant) * np.eye(1, size + 1, size)
    return stack([height, widened(rows, size + 1)])


def _paraboloid(quadratic: Quadratic, factors: Rows) -> Rows:
    """|Fx|^2 <= s is |(2 sqrt(k) Fx, s - k)| <= s + k for any k > 0; it is best near the size of s."""
    room = -np.append(quadratic.linear, quadratic.constant)
    balance = np.eye(1, len(room), len(room) - 1)[0] * largest(room)
    return stack(
        [np.array([room + balance, room - balance]), 2 * np.sqrt(balance[-1]) * widened(factors, len(room))]
    )


def _structured_factors(quadratic: Quadratic) -> Rows | None:
    rest = sparse_factors(quadratic.matrix) if (quadratic.signs > 0).all() else None
    return None if rest is None else stack([quadratic.factors, rest])


def norm_rows(quadratic: Quadratic, losses: list[Array] | None = None) -> Rows | None:
    """Rows R with sqrt(quadratic) = |R @ (x, 1)|, if there are any."""
    if quadratic.is_structured and quadratic.linear[quadratic.term_sizes == 0].any():
        return None  # it falls without limit along such a variable
    form = quadratic.homogenized
    if form.is_structured and form.matrix is not None:
        rows = _structured_factors(form)
        if rows is not None or not form.is_convex:
            return rows
    convex = as_convex(form, losses)
    return None if convex is None else convex.factors
