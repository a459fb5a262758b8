"""Nodes that are each one cone program, split on integers, on nonconvex terms, and on the ratios' ranges.

The first ratio is linear on the section. Each other one needs n >= r d, for its value r and its denominator d
relative to the first. McCormick's planes (1976) through two corners (r0, d0) of their ranges relax that:

    n  >=  r0 d + d0 r - r0 d0.

A convex numerator is the length of a short vector w. In a cell, the cone of unit vectors U, that length is at
most the sum of the weights of w in U.

Through the values at a point, the same plane is the ratio's linearisation, which leads to better points.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...convex.cone_program import ConeProgram, Peak
from ...core.arrays import Array, Box
from ...core.run import Run
from ...core.search import Search
from ...core.tolerances import FEASIBILITY, INTERIOR_NOISE, NEGLIGIBLE, POINT_GAIN, TINY
from ...tree.node import Node
from ...tree.relaxation import Heuristic, Relaxation
from .integers import Integers
from .posing import Posed

_MOST_SPATIAL = 200  # splits of squares in nonconvex limits; SCIP has stronger bounds for a longer search
_ROUGH = 1e-4  # the share by which a roughly solved point may miss a limit
LOW, HIGH = 0, 1


@dataclass(eq=False, slots=True)
class ConeNode(Node):
    lower: Array
    upper: Array
    values: Array  # the low and the high ends for each ratio
    heights: Array  # likewise for each denominator, over the first
    cell: Array | None = None  # the rows of U
    z: Array | None = None  # the relaxation's point, at first that of the parent
    level: float = -np.inf  # at which it was solved
    is_precise: bool = False

    def child(self) -> "ConeNode":
        return ConeNode(
            self.lower.copy(), self.upper.copy(), self.values.copy(), self.heights.copy(), self.cell
        )


class ConeNodes(Relaxation[ConeNode]):
    def __init__(self, posed: Posed, run: Run) -> None:
        super().__init__(run)
        feasible = posed.feasible
        self.node_bytes += 3 * feasible.lower.nbytes
        self.heuristics = [Heuristic(self._dive_if_due, period=1)]
        self._next_dive = 0
        self.branching = Pseudocosts()
        self._posed = posed
        self._program = ConeProgram(feasible, posed.atoms, posed.centre, posed.numerators, run)
        self._integers = Integers(feasible, posed.is_curved, posed.chords.columns)
        self._cost = self._row(np.unique(posed.ratios), 1.0)
        self._is_single = len(posed.ratios) == 1
        self._root: ConeNode | None = None
        self._solves = self._spatial = 0
        self._last_rounded: tuple[Any, Any] = (None, None)
        self._tried: set[bytes] = set()

    def root(self, search: Search) -> ConeNode:
        feasible, count = self._posed.feasible, len(self._posed.ratios)
        ends = np.array([[-np.inf], [np.inf]]) * np.ones(count)
        root = ConeNode(*self._integers.propagated(feasible.lower, feasible.upper), ends, ends.clip(0.0))
        if not self._is_single and (root.lower <= root.upper).all():
            self._find_ranges(root, search)
        self._root = root.child()
        return root

    def solve(self, nodes: list[ConeNode], search: Search) -> list[ConeNode]:
        for node in nodes:
            self._solves += 1
            if self._solves == 3 and self._root is not None:  # a tree, so rough solves will pay
                root = self._root
                self._program.enclose(
                    self._posed.unit, (root.lower, root.upper), self._relaxation(root, search)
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
        rows = self._relaxation(node, search)
        if not self._is_single:
            node.cut_off = node.level
        if (node.values[LOW] > node.values[HIGH]).any():
            node.tighten(node.level, "convex")
            return
        box = node.lower, node.upper
        node.is_precise |= self._program.reach is None
        peak = self._program.maximize(self._cost, posed.unit, box, rows, not node.is_precise)
        if (
            not node.is_precise
            and posed.value(peak.bound) > node.level
            and not self._is_clear(peak, node.level)
        ):
            node.is_precise = True
            peak = min(
                self._program.maximize(self._cost, posed.unit, box, rows), peak, key=lambda each: each.bound
            )
        node.tighten(max(posed.value(peak.bound), node.cut_off), "convex")
        node.estimate = node.bound
        if _point(peak.z) is None or node.bound <= (search.value if node.is_precise else node.level):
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
        value = self._posed.value(self._cost @ peak.z)
        return value > level and self._posed.value(peak.bound) - value <= _ROUGH * 10 * abs(value)

    def _relaxation(self, node: ConeNode, search: Search) -> Array:
        """The rows of a node. Points that cannot beat the level are left out."""
        posed = self._posed
        rows = [*posed.chords.relaxation(node.lower, node.upper)]
        if posed.factors is not None and node.cell is not None:
            weights = np.linalg.solve(node.cell.T, posed.factors)
            rows += [*weights, (1 + SUM_ROUNDING) * weights.sum(axis=0) - self._cost]
        if not self._is_single:
            level, highest = (search.level() - posed.offset) / posed.scale, node.values[HIGH]
            others = [np.delete(highest, k).sum() for k in range(len(highest))] if posed.is_sum else 0.0
            node.values[LOW] = np.fmax(node.values[LOW], level - np.array(others))
            for k, (r, d) in enumerate(zip(posed.ratios.tolist(), posed.denominators.tolist(), strict=True)):
                for side, value, height in zip(
                    (1, -1), node.values[:, k].tolist(), node.heights[:, k].tolist(), strict=True
                ):
                    if np.isfinite(value) and (posed.is_sum or not k):
                        rows.append(self._row([r, posed.unit], [side, -side * value]))
                    if k and np.isfinite(height):
                        rows.append(self._row([d, posed.unit], [side, -side * height]))
                    if k and np.isfinite(value * height if height < np.inf else height):
                        rows.append(self._plane(k, value, height))
        return np.array(rows).reshape(len(rows), posed.feasible.size + 1)

    def _plane(self, k: int, value: float, height: float) -> Array:
        posed = self._posed
        columns = [posed.numerators[k], posed.denominators[k], posed.ratios[k], posed.unit]
        return self._row(columns, [1.0, -value, -height, value * height])

    def _row(self, columns: Array | list[int], weights: Array | list[float] | float) -> Array:
        row = np.zeros(self._posed.feasible.size + 1)
        row[columns] = weights
        return row

    def _find_ranges(self, root: ConeNode, search: Search) -> None:
        """Bound each ratio alone, find a point, and then the denominators of the points that beat it."""
        posed = self._posed
        box, rows = (root.lower, root.upper), posed.chords.relaxation(root.lower, root.upper)
        points = []
        for k, (n, d) in enumerate(zip(posed.numerators, posed.denominators, strict=True)):
            peak = self._program.maximize(self._row([n], 1.0), d, box, rows)
            root.values[HIGH, k] = peak.bound
            points += [] if peak.z is None else [peak.z / max(peak.z[posed.denominators].sum(), TINY)]
        highest = root.values[HIGH]
        if not posed.is_sum:
            highest[:] = highest.min()
        root.tighten(
            -np.inf if -np.inf in highest else posed.value(highest.sum() if posed.is_sum else highest[0]),
            "convex",
        )
        if not (points and np.isfinite(root.bound)):
            return
        search.tighten(root.bound, root.prover)
        root.z = np.mean(points, axis=0)
        root.z = self._ascend(box, root.z, False, search)
        self._dive(root, search)
        root.z, root.cut_off = None, search.level()
        self._relaxation(root, search)
        lowest = root.values[LOW]
        beating = [
            self._row([n, d], [1.0, -low])
            for n, d, low in zip(posed.numerators, posed.denominators, lowest, strict=True)
            if low > -np.inf
        ]
        rows = np.vstack([rows, *beating])
        for k, d in enumerate(posed.denominators.tolist()):
            for end, sign in ((LOW, -1.0), (HIGH, 1.0)) if k else ():
                if end == LOW or posed.is_sum:
                    most = self._program.maximize(self._row([d], sign), posed.unit, box, rows).bound
                    root.heights[end, k] = max(sign * most, 0.0) if most > -np.inf else 0.0
        root.heights[:, 0] = 1.0

    def _ascend(self, box: Box, z: Array, keeps_limits: bool, search: Search, steps: int = 6) -> Array | None:
        """Maximise the linearised ratios, again and again. Nonconvex limits are restricted, or relaxed."""
        posed = self._posed
        last = -np.inf
        for _ in range(steps):
            heights = np.maximum(
                z[posed.denominators], INTERIOR_NOISE * z[posed.denominators].max(initial=TINY)
            )
            values = z[posed.numerators] / heights
            values = values if posed.is_sum else np.full(len(values), values.min())
            values[values * posed.sides < 0] = 0.0  # or a loose denominator would be rewarded
            rows = [self._plane(k, values[k], heights[k] / heights[0]) for k in range(1, len(values))]
            if posed.factors is not None:
                rows.append(unit_rows((posed.factors @ z)[None])[0] @ posed.factors - self._cost)
            limits = posed.chords.relaxation(*box)
            if keeps_limits and (x := _point(z)) is not None:
                tangents = [limit.tangent(x[: posed.size]) for limit in search.problem.nonconvex]
                rows += [
                    self._row([*range(posed.size), -1], [*each.linear, each.constant]) for each in tangents
                ]
            found = self._program.maximize(
                self._cost, posed.unit, box, np.vstack([limits, *rows]), steps == 1
            ).z
            if found is None or (x := _point(found)) is None:
                return None
            if steps > 1:
                search.offer(x[: posed.size])
            z, value = found, float(self._cost @ found)
            if abs(value - last) <= POINT_GAIN * abs(value) or not rows:
                break
            last = value
        return z

    def _polish(self, node: ConeNode, point: Array, search: Search) -> None:
        """Find the best point with these whole integers, from the node's own."""
        whole = self._integers.is_whole
        assert node.z is not None
        key = point[whole].tobytes() + (point[self._posed.chords.columns] < -_ROUGH).tobytes()
        if key in self._tried and self._true_value(node.z) <= search.value:
            return
        self._tried.add(key)
        box = self._integers.propagated(
            np.where(whole, point, node.lower), np.where(whole, point, node.upper)
        )
        if (box[0] <= box[1]).all():
            self._ascend(box, node.z, True, search)

    def _dive_if_due(self, nodes: list[ConeNode], search: Search) -> None:
        if self._solves >= self._next_dive and nodes[0].z is not None:
            self._next_dive = self._solves + min(max(2 * self._solves, 10), 150)
            self._dive(nodes[0], search)

    def _dive(self, node: ConeNode, search: Search) -> None:
        """Round one integer after another, and then change signs while a limit on abs() terms is missed."""
        for _ in range(2 * len(self._posed.feasible.integers) + len(self._posed.chords.columns)):
            if (start := node.z) is None or self._true_value(start) <= search.level():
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
                    node.z = self._ascend(box, start, False, search, steps=1)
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

    def _true_value(self, z: Array) -> float:
        """Of the relaxation's n and d, as if the ratios were exact."""
        posed = self._posed
        values = z[posed.numerators] / np.maximum(z[posed.denominators], NEGLIGIBLE)
        if posed.factors is not None:
            return posed.value(float(np.linalg.norm(posed.factors @ z)))
        return posed.value(values.sum() if posed.is_sum else values.min())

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
        error = posed.value(self._cost @ node.z) - self._true_value(node.z)
        if level > node.level and not self._is_single and not doubts.any():
            return [node.child()]
        is_inexact = (not self._is_single or node.cell is not None) and error > POINT_GAIN * abs(node.bound)
        if is_inexact and posed.is_sum and 2 * error > node.bound - level:
            return self._on_ratio(node)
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
            return self._on_ratio(node)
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

    def _on_ratio(self, node: ConeNode) -> Sequence[Node] | None:
        """On the value or the denominator of the least exact ratio, whichever has the wider range."""
        posed, z = self._posed, node.z
        assert z is not None
        if node.cell is not None:
            return [replace(node.child(), cell=half) for half in _bisected(node.cell)]
        heights = np.maximum(z[posed.denominators], NEGLIGIBLE)
        k = int((z[posed.ratios] - z[posed.numerators] / heights).argmax())
        with np.errstate(all="ignore"):
            on_value = (
                np.ptp(node.values[:, k]) / np.abs(node.values[HIGH]).sum() * 3
                > np.ptp(node.heights[:, k]) / heights[k]
            )
        low, high = (node.values if on_value else node.heights)[:, k]
        at = z[posed.ratios[k]] if on_value else heights[k]
        if (
            not (np.isfinite(high - low) and high - low > INTERIOR_NOISE * abs(at))
            or not np.isfinite(node.values[:, k]).all()
        ):
            return None
        children = [node.child(), node.child()]
        for child, end in zip(children, (HIGH, LOW), strict=True):
            (child.values if on_value else child.heights)[
                end, k if posed.is_sum or not on_value else slice(None)
            ] = 0.6 * at + 0.2 * (low + high)
        return children


from functools import partial
from itertools import product
from typing import Any

from ...core.arrays import unit_rows
from ...core.tolerances import SUM_ROUNDING
from ...tree.branching import Pseudocosts
from ...tree.node import Split


def _halves(node: ConeNode, column: int, below: float, above: float) -> list[ConeNode]:
    down, up = node.child(), node.child()
    down.upper[column], up.lower[column] = below, above
    return [down, up]


def _bisected(cell: Array) -> list[Array]:
    """Across its longest edge."""
    ends = np.unravel_index((cell @ cell.T).argmin(), cell.shape)
    halves = [cell.copy(), cell.copy()]
    for half, end in zip(halves, ends, strict=True):
        half[end] = unit_rows(cell[[*ends]].sum(axis=0, keepdims=True))
    return halves


def _point(z: Array | None) -> Array | None:
    """None for a ray."""
    return None if z is None or not z[-1] > INTERIOR_NOISE * np.abs(z).max() else z[:-1] / z[-1]
