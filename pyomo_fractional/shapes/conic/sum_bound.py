"""The bound for a sum, or the worst, of ratios that are each concave over convex: one cone program a node.

The first ratio is linear on the section. Each other one needs n >= r d, for its value r and its denominator d
relative to the first. McCormick's planes (1976) through two corners (r0, d0) of their ranges relax that:

    n  >=  r0 d + d0 r - r0 d0.

Through the values at a point, the same plane is the ratio's linearisation, which leads to better points.
A domain's `ranges` are those of each r, and then of each d.
"""

from typing import NamedTuple

import numpy as np

from ...convex.engines import Request
from ...convex.repair import offer_repaired
from ...core.arrays import Array
from ...core.run import Run
from ...core.search import Search
from ...core.tolerances import FAR_OUT, INTERIOR_NOISE, NEGLIGIBLE, POINT_GAIN, TINY
from ...tree.bound import Bound, Look
from ...tree.domain import HIGH, LOW, Domain
from ...tree.node import URGENT, Node, Split
from ...tree.tiers import Formulation
from .convex_bound import MOST_ASCENTS, local_rows
from .section import Scaling, Section


class _Memo(NamedTuple):
    z: Array | None  # the solution of the cone program
    root: Domain  # with which a worker encloses the section


class SumBound(Bound):
    ignores_counts = True

    def __init__(self, formulation: Formulation, run: Run, scaling: Scaling | None = None) -> None:
        super().__init__(run)
        self._formulation, self._count = formulation, len(formulation.problem.ratios)
        self._section = Section.of(formulation.problem, run, scaling)
        self._solves = 0

    def prepare(self, root: Node, search: Search, look_around: Look) -> None:
        if (section := self._section) is None:
            return
        root.domain.ranges = np.repeat([[-np.inf, 0.0], [np.inf, np.inf]], self._count, axis=1)
        if (z := self._bound_each_ratio(section, root, search)) is not None:
            guess = Node(root.domain, None, _Memo(z, root.domain), is_guess=True, bound=root.bound)
            self._ascend(section, guess, search, MOST_ASCENTS)
            look_around([guess], search)
        if np.isfinite(root.bound):
            self._bound_denominators(section, root, search)
        root.memo = _Memo(None, root.domain.copy())

    def solve(self, nodes: list[Node], search: Search) -> list[Node]:
        for node in nodes:
            if (section := self._section) is None:
                node.x = None
            elif node.is_guess:
                self._ascend(section, node, search, MOST_ASCENTS if node.is_precise else 1)
            elif node.memo is not None:
                self._relax(section, node, search)
        return nodes

    def splits(self, node: Node, search: Search) -> list[Split]:
        """On the value or the denominator of the least exact ratio, whichever has the wider range."""
        if (
            self._section is None
            or node.x is None
            or node.memo.z is None
            or (ranges := node.domain.ranges) is None
        ):
            return []
        form, z, count = self._section.form, node.memo.z, self._count
        denominators = np.maximum(z[form.denominators], NEGLIGIBLE)
        true_values = z[form.numerators] / denominators
        error = node.estimate - form.value(true_values.sum() if form.is_sum else true_values.min())
        k = int((z[form.ratios] - true_values).argmax())
        values, (low, high), at = ranges[:, k], ranges[:, count + k], denominators[k]
        if error <= POINT_GAIN * abs(node.bound) or not np.isfinite(values).all():
            return []
        if high == np.inf:  # a positive value keeps the denominator from growing
            on_value, high = values[LOW] <= 0 < z[form.ratios[k]], 3 * at
        else:
            on_value = 3 * np.ptp(values) / np.abs(ranges[HIGH, :count]).sum() > (high - low) / at
        (low, high), at = (values, z[form.ratios[k]]) if on_value else ((low, high), at)
        if not (high - low > INTERIOR_NOISE * (1 + abs(at)) and high < FAR_OUT):
            return []
        quantities = count + k if not on_value else k if form.is_sum else slice(count)
        place = 0.6 * at + 0.2 * (low + high)
        score = URGENT * form.is_sum * 2 * error / (node.bound - search.level())
        return [Split(lambda: node.children(node.domain.split_range(quantities, place)), score)]

    def _relax(self, section: Section, node: Node, search: Search) -> None:
        form, level, root = section.form, search.level(), node.memo.root
        self._solves += 1
        if self._solves == 3:  # a tree, so rough solves will pay
            section.enclose(root.box, self._rows(section, Node(root.copy()), level))
        node.x, node.cut_off, node.stale_from = None, level, level
        rows, ranges = self._rows(section, node, level), node.domain.ranges
        assert ranges is not None
        if (ranges[LOW] > ranges[HIGH])[: self._count].any():
            node.tighten(level, "convex")
            return
        cutoff = (level - form.offset) / form.scale
        found, node.noise = section.maximize(
            section.cost, Request(node.domain.box, rows, cutoff, node.is_precise)
        )
        node.tighten(max(form.value(found.bound), level), "convex")
        if found.z is not None and node.bound > level:
            node.x, node.memo = section.point(found.z), _Memo(found.z, root)
        node.estimate = node.bound if found.z is None else form.value(float(section.cost @ found.z))

    def _rows(self, section: Section, node: Node, level: float) -> Array:
        """Points that cannot beat the level are left out, of the node's ranges too."""
        form, rows = section.form, [*section.rows_of(local_rows(self._formulation, node))]
        assert node.domain.ranges is not None
        values, denominators = np.split(node.domain.ranges, 2, axis=1)
        others = [np.delete(values[HIGH], k).sum() for k in range(self._count)] if form.is_sum else 0.0
        values[LOW] = np.fmax(values[LOW], (level - form.offset) / form.scale - np.array(others))
        for k, (r, d) in enumerate(zip(form.ratios.tolist(), form.denominators.tolist(), strict=True)):
            for side, value, end in zip(
                (1, -1), values[:, k].tolist(), denominators[:, k].tolist(), strict=True
            ):
                # A worst case may fall short, since its value proves as much as an empty set would.
                spare = 0.0 if form.is_sum or side < 0 else abs(value) / 2
                if np.isfinite(value) and (form.is_sum or not k):
                    rows.append(section.row([r, form.unit], [side, spare - side * value]))
                if k and np.isfinite(end):
                    rows.append(section.row([d, form.unit], [side, -side * end]))
                if k and np.isfinite(value * end if end < np.inf else end):
                    rows.append(_plane(section, k, value, end))
        return np.array(rows).reshape(len(rows), form.feasible.size + 1)

    def _bound_each_ratio(self, section: Section, root: Node, search: Search) -> Array | None:
        """That bounds the root. Returns a point from between their best ones."""
        form, points = section.form, []
        assert root.domain.ranges is not None
        highest = root.domain.ranges[HIGH, : self._count]
        request = Request(root.domain.box, section.rows_of(local_rows(self._formulation, root)), -np.inf)
        for k, (n, d) in enumerate(zip(form.numerators, form.denominators, strict=True)):
            (highest[k], z), _ = section.maximize(section.row([n], 1.0), request, d)
            points += [] if z is None else [z / np.abs(z[form.denominators]).sum()]
        if not form.is_sum:
            highest[:] = highest.min()
        total = -np.inf if -np.inf in highest else form.value(highest.sum() if form.is_sum else highest[0])
        root.tighten(total, "convex")
        if not (points and np.isfinite(root.bound)):
            return None
        search.tighten(root.bound, root.prover)
        return np.mean(points, axis=0)

    def _bound_denominators(self, section: Section, root: Node, search: Search) -> None:
        """Of the points that beat the level."""
        form, root.cut_off = section.form, search.level()
        self._rows(section, root, root.cut_off)
        assert root.domain.ranges is not None
        values, denominators = np.split(root.domain.ranges, 2, axis=1)
        beating = [
            section.row([n, d], [1.0, -low])
            for n, d, low in zip(form.numerators, form.denominators, values[LOW], strict=True)
            if low > -np.inf
        ]
        rows = np.vstack([section.rows_of(local_rows(self._formulation, root)), *beating])
        for k, d in enumerate(form.denominators.tolist()[1:], 1):
            for end, sign in ((LOW, -1.0), (HIGH, 1.0))[: 1 + form.is_sum]:
                most = section.maximize(section.row([d], sign), Request(root.domain.box, rows, -np.inf))[
                    0
                ].bound
                denominators[end, k] = max(sign * most, 0.0) if most > -np.inf else 0.0
        denominators[:, 0] = 1.0

    def _ascend(self, section: Section, node: Node, search: Search, steps: int) -> None:
        """Maximise the linearised ratios, again and again."""
        form, last = section.form, -np.inf
        for _ in range(steps):
            if (z := node.memo and node.memo.z) is None:  # a swap has no solution to start from
                denominators, values = np.ones(self._count), np.zeros(self._count)
            else:
                denominators = np.maximum(
                    z[form.denominators], INTERIOR_NOISE * z[form.denominators].max(initial=TINY)
                )
                values = z[form.numerators] / denominators
                values = values if form.is_sum else np.full(self._count, values.min())
                values[values * form.sides < 0] = 0.0  # or a loose denominator would be rewarded
            planes = [
                _plane(section, k, values[k], denominators[k] / denominators[0])
                for k in range(1, self._count)
            ]
            rows = np.vstack([section.rows_of(local_rows(self._formulation, node)), *planes])
            request = Request(node.domain.box, rows, -np.inf, steps > 1, is_guess=True)
            (_, z), node.noise = section.maximize(section.cost, request)
            node.x = None if z is None else section.point(z)
            if z is None or node.x is None:
                return
            node.memo, value = _Memo(z, node.domain), float(section.cost @ z)
            node.estimate = self._formulation.problem(node.x)
            if steps > 1 and not search.problem.feasible.integers:
                offer_repaired(search, node.x)
            if abs(value - last) <= POINT_GAIN * abs(value):
                return
            last = value


def _plane(section: Section, k: int, value: float, denominator: float) -> Array:
    form = section.form
    columns = [form.numerators[k], form.denominators[k], form.ratios[k], form.unit]
    return section.row(columns, [1.0, -value, -denominator, value * denominator])
