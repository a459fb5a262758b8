"""A proof in memory: a tree of splits whose leaves each hold a witness."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.arrays import Array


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


@dataclass(eq=False)
class Branch:
    """A leaf with a witness, or a split of directions[direction] @ x at a value."""

    witness: Tangent | Products | None = None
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
