"""Nodes that are each one cone program, split on integers, on nonconvex terms, and on the ratios' ranges."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ...convex.cone_program import Peak
from ...core.arrays import Array
from ...core.run import Run
from ...core.search import Search
from ...core.tolerances import FEASIBILITY, POINT_GAIN
from ...tree.branching import Pseudocosts
from ...tree.node import Node, Split
from ...tree.relaxation import Heuristic, Relaxation
from .integers import Integers
from .posing import Posed
from .ratios import HIGH, LOW, ConeNode, Ratios, point_of

_MOST_SPATIAL = 200  # splits of squares in nonconvex limits; SCIP has stronger bounds for a longer search
_ROUGH = 1e-4  # the share by which a roughly solved point may miss a limit


class ConeNodes(Relaxation[ConeNode]):
    def __init__(self, posed: Posed, run: Run) -> None:
        super().__init__(run)
        feasible = posed.feasible
        self.node_bytes += 3 * feasible.lower.nbytes
        self.heuristics = [Heuristic(self._dive_if_due, period=1)]
        self._next_dive = 0
        self.branching = Pseudocosts()
        self._posed = posed
        self._ratios = Ratios(posed, run)
        self._integers = Integers(feasible, posed.is_curved, posed.chords.columns)
        self._root: ConeNode | None = None
        self._solves = self._spatial = 0
        self._last_rounded: tuple[Any, Any] = (None, None)
        self._tried: set[bytes] = set()

    def root(self, search: Search) -> ConeNode:
        feasible, count = self._posed.feasible, len(self._posed.ratios)
        ends = np.array([[-np.inf], [np.inf]]) * np.ones(count)
        root = ConeNode(*self._integers.propagated(feasible.lower, feasible.upper), ends, ends.clip(0.0))
        if not self._ratios.is_single and (root.lower <= root.upper).all():
            self._ratios.bound_each_ratio(root, search)
            if np.isfinite(root.bound):
                self._dive(root, search)
                self._ratios.bound_denominators(root, search)
        self._root = root.child()
        return root

    def solve(self, nodes: list[ConeNode], search: Search) -> list[ConeNode]:
        for node in nodes:
            self._solves += 1
            if self._solves == 3 and self._root is not None:  # a tree, so rough solves will pay
                root = self._root
                self._ratios.program.enclose(
                    self._posed.unit, (root.lower, root.upper), self._ratios.rows(root, search)
                )
            node.lower, node.upper = self._integers.propagated(node.lower, node.upper)
            if (node.lower > node.upper).any():
                node.tighten(-np.inf, "interval")
            elif not (self._lacks_cell(node) or self._inherits(node)):
                self._relax(node, search)
        return nodes

    def rank(self, node: ConeNode) -> float:
        return -node.bound

    def branch(self, nodes: list[ConeNode], search: Search) -> list[Sequence[Node] | None]:
        return [self._children(node, search) for node in nodes]

    def _lacks_cell(self, node: ConeNode) -> bool:
        return self._posed.factors is not None and node.cell is None

    def _inherits(self, node: ConeNode) -> bool:
        """Whether the parent's point is still feasible, as when an indicator that it uses is turned on."""
        if node.z is None:
            return False
        x = node.z[:-1] / node.z[-1]
        moved = x.clip(node.lower, node.upper)
        is_near = (np.abs(moved - x) <= _ROUGH)[~self._integers.is_whole | self._posed.is_curved].all()
        node.z = np.append(moved, 1.0) * node.z[-1]
        return bool(is_near) and self._integers.fit(moved)

    def _relax(self, node: ConeNode, search: Search) -> None:
        posed = self._posed
        node.level, node.z = search.level(), None
        rows = self._ratios.rows(node, search)
        if not self._ratios.is_single:
            node.cut_off = node.level
        if (node.values[LOW] > node.values[HIGH]).any():
            node.tighten(node.level, "convex")
            return
        box = node.lower, node.upper
        node.is_precise |= self._ratios.program.reach is None
        solved = partial(self._ratios.program.maximize, self._ratios.cost, posed.unit, box, rows)
        peak = solved(is_rough=not node.is_precise)
        if not (node.is_precise or posed.value(peak.bound) <= node.level or self._is_clear(peak, node.level)):
            node.is_precise = True
            peak = min(solved(), peak, key=lambda each: each.bound)
        node.tighten(max(posed.value(peak.bound), node.cut_off), "convex")
        node.estimate = node.bound
        if point_of(peak.z) is None or node.bound <= (search.value if node.is_precise else node.level):
            return
        node.z = peak.z
        point, _, doubts = self._rounded(node)
        if node.is_precise:
            search.offer(point[: posed.size])
        if not doubts.any() and node.bound > search.level():
            self._polish(node, point, search)

    def _is_clear(self, peak: Peak, level: float) -> bool:
        """Whether a rough solve has shown that a precise one would not close the node either."""
        if peak.z is None:
            return False
        value = self._ratios.relaxed_value(peak.z)
        return value > level and self._posed.value(peak.bound) - value <= _ROUGH * 10 * abs(value)

    def _polish(self, node: ConeNode, point: Array, search: Search) -> None:
        """Find the best point with these whole integers, from the node's own."""
        whole = self._integers.is_whole
        assert node.z is not None
        key = point[whole].tobytes() + (point[self._posed.chords.columns] < -_ROUGH).tobytes()
        if key in self._tried and self._ratios.true_value(node.z) <= search.value:
            return
        self._tried.add(key)
        box = self._integers.propagated(
            np.where(whole, point, node.lower), np.where(whole, point, node.upper)
        )
        if (box[0] <= box[1]).all():
            self._ratios.ascend(box, node.z, True, search)

    def _dive_if_due(self, nodes: list[ConeNode], search: Search) -> None:
        if self._solves >= self._next_dive and nodes[0].z is not None:
            self._next_dive = self._solves + min(max(2 * self._solves, 10), 150)
            self._dive(nodes[0], search)

    def _dive(self, node: ConeNode, search: Search) -> None:
        """Round one integer after another, and then change signs while a limit on abs() terms is missed."""
        for _ in range(2 * len(self._posed.feasible.integers) + len(self._posed.chords.columns)):
            if (start := node.z) is None or self._ratios.true_value(start) <= search.level():
                return
            point, pushed, doubts = self._rounded(node)
            if doubts.any():
                column = int(doubts.argmax())
                children = self._on_integer(node, column, pushed)
                is_up_first = children[1].lower[column] <= point[column]
            else:
                self._polish(node, point, search)
                term = self._posed.chords.worst_term(point, node.lower, node.upper, _ROUGH)
                if term is None or term.is_square:
                    return
                children, is_up_first = _halves(node, term.column, 0.0, 0.0), point[term.column] < 0
            for node in children[::-1] if is_up_first else children:
                node.lower, node.upper = box = self._integers.propagated(node.lower, node.upper)
                if (node.lower > node.upper).any():
                    node.z = None
                elif not self._inherits(node):
                    node.z = self._ratios.ascend(box, start, False, search, steps=1)
                if node.z is not None:
                    break

    def _rounded(self, node: ConeNode) -> tuple[Array, Array, Array]:
        assert node.z is not None
        if self._last_rounded[0] is not node.z:
            x = (node.z[:-1] / node.z[-1]).clip(node.lower, node.upper)
            has_integers = self._posed.feasible.integers
            self._last_rounded = (
                node.z,
                self._integers.rounded(x, node.lower, node.upper) if has_integers else (x, x, 0 * x),
            )
        return self._last_rounded[1]

    def _children(self, node: ConeNode, search: Search) -> Sequence[Node] | None:
        """Split on whatever hides most of the distance from the level."""
        if self._lacks_cell(node):
            assert self._posed.factors is not None
            return [
                replace(node.child(), cell=np.diag(signs))
                for signs in product((1.0, -1.0), repeat=len(self._posed.factors))
            ]
        if node.z is None:
            return None
        posed, level = self._posed, search.level()
        _, pushed, doubts = self._rounded(node)
        error = self._ratios.relaxed_value(node.z) - self._ratios.true_value(node.z)
        if level > node.level and not self._ratios.is_single and not doubts.any():
            return [node.child()]
        is_inexact = (not self._ratios.is_single or node.cell is not None) and error > POINT_GAIN * abs(
            node.bound
        )
        if is_inexact and posed.is_sum and 2 * error > node.bound - level:
            return self._ratios.split(node)
        term = posed.chords.worst_term(
            pushed, node.lower, node.upper, FEASIBILITY if node.is_precise else _ROUGH
        )
        if term is not None and not doubts.any():
            self._spatial += term.is_square
            is_spent = term.is_square and self._spatial > _MOST_SPATIAL
            return None if is_spent else _halves(node, term.column, term.place, term.place)
        if doubts.any():
            splits = [
                Split(partial(self._on_integer, node, j, pushed), key=j, distances=(doubts[j], 1.0))
                for j in np.flatnonzero(doubts).tolist()
            ]
            return self.branching.children(node, splits)
        if is_inexact:
            return self._ratios.split(node)
        if not node.is_precise:
            return [replace(node.child(), is_precise=True)]
        x = node.z[:-1] / node.z[-1]
        noise = np.abs(x - np.round(x)) * (self._integers.is_whole & (node.lower < node.upper))
        is_tight = search.problem(x[: posed.size]) > level
        return (
            self._on_integer(node, int(noise.argmax()), x) if is_tight and noise.max() > FEASIBILITY else None
        )

    def _on_integer(self, node: ConeNode, column: int, pushed: Array) -> list[ConeNode]:
        assert node.z is not None
        below = min(max(np.floor(pushed[column]), node.lower[column]), node.upper[column] - 1)
        children = _halves(node, column, below, below + 1)
        for child in children:
            child.z, child.level = np.append(pushed, 1.0) * node.z[-1], node.level
        return children


def _halves(node: ConeNode, column: int, below: float, above: float) -> list[ConeNode]:
    down, up = node.child(), node.child()
    down.upper[column], up.lower[column] = below, above
    return [down, up]
