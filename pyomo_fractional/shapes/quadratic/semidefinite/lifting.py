"""What the constraints say of the matrix zz', for z = (x, 1). Each fact is a weighted sum of products."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ....core.arrays import Array, dense, largest, unit_rows
from ....core.feasible_set import FeasibleSet
from ....core.tolerances import POINT_GAIN, PRODUCT_ROUNDING, SUM_ROUNDING

_NEW_TANGENTS = 2  # of each cone, in one round


class Products(NamedTuple):
    """weights @ ((left @ z) * (right @ z)) is at least 0, or is 0."""

    weights: Array
    left: Array
    right: Array
    is_inequality: bool = True

    @classmethod
    def of_matrix(cls, matrix: Array, is_inequality: bool = True) -> "Products":
        used = np.flatnonzero(matrix.any(axis=0))
        values, vectors = np.linalg.eigh(matrix[np.ix_(used, used)])
        is_kept = np.abs(values) > PRODUCT_ROUNDING / 10 * largest(values)
        rows = np.zeros((np.count_nonzero(is_kept), len(matrix)))
        rows[:, used] = vectors.T[is_kept]
        return cls(values[is_kept], rows, rows, is_inequality)


def inequalities(feasible: FeasibleSet) -> tuple[Array, Array]:
    """Rows g with g @ z >= 0, and the pairs of them that are two limits of one thing."""
    normals = np.vstack([dense(feasible.rows), np.eye(feasible.size)])
    ends = np.array(
        [np.append(feasible.row_lower, feasible.lower), np.append(feasible.row_upper, feasible.upper)]
    )
    is_kept = np.isfinite(ends) & (ends[0] < ends[1])
    side, index = np.nonzero(is_kept)
    rows = (1 - 2 * side[:, None]) * np.column_stack([normals[index], -ends[side, index]])
    numbers = (np.cumsum(is_kept) - 1).reshape(2, -1)
    heads = [dense(cone[:1]) for cone in feasible.cones]
    return np.vstack([rows, *heads]), numbers[:, is_kept.all(axis=0)].T


def quadratic_limits(feasible: FeasibleSet) -> list[tuple[Array, bool]]:
    """Matrices Q of norm 1 with z'Qz >= 0, and whether that is an inequality. Two opposite ones are not."""
    matrices = [
        limit.function.homogenized.curvature for limit in feasible.nonconvex if not limit.kinks.shape[0]
    ]
    matrices += [np.outer(cone[0], cone[0]) - cone[1:].T @ cone[1:] for cone in map(dense, feasible.cones)]
    if not matrices:
        return []
    flat = unit_rows(np.array([each.ravel() for each in matrices]))
    flat[np.abs(flat) < PRODUCT_ROUNDING] = 0.0
    partners, limits, taken = (flat @ flat.T).argmin(axis=1), [], set()
    for own, partner in enumerate(partners.tolist()):
        if own not in taken and flat[own].any():
            is_equality = largest(flat[own] + flat[partner]) < SUM_ROUNDING
            taken |= {partner} if is_equality else set()
            limits.append((flat[own].reshape(matrices[0].shape), not is_equality))
    return limits


def orthonormal_columns(equalities: list[Array]) -> Array | None:
    """Forms F, by column and entry, such that the equalities say X'X = I for X = (F @ z)'."""
    spheres = []
    for matrix in equalities:
        diagonal = matrix.diagonal()
        is_diagonal = np.count_nonzero(matrix) == np.count_nonzero(diagonal)
        if is_diagonal and diagonal[-1] and (diagonal[:-1] / diagonal[-1] <= 0).all():
            spheres.append(np.sqrt(-np.append(diagonal[:-1], 0.0) / diagonal[-1]))

    def are_orthogonal(first: Array, second: Array) -> bool:
        product = first.T @ second + second.T @ first
        product /= np.linalg.norm(product)
        return any(
            min(largest(each - product), largest(each + product)) < SUM_ROUNDING for each in equalities
        )

    columns: list[Array] = []
    for scales in spheres:
        own = np.flatnonzero(scales)
        if not columns:
            columns.append(np.diag(scales)[own])
            continue
        # An orthogonality with the first column tells which entries belong together.
        for matrix in equalities if len(own) == len(columns[0]) else ():
            links = columns[0] @ matrix[:, own] != 0
            if (links.sum(axis=0) == 1).all() and (links.sum(axis=1) == 1).all():
                column = np.diag(scales)[own[links.argmax(axis=1)]]
                if all(are_orthogonal(column, other) for other in columns):
                    columns.append(column)
                    break
    return np.array(columns) if len(columns) > 1 else None


def complement(columns: Array) -> list[Products]:
    """I - XX' is a projection, so it is ww' summed over some further vectors w. These follow z."""
    count, height, size = columns.shape
    forms, further = np.pad(columns, ((0, 0), (0, 0), (0, height))), np.eye(size + height)
    facts = []
    for i, j in combinations_with_replacement(range(height), 2):
        left, right = (np.vstack([forms[:, k], further[[size + k, size - 1]]]) for k in (i, j))
        terms = count + 1 + (i == j)
        facts.append(
            Products(np.append(np.ones(count + 1), -1.0)[:terms], left[:terms], right[:terms], False)
        )
    return facts


def missed_tangents(feasible: FeasibleSet, points: Array) -> list[Array]:
    """Planes that touch the cones, as rows on z, and that cut off the worst of these points."""
    points, tangents = unit_rows(points[points[:, -1] > POINT_GAIN * largest(points)]), []
    for cone in map(dense, feasible.cones):
        images = points @ cone[1:].T
        lengths = np.linalg.norm(images, axis=1)
        misses = lengths - points @ cone[0]
        worst = np.argsort(-misses)[:_NEW_TANGENTS]
        worst = worst[misses[worst] > POINT_GAIN * lengths[worst]]
        tangents += [*(cone[0] - unit_rows(images[worst]) @ cone[1:])]
    return tangents
