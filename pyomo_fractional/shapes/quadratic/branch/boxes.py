"""The work at a node of the branch prover: bound a box, split it and trim the halves.

With N - L * D = |y|^2 - q(x), y = Fx and q convex, the secants y^2 <= (low + high) y - low * high make a
node one convex program (Falk and Soland, "An algorithm for separable nonconvex programming
problems", 1969). Its multipliers give N - L * D <= base + |y|^2 - slopes @ y on the whole set, a cut that
other boxes use too.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ....convex.program import ConvexProgram, Solution
from ....convex.split import Split
from ....core.arrays import Array, largest
from ....core.problem import Problem
from ....core.run import Run
from ....proofs.check.tree import Branch, Tangent

_ROUNDING = 4e-15  # of a node's terms: about twenty roundings
_MOST_FAILURES = 12  # inaccurate solves down one path, after which halving will not help
_KEPT_CUTS = 4096  # older cuts lie far from the open boxes, and each costs time in every trim
_CUTS_TRIED = 12  # for each box; further ones seldom trim it
_RANGE_MARGIN = 1e-9  # of a factor's range, so that rounding cannot cut a point off
_NARROW = 1e-5  # of the widest range: a narrower one is not worth two linear programs
_MARGIN_KEPT = 1e-3  # of the first margin, for a range that ends at 0
_FUTILE = 1e-3  # of a node's excess: if the secants' error is less, no split can prune it
_TRIM = 0.999  # of a cut's radius, so that the checker's rounding has room
_TRIM_ROUNDING = 1e-12  # of the squares under that radius


@dataclass(eq=False, slots=True)
class Node:
    """low <= factors @ x <= high, where N - level * D <= excess."""

    excess: float
    low: Array
    high: Array
    columns: Array | None = None
    failures: int = 0
    record: Branch | None = None


@dataclass(eq=False)
class Expansion:
    """What became of some nodes. `stuck` ones can be neither pruned nor usefully split."""

    open: list[Node]
    stuck: list[Node]
    solved: int = 0
    work: float = 0.0  # done in another process
    candidate: Array | None = None
    candidate_excess: float = -np.inf

    def consider(self, x: Array | None, excess: float) -> None:
        if x is not None and excess > self.candidate_excess:
            self.candidate = x
            self.candidate_excess = excess


def is_pruned(excess: Array) -> Array:
    return excess <= 0


class BoxSolver:
    """On a box y^2 <= (low + high) y - low * high, so each node is one convex program."""

    def __init__(self, problem: Problem, split: Split, run: Run) -> None:
        self.problem = problem
        self.split = split
        self._run = run
        self._program = ConvexProgram(problem.feasible, split.hessian, run, split.factors, elastic=True)
        self._cuts = _Cuts(len(split.factors))

    def at_level(self, level: float) -> BoxSolver:
        if level <= self.split.level:
            return self
        return BoxSolver(self.problem, self.split.raised(level, self.problem.ratio.denominator), self._run)

    def root(self, incumbent: Array, record: Branch | None) -> Node:
        """The range of each factor: by intervals, then by linear programs."""
        feasible = self.problem.feasible
        factors = self.split.factors
        ends = [factors * np.where(factors != 0, limit, 0.0) for limit in (feasible.lower, feasible.upper)]
        low, high = np.minimum(*ends).sum(axis=1), np.maximum(*ends).sum(axis=1)
        margin = _RANGE_MARGIN * np.nan_to_num(np.maximum(np.abs(low), np.abs(high)), posinf=0.0)
        node = Node(np.inf, low - margin, high + margin, self._program.columns_of(incumbent), 0, record)
        linear = ConvexProgram(feasible, None, self._run)
        widths = high - low
        for index in np.flatnonzero(widths > _NARROW * largest(widths[np.isfinite(widths)])).tolist():
            factor = factors[index]
            for sign, limits in ((1.0, node.high), (-1.0, node.low)):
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

    def expand(self, nodes: list[Node]) -> Expansion:
        split = self.split
        low, high = np.array([node.low for node in nodes]), np.array([node.high for node in nodes])
        linear_terms = split.linear + (low + high) @ split.factors
        solutions = self._program.maximize_many(linear_terms, low, high, [node.columns for node in nodes])
        images = np.array([solution.point for solution in solutions]) @ split.factors.T
        slopes = low + high - np.array([solution.box_dual for solution in solutions])
        bases = split.constant + np.array([solution.dual_bound for solution in solutions])
        reach = np.maximum(np.abs(low), np.abs(high))
        rounding = _ROUNDING * ((reach * (reach + np.abs(slopes))).sum(axis=1) + abs(split.constant))
        bases += rounding
        excess = bases + _ends(low, high, slopes).sum(axis=1)

        expansion = Expansion([], [], len(nodes))
        actual = split.constant + (images * (images - low - high)).sum(axis=1)
        actual += [-np.inf if solution.x is None else solution.value for solution in solutions]
        best = int(actual.argmax())
        expansion.consider(solutions[best].x, actual[best])

        pruned = is_pruned(excess)
        secant_room = ((high - low) ** 2).sum(axis=1) / 4
        alive = []
        for index, (node, solution) in enumerate(zip(nodes, solutions, strict=True)):
            witness = None if node.record is None else _witness(solution, slopes[index])
            if not solution.empty and np.isfinite(bases[index]):
                self._cuts.add(slopes[index], bases[index], witness)
            if solution.empty or pruned[index]:
                if node.record is not None:
                    node.record.witness = witness
                continue
            node.excess = min(node.excess, excess[index])
            node.failures = 0 if solution.accurate else node.failures + 1
            if solution.columns is not None:
                node.columns = solution.columns
            futile = secant_room[index] <= (
                max(rounding[index], _FUTILE * excess[index]) if solution.accurate else 0
            )
            if futile or node.failures > _MOST_FAILURES:
                expansion.stuck.append(node)
            else:
                alive.append(index)
        if alive:
            expansion.open = self._trimmed(
                _halves([nodes[i] for i in alive], low[alive], high[alive], images[alive])
            )
        return expansion

    def _trimmed(self, nodes: list[Node]) -> list[Node]:
        """Prune or shrink boxes with the nearest cuts, at no cost in convex programs."""
        low, high = np.array([node.low for node in nodes]), np.array([node.high for node in nodes])
        least = np.array([node.excess for node in nodes])
        alive = np.ones(len(nodes), dtype=bool)
        for chosen in self._cuts.nearest((low + high) / 2):
            slopes = self._cuts.slopes[chosen]
            ends = _ends(low, high, slopes)
            excess = self._cuts.bases[chosen] + ends.sum(axis=1)
            pruned = is_pruned(excess) & alive
            least = np.minimum(least, excess)
            alive &= ~pruned
            # With the other factors at their worst, the cut holds where |y - slope / 2| <= radius.
            centre = slopes / 2
            radius = _TRIM * np.sqrt(
                np.maximum(centre**2 + ends - excess[:, None] - _TRIM_ROUNDING * centre**2, 0.0)
            )
            trim_low, trim_high = np.abs(low - centre) < radius, np.abs(high - centre) < radius
            low, high = np.where(trim_low, centre + radius, low), np.where(trim_high, centre - radius, high)
            if nodes[0].record is None:
                continue
            for index in np.flatnonzero(pruned):
                nodes[index].record.witness = self._cuts.witnesses[chosen[index]]  # type: ignore[union-attr]
            for index, side in zip(*np.nonzero((trim_low | trim_high) & alive[:, None]), strict=True):
                above = trim_high[index, side]
                at = (high if above else low)[index, side]
                _record_trim(nodes[index], side, at, above, self._cuts.witnesses[chosen[index]])
        for node, most, bottom, top in zip(nodes, least, low, high, strict=True):
            node.excess = most
            node.low = bottom.copy()
            node.high = top.copy()
        return [node for node, kept in zip(nodes, alive, strict=True) if kept]


class _Cuts:
    """The latest cuts. Each says N - level * D <= base + |y|^2 - slopes @ y, so it clears a ball."""

    def __init__(self, rank: int) -> None:
        self.slopes = np.zeros((_KEPT_CUTS, rank))
        self.bases = np.zeros(_KEPT_CUTS)
        self.witnesses: dict[int, Tangent | None] = {}
        self._added = 0

    def add(self, slopes: Array, base: float, witness: Tangent | None) -> None:
        slot = self._added % _KEPT_CUTS
        self.slopes[slot] = slopes
        self.bases[slot] = base
        self.witnesses[slot] = witness
        self._added += 1

    def nearest(self, images: Array) -> Iterator[Array]:
        """For each image the cut that is lowest there, then the next lowest, and so on."""
        count = len(self.witnesses)
        heights = self.bases[:count] - images @ self.slopes[:count].T
        for _ in range(min(count, _CUTS_TRIED)):
            chosen = heights.argmin(axis=1)
            heights[np.arange(len(images)), chosen] = np.inf
            yield chosen


def _ends(low: Array, high: Array, slopes: Array) -> Array:
    """The most that each y^2 - slope * y can be on its interval."""
    return np.maximum(low * (low - slopes), high * (high - slopes))


def _halves(parents: list[Node], low: Array, high: Array, images: Array) -> list[Node]:
    """Halve the side whose secant is worst, at the node's point and in general."""
    images = np.clip(images, low, high)
    sides = ((high - images) * (images - low) + (high - low) ** 2 / 2).argmax(axis=1)
    children = []
    for parent, side in zip(parents, sides, strict=True):
        top, bottom = parent.high.copy(), parent.low.copy()
        top[side] = bottom[side] = (top[side] + bottom[side]) / 2
        below, above = (None, None) if parent.record is None else parent.record.split(side, top[side])
        children.append(Node(parent.excess, parent.low, top, parent.columns, parent.failures, below))
        children.append(Node(parent.excess, bottom, parent.high, parent.columns, parent.failures, above))
    return children


def _witness(solution: Solution, slopes: Array) -> Tangent:
    if solution.empty:
        return Tangent(0.0, solution.point, solution.multipliers, -solution.box_dual)
    return Tangent(1.0, solution.point, solution.multipliers, slopes)


def _record_trim(node: Node, direction: int, at: float, above: bool, witness: Tangent | None) -> None:
    if node.record is not None:
        below_side, above_side = node.record.split(direction, at)
        node.record, cut_off = (below_side, above_side) if above else (above_side, below_side)
        cut_off.witness = witness
