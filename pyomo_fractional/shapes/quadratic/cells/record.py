"""What a proof by cells keeps for a proof file."""

from __future__ import annotations

from functools import cached_property
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from ....convex.program import ConvexProgram, Solution
from ....convex.tangency import Tangency
from ....core.arrays import Array
from ....core.factorisations import least_squares
from ....core.problem import Problem
from ....core.quadratic import Quadratic
from ....core.run import Run
from ....proofs.check.cells import are_copositive
from ....proofs.check.tree import Cells

_CENTRED = 1e-14  # of the linear terms; what is left is charged for over the whole box


class Record:
    def __init__(self, problem: Problem, run: Run) -> None:
        self._problem, self._run = problem, run
        self._cuts: dict[tuple[int, ...], tuple[int, int]] = {}
        self._points: list[sparse.csr_array] = []
        self._multipliers: list[Array] = []
        self._on_cones: list[Array] = []

    def add_vertices(self, solved: list[Tangency]) -> None:
        none = np.zeros(len(self._problem.feasible.row_lower))
        self._points.append(sparse.csr_array(np.array([tangency.p for tangency in solved])))
        self._multipliers += [none if each.multipliers is None else each.multipliers for each in solved]
        idle = np.zeros(sum(cone.shape[0] for cone in self._problem.feasible.cones))
        self._on_cones += [np.concatenate(each.cone_multipliers or [idle]) for each in solved]

    def add_cuts(self, cells: Array, first: Array, second: Array) -> None:
        for cell, *places in zip(cells.tolist(), first.tolist(), second.tolist(), strict=True):
            self._cuts[tuple(cell)] = places[0], places[1]

    @cached_property
    def _safest(self) -> Solution:
        denominator = self._problem.ratio.denominator
        return ConvexProgram(self._problem.feasible, denominator.convex_part, self._run).maximize(
            -denominator.linear
        )

    def emptied(self) -> Record:
        """For a further proof on a part of the same set."""
        record = Record(self._problem, self._run)
        record._safest = self._safest
        return record

    def proof(self, squares: Array, frame: Array, middles: dict[tuple[int, int], int]) -> Cells:
        rank = len(frame)
        stack = [tuple(np.arange(rank) + rank * np.array(sides)) for sides in product((1, 0), repeat=rank)]
        cuts = []
        while stack:
            cell = stack.pop()
            first, second = self._cuts.get(cell, (-1, -1))
            cuts.append((first, second))
            if first >= 0:
                middle = middles[min(cell[first], cell[second]), max(cell[first], cell[second])]
                stack += [(*cell[:place], middle, *cell[place + 1 :]) for place in (second, first)]
        denominator, safest = self._problem.ratio.denominator, self._safest
        least = denominator(safest.point)
        points = sparse.vstack(
            [*self._points, sparse.csr_array(np.append(safest.point, 1.0)[None] / least)]
        ).tocsr()
        columns = np.unique(points.indices).astype(np.int64)
        return Cells(
            squares,
            _centre(denominator),
            frame,
            np.array(list(middles), dtype=np.int64).reshape(-1, 2),
            np.array(cuts, dtype=np.int64),
            columns,
            points[:, columns].toarray(),
            np.array([*self._multipliers, safest.multipliers / (2 * least)]),
            np.array(
                [*self._on_cones, np.concatenate([np.zeros(0), *safest.cone_multipliers]) / (2 * least)]
            ),
        )


def unconvincing(matrices: Array, failed: Array, witness: Array) -> tuple[Array, Array]:
    """Add the matrices that the checker's simpler test fails, with their worst edge as witness."""
    missed = np.setdiff1d(np.flatnonzero(~are_copositive(matrices, 0.0)), failed)
    order = matrices.shape[1]
    roots = np.sqrt(np.abs(np.einsum("cii->ci", matrices[missed])))
    cosines = matrices[missed] / (roots[:, :, None] * roots[:, None, :])
    ends = np.divmod(cosines.reshape(len(missed), order**2).argmin(axis=1), order)
    return np.append(failed, missed), np.vstack([witness, np.eye(order)[ends[0]] + np.eye(order)[ends[1]]])


def _centre(denominator: Quadratic) -> Array:
    if not denominator.linear.any():
        return np.zeros(denominator.size)
    if not denominator.is_structured:
        return least_squares(denominator.curvature, -denominator.linear / 2)
    curvature = LinearOperator((denominator.size, denominator.size), matvec=denominator.curvature_times)
    return cg(curvature, -denominator.linear / 2, rtol=_CENTRED, maxiter=denominator.size)[0]
