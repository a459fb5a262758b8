"""Powers, logarithms and nonconvex limits under any objective: each node is a simpler problem of its own.

Convex terms are held by their tangent planes, to which each solve adds, and nonconvex limits by their chords.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...core.arrays import Array, Rows, as_rows, largest, scaled
from ...core.feasible_set import FeasibleSet
from ...core.problem import Problem
from ...core.run import Run
from ...core.search import Gap, Search, ValueMap
from ...core.step import attempt
from ...core.tolerances import FEASIBILITY
from ...core.trust import Fidelity
from ...tree.node import Node, Split
from ...tree.relaxation import SubproblemRelaxation
from ...tree.search import branch_and_bound
from .chords import Chords, with_chords

_MOST_ROUNDS = 25  # of tangents in one node
_MOST_SPATIAL = 20  # splits of squares; SCIP has stronger bounds for a longer search


def lifted(problem: Problem, feasible: FeasibleSet) -> Problem:
    """The problem without its nonconvex limits, on a set with more columns."""
    added = feasible.size - problem.feasible.size
    wider = problem.with_parts([part.padded(added) for part in problem.parts])
    return replace(wider.on(feasible), atoms=problem.atoms and problem.atoms.padded(added), nonconvex=())


def solve_by_relaxations(search: Search) -> None:
    if not search.auxiliary:  # a side question would come back here, and never end
        feasible, chords = with_chords(search.problem, 0, search.run)
        branch_and_bound(search, partial(_OuterNodes, lifted(search.problem, feasible), chords))


@dataclass(eq=False, slots=True)
class _Box(Node):
    lower: Array
    upper: Array


class _OuterNodes(SubproblemRelaxation[_Box]):
    def __init__(self, problem: Problem, chords: Chords, run: Run) -> None:
        super().__init__(run)
        self._problem, self._chords = problem, chords
        self._feasible = problem.feasible  # with the tangents so far
        self._spatial = 0
        self._inner: dict[bytes, Array | None] = {}

    def root(self, search: Search) -> _Box:
        return _Box(self._problem.feasible.lower, self._problem.feasible.upper)

    def visit(self, node: _Box, search: Search) -> tuple[Search, list[Split]]:
        problem, size = self._problem, search.problem.feasible.size
        if problem.atoms is not None and self._feasible is problem.feasible:
            self._add_tangents(self._inner_point(None, search))
        # Half of the gap is left for the distance between the relaxation and the problem.
        values = ValueMap(
            inward=lambda level: (
                level - (level - search.value) / 2 * (search.x is not None and level == search.level())
                if search.x is not None and level < np.inf
                else level
            )
        )
        best = Search(problem, search.run, search.gap)
        for _ in range(_MOST_ROUNDS):
            feasible = _with(
                replace(self._feasible, lower=node.lower, upper=node.upper),
                self._chords.relaxation(node.lower, node.upper),
            )
            piece = search.reduced(
                replace(problem, feasible=feasible, atoms=None), lambda x: x[:size], values, Fidelity.POINTS
            )
            fault = attempt(piece)
            best.tighten(np.inf if fault else piece.bound, piece.prover)
            if piece.x is None or fault or best.bound <= search.level() or problem.atoms is None:
                break
            if (edge := self._edge_towards(piece.x, search)) is not None:
                search.offer(edge[:size])
            if best.bound <= search.level() or not self._add_tangents(piece.x):
                break
            self._add_tangents(edge, always=True)
        term = (
            None if piece.x is None else self._chords.worst_term(piece.x, node.lower, node.upper, FEASIBILITY)
        )
        self._spatial += bool(term and term.is_square)
        if term is None or self._spatial > _MOST_SPATIAL:
            return best, []
        down, up = (_Box(node.lower.copy(), node.upper.copy()) for _ in range(2))
        down.upper[term.column] = up.lower[term.column] = term.place
        return best, [Split(lambda: [down, up])]

    def _add_tangents(self, x: Array | None, always: bool = False) -> bool:
        """Those that cut x off, or all of them. False if there are none."""
        atoms = self._problem.atoms
        if x is None or atoms is None:
            return False
        rows, z = atoms.tangents(x), np.append(x, 1.0)
        is_cut = (
            (rows @ z < -FEASIBILITY * (abs(rows) @ np.abs(z)))
            | always
            | (self._feasible is self._problem.feasible)
        )
        self._feasible = _with(self._feasible, rows[np.flatnonzero(is_cut)])
        return bool(is_cut.any())

    def _inner_point(self, whole: Array | None, search: Search) -> Array | None:
        """A point well within the convex set, with these integers."""
        feasible = self._problem.feasible
        feasible = (feasible if whole is None else feasible.with_integers_at(whole)).relaxed()
        key = feasible.lower.tobytes() + feasible.upper.tobytes()
        if key not in self._inner:
            side = search.side_search(
                replace(Problem.feasibility(feasible), atoms=self._problem.atoms), Gap(1.0, zero=1.0)
            )
            attempt(side)
            self._inner[key] = side.x
            if side.bound == -np.inf and whole is None:
                search.tighten(-np.inf, side.prover)
        return self._inner[key]

    def _edge_towards(self, outer: Array, search: Search) -> Array | None:
        """The last feasible point on the way from an inner point to this one."""
        inner = self._inner_point(outer, search)
        if inner is None:
            return None
        for _ in range(30):
            middle = (inner + outer) / 2
            inner, outer = (inner, middle) if self._problem.completed(middle) is None else (middle, outer)
        return self._problem.completed(inner)


def _with(feasible: FeasibleSet, rows: Rows) -> FeasibleSet:
    """With rows @ (x, 1) >= 0."""
    if not rows.shape[0]:
        return feasible
    rows = as_rows(rows)
    sizes = np.array([largest(rows[[k], :-1]) or 1.0 for k in range(rows.shape[0])])
    rows = scaled(rows, 1 / sizes, np.ones(rows.shape[1]))
    return feasible.with_rows(rows[:, :-1], -(rows @ np.eye(1, rows.shape[1], rows.shape[1] - 1)[0]), np.inf)
