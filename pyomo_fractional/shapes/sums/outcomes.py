"""Nodes in the space of the numerators and the denominators, whose size is that of the sum.

Linear ratios keep their variables in each node's linear program. Any others are known only through the
cuts on their hull, as in the outcome-space methods of Benson (2002).
"""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from ...convex.warm_lp import Vertex, WarmLP
from ...core.arrays import Array, as_rows
from ...core.feasible_set import FeasibleSet
from ...core.problem import Form
from ...core.run import Run
from ...core.search import Search
from ...core.tolerances import INTEGRALITY, NEGLIGIBLE
from ...local.sums import LocalSolver
from ...tree.bound import Bound
from ...tree.domain import Domain
from ...tree.node import Node, Split
from .envelope import NARROWEST, Envelope
from .hull import Hull, Mixture, Ranges

_THINNEST = 1e-6  # a wedge or a range this thin has an error below rounding
_PROGRESS = 0.7  # a round of narrowing that leaves more of the excess than this is the last
_INTEGERS_FIRST = 0.5  # of the excess: where the envelopes' errors explain less, an integer is split
_TANGENT_SHARE = 0.03  # of the excess, for the error of one square root


class OutcomeBound(Bound):
    """Each node is a linear program. Its variables are those of the envelope, all near 1 at `best`, and x.

    Where the hull itself beats the level, a node is stuck, and `mixture` says how to split the set.
    """

    def __init__(self, hull: Hull, ranges: Ranges, best: Array, run: Run) -> None:
        super().__init__(run)
        self._problem = problem = hull.problem
        # The envelope's rows are dense: seven for each ratio, on four columns for each, and held twice.
        if 2 * 7 * 4 * 8 * len(problem.ratios) ** 2 > run.settings.memory_bytes:
            raise MemoryError
        self.mixture: Mixture | None = None
        self.shared_cuts = None if problem.is_affine else hull.cuts
        self._hull = hull
        self._ranges = ranges
        self._cuts_taken = 0
        self._splits: list[Split] = []
        self._local_solver = LocalSolver(problem, run)
        self._unit = float(np.abs(ranges.ratios[1]).max() + abs(problem(best)) / len(problem.ratios)) or 1.0
        denominators = np.array([ratio.denominator(best) for ratio in problem.ratios])
        numerators = self._unit * denominators ** [ratio.power for ratio in problem.ratios]
        self._scales = np.column_stack([numerators, denominators]).ravel()
        parts = ranges.parts / self._scales
        ratios = ranges.ratios / self._unit
        bases = np.minimum(ratios[0] * (1 + NEGLIGIBLE), 0.0)
        self._envelope = envelope = Envelope(np.array([ratio.root for ratio in problem.ratios]), bases)
        divisors = parts[:, 1::2] ** [ratio.power for ratio in problem.ratios]
        means = np.sqrt(np.maximum(parts[1, ::2] - bases * divisors[1], 0.0)) * [[0.0], [1.0]]
        total = ratios.min(axis=1) if problem.form is Form.MINIMUM else ratios.sum(axis=1)
        lower, upper = np.column_stack([parts, divisors[:, envelope.roots], ratios, means, total])
        fixed = self._fixed_set(lower - NEGLIGIBLE * np.abs(lower), upper + NEGLIGIBLE * np.abs(upper))
        self._whole = envelope.size + np.array(
            problem.feasible.integers if problem.is_affine else (), dtype=int
        )
        is_wanted = np.append(np.ones(envelope.size), best)[: fixed.size] != 0
        self._lp = WarmLP(fixed, envelope.size, is_wanted, run)
        self._root = Domain(
            fixed.lower.copy(), fixed.upper.copy(), np.outer([0.0, np.pi / 2], np.ones(len(bases)))
        )
        self._lp.add_rows(*envelope.rows(self._root))
        self.node_bytes = 600 + 2 * fixed.lower.nbytes

    def root(self, search: Search) -> Node:
        return Node(self._root.copy())

    def splits(self, node: Node, search: Search) -> list[Split]:
        return self._splits

    def solve(self, nodes: list[Node], search: Search) -> list[Node]:
        (node,) = nodes
        self._splits = []
        for weights, limit in self._hull.cuts.since(self._cuts_taken):
            row = np.pad(weights * self._scales, (0, self._envelope.size - len(weights)))
            self._lp.add_rows(row[None] / np.abs(row).max(), np.array([limit / np.abs(row).max()]))
        self._cuts_taken = self._hull.cuts.added
        try:
            if not self._bound(node, search):
                node.tighten(search.level(), "outcomes")
        finally:
            node.cut_off = search.level()  # propagation discards whatever cannot beat the level
        return nodes

    def _scaled_level(self, search: Search) -> float:
        level = search.level() / self._unit
        return level - NEGLIGIBLE * abs(level)

    def _bound(self, node: Node, search: Search) -> bool:
        """Solve and narrow the region while that pays. False if no point of it beats the level."""
        problem, envelope, region = self._problem, self._envelope, node.domain
        excess = np.inf
        while True:
            highest = region.upper[envelope.ratios]
            others = 0.0 if problem.form is Form.MINIMUM else highest.sum() - highest
            if not envelope.propagate(region, self._scaled_level(search) - others):
                return False
            self._lp.set_rows(*envelope.rows(region))
            vertex = self._lp.maximize(envelope.goal, 1.0, region.lower, region.upper)
            node.tighten(vertex.bound * self._unit, "outcomes")
            if (z := vertex.z) is None:  # it is empty, or the linear program failed
                return True
            outcome = z[: len(self._scales)] * self._scales
            x = z[envelope.size :]
            if problem.is_affine and problem.value_of(outcome) > search.value and search.offer(x):
                self._local_solver.ascend(search, x, self._lp.columns[envelope.size :] - envelope.size)
            level = self._scaled_level(search)
            if node.bound <= search.level():
                return False
            if not problem.is_affine and problem.value_of(outcome) > search.level():
                return self._cut_off(outcome, node, search)
            errors = envelope.errors(z)
            tangents = envelope.tangents(z, max(_TANGENT_SHARE * errors.sum(), NARROWEST))
            if tangents:
                self._lp.add_rows(*map(np.array, zip(*tangents, strict=True)))
            self._fix_by_costs(region, vertex, level)
            before, excess = excess, node.bound / self._unit - level
            # Narrowing pays only where it lets reduced costs fix integers.
            if excess > _PROGRESS * before or not len(self._whole):
                halves = self._halves(region, z, errors, excess)
                self._splits = [Split(partial(node.children, halves))] if halves else []
                return True
            if not self._narrow(region, errors, level):
                return False

    def _cut_off(self, outcome: Array, node: Node, search: Search) -> bool:
        """Add a cut, or find a better point; then the region is solved again. False if the set is empty."""
        level = search.level()
        found = improving(
            search, self._local_solver, lambda: self._hull.separate_outcome(search, outcome, self._ranges)
        )
        if isinstance(found, Mixture) and not search.value > level:
            self.mixture = found
        else:
            node.is_unfinished = True
        return found != -np.inf

    def _fix_by_costs(self, region: Domain, vertex: Vertex, level: float) -> None:
        """No variable can move further from its bound than the excess pays for (Ryoo and Sahinidis, 1996)."""
        assert vertex.reduced is not None
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = (vertex.bound - level) / np.abs(vertex.reduced) + NARROWEST
            reach[self._whole] = np.floor(reach[self._whole] + INTEGRALITY)
            reach[self._envelope.goal] = np.inf
            lower = np.where(vertex.reduced > 0, np.fmax(region.lower, region.upper - reach), region.lower)
            region.upper = np.where(
                vertex.reduced < 0, np.fmin(region.upper, region.lower + reach), region.upper
            )
        region.lower = lower

    def _narrow(self, region: Domain, errors: Array, level: float) -> bool:
        """The worst ratios' ranges, to the points that beat the level. False if there are none."""
        envelope = self._envelope
        lower = region.lower.copy()
        lower[envelope.goal] = level
        for index in np.flatnonzero(errors > 0.2 * errors.max()).tolist():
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

    def _halves(self, region: Domain, z: Array, errors: Array, excess: float) -> list[Domain]:
        """Split an integer, or the worst ratio's wedge, or the range of its square root."""
        assert region.ranges is not None
        widths = region.upper - region.lower
        fractions = np.abs(z[self._whole] - np.round(z[self._whole])) * (widths[self._whole] > 0)
        worst = int(errors.argmax())
        divisor = self._envelope.divisors[worst]
        angles = region.ranges[:, worst]
        spread = widths[divisor] / region.upper[divisor] if worst in self._envelope.roots else 0.0
        if fractions.max(initial=0.0) > INTEGRALITY and errors.sum() < _INTEGERS_FIRST * excess:
            column = self._whole[fractions.argmax()]
            return region.split_integer(column, z[column])
        if not errors.any() or max(spread, angles[1] - angles[0]) < _THINNEST:
            return []
        if spread > 2 * (angles[1] - angles[0]):
            return region.split_at(divisor, _inside(z[divisor], region.lower[divisor], region.upper[divisor]))
        return region.split_range(worst, _inside(self._envelope.angles_at(z)[worst], *angles))

    def _fixed_set(self, lower: Array, upper: Array) -> FeasibleSet:
        problem = self._problem
        envelope = self._envelope
        lead = envelope.size
        ratios = np.eye(lead)[envelope.ratios]
        rows = np.eye(1, lead, envelope.goal) - (
            ratios if problem.form is Form.MINIMUM else ratios.sum(axis=0)
        )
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
    margin = 0.35 * (high - low)  # a split near an end would leave one half as hard
    return min(max(value, low + margin), high - margin)


def improving(
    search: Search, local_solver: LocalSolver, separate: Callable[[], float | Mixture]
) -> float | Mixture:
    """Run a separation, and solve locally from any better point and any mixture that it finds."""
    before = search.value
    found = separate()
    if search.value > before:
        assert search.x is not None
        local_solver.ascend(search, search.x)
    if isinstance(found, Mixture):
        for x in (found.shares @ found.points, found.points[found.shares.argmax()]):
            local_solver.ascend(search, x)
    return found
