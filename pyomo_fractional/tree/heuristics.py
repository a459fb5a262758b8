"""Ways to find good points with whole integers. Each poses guesses, which any bound can solve."""

from collections.abc import Callable

import numpy as np

from ..core.arrays import Array
from ..core.search import Search
from ..core.tolerances import FEASIBILITY
from .bound import Bound, Heuristic
from .chords import Chords
from .domain import Domain
from .integers import Integers
from .node import Node

SWAP_PERIOD = 256  # steps between two searches near the best point, which a short tree does not need
_ROUND_PERIODS = (10, 300)  # the fewest and the most nodes between two roundings
_IDLE_SHARE = 0.1  # of the work, at most, goes to roundings that find nothing better
_MOST_SWAPS = 30  # only the smallest holdings are worth trading


class Heuristics:
    """`solve` solves guesses and offers their points."""

    def __init__(
        self, integers: Integers, chords: Chords, bound: Bound, solve: Callable[[list[Node], Search], object]
    ) -> None:
        self._integers, self._chords, self._bound, self._solve = integers, chords, bound, solve
        self._tried: set[bytes] = set()
        self._swapped_at = -np.inf
        # Points that miss a nonconvex limit are polished ever more seldom, while that finds nothing.
        self._far_points, self._next_far_point = 0, 0.0
        self._nodes, self._next_round = 0, 2  # by then the race has seen the root
        self._resting_until = 0.0

    def schedule(self) -> list[Heuristic]:
        if not (self._integers.is_whole.any() or len(self._chords.columns)):
            return []
        return [Heuristic(self.round_first, period=1), Heuristic(self.swap, SWAP_PERIOD)]

    def look_around(self, nodes: list[Node], search: Search) -> None:
        before = search.value
        self.round(nodes, search)
        if search.value > before and any(node.bound > search.level() for node in nodes):
            self.swap(nodes, search)

    def round_first(self, nodes: list[Node], search: Search) -> None:
        """Often at first, and then seldom."""
        self._nodes += len(nodes)
        started, before = search.run.effort, search.value
        is_due = self._nodes >= self._next_round and started >= self._resting_until
        if is_due and nodes and nodes[0].rounding is not None:
            self._next_round = self._nodes + min(max(2 * self._nodes, _ROUND_PERIODS[0]), _ROUND_PERIODS[1])
            self.round(nodes[:1], search)
            if search.value == before > -np.inf:
                self._resting_until = started + (search.run.effort - started) / _IDLE_SHARE

    def round(self, nodes: list[Node], search: Search) -> None:
        """Fix the integers that matter most to each node while they fit, and solve for the rest.

        Where the bound cannot say which those are, a dive finds out.
        """
        guesses = []
        for node in nodes:
            if node.rounding is None or node.bound <= search.level():
                continue
            if (preferences := self._bound.preferences(node)) is None:
                self._dive(node, search)
                continue
            domain = self._integers.fixed_in_turn(node.domain, *preferences)
            if domain is not None and self._is_new(domain.lower, b"rounded"):
                guesses.append(Node(domain, node.x, node.memo, is_guess=True, bound=node.bound))
        if guesses:
            self._solve(guesses, search)

    def _dive(self, node: Node, search: Search) -> None:
        """Round one integer after another, and then change signs while a limit on abs() terms is missed."""
        chords = self._chords
        for _ in range(2 * np.count_nonzero(self._integers.is_whole) + len(chords.columns)):
            if (rounding := node.rounding) is None or node.estimate <= search.level():
                return
            if rounding.fractionality.any():
                column = int(rounding.fractionality.argmax())
                domains = node.domain.split_integer(column, rounding.relaxed[column])
                is_up_first = rounding.point[column] >= domains[1].lower[column]
            else:
                term = chords.worst_term(rounding.relaxed, *node.domain.box, max(node.noise, FEASIBILITY))
                if term is None or term.is_square:
                    return
                domains, is_up_first = node.domain.split_at(term.column, 0.0), rounding.point[term.column] < 0
            parent = node
            for node in parent.children(domains[::-1] if is_up_first else domains):
                node.is_guess, node.may_inherit = True, bool(rounding.fractionality.any())
                node.estimate, node.noise = parent.estimate, parent.noise
                self._solve([node], search)
                if node.rounding is not None:
                    break

    def polish(self, node: Node, search: Search) -> None:
        """Solve precisely for the best point with the whole integers of this node's own."""
        assert node.rounding is not None
        point, before = node.rounding.point, search.value
        is_far = bool((self._chords.misses(point) > node.noise).any())
        self._far_points += is_far
        if is_far and self._far_points < self._next_far_point:
            return
        signs = (point[self._chords.columns] < -node.noise).tobytes()
        if self._is_new(point, signs) or search.problem(point) > search.level():
            domain = self._integers.fixed(node.domain, point, self._integers.is_whole)
            if domain is not None:
                self._solve(
                    [Node(domain, node.x, node.memo, is_guess=True, is_precise=True, tier=node.tier)], search
                )
        if is_far and search.value == before > -np.inf:
            self._next_far_point = 1.2 * self._far_points + 1

    def swap(self, _: list[Node], search: Search) -> None:
        """Give up the small holdings of the best point in turn for the best other one, until none gains."""
        integers, batch = self._integers, self._bound.batch
        while search.x is not None and search.value > self._swapped_at:
            self._swapped_at = max(search.level(), search.value)
            weakest = integers.holdings(search.x)[:_MOST_SWAPS]
            for group in np.split(weakest, range(batch, len(weakest), batch)):
                x, nodes = search.x, []
                held = integers.holdings(x)
                for column in group.tolist():
                    domain = Domain.of(search.problem.feasible)
                    domain.lower[column], domain.upper[column] = np.clip(0.0, *domain.box)[[column] * 2]
                    if (
                        rest := integers.fixed(domain, x, integers.governing(held[held != column]))
                    ) is not None:
                        nodes.append(Node(rest, x, is_guess=True))
                if nodes:
                    self._solve(nodes, search)
                    self.round(nodes, search)

    def _is_new(self, point: Array, kind: bytes) -> bool:
        count = len(self._tried)
        is_used = self._integers.is_whole & (point != 0)
        self._tried.add(kind + np.flatnonzero(is_used).tobytes() + point[is_used].tobytes())
        return len(self._tried) > count
