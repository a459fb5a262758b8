"""The ratios within a node: their relaxation, their linearisation, and how to split their ranges.

The first ratio is linear on the section. Each other one needs n >= r d, for its value r and its denominator d
relative to the first. McCormick's planes (1976) through two corners (r0, d0) of their ranges relax that:

    n  >=  r0 d + d0 r - r0 d0.

Through the values at a point, the same plane is the ratio's linearisation, which leads to better points.

A convex numerator is the length of a short vector w. In a cell, the cone of unit vectors U, that length is at
most the sum of the weights of w in U.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...convex.cone_program import ConeProgram
from ...convex.repair import repaired
from ...core.arrays import Array, Box, unit_rows
from ...core.run import Run
from ...core.search import Search
from ...core.tolerances import FAR_OUT, INTERIOR_NOISE, NEGLIGIBLE, POINT_GAIN, SUM_ROUNDING, TINY
from ...tree.node import Node
from .posing import Posed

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


class Ratios:
    def __init__(self, posed: Posed, run: Run) -> None:
        self._posed = posed
        self.program = ConeProgram(posed.feasible, posed.atoms, posed.centre, posed.numerators, run)
        self.cost = self._row(np.unique(posed.ratios), 1.0)
        self.is_single = len(posed.ratios) == 1

    def relaxed_value(self, z: Array) -> float:
        return self._posed.value(float(self.cost @ z))

    def rows(self, node: ConeNode, search: Search) -> Array:
        """The rows of a node. Points that cannot beat the level are left out."""
        posed = self._posed
        rows = [*posed.chords.relaxation(node.lower, node.upper)]
        if posed.factors is not None and node.cell is not None:
            weights = np.linalg.solve(node.cell.T, posed.factors)
            rows += [*weights, (1 + SUM_ROUNDING) * weights.sum(axis=0) - self.cost]
        if not self.is_single:
            level, highest = (search.level() - posed.offset) / posed.scale, node.values[HIGH]
            others = [np.delete(highest, k).sum() for k in range(len(highest))] if posed.is_sum else 0.0
            node.values[LOW] = np.fmax(node.values[LOW], level - np.array(others))
            for k, (r, d) in enumerate(zip(posed.ratios.tolist(), posed.denominators.tolist(), strict=True)):
                for side, value, height in zip(
                    (1, -1), node.values[:, k].tolist(), node.heights[:, k].tolist(), strict=True
                ):
                    # A worst case may fall short, since its value proves as much as an empty set would.
                    spare = 0.0 if posed.is_sum or side < 0 else abs(value) / 2
                    if np.isfinite(value) and (posed.is_sum or not k):
                        rows.append(self._row([r, posed.unit], [side, spare - side * value]))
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

    def bound_each_ratio(self, root: ConeNode, search: Search) -> None:
        """That bounds the root, and gives it a point from between their best ones."""
        posed = self._posed
        box, rows = (root.lower, root.upper), posed.chords.relaxation(root.lower, root.upper)
        points = []
        for k, (n, d) in enumerate(zip(posed.numerators, posed.denominators, strict=True)):
            peak = self.program.maximize(self._row([n], 1.0), d, box, rows)
            root.values[HIGH, k] = peak.bound
            points += [] if peak.z is None else [peak.z / np.abs(peak.z[posed.denominators]).sum()]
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
        root.z = self.ascend(box, np.mean(points, axis=0), False, search)

    def bound_denominators(self, root: ConeNode, search: Search) -> None:
        """Of the points that beat the level."""
        posed = self._posed
        box, rows = (root.lower, root.upper), posed.chords.relaxation(root.lower, root.upper)
        root.z, root.cut_off = None, search.level()
        self.rows(root, search)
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
                    most = self.program.maximize(self._row([d], sign), posed.unit, box, rows).bound
                    root.heights[end, k] = max(sign * most, 0.0) if most > -np.inf else 0.0
        root.heights[:, 0] = 1.0

    def ascend(self, box: Box, z: Array, keeps_limits: bool, search: Search, steps: int = 6) -> Array | None:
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
                rows.append(unit_rows((posed.factors @ z)[None])[0] @ posed.factors - self.cost)
            limits = posed.chords.relaxation(*box)
            if keeps_limits and (x := point_of(z)) is not None:
                tangents = [limit.tangent(x[: posed.size]) for limit in search.problem.feasible.nonconvex]
                rows += [
                    self._row([*range(posed.size), -1], [*each.linear, each.constant]) for each in tangents
                ]
            found = self.program.best_point(
                self.cost, posed.unit, box, np.vstack([limits, *rows]), steps == 1
            )
            if found is None or (x := point_of(found)) is None:
                return None
            if steps > 1:
                offer_repaired(search, x[: posed.size])
            z, value = found, float(self.cost @ found)
            if abs(value - last) <= POINT_GAIN * abs(value) or not rows:
                break
            last = value
        return z

    def true_value(self, z: Array) -> float:
        """Of the relaxation's n and d, as if the ratios were exact."""
        posed = self._posed
        values = z[posed.numerators] / np.maximum(z[posed.denominators], NEGLIGIBLE)
        if posed.factors is not None:
            return posed.value(float(np.linalg.norm(posed.factors @ z)))
        return posed.value(values.sum() if posed.is_sum else values.min())

    def split(self, node: ConeNode) -> Sequence[Node] | None:
        """On the value or the denominator of the least exact ratio, whichever has the wider range."""
        posed, z = self._posed, node.z
        assert z is not None
        if node.cell is not None:
            return [replace(node.child(), cell=half) for half in _bisected(node.cell)]
        heights = np.maximum(z[posed.denominators], NEGLIGIBLE)
        k = int((z[posed.ratios] - z[posed.numerators] / heights).argmax())
        values, (low, high), at = node.values[:, k], node.heights[:, k], heights[k]
        if not np.isfinite(values).all():
            return None
        if high == np.inf:  # a positive value keeps the denominator from growing
            on_value, high = values[LOW] <= 0 < z[posed.ratios[k]], 3 * at
        else:
            on_value = 3 * np.ptp(values) / np.abs(node.values[HIGH]).sum() > (high - low) / at
        (low, high), at = (values, z[posed.ratios[k]]) if on_value else ((low, high), at)
        if not (high - low > INTERIOR_NOISE * (1 + abs(at)) and high < FAR_OUT):
            return None
        children = [node.child(), node.child()]
        for child, end in zip(children, (HIGH, LOW), strict=True):
            (child.values if on_value else child.heights)[
                end, k if posed.is_sum or not on_value else slice(None)
            ] = 0.6 * at + 0.2 * (low + high)
        return children


def _bisected(cell: Array) -> list[Array]:
    """Across its longest edge."""
    ends = np.unravel_index((cell @ cell.T).argmin(), cell.shape)
    halves = [cell.copy(), cell.copy()]
    for half, end in zip(halves, ends, strict=True):
        half[end] = unit_rows(cell[[*ends]].sum(axis=0, keepdims=True))
    return halves


def offer_repaired(search: Search, x: Array) -> None:
    """An interior-point solver's last digits may miss a row by more than a point is allowed to."""
    problem = search.problem
    if (
        not search.offer(x)
        and problem(x) > search.level()
        and not problem.feasible.contains(problem.feasible.snapped(x))
    ):
        moved = repaired(x, problem.feasible, search.run)
        if moved is not None:
            search.offer(moved)


def point_of(z: Array | None) -> Array | None:
    """None for a ray."""
    return None if z is None or not z[-1] > INTERIOR_NOISE * np.abs(z).max() else z[:-1] / z[-1]
