"""Nodes of |Wz|^2 / D under a cardinality limit: cells of directions, with the perspective at each vertex.

The inequalities of the vertices add up, as for the cells prover. So no choice of variables beats the level L
in a cell if the matrix

    L u_i'u_j - p_i'G p_j - (the sum of the largest entries of a_i * a_j)

is copositive. A cell that fails is halved, until the failure is mostly that of a vertex itself. Then the node
is split on a variable, and its children keep the open cells and all the scores that still fit.
"""

from __future__ import annotations

from collections.abc import Generator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.effort import CELL_TEST
from ...core.quadratic import few_squares
from ...core.run import Run
from ...core.search import Search
from ...core.tolerances import SUM_ROUNDING
from ...local.ascent import Ascent
from ...local.starts import first_point
from ...tree.domain import Domain, halved
from ...tree.node import Node
from ...tree.tiers import Formulation
from ..quadratic.cells.copositive import violations
from ..quadratic.cells.geometry import (
    cell_bounds,
    edges_to_cut,
    error_share,
    frame_around,
    heights_with_errors,
    orthants,
)
from .indicator_bound import IndicatorBound
from .indicators import FREE, OFF, ON, IndicatorModel
from .perspective import Guess, Perspective, Scores, sum_of_largest
from .perspective_bound import promises_of

MOST_RANK = 7  # each node has cells of its own, so they must stay few
SLACK = 0.15  # the share of its distance from the level by which a vertex may miss its best bound


class Vertex(NamedTuple):
    direction: Array
    scores: Scores


Request = tuple[Array, Guess]  # a direction, and where to start
Refinement = Generator[list[Request], list[Scores], None]


@dataclass(frozen=True, eq=False)
class OpenCells:
    """Each row of `cells` numbers its vertices. `worst` scores the one that beats the level most."""

    vertices: list[Vertex]
    cells: Array
    worst: Scores | None = None


class PerspectiveCells(IndicatorBound):
    batch = 8

    @staticmethod
    def effort(model: IndicatorModel) -> float:
        factors = few_squares(model.relaxed.ratio.numerator, MOST_RANK) if model.relaxed.is_quotient else None
        return np.inf if factors is None else Perspective.effort(model) * 2 ** (len(factors) - 2)

    def __init__(self, model: IndicatorModel, formulation: Formulation, run: Run) -> None:
        super().__init__(model, formulation, run)
        factors = few_squares(model.relaxed.ratio.numerator, MOST_RANK)
        assert factors is not None
        self._factors, self._perspective = factors, Perspective.of(model, run)
        self._tried: set[bytes] = set()  # the choices that a local solve has had
        self.node_bytes += 100 * model.relaxed.feasible.lower.nbytes

    def promises(self, node: Node) -> Array | None:
        return None if node.memo is None else promises_of(self._model, node.memo.worst)

    def relax(self, nodes: list[Node], search: Search) -> None:
        """The nodes refine their cells side by side, so that their vertices are solved in one batch."""
        waiting: list[tuple[Node, Refinement, Any]] = [
            (node, self._refine(node, search), None) for node in nodes if not node.is_guess
        ]
        for node in nodes:
            node.x = self._local_solve(node.domain, node.x) if node.is_guess else None
            node.estimate = -np.inf if node.is_guess else node.estimate
        states = {node: self._model.state_in(node.domain) for node, *_ in waiting}
        while waiting:
            asking = []
            for node, refinement, answer in waiting:
                with suppress(StopIteration):
                    asking.append((node, refinement, refinement.send(answer)))
            requests = [(states[node], *request) for node, _, own in asking for request in own]
            solved = iter(self._solved(requests, search))
            waiting = [(node, refinement, [next(solved) for _ in own]) for node, refinement, own in asking]
            # A node with a program that fails keeps its bound, and is left to the next tier.
            waiting = [each for each in waiting if None not in each[2]]

    def _solved(self, requests: list[tuple[Array, Array, Guess]], search: Search) -> list[Scores | None]:
        found, width = [], max(2**16 // self._factors.shape[1], 4)  # so that a batch stays in the cache
        level = search.level()
        for first in range(0, len(requests), width):
            states, directions, guesses = zip(*requests[first : first + width], strict=True)
            most = 1e3 * guesses[0].s
            if (
                search.x is not None and level > 0
            ):  # beyond that scale the squared ratio is a thousandth of the level
                most = 30 * (self._model.relaxed.ratio.denominator(search.x[self._model.kept]) / level) ** 0.5
            vectors = np.array(directions) @ self._factors
            found += self._perspective.solve(vectors, np.array(states), list(guesses), level, SLACK, most)
        return found

    def _refine(self, node: Node, search: Search) -> Refinement:
        """Halve the node's cells until none fails, or a split on a variable would do more."""
        known, node.memo, state = node.memo, None, self._model.state_in(node.domain)
        if known is None:
            known = yield from self._first_cells(node, search)
        if not search.level() > 0:
            return
        vertices, cells = list(known.vertices), known.cells
        middles: dict[tuple[int, int], int] = {}
        fixed = np.flatnonzero(state != FREE)
        while True:
            level = search.level()
            heights, cosines = cell_heights(
                self._model, vertices, cells, state, error_share(search.value, level), self._run
            )
            failed, witness = violations(cosines - heights / level - SUM_ROUNDING)
            cells, heights, cosines = cells[failed], heights[failed], cosines[failed]
            node.cut_off = level
            node.tighten(float(cell_bounds(heights, cosines).max(initial=level)), "perspective")
            if not len(cells):
                return
            used = np.unique(cells).tolist()
            settings = state[fixed] == ON
            if stale := [
                k for k in used if np.abs(vertices[k].scores.guess.shares[fixed] - settings).sum() > 1e-3
            ]:
                solved = yield [(vertices[k].direction, vertices[k].scores.guess) for k in stale]
                for k, scores in zip(stale, solved, strict=True):
                    vertices[k] = Vertex(vertices[k].direction, scores)
                continue
            own = np.einsum("cii->ci", heights)
            worst = vertices[cells.ravel()[own.argmax()]].scores
            node.estimate, node.x = float(own.max()), self._model.widened(worst.x)
            if own.max() > level:
                self._improve(worst, node.domain, search)
                if search.level() > level:
                    continue
            forms = (np.einsum("ci,cij,cj->c", witness, each, witness) for each in (heights, cosines))
            edges, can_cut = edges_to_cut(cosines, witness)
            is_cut = can_cut & (np.divide(*forms) - level > 2 * (own.max() - level))
            if not is_cut.any():
                renumbered = np.searchsorted(used, cells)
                node.memo = OpenCells([vertices[k] for k in used], renumbered, worst)
                return
            halves, requests = bisected(vertices, cells[is_cut], edges[is_cut], middles)
            solved = yield requests
            vertices += [Vertex(u, scores) for (u, _), scores in zip(requests, solved, strict=True)]
            cells = np.vstack([cells[~is_cut], halves])

    def _first_cells(self, node: Node, search: Search) -> Generator[list[Request], list[Scores], OpenCells]:
        """The orthants around the best direction that a local search finds."""
        relaxed = self._model.relaxed
        start = self._model.own_part(search.x)
        if start is None and (start := first_point(search.side_search(relaxed, search.gap))) is None:
            start = relaxed.feasible.snapped(np.ones(relaxed.feasible.size))
        x = Ascent(relaxed, self._run).ascend(start)
        u = frame_around(self._factors @ np.append(x, 1.0))[0]
        guess = self._perspective.guess_at(u @ self._factors, x)
        for _ in range(10):
            (scores,) = yield [(u, guess)]
            before, guess = search.value, scores.guess
            self._improve(scores, node.domain, search)
            if search.x is None or not search.value > before:
                break
            u = frame_around(self._factors @ np.append(search.x[self._model.kept], 1.0))[0]
        frame = frame_around(u)
        directions = np.vstack([frame, -frame])
        solved = yield [(u, guess) for u in directions]
        return OpenCells([*map(Vertex, directions, solved)], orthants(len(frame)))

    def _improve(self, scores: Scores, domain: Domain, search: Search) -> None:
        """Round the shares, and solve locally on the variables that this chooses."""
        chosen = self._integers.fixed_in_turn(domain, *self._model.preferring(scores.merits()))
        if chosen is not None and (x := self._local_solve(chosen, self._model.widened(scores.x))) is not None:
            search.offer(np.where(self._integers.is_whole, chosen.lower, x))

    def _local_solve(self, domain: Domain, near: Array | None) -> Array | None:
        """For a choice of all the indicators that has not been tried yet."""
        model, state = self._model, self._model.state_in(domain)
        if near is None or (state == FREE).any() or state.tobytes() in self._tried:
            return None
        self._tried.add(state.tobytes())
        problem, columns = model.problem_within(state)
        start = problem.feasible.snapped(near[model.kept[columns]])
        if not len(columns) or not problem.ratio.denominator(start) > 0:
            return None
        x = np.zeros(len(model.kept))
        x[columns] = Ascent(problem, self._run).follow(start, start)
        return model.widened(x)


def cell_heights(
    model: IndicatorModel, vertices: list[Vertex], cells: Array, state: Array, share: float, run: Run
) -> tuple[Array, Array]:
    """The heights and the cosines. Cells share most edges, so each pair is worked out once."""
    rank, picks = cells.shape[1], model.picks(state)
    used, cells = np.unique(cells, return_inverse=True)
    cells, own = cells.reshape(-1, rank), [vertices[k].scores for k in used]
    corners = np.array([vertices[k].direction for k in used])[cells]
    low, high = (pick(cells[:, :, None], cells[:, None, :]) for pick in (np.minimum, np.maximum))
    pairs, places = np.unique(low * len(used) + high, return_inverse=True)
    first, second = np.divmod(pairs, len(used))
    a = np.array([scores.a for scores in own])
    is_scored = a.any(axis=0) & (state != OFF)
    a, state = a[:, is_scored], state[is_scored]
    run.spend(CELL_TEST(len(cells) * 2**rank + len(pairs) * a.shape[1] / 5))
    products = np.array([scores.p for scores in own]) @ np.array([scores.image for scores in own]).T
    gram = products[first, second]
    for part in np.array_split(np.arange(len(pairs)), len(pairs) * a.shape[1] // 2**17 + 1):
        gram[part] += sum_of_largest(a[first[part]] * a[second[part]], state, picks)
    errors = np.array([scores.error for scores in own])[cells]
    floor = model.relaxed.least_denominator
    heights = heights_with_errors(gram[places.reshape(low.shape)], errors, share, floor)
    return heights, corners @ corners.transpose(0, 2, 1)


def bisected(
    vertices: list[Vertex], cells: Array, edges: Array, middles: dict[tuple[int, int], int]
) -> tuple[Array, list[Request]]:
    """The cells' halves, and the vertices that they still need. `middles` numbers those after the known."""
    ends = [(i, j) for i, j in np.sort(np.take_along_axis(cells, edges, axis=1), axis=1).tolist()]
    new = [edge for edge in dict.fromkeys(ends) if edge not in middles]
    middles.update((edge, k) for k, edge in enumerate(new, len(vertices)))
    halves = halved(cells, edges, np.array([middles[edge] for edge in ends], dtype=int))
    return halves, [_between(vertices[i], vertices[j]) for i, j in new]


def _between(first: Vertex, second: Vertex) -> Request:
    total = first.direction + second.direction
    one, other = first.scores.guess, second.scores.guess
    s = np.linalg.norm(total) / (1 / one.s + 1 / other.s)
    shares = (one.shares + other.shares) / 2
    guess = Guess(one.iterate.shared_with(other.iterate), s, shares, min(one.pace, other.pace))
    return total / np.linalg.norm(total), guess
