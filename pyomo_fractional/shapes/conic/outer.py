"""Powers, logarithms and nonconvex limits under any objective: each node is a simpler problem of its own.

The convex set is held by supporting planes, to which each solve adds, and nonconvex limits by their chords.
"""

from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from ...core.arrays import Array, dense, from_entries, largest, unit_rows
from ...core.feasible_set import FeasibleSet
from ...core.problem import Problem
from ...core.quadratic import Quadratic
from ...core.run import Run
from ...core.search import Gap, LevelTest, Search
from ...core.step import attempt
from ...core.tolerances import FEASIBILITY
from ...tree.bound import SubproblemBound
from ...tree.chords import Chords, with_chords
from ...tree.domain import Domain
from ...tree.node import Node, Split
from ...tree.search import branch_and_bound

_MOST_ROUNDS = 30  # of planes in one node
_MOST_SPATIAL = 20  # splits of squares; SCIP has stronger bounds for a longer search


def solve_by_relaxations(search: Search) -> None:
    if search.auxiliary:  # the side questions that this asks would come back here
        return
    search.expect_of_scip(is_helpful=True)
    wider, chords = with_chords(search.problem, search.run)
    branch_and_bound(search, partial(_OuterBound, wider.on(replace(wider.feasible, nonconvex=())), chords))


class _OuterBound(SubproblemBound):
    def __init__(self, problem: Problem, chords: Chords, run: Run) -> None:
        super().__init__(run)
        self._problem, self._chords = problem, chords
        is_needed = problem.used | problem.feasible.is_integer | chords.affine[:, :-1].any(axis=0)
        is_needed[chords.columns] = True
        self._needed = np.flatnonzero(is_needed)
        self._outer = _without_atoms(problem, is_needed)  # with the planes so far
        self._spatial = 0

    def root(self, search: Search) -> Node:
        return Node(Domain.of(self._outer), is_root=True)

    def visit(self, node: Node, search: Search) -> tuple[Search, list[Split]]:
        problem = self._problem
        best = search.side_search(problem, search.gap)
        # Half of the gap is left for the distance between the relaxation and the problem.
        gap = replace(search.gap, relative=search.gap.relative / 2, absolute=search.gap.absolute / 2)
        chords = unit_rows(self._chords.relaxation(*node.domain.box))
        for _ in range(_MOST_ROUNDS):
            feasible = node.domain.restricted(self._outer).with_rows(chords[:, :-1], -chords[:, -1], np.inf)
            piece = LevelTest(replace(problem, feasible=feasible), search.run, gap)
            piece.target = search.level()
            if attempt(piece) is not None:
                return best, []
            best.tighten(piece.bound, piece.prover)
            if node.is_root:
                search.tighten(piece.bound, piece.prover)
            if piece.x is None or not self._cuts_off(piece.x, search) or best.bound <= search.level():
                break
        term = None if piece.x is None else self._chords.worst_term(piece.x, *node.domain.box, FEASIBILITY)
        self._spatial += bool(term and term.is_square)
        if term is None or self._spatial > _MOST_SPATIAL:
            return best, []
        return best, [Split(lambda: node.children(node.domain.split_at(term.column, term.place)))]

    def _cuts_off(self, x: Array, search: Search) -> bool:
        """Offer the nearest point of the convex set, and add the plane between the two if there is one."""
        size, whole = search.problem.feasible.size, self._problem.feasible
        if search.offer(x[:size]) or self._problem.feasible.atoms is None:
            return False
        nearest = self._projected(x, whole, search)
        point = self._projected(x, whole.with_integers_at(x), search) if whole.integers else nearest
        if point is not None:
            search.offer(point[:size])
        if nearest is None:
            if (anywhere := self._maximized(0 * x, whole, search)).bound == -np.inf:
                search.tighten(-np.inf, anywhere.prover)
            return False
        normal = np.zeros(len(x))
        normal[self._needed] = unit_rows((x - nearest)[None, self._needed])
        limit = self._maximized(normal, whole, search).bound
        if not limit < normal @ x - FEASIBILITY * largest(x):
            return False
        self._outer = self._outer.with_rows(normal[None], -np.inf, limit)
        return True

    def _projected(self, x: Array, feasible: FeasibleSet, search: Search) -> Array | None:
        size, count = len(x), len(self._needed)
        places = np.arange(1, count + 1)
        distance = from_entries(
            np.concatenate([[0], places, places]),
            np.concatenate([[size], self._needed, np.full(count, size + 1)]),
            np.concatenate([np.ones(count + 1), -x[self._needed]]),
            (count + 1, size + 2),
        )
        wider = feasible.with_columns(np.zeros(1), np.full(1, np.inf))
        side = self._maximized(
            -np.eye(1, size + 1, size)[0], replace(wider, cones=(*wider.cones, distance)), search
        )
        return None if side.x is None else side.x[:size]

    def _maximized(self, cost: Array, feasible: FeasibleSet, search: Search) -> Search:
        """Over the convex set. One cone program solves it, so the gap does not matter."""
        linear = Problem.polynomial(Quadratic.affine(cost), feasible.relaxed())
        side = search.side_search(linear, Gap(1.0, zero=1.0))
        attempt(side)
        return side


def _without_atoms(problem: Problem, is_needed: Array) -> FeasibleSet:
    """The set without the variables that only serve the atoms, since they would slow the provers."""
    feasible = problem.feasible
    if problem.feasible.atoms is None:
        return feasible
    is_idle = np.isin(np.arange(feasible.size), problem.feasible.atoms.columns) & ~is_needed
    uses = np.vstack(
        [dense(feasible.rows) != 0, *(abs(cone).sum(axis=0)[:-1] > 0 for cone in feasible.cones)]
    )
    for _ in range(5):  # terms are rarely nested more deeply
        is_idle |= uses[uses @ is_idle].any(axis=0) & ~is_needed
    is_kept = ~(uses @ is_idle)
    rows, cones = np.split(is_kept, [len(feasible.row_lower)])
    anywhere = feasible.snapped(np.zeros(feasible.size))
    return replace(
        feasible.on_rows(np.flatnonzero(rows)),
        lower=np.where(is_idle, anywhere, feasible.lower),
        upper=np.where(is_idle, anywhere, feasible.upper),
        cones=tuple(compress(feasible.cones, cones)),
        atoms=None,
    )
