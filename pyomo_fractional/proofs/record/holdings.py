"""Leaves for a limit on holdings: cells with the perspective's scores, a whole set for each leaf."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...convex.tangency import Tangency
from ...core.arrays import Array
from ...core.feasible_set import FeasibleSet
from ...core.quadratic import few_squares
from ...core.run import Run
from ...core.tolerances import DATA_ROUNDING
from ...shapes.integer.indicators import FREE, OFF, ON, IndicatorModel
from ...shapes.integer.perspective import Perspective
from ...shapes.integer.perspective_bound import promises_of
from ...shapes.integer.perspective_cells import MOST_RANK, SLACK, Request, Vertex, bisected, cell_heights
from ...shapes.quadratic.cells.copositive import violations
from ...shapes.quadratic.cells.geometry import edges_to_cut, error_share, frame_around, orthants
from ...shapes.quadratic.cells.record import Record, unconvincing
from ...tree.bound import Unsuitable
from ..check.claims import Claim
from ..check.switches import Switches
from ..check.tree import Cells
from .claims import holds, problem_of


class HoldingsProver:
    @classmethod
    def of(cls, claim: Claim, x: Array, run: Run) -> HoldingsProver | None:
        """None unless the checker sees a limit on holdings, and the perspective suits the claim."""
        if claim.level <= 0 or (switches := Switches.of(claim)) is None:
            return None
        projected, holdings = switches.projected(claim)
        kept, limits = np.flatnonzero(~claim.feasible.is_integer), switches.limits
        model = IndicatorModel(
            problem_of(projected, run),
            claim.feasible.size,
            kept,
            switches.binaries,
            np.zeros(len(switches.binaries), dtype=bool),
            holdings.columns,
            switches.low,
            switches.high,
            switches.counts,
            limits,
        )
        squares = few_squares(projected.numerator, MOST_RANK)
        if squares is None or Perspective.effort(model) == np.inf:
            return None
        try:
            perspective = Perspective.of(model, run)
        except Unsuitable:
            return None
        return cls(claim, switches, model, perspective, squares, x[kept], run)

    def __init__(
        self,
        claim: Claim,
        switches: Switches,
        model: IndicatorModel,
        perspective: Perspective,
        squares: Array,
        x: Array,
        run: Run,
    ) -> None:
        self._claim, self._switches, self._model, self._run = claim, switches, model, run
        self._perspective, self._squares = perspective, squares
        self._record = Record(model.relaxed, run)
        self._frame = frame_around(squares @ np.append(x, 1.0))
        guess = perspective.guess_at(self._frame[0] @ squares, x)
        self._first = [(u, guess) for u in np.vstack([self._frame, -self._frame])]
        self.start: Request = self._first[0]
        self._share = error_share(model.relaxed(x), claim.level)
        self._most = 30 * (model.relaxed.ratio.denominator(x) / claim.level) ** 0.5

    def prove(self, feasible: FeasibleSet, hardest: Request) -> Cells | tuple[int, Request] | None:
        """A proof for these ranges of the integers; or a binary to split on, and the direction that needs it.

        `hardest` is that of the parent, which mostly shows at once that the node must be split too.
        """
        claim, holdings = self._switches.projected(replace(self._claim, feasible=feasible))
        state = np.select([holdings.is_on, holdings.is_free], [ON, FREE], OFF).astype(np.int8)
        level, rank, record = claim.level, len(self._frame), self._record.emptied()
        vertices: list[Vertex] = []
        middles: dict[tuple[int, int], int] = {}
        cells, requests, is_probe = orthants(rank), [hardest], True
        while len(cells):
            if (solved := self._solved(requests, state, is_probe or rank == 1)) is None:
                return None
            tops = [scores.height(state, holdings.picks) for _, scores in solved]
            if max(tops, default=0.0) > level * (1 - 5 * self._share):
                direction, worst = solved[int(np.argmax(tops))]
                promises = np.where(holdings.is_free, promises_of(self._model, worst), -1.0)
                column = int(self._switches.binaries[promises.argmax()])
                return (column, (direction, worst.guess)) if holdings.is_free.any() else None
            if is_probe:
                requests, is_probe = self._first, False
                continue
            if not vertices:
                self._first = [(u, scores.guess) for u, scores in solved]
            vertices += solved
            if solved:
                record.add_vertices(
                    [Tangency(None, s.p, s.image, s.error, None, s.multipliers) for _, s in solved]
                )
            heights, cosines = cell_heights(self._model, vertices, cells, state, self._share, self._run)
            margins = cosines - heights / level - self._share * np.eye(rank)
            failed, witness = unconvincing(margins, *violations(margins))
            cells, (edges, can_cut) = cells[failed], edges_to_cut(cosines[failed], witness)
            if not can_cut.all():
                return None
            record.add_cuts(cells, *edges.T)
            cells, requests = bisected(vertices, cells, edges, middles)
        proof = self._with_scores(record.proof(self._squares, self._frame, middles), vertices)
        return proof if holds(claim, proof, holdings) else None

    def _solved(self, requests: list[Request], state: Array, is_decisive: bool) -> list[Vertex] | None:
        """Where a vertex decides by itself, it is enough to know on which side of the level it lies."""
        if not requests:
            return []
        directions, guesses = zip(*requests, strict=True)
        vectors, states = np.array(directions) @ self._squares, np.tile(state, (len(requests), 1))
        goal, slack = self._claim.level * (1 - 10 * self._share), 1.0 if is_decisive else SLACK
        found = self._perspective.solve(vectors, states, list(guesses), goal, slack, self._most)
        vertices = [Vertex(u, scores) for u, scores in zip(directions, found, strict=True) if scores]
        return vertices if len(vertices) == len(requests) else None

    def _with_scores(self, proof: Cells, vertices: list[Vertex]) -> Cells:
        """The roots leave the checker room to show that the rest of the denominator is convex."""
        roots = np.sqrt(self._perspective.diagonal) * (1 - DATA_ROUNDING)
        floor = np.zeros(self._model.relaxed.feasible.size + 1)
        floor[proof.columns] = proof.points[-1]
        scores = [*(each.scores.a for each in vertices), roots * floor[self._model.columns]]
        return replace(proof, roots=roots, scores=np.array(scores))
