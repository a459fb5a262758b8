"""The semidefinite relaxation as a bound of the tree: its products come in rounds, and then it is split."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....core.arrays import Array, largest, unit_rows
from ....core.factorisations import row_and_null_space
from ....core.run import Run
from ....core.search import Search
from ....core.tolerances import INTERIOR_NOISE, NEGLIGIBLE, POINT_GAIN
from ....tree.bound import Bound
from ....tree.domain import Domain
from ....tree.integers import Integers
from ....tree.node import Node, Split
from .lifting import inequalities, missed_tangents
from .moment_program import MomentProgram, Moments
from .one_ratio import OneRatio

_CLOSING = 0.7  # a round of products that leaves less than this share of the gap earns another
_BLAME = 0.1  # of the gap: if the roots of a sum hide as much, they are split first
_ROUGH = 0.02  # of the gap: an accuracy that suffices for a node that stays open
_NOISE = INTERIOR_NOISE**0.5  # of the mean of such a rough solution


class _Memo(NamedTuple):
    """The inequalities on z of a solved `domain`, the pairs of them that are multiplied, and its moments."""

    domain: Domain
    rows: Array
    pairs: Array
    moments: Array | None = None


class MomentBound(Bound):
    """Switches and their rows are left out of the program, and act through the bounds of a node."""

    def __init__(self, single: OneRatio, run: Run) -> None:
        super().__init__(run)
        self._problem, self._cutoff, self._has_roots = problem, *_ = single
        self._program, self._integers = MomentProgram(problem, run), Integers(problem)
        self._is_switch, feasible = self._integers.is_switch, problem.feasible
        self._feasible = feasible.on_rows(np.flatnonzero(abs(feasible.rows) @ self._is_switch == 0))
        self.node_bytes = 40.0 * feasible.size**2

    def root(self, search: Search) -> Node:
        """The first inequality multiplies all others, which gives the bound of the convex relaxation."""
        domain, ratio = Domain.of(self._feasible), self._problem.ratio
        self._integers.propagate(domain)
        lower, upper = self._box(domain)
        rows, twins = inequalities(replace(self._feasible, lower=lower, upper=upper))
        constant = np.eye(1, len(lower) + 1, len(lower))[0]
        first = np.append(ratio.numerator.linear, ratio.numerator.constant) if ratio.root else constant
        pairs = np.vstack([twins + 1, _products_of(np.zeros(1, int), 1 + np.arange(len(rows)))])
        return Node(
            domain, memo=_Memo(domain.copy(), np.vstack([first, rows, constant]), pairs), is_root=True
        )

    def solve(self, nodes: list[Node], search: Search) -> list[Node]:
        for node in nodes:
            if not self._integers.propagate(node.domain):
                node.tighten(-np.inf, "interval")
            elif not (self._is_unbounded(node) or self._keeps_its_moments(node)):
                self._solve_in_rounds(node, search)
        return nodes

    def splits(self, node: Node, search: Search) -> list[Split]:
        """On the quotient of two roots, on an integer, or across the axis of the largest variance."""
        if self._is_unbounded(node):
            normal = np.append(np.zeros(self._feasible.size - 2), [1.0, -1.0])
            return [Split(lambda: node.children(node.domain.split_across(normal, 0.0)))]
        if (moments := node.memo.moments) is None:
            return []
        mean = moments[-1, :-1]
        values, vectors = np.linalg.eigh(moments[:-1, :-1] - np.outer(mean, mean))
        is_one_point = not values[-1] > POINT_GAIN * moments[:-1, :-1].trace()
        rounding = self._integers.rounded(np.clip(mean, *node.domain.box), node.domain, _NOISE)
        normal, place = vectors[:, -1], float(vectors[:, -1] @ mean)
        if self._has_roots:
            (first, product), (_, second) = np.abs(moments[-3:-1, -3:-1])
            # The relaxation gains by a product of the roots that is less than their sizes imply.
            share = 1 - search.level() / node.estimate if node.estimate > search.level() > 0 else 1.0
            if product < (1 - _BLAME * share) * np.sqrt(first * second):
                normal, place = np.append(0 * mean[2:], [np.sqrt(second / first), -1.0]), 0.0
        if rounding.fractionality.any() and place:
            column = int(rounding.fractionality.argmax())
            domains = node.domain.split_integer(column, rounding.relaxed[column])
        else:
            domains = [] if is_one_point else node.domain.split_across(normal, place)
        return [Split(lambda: node.children(domains))] if domains else []

    def _is_unbounded(self, node: Node) -> bool:
        """Until a cut limits the quotient of two roots, their product may be 0 in the relaxation."""
        return self._has_roots and not node.domain.cuts

    def _box(self, domain: Domain) -> tuple[Array, Array]:
        return np.where(self._is_switch, 0.0, domain.lower), np.where(self._is_switch, 0.0, domain.upper)

    def _keeps_its_moments(self, node: Node) -> bool:
        """Whether the parent's mean still fits, as when a switch that it uses is turned on."""
        solved, _, _, moments = node.memo
        if moments is None or len(node.domain.cuts) > len(solved.cuts):
            return False
        (lower, upper), mean = self._box(node.domain), moments[-1, :-1]
        is_narrowed = (np.array([lower, upper]) != self._box(solved)).any(axis=0)
        return not (is_narrowed & ((mean < lower + _NOISE) | (mean > upper - _NOISE))).any()

    def _solve_in_rounds(self, node: Node, search: Search) -> None:
        (rows, pairs), (lower, upper), gap = self._inequalities(node), self._box(node.domain), np.inf
        span = row_and_null_space(replace(self._feasible, lower=lower, upper=upper).equalities)[1]
        node.memo = _Memo(node.domain, rows, pairs)
        while (found := self._relaxed(node, span, rows[pairs], search)) is not None:
            moments = found.matrix / max(found.matrix[-1, -1], NEGLIGIBLE)
            if node.is_root:
                search.tighten(node.bound, node.prover)
            if node.bound > search.level():
                self._suggest(node, moments, search)
            if node.bound <= search.level():
                return
            rows = np.vstack([rows, *missed_tangents(self._feasible, rows @ moments)])
            missed = _missed_products(unit_rows(rows), moments, 2 * span.shape[1])
            pairs = np.unique(np.vstack([pairs[found.is_needed | (pairs[:, 0] == 0)], missed]), axis=0)
            node.memo = _Memo(node.domain, rows, pairs, moments)
            gap, before = node.bound - search.value, gap
            if not (len(missed) and gap < _CLOSING * before):
                return

    def _inequalities(self, node: Node) -> tuple[Array, Array]:
        """The parent's, and one for each new bound or cut. It multiplies the earlier cuts and any roots."""
        solved, rows, pairs, _ = node.memo
        (lower, upper), (was_lower, was_upper) = self._box(node.domain), self._box(solved)
        axes, is_open = np.eye(len(lower)), lower < upper
        cuts: list[tuple[Array, float, float]] = [*node.domain.cuts[len(solved.cuts) :]]
        cuts += [(axes[j], lower[j], np.inf) for j in np.flatnonzero(is_open & (lower > was_lower))]
        cuts += [(axes[j], -np.inf, upper[j]) for j in np.flatnonzero(is_open & (upper < was_upper))]
        new = np.arange(len(rows), len(rows) + len(cuts))
        is_cut = self._has_roots & (np.count_nonzero(rows, axis=1) == 1) & rows[:, -3:-1].any(axis=1)
        for cut in solved.cuts:
            is_cut |= (rows == _as_row(*cut)).all(axis=1)
        earlier = np.append(0, np.flatnonzero(is_cut))
        return np.vstack([rows, *(_as_row(*cut) for cut in cuts)]), np.vstack(
            [pairs, _products_of(earlier, new)]
        )

    def _relaxed(self, node: Node, span: Array, factors: Array, search: Search) -> Moments | None:
        def is_enough(bound: float, estimate: float) -> bool:
            spare = POINT_GAIN * abs(bound) if search.x is None else _ROUGH * (bound - search.level())
            return bound <= search.level() or bound - estimate < spare < np.inf

        size = search.problem.feasible.size
        length = 0.0 if search.x is None else float(np.linalg.norm(search.x[~self._is_switch[:size]]))
        if (found := self._program.maximize(span, factors, length or 1.0, is_enough)) is not None:
            node.tighten(max(found.bound, self._cutoff), "semidefinite")
            node.estimate = found.estimate
        return found

    def _suggest(self, node: Node, moments: Array, search: Search) -> None:
        """The leading eigenvector at the relaxation's own length, since a symmetric model has a mean of 0."""
        values, vectors = np.linalg.eigh(moments[:-1, :-1])
        side = 1 if vectors[:, -1] @ moments[-1, :-1] >= 0 else -1
        x = np.clip(side * vectors[:, -1] * np.sqrt(max(values.sum(), 0.0)), *node.domain.box)
        rounding = self._integers.rounded(x, node.domain, _NOISE)
        x = rounding.point[: search.problem.feasible.size]
        is_near = rounding.is_whole and values[-1] > (1 - _NOISE) * values.sum()
        if not search.offer(x) and (node.is_root or (is_near and search.problem(x) > search.level())):
            search.ask_for_point_near(x)


def _as_row(normal: Array, low: float, high: float) -> Array:
    return np.append(normal, -low) if low > -np.inf else np.append(-normal, high)


def _products_of(firsts: Array, seconds: Array) -> Array:
    return np.column_stack([firsts.repeat(len(seconds)), np.tile(seconds, len(firsts))])


def _missed_products(rows: Array, moments: Array, count: int) -> Array:
    """The pairs of rows whose products are most negative."""
    products = np.triu(rows @ moments @ rows.T, 1)
    worst = np.argsort(products, axis=None)[:count]
    worst = worst[products.flat[worst] < -POINT_GAIN * largest(products)]
    return np.column_stack(np.unravel_index(worst, products.shape))
