"""Branch and bound in the space of the numerators and the denominators, whose size is that of the sum.

Each ratio t = N / S is relaxed over a box on t and S by McCormick's envelope (1976), and the box is narrowed
by linear programs before it is split. Linear ratios keep their variables in the program. Any others
are known only through the cuts that the caller adds, as in Benson's outcome-space methods (2002).
"""

import heapq
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..convex.warm_lp import Vertex, WarmLP
from ..core.arrays import Array, as_rows
from ..core.feasible_set import FeasibleSet
from ..core.problem import Status
from ..core.run import Stopped
from ..core.search import Search

_OUTWARD = 1e-12  # of a limit's terms, for the rounding of the envelope
_NARROWEST = 1e-9  # of a range's size: the linear programs cannot resolve less
_FRACTIONAL = 1e-6  # further from a whole number than their noise
_WORTH_NARROWING = 0.2  # of the largest error of a ratio
_PROGRESS = 0.7  # a round of narrowing that leaves more of the excess than this is the last
_OFF_CENTRE = 0.25  # of a range: how near to an end it may be split
_INTEGERS_FIRST = 0.5  # of the excess: where the envelopes' errors explain less, an integer is split
_NODE_BYTES = 400  # Python's overhead for a node, beside its arrays


@dataclass(frozen=True, eq=False)
class Ranges:
    """Limits on the `parts`, in their order, and on the ratios. The denominators' are not negative."""

    parts: Array
    ratios: Array


@dataclass(eq=False, slots=True)
class _Box:
    lower: Array
    upper: Array
    bound: float


class OutcomeTree:
    """Its variables are the parts, the roots' divisors S, the ratios and the goal, all near 1; then x."""

    def __init__(self, search: Search, ranges: Ranges, on_point: Callable[[Array, Array], None]) -> None:
        """`on_point` gets each point of a linear problem, and the variables that have mattered so far."""
        problem = search.problem
        assert search.x is not None
        self._search = search
        self._on_point = on_point
        count = len(problem.ratios)
        each = np.arange(count)
        self._roots = np.flatnonzero([ratio.root for ratio in problem.ratios])
        self._tops, self._divisors = 2 * each, 2 * each + 1
        self._divisors[self._roots] = 2 * count + np.arange(len(self._roots))
        self._ratios = 2 * count + len(self._roots) + each
        self._goal = int(self._ratios[-1]) + 1
        self._lead = self._goal + 1
        self._unit = float(np.abs(ranges.ratios[1]).max() + abs(search.value) / count) or 1.0
        bottoms = np.array([ratio.denominator(search.x) for ratio in problem.ratios])
        tops = self._unit * bottoms ** [ratio.power for ratio in problem.ratios]
        self._scales = np.column_stack([tops, bottoms]).ravel()
        parts, ratios = ranges.parts / self._scales, ranges.ratios / self._unit
        total = ratios.min(axis=1) if problem.is_worst else ratios.sum(axis=1)
        lower, upper = np.column_stack([parts, np.sqrt(parts[:, 2 * self._roots + 1]), ratios, total])
        fixed = self._fixed_set(lower - _OUTWARD * np.abs(lower), upper + _OUTWARD * np.abs(upper))
        self._whole = self._lead + np.array(problem.feasible.integers, dtype=int)
        is_wanted = np.append(np.ones(self._lead), search.x)[: fixed.size] != 0
        self._lp = WarmLP(fixed, self._lead, is_wanted, search.run)
        for row, limit in zip(*self._envelope(fixed.lower, fixed.upper), strict=True):
            self._lp.add_row(row, limit)
        self._order = itertools.count()
        self._open: list[tuple[float, int, _Box]] = []
        self._push(_Box(fixed.lower.copy(), fixed.upper.copy(), np.inf))
        self._closed_bound = -np.inf

    def add_cut(self, weights: Array, limit: float) -> None:
        """weights @ parts <= limit."""
        row = weights * self._scales
        size = np.abs(row).max()
        self._lp.add_row(np.pad(row / size, (0, self._lead - len(row))), limit / size)

    def next_outcome(self) -> Array | None:
        """Values of the parts that the cuts allow and that beat the level; None once the tree has ended."""
        search = self._search
        while self._open:
            if search.run.nodes_left() <= 0:
                raise Stopped(Status.NODE_LIMIT)
            box = heapq.heappop(self._open)[2]
            if (_NODE_BYTES + 2 * box.lower.nbytes) * len(self._open) > search.run.settings.memory_bytes / 2:
                raise Stopped(Status.MEMORY_LIMIT)
            outcome = self._visit(box)
            waiting = -self._open[0][0] if self._open else -np.inf
            search.tighten(max(max(self._closed_bound, waiting) * self._unit, search.level()), "outcomes")
            if outcome is not None:
                return outcome
        return None

    @property
    def _level(self) -> float:
        level = self._search.level() / self._unit
        return level - _OUTWARD * abs(level)

    def _push(self, box: _Box) -> None:
        heapq.heappush(self._open, (-box.bound, -next(self._order), box))

    def _visit(self, box: _Box) -> Array | None:
        problem = self._search.problem
        excess = np.inf
        while box.bound > self._level:
            self._lp.set_rows(*self._envelope(box.lower, box.upper))
            vertex = self._lp.maximize(self._goal, 1.0, box.lower, box.upper)
            box.bound = min(box.bound, vertex.bound)
            if vertex.z is None:
                break
            z = vertex.z
            outcome = z[: len(self._scales)] * self._scales
            if problem.is_affine and problem.value_of(outcome) > self._search.value:
                self._on_point(z[self._lead :], self._lp.columns[self._lead :] - self._lead)
            if box.bound <= self._level:
                return None
            if not problem.is_affine and problem.value_of(outcome) > self._search.level():
                self._push(box)
                return outcome
            errors = np.maximum(
                z[self._ratios] - outcome[::2] / self._scales[::2] / self._true_divisors(z), 0.0
            )
            self._fix_by_costs(box, vertex)
            if box.bound - self._level > _PROGRESS * excess:
                self._split(box, z, errors)
                return None
            excess = box.bound - self._level
            if not self._narrow(box, errors):
                return None
        if box.bound > self._level:  # the linear program failed
            self._closed_bound = max(self._closed_bound, box.bound)
        return None

    def _true_divisors(self, z: Array) -> Array:
        bottoms = np.maximum(z[self._tops + 1], _NARROWEST)
        bottoms[self._roots] **= 0.5
        return bottoms

    def _fix_by_costs(self, box: _Box, vertex: Vertex) -> None:
        """No variable can move further from its bound than the excess pays for (Ryoo and Sahinidis, 1996)."""
        assert vertex.reduced is not None
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = (vertex.bound - self._level) / np.abs(vertex.reduced) + _NARROWEST
            reach[self._whole] = np.floor(reach[self._whole] + _FRACTIONAL)
            lower = np.where(vertex.reduced > 0, np.fmax(box.lower, box.upper - reach), box.lower)
            box.upper = np.where(vertex.reduced < 0, np.fmin(box.upper, box.lower + reach), box.upper)
        lower[self._goal] = box.lower[self._goal]
        box.lower = lower

    def _narrow(self, box: _Box, errors: Array) -> bool:
        """The worst ratios' ranges, to the points that beat the level. False if there are none."""
        lower = box.lower.copy()
        lower[self._goal] = self._level
        for index in np.flatnonzero(errors > _WORTH_NARROWING * errors.max()).tolist():
            for column, sign in itertools.product((self._divisors[index], self._ratios[index]), (1.0, -1.0)):
                end = self._lp.maximize(column, sign, lower, box.upper).bound + _NARROWEST
                if sign > 0:
                    box.upper[column] = min(box.upper[column], end)
                else:
                    box.lower[column] = lower[column] = max(lower[column], -end)
                if box.lower[column] > box.upper[column]:
                    return False
        return True

    def _split(self, box: _Box, z: Array, errors: Array) -> None:
        widths = box.upper - box.lower
        fractions = np.abs(z[self._whole] - np.round(z[self._whole])) * (widths[self._whole] > 0)
        is_fractional = fractions.max(initial=0.0) > _FRACTIONAL
        if is_fractional and errors.sum() < _INTEGERS_FIRST * (box.bound - self._level):
            column = self._whole[fractions.argmax()]
            below = float(np.clip(np.floor(z[column]), box.lower[column], box.upper[column] - 1))
            above = below + 1
        else:
            worst = errors.argmax()
            pair = np.array([self._divisors[worst], self._ratios[worst]])
            shares = widths[pair] / [box.upper[pair[0]], 1.0]
            column = pair[shares.argmax()]
            if not errors.any() or shares.max() < _NARROWEST / _FRACTIONAL**0.5:
                self._closed_bound = max(self._closed_bound, box.bound)
                return
            margin = _OFF_CENTRE * widths[column]
            below = above = float(np.clip(z[column], box.lower[column] + margin, box.upper[column] - margin))
        first, second = (_Box(box.lower.copy(), box.upper.copy(), box.bound) for _ in range(2))
        first.upper[column], second.lower[column] = below, above
        self._search.run.nodes += 2
        self._push(first)
        self._push(second)

    def _envelope(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Rows and their upper limits: N = t * S at the corners, and the chord and tangents of D = S^2."""
        count = len(self._tops)
        roots = self._roots
        rows, limits = np.zeros((4, count + len(roots), self._lead)), np.zeros((4, count + len(roots)))
        each, own = np.arange(count), count + np.arange(len(roots))
        corners = ((lower, lower, 1.0), (upper, upper, 1.0), (lower, upper, -1.0), (upper, lower, -1.0))
        for block, limit, (of_ratio, of_divisor, side) in zip(rows, limits, corners, strict=True):
            t, s = of_ratio[self._ratios], of_divisor[self._divisors]
            block[each, self._tops], block[each, self._divisors], block[each, self._ratios] = (
                -side,
                side * t,
                side * s,
            )
            limit[each] = side * t * s
        low, high = lower[self._divisors[roots]], upper[self._divisors[roots]]
        middle = (low + high) / 2
        lines = ((low, low, 1.0), (middle, middle, 1.0), (high, high, 1.0), (low, high, -1.0))
        for block, limit, (first, second, side) in zip(
            rows, limits, lines if len(roots) else (), strict=False
        ):
            block[own, 2 * roots + 1], block[own, self._divisors[roots]] = -side, side * (first + second)
            limit[own] = side * first * second
        return rows.reshape(-1, self._lead), (limits + _OUTWARD * (1 + np.abs(limits))).ravel()

    def _fixed_set(self, lower: Array, upper: Array) -> FeasibleSet:
        problem = self._search.problem
        ratios = np.eye(self._lead)[self._ratios]
        rows = np.eye(1, self._lead, self._goal) - (ratios if problem.is_worst else ratios.sum(axis=0))
        lead = FeasibleSet(rows, np.full(len(rows), -np.inf), np.zeros(len(rows)), lower, upper)
        if not problem.is_affine:
            return lead
        feasible = problem.feasible
        slopes = np.array([part.linear for part in problem.parts]) / self._scales[:, None]
        constants = np.array([part.constant for part in problem.parts]) / self._scales
        own = sparse.hstack(
            [sparse.csr_array((len(feasible.row_lower), self._lead)), feasible.rows], format="csr"
        )
        return (
            lead.with_columns(feasible.lower, feasible.upper)
            .with_rows(np.hstack([np.eye(len(slopes), self._lead), -slopes]), constants, constants)
            .with_rows(as_rows(own), feasible.row_lower, feasible.row_upper)
        )
