"""The work at a node of the branch prover: bound a box, split it and trim the halves.

With N - L * D = |y|^2 - q(x), y = Fx and q convex, the secants y^2 <= (low + high) y - low * high make a
node one convex program (Falk and Soland, "An algorithm for separable nonconvex programming
problems", 1969). Its multipliers give N - L * D <= base + |y|^2 - slopes @ y on the whole set, a cut that
other boxes use too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ....convex.program import ConvexProgram, Solution
from ....convex.split import Split
from ....core.arrays import Array, largest
from ....core.effort import BOX_NODE
from ....core.problem import Problem
from ....core.ranges import linear_range
from ....core.run import Run
from ....core.search import LevelTest, Search
from ....core.tolerances import NEGLIGIBLE
from ....proofs.check.tree import Branch, Proof, Tangent
from ....tree.bound import Bound
from ....tree.cuts import CutPool
from ....tree.domain import Domain
from ....tree.node import Node

_ROUNDING = 4e-15  # of a node's terms: about twenty roundings
_RANGE_MARGIN = 1e-9  # of a factor's range, so that rounding cannot cut a point off
_MARGIN_KEPT = 1e-3  # of the first margin, for a range that ends at 0
_FUTILE = 1e-3  # of a node's excess: if the secants' error is less, no split can prune it
_TRIM = 0.999  # of a cut's radius, so that the checker's rounding has room


@dataclass(eq=False, slots=True)
class _Memo:
    columns: Array | None  # the working set of its parent's convex program
    failures: int
    record: Branch | None


def is_pruned(excess: Array) -> Array:
    return excess <= 0


class SecantBound(Bound):
    """A cut with these slopes and this base says N - level * D <= base + |y|^2 - slopes @ y on the set.

    A domain and a node's x are in the space of y, and its `estimate` is a bound on N - level * D.
    """

    batch = 48  # more would only delay the cuts that they give each other

    def __init__(self, problem: Problem, split: Split, is_recorded: bool, run: Run) -> None:
        super().__init__(run)
        self.is_portable = not is_recorded
        self.node_bytes = 650 + 16 * len(split.factors) + 8 * min(problem.feasible.size, 100)
        self._problem = problem
        self._record = Branch()
        self._use(split)

    def _use(self, split: Split) -> None:
        self._split = split
        self._program = ConvexProgram(
            self._problem.feasible, split.hessian, self._run, split.factors, elastic=True
        )
        self._cuts = CutPool(len(split.factors))

    def proof(self) -> Proof:
        return Proof(self._record, self._split.factors, self._split.penalties)

    def rank(self, node: Node) -> float:
        return -node.estimate

    def root(self, search: Search) -> Node:
        """The range of each factor: by intervals, then by linear programs."""
        assert search.x is not None
        feasible = self._problem.feasible
        factors = self._split.factors
        low, high = linear_range(factors, feasible.lower, feasible.upper)
        margin = _RANGE_MARGIN * np.nan_to_num(np.maximum(np.abs(low), np.abs(high)), posinf=0.0)
        record = None if self.is_portable else self._record
        node = Node(
            Domain(low - margin, high + margin), memo=_Memo(self._program.columns_of(search.x), 0, record)
        )
        linear = ConvexProgram(feasible, None, self._run)
        widths = high - low
        # A narrow range is not worth two linear programs.
        for index in np.flatnonzero(widths > 1e-5 * largest(widths[np.isfinite(widths)])).tolist():
            factor = factors[index]
            for sign, limits in ((1.0, node.domain.upper), (-1.0, node.domain.lower)):
                solution = linear.maximize(sign * factor)
                reach = (
                    solution.dual_bound
                    + _RANGE_MARGIN * np.abs(factor) @ np.abs(solution.point)
                    + _MARGIN_KEPT * margin[index]
                )
                if not solution.empty and reach < sign * limits[index]:
                    limits[index] = sign * reach
                    slopes = sign * np.eye(1, len(factors), index)[0]
                    witness = Tangent(0.0, solution.point, solution.multipliers, slopes)
                    _record_trim(node, index, sign * reach, sign > 0, witness)
        return node

    def solve(self, nodes: list[Node], search: LevelTest) -> list[Node]:
        if search.level() > self._split.level:
            self._use(self._split.raised(search.level(), self._problem.ratio.denominator))
        split = self._split
        low, high = (
            np.array([node.domain.lower for node in nodes]),
            np.array([node.domain.upper for node in nodes]),
        )
        if not np.isfinite(high - low).all():  # a factor has no bound, so the root is stuck
            return nodes
        self._run.work += len(nodes) * BOX_NODE(self._problem.feasible.size)
        linear_terms = split.linear + (low + high) @ split.factors
        solutions = self._program.maximize_many(
            linear_terms, low, high, [node.memo.columns for node in nodes]
        )
        images = np.array([solution.point for solution in solutions]) @ split.factors.T
        slopes = low + high - np.array([solution.box_dual for solution in solutions])
        bases = split.constant + np.array([solution.dual_bound for solution in solutions])
        reach = np.maximum(np.abs(low), np.abs(high))
        rounding = _ROUNDING * ((reach * (reach + np.abs(slopes))).sum(axis=1) + abs(split.constant))
        bases += rounding
        excess = bases + _ends(low, high, slopes).sum(axis=1)

        actual = split.constant + (images * (images - low - high)).sum(axis=1)
        actual += [-np.inf if solution.x is None else solution.value for solution in solutions]
        if (best := solutions[int(actual.argmax())].x) is not None:
            search.suggestions.append((actual.max(), best))

        pruned = is_pruned(excess)
        secant_room = ((high - low) ** 2).sum(axis=1) / 4
        for index, (node, solution) in enumerate(zip(nodes, solutions, strict=True)):
            witness = None if node.memo.record is None else _witness(solution, slopes[index])
            if not solution.empty and np.isfinite(bases[index]):
                self._cuts.add(slopes[index], bases[index], witness)
            node.x = None
            if solution.empty or pruned[index]:
                node.bound = split.level
                if node.memo.record is not None:
                    node.memo.record.witness = witness
                continue
            self._limit(node, float(excess[index]))
            node.memo.failures = 0 if solution.accurate else node.memo.failures + 1
            if solution.columns is not None:
                node.memo.columns = solution.columns
            least_room = max(rounding[index], _FUTILE * excess[index]) if solution.accurate else 0
            # After many inaccurate solves down one path, halving will not help.
            if secant_room[index] > least_room and node.memo.failures <= 12:
                node.x = images[index]
        return nodes

    def branch(self, nodes: list[Node], search: Search) -> list[list[Node] | None]:
        parents = [node for node in nodes if node.x is not None]
        halves = _halves(parents) if parents else []
        pairs = zip(halves, self._trim(halves) if halves else (), strict=True)
        for parent in parents:
            parent.cut_off = self._split.level
        return [
            None if node.x is None else [half for half, is_open in islice(pairs, 2) if is_open]
            for node in nodes
        ]

    def _limit(self, node: Node, excess: float) -> None:
        """Record a positive bound on N - level * D. Rounding must not close a node that has no witness."""
        if excess < node.estimate:
            level = self._split.level
            node.estimate = excess
            node.tighten(max(self._problem.bound_from(level, excess), math.nextafter(level, math.inf)), None)

    def _trim(self, nodes: list[Node]) -> list[bool]:
        """Prune or shrink boxes with the nearest cuts, at no cost in convex programs. Returns which stay."""
        low, high = (
            np.array([node.domain.lower for node in nodes]),
            np.array([node.domain.upper for node in nodes]),
        )
        least = np.full(len(nodes), np.inf)
        alive = np.ones(len(nodes), dtype=bool)
        for chosen in self._cuts.tightest_at((low + high) / 2, 12):  # further cuts seldom trim a box
            slopes = self._cuts.weights[chosen]
            ends = _ends(low, high, slopes)
            excess = self._cuts.limits[chosen] + ends.sum(axis=1)
            pruned = is_pruned(excess) & alive
            least = np.minimum(least, excess)
            alive &= ~pruned
            # With the other factors at their worst, the cut holds where |y - slope / 2| <= radius.
            centre = slopes / 2
            radius = _TRIM * np.sqrt(
                np.maximum(centre**2 + ends - excess[:, None] - NEGLIGIBLE * centre**2, 0.0)
            )
            trim_low, trim_high = np.abs(low - centre) < radius, np.abs(high - centre) < radius
            low, high = np.where(trim_low, centre + radius, low), np.where(trim_high, centre - radius, high)
            if nodes[0].memo.record is None:
                continue
            for index in np.flatnonzero(pruned):
                nodes[index].memo.record.witness = self._cuts.witnesses[chosen[index]]
            for index, side in zip(*np.nonzero((trim_low | trim_high) & alive[:, None]), strict=True):
                above = trim_high[index, side]
                at = (high if above else low)[index, side]
                _record_trim(nodes[index], side, at, above, self._cuts.witnesses[chosen[index]])
        for index in np.flatnonzero(alive):
            nodes[index].domain.lower, nodes[index].domain.upper = low[index].copy(), high[index].copy()
            self._limit(nodes[index], float(least[index]))
        return alive.tolist()


def _ends(low: Array, high: Array, slopes: Array) -> Array:
    """The most that each y^2 - slope * y can be on its interval."""
    return np.maximum(low * (low - slopes), high * (high - slopes))


def _halves(parents: list[Node]) -> list[Node]:
    """Halve the side whose secant is worst, at the node's point and in general."""
    low, high = (
        np.array([node.domain.lower for node in parents]),
        np.array([node.domain.upper for node in parents]),
    )
    images = np.clip(np.array([node.x for node in parents]), low, high)
    sides = ((high - images) * (images - low) + (high - low) ** 2 / 2).argmax(axis=1)
    children = []
    for parent, side in zip(parents, sides, strict=True):
        memo, at = parent.memo, (parent.domain.lower[side] + parent.domain.upper[side]) / 2
        records = (None, None) if memo.record is None else memo.record.split(side, at)
        for domain, record in zip(parent.domain.split_at(side, at), records, strict=True):
            children.append(Node(domain, memo=_Memo(memo.columns, memo.failures, record)))
    return children


def _witness(solution: Solution, slopes: Array) -> Tangent:
    if solution.empty:
        return Tangent(0.0, solution.point, solution.multipliers, -solution.box_dual)
    return Tangent(1.0, solution.point, solution.multipliers, slopes)


def _record_trim(node: Node, direction: int, at: float, above: bool, witness: Tangent | None) -> None:
    if node.memo.record is not None:
        below_side, above_side = node.memo.record.split(direction, at)
        node.memo.record, cut_off = (below_side, above_side) if above else (above_side, below_side)
        cut_off.witness = witness
