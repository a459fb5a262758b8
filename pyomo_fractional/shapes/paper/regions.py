"""The sign regions of a set of factors, found lazily by a tree that cuts off empty prefixes.

The region of the signs s is {x in the set: s_m (w_m @ x) >= 0 for all m}. A prefix of signs is extended
if a linear program finds a point with the next sign strict. The tree's size is estimated as in
Knuth, "Estimating the efficiency of backtrack programs", 1975.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...convex.program import ConvexProgram
from ...core.arrays import Array, Box
from ...core.feasible_set import FeasibleSet
from ...core.run import Run
from ...core.search import Search
from ...core.tolerances import BACKEND_TOLERANCE, NOISE_FLOOR


@dataclass(frozen=True, eq=False)
class Region:
    """The points with factors[:, :-1] @ x in `box`; `point` is one with no avoidable zero factor.

    A factor that keeps one sign in the rest of the region gets no limit. So the regions cover
    the set whatever the linear programs said.
    """

    signs: str
    box: Box
    point: Array


class RegionTree:
    """`factors` are rows on (x, 1)."""

    def __init__(self, feasible: FeasibleSet, factors: Array, point: Array, run: Run) -> None:
        self.factors = factors
        self._run = run
        self._program = ConvexProgram(feasible, None, run, factors[:, :-1])
        endless = np.full(len(factors), np.inf)
        self._root = Region("", (-endless, endless), point)

    def __iter__(self) -> Iterator[Region]:
        stack = [self._root]
        while stack:
            region = stack.pop()
            if len(region.signs) == len(self.factors):
                yield region
            else:
                stack += reversed(self._children(region))

    def count(self, most: int) -> float:
        """The number of regions, exactly up to `most` and estimated from random dives above it."""
        estimate = self.estimate(64 * most)
        if estimate > 4 * most:
            return estimate
        exact = sum(1 for _ in zip(range(most + 1), self, strict=False))
        return exact if exact <= most else max(estimate, exact)

    def estimate(self, enough: float) -> float:
        """Knuth's estimate: the product of the branching along a random path. Stops at `enough`."""
        random = np.random.default_rng(0)
        total = 0.0
        for _ in range(3):
            region = self._root
            product = 1.0
            while len(region.signs) < len(self.factors) and product <= 3 * enough:
                children = self._children(region)
                region = children[random.integers(len(children))]
                product = product * len(children)
            if product == 1 or product > 3 * enough:
                return product
            total += product
        return total / 3

    def _children(self, region: Region) -> list[Region]:
        depth = len(region.signs)
        offset = self.factors[depth, -1]
        points = {sign: self._point_beyond(region, sign) for sign in "+-"}
        found = {sign: point for sign, point in points.items() if point is not None}
        if len(found) < 2:
            sign, point = next(iter(found.items()), ("+", region.point))
            return [Region(region.signs + sign, region.box, point)]
        low, high = region.box[0].copy(), region.box[1].copy()
        low[depth] = high[depth] = -offset
        return [
            Region(region.signs + "+", (low, region.box[1]), found["+"]),
            Region(region.signs + "-", (region.box[0], high), found["-"]),
        ]

    def _point_beyond(self, region: Region, sign: str) -> Array | None:
        """A point of the region at which the next factor has this sign, strictly."""
        depth = len(region.signs)
        x = region.point
        side = 1.0 if sign == "+" else -1.0
        row = side * self.factors[depth, :-1]
        offset = side * self.factors[depth, -1]
        size = np.abs(row) @ (np.abs(x) + NOISE_FLOOR) + abs(offset)
        here = row @ x + offset
        if here > BACKEND_TOLERANCE * size:
            return x
        low, high = region.box[0].copy(), region.box[1].copy()
        (high if side > 0 else low)[depth] = side * (1e3 * size - offset)  # keeps the program bounded
        far = self._program.maximize(row, (low, high)).x
        if far is None or row @ far + offset <= BACKEND_TOLERANCE * size:
            return None
        crossing = max(-here, 0.0) / (row @ (far - x))
        return x + (1 + crossing) / 2 * (far - x)


def signs_at(factors: Array, x: Array) -> str:
    return "".join("+" if image >= 0 else "-" for image in factors[:, :-1] @ x + factors[:, -1])


def record_region(search: Search, signs: str, value: float, new: bool = True) -> None:
    if search.auxiliary or not np.isfinite(value):
        return
    values = search.run.region_values
    search.run.regions += new
    values[signs] = max(values.get(signs, -np.inf), search.outermost(value))
