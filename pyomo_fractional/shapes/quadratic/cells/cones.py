"""The nodes of the cells prover, for |W (x, 1)|^2 / D with few rows in W and a sum of squares D = z'Pz.

|Wz| is the largest u'Wz over unit vectors u. For one u, the tangency program gives p and e with
u'Wz <= p'Pz + e on the set. These add up: in the simplicial cone of U = [u_1 .. u_r], at u = Ut with t >= 0,

    u'Wz / sqrt(D)  <=  sqrt(t'Z'PZt) + e @ t / sqrt(min D),        Z = [p_1 .. p_r].

So no point of that cell beats the level L if L * U'U - Z'PZ, less an allowance for e, is copositive.
The test needs no further convex program, and is exact wherever the active set does not change. A cell
that fails is cut across the edge that its witness t leans on most, as in the simplicial partitions of
Bundfuss and Duer, "Algorithmic copositivity detection by simplicial partition", 2008.
"""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from ....convex.tangency import TangencyProgram, WarmStart
from ....core.arrays import Array
from ....core.effort import CELL_TEST
from ....core.problem import Problem
from ....core.run import Run
from ....core.search import LevelTest
from ....core.tolerances import SUM_ROUNDING
from ....proofs.check.tree import Cells
from ....tree.bound import Bound
from ....tree.domain import Domain, halved
from ....tree.node import Node
from .copositive import violations
from .geometry import (
    cell_bounds,
    edges_to_cut,
    error_share,
    frame_around,
    heights_with_errors,
    orthants,
)
from .record import Record, unconvincing
from .vertices import Solved, Vertices

_BLOCK_ENTRIES = 2**17  # of the vertices that are solved together, so that their vectors stay in the cache
_NO_VARIABLES = Domain(np.zeros(0), np.zeros(0))  # a block holds its cells itself
_LEAST_BLOCK = 4  # vertices, which still share the passes over the factors
_PROBE = 1e-3  # the turn that measures the curvature at the best direction, mostly without leaving its face


@dataclass(eq=False, slots=True)
class Block(Node):
    """Many cells as one node, since each takes only microseconds. A row of `cells` numbers its vertices."""

    _: KW_ONLY
    cells: Array
    bounds: Array
    vertices: Solved | None = None  # those that it numbers, while the block is away from its relaxation
    edges: Array | None = None  # for each cell, the places of the ends of the edge to cut

    def __post_init__(self) -> None:
        self.size = len(self.cells)
        self.bound = float(self.bounds.max(initial=-np.inf))

    def divided(self, size: int) -> tuple[Block, Block]:
        last, rest = (
            replace(self, cells=self.cells[part], bounds=self.bounds[part])
            for part in (slice(-size, None), slice(-size))
        )
        return last, rest


def _block(cells: Array, bounds: Array, **others: Any) -> Block:
    return Block(_NO_VARIABLES, cells=cells, bounds=bounds, **others)


class CellBound(Bound):
    is_depth_first = True

    def __init__(
        self, problem: Problem, factors: Array, incumbent: Array, is_recorded: bool, run: Run
    ) -> None:
        super().__init__(run)
        self._problem = problem
        self._factors = factors
        self._rank = rank = len(factors)
        self.batch = 2**18 >> rank  # enough eliminations to hide Python's overhead, within the cache
        self.node_bytes = 4 * rank + 8
        self.is_portable = not is_recorded
        self._record = Record(problem, run) if is_recorded else None
        self._program = TangencyProgram(problem.ratio.denominator, problem.feasible, run)
        self._vertices = Vertices(rank, problem.feasible.size)
        self._midpoints: dict[tuple[int, int], int] = {}
        self._best: tuple[float, Array | None] = (-np.inf, None)
        self._image = factors @ np.append(incumbent, 1.0)
        self._start = self._program.start_at(incumbent)
        self._typical_scale = problem.ratio.denominator(incumbent) / (
            float(np.linalg.norm(self._image)) or 1.0
        )
        self._most_scale = 30 * self._typical_scale  # beyond it the squared ratio is a thousandth of the best

    @property
    def cache_bytes(self) -> float:
        return self._vertices.nbytes

    def proof(self) -> Cells:
        assert self._record is not None
        frame = self._vertices.directions[: self._rank]
        return self._record.proof(self._factors, frame, self._midpoints)

    def root(self, search: LevelTest) -> Block:  # type: ignore[override]
        """The orthants of a frame: the best direction, and the axes of the curvature there."""
        rank, start, scale = self._rank, self._start, self._typical_scale
        frame = frame_around(self._image)
        if rank > 2:
            turned = (frame[0] + _PROBE * frame[1:]) @ self._factors
            probes = self._program.solve_many(
                turned, [start] * (rank - 1), np.full(rank - 1, scale), self._most_scale
            )
            bend = np.array([self._factors @ probe.p for probe in probes]) @ frame[1:].T
            frame[1:] = np.linalg.eigh(bend + bend.T)[1].T @ frame[1:]
        self._add_vertices(np.vstack([frame, -frame]), [start] * (2 * rank), np.full(2 * rank, scale))
        self._suggest(search)
        return _block(orthants(rank), np.full(2**rank, np.inf))

    def solve(self, nodes: list[Block], search: LevelTest) -> list[Block]:
        """Test all the cells at once. Returns those that fail: the ones that can be cut, and the others."""
        assert search.x is not None
        level = search.level()
        cells = np.vstack([self._in_own_numbers(block) for block in reversed(nodes)])
        inherited = np.concatenate([block.bounds for block in reversed(nodes)])
        vertices = self._vertices
        self._run.spend(CELL_TEST(len(cells) * 2**self._rank))
        corners = vertices.directions[cells]
        cosines = corners @ corners.transpose(0, 2, 1)
        gram = vertices.gram[cells[:, :, None], cells[:, None, :]]
        share = error_share(self._problem(search.x), level)
        heights = heights_with_errors(gram, vertices.errors[cells], share, self._problem.least_denominator)
        is_usable = np.isfinite(heights.sum(axis=(1, 2)))
        heights[~is_usable] = 2 * level
        failed, witness = violations(cosines - heights / level - SUM_ROUNDING)
        if self._record is None:
            bounds = np.where(is_usable[failed], cell_bounds(heights[failed], cosines[failed]), np.inf)
            bounds = np.minimum(bounds, inherited[failed])
        else:  # a file needs every cell to pass the checker's own test, so no bound may close one
            failed, witness = unconvincing(
                cosines - gram / level - share * np.eye(self._rank), failed, witness
            )
            bounds = np.full(len(failed), np.inf)
        cells = cells[failed]
        edges, can_cut = edges_to_cut(cosines[failed], witness)
        self._suggest(search)
        return [
            _block(cells[can_cut], bounds[can_cut], edges=edges[can_cut], cut_off=level),
            _block(cells[~can_cut], bounds[~can_cut]),
        ]

    def branch(self, nodes: list[Block], search: LevelTest) -> list[list[Block] | None]:
        families = [None if block.edges is None else [self._halves(block, block.edges)] for block in nodes]
        self._suggest(search)
        return families

    def portable(self, node: Block) -> Block:
        if node.vertices is not None:
            return node
        numbers, cells = np.unique(node.cells, return_inverse=True)
        cells = cells.reshape(node.cells.shape).astype(np.int32)
        return replace(node, cells=cells, vertices=self._vertices.exported(numbers))

    def _in_own_numbers(self, block: Block) -> Array:
        """Its cells, once the vertices that another process has solved are taken in."""
        if block.vertices is None:
            return block.cells
        known = self._vertices.numbers
        keys = [direction.tobytes() for direction in block.vertices.directions]
        new = block.vertices.only(np.flatnonzero([key not in known for key in keys]))
        if new.starts:
            self._vertices.add(new, self._problem.ratio.denominator.homogenized.curvature_times(new.points))
        return np.array([known[key] for key in keys], dtype=np.int32)[block.cells]

    @property
    def _width(self) -> int:
        return max(_BLOCK_ENTRIES // self._problem.feasible.size, _LEAST_BLOCK)

    def _scales(self, lengths: Array | float, weights: Array) -> Array:
        """A first guess at the scale s of each new tangency program, from those of its neighbours."""
        return np.where(weights > 0, lengths / np.where(weights > 0, weights, 1.0), self._typical_scale)

    def _halves(self, block: Block, edges: Array) -> Block:
        each, (first, second) = np.arange(block.size), edges.T
        middles = self._middles(block.cells[each, first], block.cells[each, second])
        if self._record is not None:
            self._record.add_cuts(block.cells, first, second)
        return _block(halved(block.cells, edges, middles), np.repeat(block.bounds, 2))

    def _middles(self, first: Array, second: Array) -> Array:
        """The vertex in the middle of each edge. Neighbouring cells share it."""
        vertices = self._vertices
        codes, inverse = np.unique(
            np.minimum(first, second) * np.int64(vertices.count) + np.maximum(first, second),
            return_inverse=True,
        )
        edges = [divmod(key, vertices.count) for key in codes.tolist()]
        missing = [edge for edge in edges if edge not in self._midpoints]
        for start in range(0, len(missing), self._width):
            block = missing[start : start + self._width]
            ends = np.array(block)
            sums = vertices.directions[ends].sum(axis=1)
            lengths = np.linalg.norm(sums, axis=1)
            middles = sums / lengths[:, None]
            # Another process may have solved it. A proof file needs a vertex of its own for each edge.
            known = vertices.numbers if self._record is None else {}
            numbers = np.array([known.get(middle.tobytes(), -1) for middle in middles])
            if len(new := np.flatnonzero(numbers < 0)):
                numbers[new] = vertices.count + np.arange(len(new))
                scales = self._scales(lengths, vertices.weights[ends].sum(axis=1))
                pairs = [(vertices.starts[i], vertices.starts[j]) for i, j in ends[new].tolist()]
                starts = [one and one.shared_with(other) for one, other in pairs]
                self._add_vertices(middles[new], starts, scales[new])
            self._midpoints.update(zip(block, numbers.tolist(), strict=True))
        return np.array([self._midpoints[edge] for edge in edges], dtype=np.int32)[inverse]

    def _add_vertices(self, directions: Array, starts: list[WarmStart], scales: Array) -> None:
        solved = self._program.solve_many(directions @ self._factors, starts, scales, self._most_scale)
        for tangency in solved:
            if tangency.x is not None:
                image = self._factors @ tangency.p
                value = float(image @ image) / (tangency.height or np.inf)
                self._best = max(self._best, (value, tangency.x), key=lambda pair: pair[0])
        self._run.iterations += len(solved)
        points, errors = np.array([each.p for each in solved]), np.array([each.error for each in solved])
        images = np.array([each.image for each in solved])
        points[:, :-1] *= self._problem.ratio.denominator.used  # the others play no part in any product
        self._vertices.add(Solved(directions, points, errors, [each.start for each in solved]), images)
        if self._record is not None:
            self._record.add_vertices(solved)

    def _suggest(self, search: LevelTest) -> None:
        """A vertex's point that beats the level. Others are as cheap to cut away as to solve locally from."""
        (value, x), self._best = self._best, (-np.inf, None)
        if x is not None and value > search.level():
            search.suggestions.append((value - search.level(), x))
