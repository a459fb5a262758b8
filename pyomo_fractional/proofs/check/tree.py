"""A proof in memory: a tree over the integers, and for each of its leaves a tree of boxes or of cells."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from ...core.arrays import Array


def _nothing() -> Array:
    return np.zeros(0)


@dataclass(frozen=True, eq=False)
class Tangent:
    """A tangent plane at `point`, row multipliers, and the slopes of lines over the squares.

    With `weight` 0 the quadratic drops out, and the witness shows that the box is empty.
    """

    weight: float
    point: Array
    multipliers: Array
    slopes: Array


@dataclass(frozen=True, eq=False)
class Products:
    """Nonnegative `weights` on the pairwise products of the inequalities numbered `rows`.

    Count the model's rows, its variables and the directions, in that order. Then 2i is the lower
    limit of the i-th of them, 2i + 1 is its upper limit, and -1 is the inequality 1 >= 0.
    """

    rows: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class LowRankProducts:
    """Nonnegative weights on products, which take memory linear in the number of variables.

    The inequalities g are the lower bounds, the upper bounds, and the `rows`, numbered as for `Products`.
    The products are diagonal @ ((x - lower) * (upper - x)) and (left @ g) @ (right @ g).
    Any positive `corner` is valid. It weighs the constant against the variables in the test.
    """

    diagonal: Array
    corner: float
    rows: Array
    left: Array
    right: Array


@dataclass(eq=False)
class Branch:
    """A leaf with a witness, or a split of directions[direction] @ x at a value."""

    witness: Tangent | Products | LowRankProducts | None = None
    direction: int = -1
    at: float = 0.0
    sides: tuple[Branch, Branch] | None = None

    def split(self, direction: int, at: float) -> tuple[Branch, Branch]:
        self.direction = direction
        self.at = at
        self.sides = (Branch(), Branch())
        return self.sides


@dataclass(frozen=True, eq=False)
class Proof:
    """That a quadratic is at most 0 on a polyhedron.

    For tangent witnesses, the quadratic less |directions @ x|^2 and less the squared equalities,
    weighted by `penalties`, must be concave.
    """

    root: Branch
    directions: Array
    penalties: Array


@dataclass(frozen=True, eq=False)
class Cells:
    """That |squares @ z|^2 <= level * D, by cones that cover the directions of squares @ z.

    The first vertices are the rows of `frame` and of -frame, and each row of `edges` adds the one midway
    between two others. The orthants are cut in preorder: a row of `cuts` gives the places of an edge's ends
    in the cell, or -1 for a leaf. Each vertex has a row of `points`, on `columns` of z, and of
    `multipliers`. One more row of both keeps D, which is least at `centre`, away from 0.

    Under quadratic constraints each such row also has `cone_multipliers`, for all the cones end to end. For
    a perspective bound it has `scores`, and D gives up the squares of `roots` times the switched variables.
    """

    squares: Array
    centre: Array
    frame: Array
    edges: Array
    cuts: Array
    columns: Array
    points: Array
    multipliers: Array
    cone_multipliers: Array = field(default_factory=_nothing)
    roots: Array = field(default_factory=_nothing)
    scores: Array = field(default_factory=_nothing)


class Scope(IntEnum):
    """The set on which a leaf's proof holds."""

    WHOLE = 0  # the claim's own, without integrality
    NARROWED = 1  # to the leaf's ranges of the integers, and by what follows from them
    CONTINUOUS = 2  # the same, less the rows that still hold an unfixed integer
    SWITCHED = 3  # the narrowed set in its continuous variables, of which only so many are not 0


@dataclass(eq=False)
class Choice:
    """A split into x[column] <= at and x[column] >= at + 1, or a leaf. One with no proof is evident."""

    scope: Scope = Scope.WHOLE
    proof: Proof | Cells | None = None
    column: int = -1
    at: int = 0
    sides: tuple[Choice, Choice] | None = None

    def split(self, column: int, at: int) -> tuple[Choice, Choice]:
        self.column = column
        self.at = at
        self.sides = (Choice(), Choice())
        return self.sides
