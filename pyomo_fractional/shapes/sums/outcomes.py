"""Branch and bound in the space of the numerators and the denominators, whose size is that of the sum.

Linear ratios keep their variables in each node's linear program. Any others are known only through the
cuts that the caller adds, as in the outcome-space methods of Benson (2002).
"""

import heapq
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...convex.warm_lp import Vertex, WarmLP
from ...core.arrays import Array, as_rows
from ...core.feasible_set import FeasibleSet
from ...core.problem import Status
from ...core.run import Stopped
from ...core.search import Search
from .envelope import NARROWEST, Envelope, Region

_OUTWARD = 1e-12  # of a limit, for the rounding of its scaling
_FRACTIONAL = 1e-6  # further from a whole number than the linear programs' noise
_THINNEST = 1e-6  # a wedge or a range whose error is below that noise
_WORTH_NARROWING = 0.2  # of the largest error of a ratio
_PROGRESS = 0.7  # a round of narrowing that leaves more of the excess than this is the last
_OFF_CENTRE = 0.35  # of a range: how near to an end it may be split
_INTEGERS_FIRST = 0.5  # of the excess: where the envelopes' errors explain less, an integer is split
_TANGENT_SHARE = 0.03  # of the excess, for the error of one square root
_ROW_BYTES = 2 * 7 * 4 * 8  # of the envelope, by the square of the number of ratios
_NODE_BYTES = 600  # Python's overhead for a node, beside its arrays


@dataclass(frozen=True, eq=False)
class Ranges:
    """Lower and upper limits on the `parts` and on the ratios. The denominators' are not negative."""

    parts: Array
    ratios: Array


class OutcomeTree:
    """Its variables are those of the envelope, all near 1, and then x."""

    def __init__(self, search: Search, ranges: Ranges, on_point: Callable[[Array, Array], None]) -> None:
        """`on_point` gets the points of a linear problem, and the variables that have mattered so far."""
        problem = search.problem
        assert search.x is not None
        # The envelope's rows are dense: seven for each ratio, on four columns for each, and held twice.
        if _ROW_BYTES * len(problem.ratios) ** 2 > search.run.settings.memory_bytes:
            raise Stopped(Status.MEMORY_LIMIT)
        self._search = search
        self._on_point = on_point
        self._unit = float(np.abs(ranges.ratios[1]).max() + abs(search.value) / len(problem.ratios)) or 1.0
        bottoms = np.array([ratio.denominator(search.x) for ratio in problem.ratios])
        tops = self._unit * bottoms ** [ratio.power for ratio in problem.ratios]
        self._scales = np.column_stack([tops, bottoms]).ravel()
        parts = ranges.parts / self._scales
        ratios = ranges.ratios / self._unit
        bases = np.minimum(ratios[0] * (1 + _OUTWARD), 0.0)
        self._envelope = envelope = Envelope(np.array([ratio.root for ratio in problem.ratios]), bases)
        divisors = parts[:, 1::2] ** [ratio.power for ratio in problem.ratios]
        means = np.sqrt(np.maximum(parts[1, ::2] - bases * divisors[1], 0.0)) * [[0.0], [1.0]]
        total = ratios.min(axis=1) if problem.is_worst else ratios.sum(axis=1)
        lower, upper = np.column_stack([parts, divisors[:, envelope.roots], ratios, means, total])
        fixed = self._fixed_set(lower - _OUTWARD * np.abs(lower), upper + _OUTWARD * np.abs(upper))
        self._whole = envelope.size + np.array(
            problem.feasible.integers if problem.is_affine else (), dtype=int
        )
        is_wanted = np.append(np.ones(envelope.size), search.x)[: fixed.size] != 0
        self._lp = WarmLP(fixed, envelope.size, is_wanted, search.run)
        root = Region(fixed.lower.copy(), fixed.upper.copy(), np.outer([0.0, np.pi / 2], np.ones(len(bases))))
        self._lp.add_rows(*envelope.rows(root))
        self._order = itertools.count()
        self._open: list[tuple[float, int, Region]] = []
        self._push(root)
        self._closed_bound = -np.inf

    def add_cut(self, weights: Array, limit: float) -> None:
        """weights @ parts <= limit."""
        row = weights * self._scales
        size = np.abs(row).max()
        padded = np.pad(row / size, (0, self._envelope.size - len(row)))
        self._lp.add_rows(padded[None], np.array([limit / size]))

    def next_outcome(self) -> Array | None:
        """Values of the parts that the cuts allow and that beat the level; None once the tree has ended."""
        search = self._search
        while self._open:
            if search.run.nodes_left() <= 0:
                raise Stopped(Status.NODE_LIMIT)
            region = heapq.heappop(self._open)[2]
            if (_NODE_BYTES + 2 * region.lower.nbytes) * len(
                self._open
            ) > search.run.settings.memory_bytes / 2:
                raise Stopped(Status.MEMORY_LIMIT)
            outcome = self._visit(region)
            waiting = -self._open[0][0] if self._open else -np.inf
            # Propagation discards what cannot beat the level, so the tree proves nothing below it.
            search.tighten(max(max(self._closed_bound, waiting) * self._unit, search.level()), "outcomes")
            if outcome is not None:
                return outcome
        return None

    @property
    def _level(self) -> float:
        level = self._search.level() / self._unit
        return level - _OUTWARD * abs(level)

    def _push(self, region: Region) -> None:
        heapq.heappush(self._open, (-region.bound, -next(self._order), region))

    def _visit(self, region: Region) -> Array | None:
        problem = self._search.problem
        envelope = self._envelope
        excess = np.inf
        while region.bound > self._level:
            highest = region.upper[envelope.ratios]
            if not envelope.propagate(
                region, self._level - (0.0 if problem.is_worst else highest.sum() - highest)
            ):
                return None
            self._lp.set_rows(*envelope.rows(region))
            vertex = self._lp.maximize(envelope.goal, 1.0, region.lower, region.upper)
            region.bound = min(region.bound, vertex.bound)
            if (z := vertex.z) is None:
                break
            outcome = z[: len(self._scales)] * self._scales
            if problem.is_affine and problem.value_of(outcome) > self._search.value:
                self._on_point(z[envelope.size :], self._lp.columns[envelope.size :] - envelope.size)
            if region.bound <= self._level:
                return None
            if not problem.is_affine and problem.value_of(outcome) > self._search.level():
                self._push(region)
                return outcome
            errors = envelope.errors(z)
            tangents = envelope.tangents(z, max(_TANGENT_SHARE * errors.sum(), NARROWEST))
            if tangents:
                self._lp.add_rows(*map(np.array, zip(*tangents, strict=True)))
            self._fix_by_costs(region, vertex)
            is_stalled = region.bound - self._level > _PROGRESS * excess
            excess = region.bound - self._level
            if is_stalled or not len(self._whole):  # narrowing pays where it lets reduced costs fix integers
                self._split(region, z, errors)
                return None
            if not self._narrow(region, errors):
                return None
        if region.bound > self._level:  # the linear program failed
            self._closed_bound = max(self._closed_bound, region.bound)
        return None

    def _fix_by_costs(self, region: Region, vertex: Vertex) -> None:
        """No variable can move further from its bound than the excess pays for (Ryoo and Sahinidis, 1996)."""
        assert vertex.reduced is not None
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = (vertex.bound - self._level) / np.abs(vertex.reduced) + NARROWEST
            reach[self._whole] = np.floor(reach[self._whole] + _FRACTIONAL)
            reach[self._envelope.goal] = np.inf
            lower = np.where(vertex.reduced > 0, np.fmax(region.lower, region.upper - reach), region.lower)
            region.upper = np.where(
                vertex.reduced < 0, np.fmin(region.upper, region.lower + reach), region.upper
            )
        region.lower = lower

    def _narrow(self, region: Region, errors: Array) -> bool:
        """The worst ratios' ranges, to the points that beat the level. False if there are none."""
        envelope = self._envelope
        lower = region.lower.copy()
        lower[envelope.goal] = self._level
        for index in np.flatnonzero(errors > _WORTH_NARROWING * errors.max()).tolist():
            for column, sign in itertools.product(
                (envelope.divisors[index], envelope.ratios[index]), (1.0, -1.0)
            ):
                end = self._lp.maximize(column, sign, lower, region.upper).bound + NARROWEST
                if sign > 0:
                    region.upper[column] = min(region.upper[column], end)
                else:
                    region.lower[column] = lower[column] = max(lower[column], -end)
                if region.lower[column] > region.upper[column]:
                    return False
        return True

    def _split(self, region: Region, z: Array, errors: Array) -> None:
        """An integer, or the worst ratio's wedge, or the range of its square root."""
        first, second = region.copy(), region.copy()
        widths = region.upper - region.lower
        fractions = np.abs(z[self._whole] - np.round(z[self._whole])) * (widths[self._whole] > 0)
        worst = int(errors.argmax())
        divisor = self._envelope.divisors[worst]
        angles = region.angles[:, worst]
        spread = widths[divisor] / region.upper[divisor] if worst in self._envelope.roots else 0.0
        if fractions.max(initial=0.0) > _FRACTIONAL and errors.sum() < _INTEGERS_FIRST * (
            region.bound - self._level
        ):
            column = self._whole[fractions.argmax()]
            first.upper[column] = np.clip(np.floor(z[column]), region.lower[column], region.upper[column] - 1)
            second.lower[column] = first.upper[column] + 1
        elif not errors.any() or max(spread, angles[1] - angles[0]) < _THINNEST:
            self._closed_bound = max(self._closed_bound, region.bound)
            return
        elif spread > 2 * (angles[1] - angles[0]):
            first.upper[divisor] = second.lower[divisor] = _inside(
                z[divisor], region.lower[divisor], region.upper[divisor]
            )
        else:
            first.angles[1, worst] = second.angles[0, worst] = _inside(
                self._envelope.angles_at(z)[worst], *angles
            )
        self._search.run.nodes += 2
        self._push(first)
        self._push(second)

    def _fixed_set(self, lower: Array, upper: Array) -> FeasibleSet:
        problem = self._search.problem
        envelope = self._envelope
        lead = envelope.size
        ratios = np.eye(lead)[envelope.ratios]
        rows = np.eye(1, lead, envelope.goal) - (ratios if problem.is_worst else ratios.sum(axis=0))
        alone = FeasibleSet(rows, np.full(len(rows), -np.inf), np.zeros(len(rows)), lower, upper)
        if not problem.is_affine:
            return alone
        feasible = problem.feasible
        slopes = np.array([part.linear for part in problem.parts]) / self._scales[:, None]
        constants = np.array([part.constant for part in problem.parts]) / self._scales
        own = sparse.hstack([sparse.csr_array((len(feasible.row_lower), lead)), feasible.rows], format="csr")
        return (
            alone.with_columns(feasible.lower, feasible.upper)
            .with_rows(np.hstack([np.eye(len(slopes), lead), -slopes]), constants, constants)
            .with_rows(as_rows(own), feasible.row_lower, feasible.row_upper)
        )


def _inside(value: float, low: float, high: float) -> float:
    margin = _OFF_CENTRE * (high - low)
    return min(max(value, low + margin), high - margin)
