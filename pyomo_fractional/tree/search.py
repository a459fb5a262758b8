"""The one branch and bound, with its limits, its global bound and the decision to start workers."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import closing
from typing import Generic, TypeVar

from ..core.run import Run, Stopped
from ..core.search import Search, named_together
from .bound import Bound
from .growth import Growth
from .node import Node
from .sharing import Sharing

OwnBound = TypeVar("OwnBound", bound=Bound)
WORKERS_AFTER = 0.5  # nominal seconds in one tree; a shorter one would end before its workers had started


class Tree(Generic[OwnBound]):
    """Tightens a search's bound, a step at a time. The root is always solved, and is not counted.

    `make` builds the relaxation from a run. Workers call it too, so it should pickle.
    """

    def __init__(self, search: Search, make: Callable[[Run], OwnBound]) -> None:
        self.plugin = plugin = make(search.run)
        self._search = search
        self._make = make
        self._growth = Growth(plugin, search)
        self.frontier = self._growth.frontier
        self._sharing: Sharing | None = None
        self._is_at_root = True
        self._seconds = 0.0
        self._reported_at = -math.inf
        self.root = root = plugin.root(search)
        root.tighten(search.bound, search.prover)
        self.frontier.push(root)

    @property
    def is_open(self) -> bool:
        has_nodes = len(self.frontier) or (self._sharing is not None and self._sharing.nodes())
        return bool(has_nodes) and self._search.limit < math.inf

    @property
    def estimate(self) -> float:
        """The highest value of a relaxation that is still open. Other trees' bounds play no part in it."""
        return max((node.estimate for node in self._waiting()), default=-math.inf)

    def step(self) -> None:
        run = self._search.run
        started = run.effort
        try:
            if self._sharing is not None:
                self._sharing.step(self._seconds)
            else:
                self._growth.grow(run.nodes_left(), is_counted=not self._is_at_root)
                self._is_at_root &= any(node.is_unfinished for node in self.frontier.pinned)
        except Stopped:
            self._report()
            raise
        # Finding the bound scans the frontier, so it waits until an eighth as many nodes have been solved.
        if 8 * (run.nodes - self._reported_at + 1) >= len(self.frontier) or not self.is_open:
            self._report()
        used = self.frontier.size * self.plugin.node_bytes + self.plugin.cache_bytes
        if self.is_open and used > run.settings.memory_bytes / 2:
            raise MemoryError
        self._seconds += run.effort - started
        if self._sharing is None and self._has_earned_workers():
            self._sharing = Sharing(self._growth, self._make)

    def reopen(self) -> None:
        """Try the stuck nodes again, as when the level has risen."""
        while self.frontier.stuck:
            self.frontier.push(self.frontier.stuck.pop())

    def close(self) -> None:
        if self._sharing is not None:
            self._sharing.close()

    def _has_earned_workers(self) -> bool:
        settings = self._search.run.settings
        is_asked = settings.executor is not None or (settings.threads or 0) > 1
        is_long = self._seconds >= WORKERS_AFTER and self._search.budget.left == math.inf
        return is_asked and is_long and self.plugin.is_portable and self.frontier.size > 1

    def _waiting(self) -> list[Node]:
        return self.frontier.nodes() + self.frontier.stuck + (self._sharing.nodes() if self._sharing else [])

    def _report(self) -> None:
        frontier = self.frontier
        self._reported_at = self._search.run.nodes
        waiting = self._waiting()
        bound = max([frontier.closed_bound, *(node.bound for node in waiting)])
        self._search.tighten(bound, named_together(frontier.provers | {node.prover for node in waiting}))


def branch_and_bound(search: Search, make: Callable[[Run], Bound]) -> None:
    """Grow a tree until every node is closed or stuck."""
    with closing(Tree(search, make)) as tree:
        while tree.is_open:
            tree.step()
