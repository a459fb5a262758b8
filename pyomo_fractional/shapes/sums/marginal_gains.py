"""Nodes of a sum of concave fractions of binaries, such as the market share of a choice of sites.

Where all of a denominator's coefficients have one sign, -c / D is submodular: binaries together gain no more
than the sum of what each gains alone (Nemhauser and Wolsey, 1981). That linear bound is maximised under each
row by itself, as a continuous knapsack, whose reduced costs fix further binaries.
"""

import numpy as np

from ...core.arrays import Array, dense
from ...core.effort import INDICATOR_NODE
from ...core.feasible_set import FeasibleSet
from ...core.run import Run
from ...core.search import Search
from ...core.tolerances import SUM_ROUNDING
from ...tree.bound import Bound
from ...tree.node import Node, Split
from .concave_sum import ConcaveSum

_MOST_ROWS = 8  # with more, a bound that sees one at a time is too weak


class MarginalGains(Bound):
    """A node's memo is the free binary that gains most."""

    batch = 16
    is_depth_first = True  # so the first leaf is the greedy choice

    @staticmethod
    def suits(feasible: FeasibleSet, form: ConcaveSum) -> bool:
        is_binary = feasible.is_integer & (feasible.lower >= 0) & (feasible.upper <= 1)
        if not is_binary.all() or feasible.cones or len(feasible.row_lower) > _MOST_ROWS:
            return False
        return bool(form.rest.is_affine and form.fractions) and all(
            not rows[:, :-1].any()
            and denominator.linear.min() * denominator.linear.max() >= 0
            and denominator.constant + np.minimum(denominator.linear, 0.0).sum() > 0
            for rows, denominator, _ in form.fractions
        )

    def __init__(self, feasible: FeasibleSet, form: ConcaveSum, run: Run) -> None:
        super().__init__(run)
        self._feasible, self._rest, self._offset = feasible, form.rest, form.offset
        self._weights = np.array([np.sum(each.rows**2) for each in form.fractions])
        self._bases = np.array([each.denominator.constant for each in form.fractions])
        self._slopes = np.array([each.denominator.linear for each in form.fractions]).T.copy()
        rows, limits = dense(feasible.rows), np.append(feasible.row_upper, -feasible.row_lower)
        self._rows = np.vstack([rows, -rows])[limits < np.inf]
        self._limits = limits[limits < np.inf] + SUM_ROUNDING * np.abs(self._rows).sum(axis=1)

    def solve(self, nodes: list[Node], search: Search) -> list[Node]:
        self._run.spend(len(nodes) * INDICATOR_NODE(self._slopes.size / 20))
        for node in nodes:
            self._relax(node, search)
        return nodes

    def _relax(self, node: Node, search: Search) -> None:
        x, free = node.domain.lower, np.flatnonzero(node.domain.lower < node.domain.upper)
        node.memo = None
        denominators, room = self._bases + x @ self._slopes, self._limits - self._rows @ x
        fractions, slopes = self._weights / denominators, self._slopes[free]
        value = self._offset + self._rest(x) - fractions.sum()
        if value > search.value and (room >= 0).all():
            search.offer(x)
        gains = self._rest.linear[free] + (slopes / (denominators + slopes)) @ fractions
        most, reduced = np.maximum(gains, 0.0).sum(), gains
        for row, limit in zip(self._rows[:, free], room, strict=True):
            if (found := _knapsack(gains, row, limit))[0] < most:
                most, reduced = found
        rounding = SUM_ROUNDING * (fractions.sum() + self._rest.magnitude(x) + np.abs(gains).sum())
        bound, level = value + most + rounding, search.level()
        node.tighten(bound, "submodular")
        node.estimate = bound
        if len(free) and bound > level:
            node.memo = int(free[reduced.argmax()])
            if (is_useless := (bound + reduced <= level) & (free != node.memo)).any():
                node.domain.upper[free[is_useless]], node.cut_off = 0.0, level

    def splits(self, node: Node, search: Search) -> list[Split]:
        return (
            []
            if node.memo is None
            else [Split(lambda: node.children(node.domain.split_integer(node.memo, 0.0)))]
        )


def _knapsack(gains: Array, row: Array, limit: float) -> tuple[float, Array]:
    """A bound on gains @ x with row @ x <= limit and x in [0, 1], and the reduced gains that show it."""
    if np.minimum(row, 0.0).sum() > limit:
        return -np.inf, gains
    excess, price = row[(gains > 0) | ((gains == 0) & (row < 0))].sum() - limit, 0.0
    if excess > 0 and (turns := gains * row > 0).any():
        prices = gains[turns] / row[turns]
        order = np.argsort(prices)
        last = np.searchsorted(np.cumsum(np.abs(row[turns])[order]), excess)
        price = prices[order[min(last, len(order) - 1)]]
    reduced = gains - price * row
    return price * limit + np.maximum(reduced, 0.0).sum(), reduced
