"""Choosing between bounds by trying them: each grows a tree, and the work goes to the one that is ahead."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from ..core.run import Run
from ..core.schedule import Progress, Schedule
from ..core.search import Search
from .bound import Unsuitable
from .search import Tree
from .tiers import Tiers

_MOST_FAVOUR = 30.0  # so the tree that is far ahead loses only a thirtieth to each of the others
_FIRST_REVIEW = 1.0  # nominal seconds, after which the gap is watched for a stall


@dataclass(eq=False)
class Entrant:
    """It joins the race once the solve has done the work `wait`, or when no other is left."""

    name: object
    make: Callable[[Run], Tiers]
    wait: float
    tree: Tree[Tiers] | None = None
    work: float = 0.0
    favour: float = 1.0
    progress: Progress = field(default_factory=lambda: Progress(0.0))


class Race:
    """The trees share the best point. The race is over when one of them ends."""

    has_stalled = False  # whether the gap has stopped closing

    def __init__(self, search: Search, entrants: Sequence[Entrant]) -> None:
        self._search, self._entrants = search, [*entrants]
        self._schedule: Schedule[Entrant] = Schedule()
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
        due = [each for each in waiting if each.wait <= run.effort]
        if not self._schedule.charges:
            return self._start(due[0] if due else min(waiting, key=lambda each: each.wait))
        if due and all(each.progress.next_review > 0 for each in self._schedule.charges):
            return self._start(due[0])
        entrant, started = self._schedule.next(), run.effort
        assert entrant.tree is not None
        entrant.tree.step()
        entrant.work += (work := run.effort - started)
        self._schedule.charge(entrant, work, entrant.favour)
        if entrant.work >= entrant.progress.next_review and len(self._entrants) > 1:
            entrant.progress.note(entrant.work, entrant.tree.estimate)
            self._review()
        if entrant.work >= self._gap.next_review:
            self._gap.note(entrant.work, search.bound - search.value)
            self.has_stalled = entrant.work >= 2 * _FIRST_REVIEW and not self._gap.is_closing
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
        """Favour each tree by how soon it is expected to end.

        All are taken to gain at one rate, since a strong bound shows little of its own until it ends.
        """
        started = [each for each in self._entrants if each.progress.next_review > 0]
        rate = min((each.progress.rate for each in started if each.progress.rate > 0), default=0.0)
        level = self._search.level()
        ends = [each.progress.log_of_work_to(level, rate) for each in started]
        if (soonest := min(ends)) < math.inf:
            for each, end in zip(started, ends, strict=True):
                each.favour = max(math.exp(2 * (soonest - end)), 1 / _MOST_FAVOUR)
