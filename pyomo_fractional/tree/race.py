"""Choosing between bounds by trying them: each grows a tree, and the work goes to the one that is ahead."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..core.run import Run
from ..core.schedule import Progress, Schedule
from ..core.search import Search
from .bound import Unsuitable
from .search import Tree
from .tiers import Tiers

_MOST_FAVOUR = 30.0  # so the tree that is far ahead loses only a thirtieth to each of the others
_GROWTH = 4  # so a bound that halves the gap may cost sixteen times as much for each node
_FIRST_REVIEW = 1.0  # nominal seconds, after which the gap is watched for a stall


@dataclass(eq=False)
class Entrant:
    """It joins once the race has done the work `wait`. A strong bound joins once that much is foreseen."""

    name: object
    make: Callable[[Run], Tiers]
    wait: float
    is_strong: bool = False
    tree: Tree[Tiers] | None = None
    work: float = 0.0
    favour: float = 1.0
    nodes: int = 0
    estimate: float = math.inf  # of its tree, at the last review
    next_review: float = 0.0


class Race:
    """The trees share the best point. The race is over when one of them ends."""

    has_stalled = False  # whether the gap has stopped closing

    def __init__(self, search: Search, entrants: Sequence[Entrant]) -> None:
        self._search, self._entrants = search, [*entrants]
        self._schedule: Schedule[Entrant] = Schedule()
        self._started, self._foreseen = search.run.effort, 0.0
        self._gap = Progress(_FIRST_REVIEW)

    @property
    def trees(self) -> list[Tree[Tiers]]:
        return [each.tree for each in self._entrants if each.tree is not None]

    @property
    def is_open(self) -> bool:
        return bool(self._entrants) and not self._search.closed and all(tree.is_open for tree in self.trees)

    def step(self) -> Entrant | None:
        """Grow the tree whose turn it is. If a new one is built instead, its entrant is returned."""
        search, run = self._search, self._search.run
        waiting = [each for each in self._entrants if each.tree is None]
        spent = run.effort - self._started
        foreseen = max(
            spent, (spent**2 * self._foreseen) ** (1 / 3)
        )  # the guess from the root is a rough one
        due = [each for each in waiting if each.wait <= (foreseen if each.is_strong else spent)]
        if not self._schedule.charges:
            return self._start(min(waiting, key=lambda each: each.wait))
        if due and all(each.nodes for each in self._schedule.charges):
            return self._start(due[0])
        entrant, started, nodes = self._schedule.next(), run.effort, run.nodes
        assert entrant.tree is not None
        entrant.tree.step()
        entrant.work += (work := run.effort - started)
        self._schedule.charge(entrant, work, entrant.favour)
        if len(self._schedule.charges) == 1 and not entrant.nodes:
            self._foreseen = work * entrant.tree.plugin.likely_nodes
        entrant.nodes += max(run.nodes - nodes, 1)
        if entrant.work >= entrant.next_review and len(self._entrants) > 1:
            entrant.estimate, entrant.next_review = entrant.tree.estimate, 1.5 * entrant.work
            self._review()
        if entrant.work >= self._gap.next_review:
            self.has_stalled = not self._gap.is_closing(entrant.work, search.bound - search.value)
        return None

    def close(self) -> None:
        for tree in self.trees:
            tree.close()

    def _start(self, entrant: Entrant) -> Entrant | None:
        run = self._search.run
        started = run.effort
        run.check()
        try:
            entrant.tree = Tree(self._search, entrant.make)
        except Unsuitable:
            self._entrants.remove(entrant)
            return None
        entrant.work = run.effort - started
        self._schedule.enter(entrant, min(self._schedule.charges.values(), default=0.0))
        return entrant

    def _review(self) -> None:
        """Favour the tree that leaves the least gap for its work.

        The nodes to come are taken to grow as a power of the gap. A tree that has long been at work loses
        some favour too, so a wrong guess does not last.
        """
        level = self._search.level()
        started = [each for each in self._entrants if each.nodes]
        costs = [each.work**1.5 / each.nodes * max(each.estimate - level, 0.0) ** _GROWTH for each in started]
        if 0 < (least := min(costs)) < math.inf:
            for each, cost in zip(started, costs, strict=True):
                each.favour = max((least / cost) ** 2, 1 / _MOST_FAVOUR)
