"""The cells prover, for |W (x, 1)|^2 / D with few rows in W and a sum of squares D = z'Pz.

|Wz| is the largest u'Wz over unit vectors u. For one u, the tangency program gives p and e with
u'Wz <= p'Pz + e on the set. These add up: in the simplicial cone of U = [u_1 .. u_r], at u = Ut with t >= 0,

    u'Wz / sqrt(D)  <=  sqrt(t'Z'PZt) + e @ t / sqrt(min D),        Z = [p_1 .. p_r].

So no point of that cell beats the level L if L * U'U - Z'PZ, less an allowance for e, is copositive.
The test needs no further convex program, and is exact wherever the active set does not change. A cell
that fails is cut across the edge that its witness t leans on most, as in the simplicial partitions of
Bundfuss and Duer, "Algorithmic copositivity detection by simplicial partition", 2008.
"""

from itertools import product

import numpy as np

from ....convex.tangency import Face, TangencyProgram
from ....core.arrays import Array, largest
from ....core.effort import CELL_TEST, FACTOR_PASS, PIVOT
from ....core.problem import Problem, Status
from ....core.run import Stopped
from ....proofs.check.tree import Cells
from ..protocol import Assignment, RecordingProver, Report
from .copositive import violations
from .record import Record, unconvincing
from .vertices import Vertices

MOST_RANK = 12  # the test takes 2^rank eliminations, and the cells grow faster still
_BATCH_WORK = 2**18  # eliminations in one turn: enough to hide Python's overhead, and to stay in the cache
_BLOCK_ENTRIES = 2**17  # of the vertices that are solved together, so that their vectors stay in the cache
_LEAST_BLOCK = 4  # vertices, which still share the passes over the factors
_PROBE = 1e-3  # the turn that measures the curvature at the best direction, mostly without leaving its face
_ERROR_SHARE = 1e-2  # of the gap, for the errors e
_ROUNDING = 1e-13  # of the test's matrix, whose entries are sums over the variables
_NARROWEST = 1e-13  # one less the cosine of an edge that rounding would not let us cut
_PROGRAMS_PER_ORTHANT = 10  # typical of the benchmark families
_CELL_GROWTH = 5.0  # by how much the cells multiply with each further rank, likewise
_ROUNDS = 5  # of the active-set method for one vertex


class CellsProver(RecordingProver):
    option = "cells"
    leaves_room = True

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        top, bottom = problem.ratio.numerator, problem.ratio.denominator
        is_wide = min(len(top.signs), top.size) > MOST_RANK
        is_wide |= top.is_structured and top.matrix is not None and top.matrix.nnz > top.size / 2
        rows = None if is_wide or not top.is_convex else top.factored.squares()
        if rows is None or not 0 < min(len(rows), top.size + 1) <= MOST_RANK:
            return f"its numerator is not a sum of at most {MOST_RANK} squares, to be maximised"
        if bottom.is_affine or not bottom.is_sum_of_squares or problem.least_denominator <= 0:
            return "its denominator is not a sum of squares that keeps away from 0"
        return None

    def __init__(self, assignment: Assignment) -> None:
        super().__init__(assignment)
        rows = self._problem.ratio.numerator.factored.squares()
        assert rows is not None
        self._factors = np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) > rows.shape[1] else rows
        self._rank = len(self._factors)
        self._free = assignment.free
        self._program: TangencyProgram | None = None
        self._vertices = Vertices(self._rank, self._problem.feasible.size)
        self._midpoints: dict[tuple[int, int], int] = {}
        self._open = self._stuck = np.zeros((0, self._rank), dtype=np.int32)
        self._bounds = self._stuck_bounds = np.zeros(0)
        self._best: tuple[float, Array | None] = (-np.inf, None)
        self._level = -np.inf
        self._most_open = 0
        self._record = Record(self._problem) if assignment.is_recorded else None
        self._typical = 1.0  # the s of the best point

    def expected_effort(self) -> float:
        size = self._problem.feasible.size
        bottom = self._problem.ratio.denominator
        one_round = FACTOR_PASS(size * len(bottom.signs)) if bottom.is_structured else PIVOT(self._free)
        programs = _PROGRAMS_PER_ORTHANT * 2**self._rank * _ROUNDS * one_round
        return programs + CELL_TEST((2 * _CELL_GROWTH) ** self._rank)

    def advance(self, level: float, incumbent: Array) -> Report:
        run = self._run
        work = self._run.work
        if level <= 0:
            return Report(gave_up=Status.UNPROVED)
        if run.nodes_left() <= 0:
            raise Stopped(Status.NODE_LIMIT)
        if self._program is None:
            self._begin(incumbent)
        if level > self._level:
            self._level = level
            self._push(self._stuck, self._stuck_bounds)
            self._stuck, self._stuck_bounds = self._stuck[:0], self._stuck_bounds[:0]
        if self._best[0] <= level:
            self._refine(level, 1 - self._problem(incumbent) / level)
        self._most_open = max(self._most_open, len(self._open))
        gave_up = None
        if self._vertices.nbytes + self._open.nbytes > run.settings.memory_bytes / 2:
            gave_up = Status.MEMORY_LIMIT
        elif not len(self._open):
            gave_up = Status.UNPROVED
        bound = max(level, largest(self._bounds), largest(self._stuck_bounds))
        if self._record is not None and len(self._open) + len(self._stuck):
            bound = np.inf  # a file needs every cell to pass the test itself
        is_shrinking = 2 * len(self._open) < self._most_open
        return Report(bound, run.work - work, self._candidates(level), is_shrinking, gave_up)

    def proof(self) -> Cells:
        assert self._record is not None
        frame = self._vertices.directions[: self._rank]
        return self._record.proof(self._factors, frame, self._midpoints, self._run)

    def _begin(self, incumbent: Array) -> None:
        """The orthants of a frame: the best direction, and the axes of the curvature there."""
        problem = self._problem
        rank = self._rank
        self._program = program = TangencyProgram(problem.ratio.denominator, problem.feasible, self._run)
        image = self._factors @ np.append(incumbent, 1.0)
        face = program.face_of(incumbent)
        self._typical = s = problem.ratio.denominator(incumbent) / (float(np.linalg.norm(image)) or 1.0)
        frame = np.linalg.qr(np.column_stack([image, np.eye(rank)]))[0].T
        frame[0] *= np.sign(frame[0] @ image) or 1.0
        if rank > 2:
            turned = (frame[0] + _PROBE * frame[1:]) @ self._factors
            probes = program.solve_many(turned, [face] * (rank - 1), np.full(rank - 1, s))
            bend = np.array([self._factors @ probe.p for probe in probes]) @ frame[1:].T
            frame[1:] = np.linalg.eigh(bend + bend.T)[1].T @ frame[1:]
        self._solve(np.vstack([frame, -frame]), [face] * (2 * rank), np.full(2 * rank, s))
        cells = np.arange(rank) + rank * np.array(list(product((1, 0), repeat=rank)))
        self._push(cells.astype(np.int32), np.full(len(cells), np.inf))

    def _refine(self, level: float, gap: float) -> None:
        """Test a batch of cells, and halve those that fail."""
        count = int(min(len(self._open), _BATCH_WORK >> self._rank, self._run.nodes_left()))
        rest = len(self._open) - count
        cells = self._open[rest:]
        vertices = self._vertices
        self._run.spend(CELL_TEST(count * 2**self._rank))
        corners = vertices.directions[cells]
        cosines = corners @ corners.transpose(0, 2, 1)
        errors = vertices.errors[cells]
        share = _ERROR_SHARE * max(gap, _ROUNDING)
        # (a + b)^2 <= (1 + share) a^2 + (1 + 1 / share) b^2
        heights = (1 + share) * vertices.gram[cells[:, :, None], cells[:, None, :]]
        with np.errstate(invalid="ignore", over="ignore"):
            heights += (
                errors[:, :, None] * errors[:, None, :] * ((1 + 1 / share) / self._problem.least_denominator)
            )
        is_usable = np.isfinite(heights.sum(axis=(1, 2)))
        heights[~is_usable] = 2 * level
        failed, witness = violations(cosines - heights / level - _ROUNDING)
        if self._record is not None:
            as_checked = cosines - vertices.gram[cells[:, :, None], cells[:, None, :]] / level
            failed, witness = unconvincing(as_checked - share * np.eye(self._rank), failed, witness)
        bounds = np.where(is_usable[failed], _bounds(heights[failed], cosines[failed]), np.inf)
        bounds = np.minimum(bounds, self._bounds[rest:][failed])
        cells = cells[failed]
        lengths = 1 - cosines[failed]
        scores = np.where(lengths > _NARROWEST, lengths, 0.0) * witness[:, :, None] * witness[:, None, :]
        first, second = np.divmod(scores.reshape(len(cells), self._rank**2).argmax(axis=1), self._rank)
        each = np.arange(len(cells))
        is_stuck = scores[each, first, second] <= 0
        each = each[~is_stuck]
        first = first[~is_stuck]
        second = second[~is_stuck]
        middles = self._middles(cells[each, first], cells[each, second])
        if self._record is not None:
            self._record.add_cuts(cells[each], first, second)
        halves = np.repeat(cells[each], 2, axis=0)
        halves[2 * np.arange(len(each)), first] = halves[2 * np.arange(len(each)) + 1, second] = middles
        self._run.nodes += count
        self._stuck = np.vstack([self._stuck, cells[is_stuck]])
        self._stuck_bounds = np.append(self._stuck_bounds, bounds[is_stuck])
        self._open = self._open[:rest]
        self._bounds = self._bounds[:rest]
        self._push(halves, np.repeat(bounds[each], 2))

    def _push(self, cells: Array, bounds: Array) -> None:
        self._open = np.vstack([self._open, cells])
        self._bounds = np.append(self._bounds, bounds)

    def _middles(self, first: Array, second: Array) -> Array:
        """The vertex in the middle of each edge. Neighbouring cells share it."""
        vertices = self._vertices
        keys, inverse = np.unique(
            np.minimum(first, second) * np.int64(vertices.count) + np.maximum(first, second),
            return_inverse=True,
        )
        edges = [divmod(key, vertices.count) for key in keys.tolist()]
        missing = [edge for edge in edges if edge not in self._midpoints]
        width = max(_BLOCK_ENTRIES // self._problem.feasible.size, _LEAST_BLOCK)
        for start in range(0, len(missing), width):
            block = missing[start : start + width]
            ends = np.array(block)
            sums = vertices.directions[ends].sum(axis=1)
            lengths = np.linalg.norm(sums, axis=1)
            weights = vertices.weights[ends].sum(axis=1)
            scales = np.where(weights > 0, lengths / np.where(weights > 0, weights, 1.0), self._typical)
            faces = [vertices.faces[i].shared_with(vertices.faces[j]) for i, j in block]
            numbers = range(vertices.count, vertices.count + len(block))
            self._solve(sums / lengths[:, None], faces, scales)
            self._midpoints.update(zip(block, numbers, strict=True))
        return np.array([self._midpoints[edge] for edge in edges], dtype=np.int32)[inverse]

    def _solve(self, directions: Array, faces: list[Face], scales: Array) -> None:
        assert self._program is not None
        solved = self._program.solve_many(directions @ self._factors, faces, scales)
        for tangency in solved:
            if tangency.x is not None:
                image = self._factors @ tangency.p
                value = float(image @ image) / (tangency.height or np.inf)
                self._best = max(self._best, (value, tangency.x), key=lambda pair: pair[0])
        self._run.iterations += len(solved)
        self._vertices.add(directions, solved)
        if self._record is not None:
            self._record.add_vertices(solved)

    def _candidates(self, level: float) -> list[Array]:
        """A vertex's point that beats the level. Others are as cheap to cut away as to climb from."""
        value, x = self._best
        if x is None or value <= level:
            return []
        self._best = (-np.inf, None)
        return [x]


def _bounds(heights: Array, cosines: Array) -> Array:
    """For each cell, a bound on t'(heights)t / t'(cosines)t: entry by entry, or from the widest angle."""
    order = heights.shape[1]
    least = np.maximum(cosines.min(axis=(1, 2)) - _ROUNDING, 0.0)
    by_angle = heights.max(axis=(1, 2)) / (least + (1 - least) / order)
    by_entry = (heights / np.maximum(cosines, _ROUNDING)).max(axis=(1, 2))
    return np.where(least > 0, np.minimum(by_angle, by_entry), by_angle) * (1 + order * _ROUNDING)
