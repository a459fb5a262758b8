"""Growing subtrees in other processes: our own for the option `threads`, or the user's executor."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from ..backends.executor import TaskPool
from ..backends.processes import LocalWorkers
from ..core.arrays import Array
from ..core.problem import Problem
from ..core.rays import Ray
from ..core.run import Run
from ..core.search import Gap, LevelTest
from .bound import Bound
from .cuts import Cut
from .growth import Growth
from .node import Node

Make = Callable[[Run], Bound]
# A task takes ten times what Dask needs to pass it on, but ends soon enough to hear of a better point.
TASK_SECONDS = (0.15, 0.5)
_COUNTERS = ("nodes", "iterations", "work", "checks", "fallbacks")


@dataclass(frozen=True, eq=False)
class _Task:
    nodes: list[Node]
    level: float
    gap: Gap
    x: Array | None
    value: float
    cuts: list[Cut]
    seconds: float
    most_nodes: float


@dataclass(frozen=True, eq=False)
class _Subtree:
    open: list[Node]
    stuck: list[Node]
    closed_bound: float
    provers: set[str | None]
    x: Array | None
    ray: Ray | None
    suggestions: list[tuple[float, Array]]
    cuts: list[Cut]
    counts: dict[str, float]
    has_invalid_bound: bool


class Sharing:
    """Deals out open nodes. Beside our own workers this process solves nodes too; an executor does all."""

    def __init__(self, growth: Growth, make: Make) -> None:
        search = growth.search
        run = search.run
        self._growth = growth
        self._own = None
        executor = run.settings.executor
        if executor is None:
            self._own = run.shared(LocalWorkers)
            executor = self._own.started((run.settings.threads or 2) - 1)
        self._pool: TaskPool[_Task, _Subtree] = TaskPool(
            executor, _Worker, (search.problem, make), run, self._own.count if self._own else None
        )

    def nodes(self) -> list[Node]:
        """Those that are away, and still count as open."""
        return [node for task in self._pool.pending for node in task.nodes]

    def step(self, seconds_so_far: float) -> None:
        growth, frontier = self._growth, self._growth.frontier
        if self._own is None or self._own.is_ready:
            # Tasks grow with the tree, so that they cost little to send and leave little to wait for.
            self._send(min(max(seconds_so_far / 20, TASK_SECONDS[0]), TASK_SECONDS[1]))
        works_here = self._own is not None or frontier.pinned or not self._pool.pending
        if works_here and len(frontier) and (self._nodes_left() > 0 or not self._pool.pending):
            growth.grow(self._nodes_left())
            subtrees = self._pool.collect(waits=False)
        else:
            subtrees = self._pool.collect()
        for subtree in subtrees:
            self._receive(subtree)

    def close(self) -> None:
        self._pool.close()

    def _nodes_left(self) -> float:
        left = self._growth.search.run.nodes_left()
        return left if left == math.inf else left - sum(task.most_nodes for task in self._pool.pending)

    def _send(self, seconds: float) -> None:
        growth, frontier = self._growth, self._growth.frontier
        plugin, search = growth.plugin, growth.search
        while self._pool.has_room and (most_nodes := self._nodes_left() / 4) >= 1:
            share = min(max(plugin.batch, 16), frontier.size // 4 + (frontier.size > 1))
            nodes = [plugin.portable(node) for node in frontier.take(share, growth.level, to_send=True)]
            if not nodes:
                return
            cuts = [] if plugin.shared_cuts is None else plugin.shared_cuts.since(0)
            self._pool.submit(
                _Task(nodes, growth.level, search.gap, search.x, search.value, cuts, seconds, most_nodes)
            )

    def _receive(self, subtree: _Subtree) -> None:
        search, frontier = self._growth.search, self._growth.frontier
        frontier.closed_bound = max(frontier.closed_bound, subtree.closed_bound)
        frontier.provers |= subtree.provers
        for node in subtree.open:
            frontier.push(node)
        for node in subtree.stuck:  # it gets another try here, where the level may be higher
            frontier.push(node, is_pinned=True)
        if (cuts := self._growth.plugin.shared_cuts) is not None:
            cuts.merge(subtree.cuts)
        for name, count in subtree.counts.items():
            vars(search.run)[name] += count
        search.run.has_invalid_bound |= subtree.has_invalid_bound
        if subtree.x is not None:
            search.offer(subtree.x)
        search.offer_ray(subtree.ray)
        if isinstance(search, LevelTest):
            search.suggestions += subtree.suggestions


class _Worker:
    """Grows a task's nodes at a fixed level, until its time is up or a point beats that level."""

    def __init__(self, payload: tuple[Problem, Make], run: Run) -> None:
        self._problem, make = payload
        self._plugin = make(run)
        self._run = run
        self._steps = 0

    def __call__(self, task: _Task) -> _Subtree:
        run, plugin, cuts = self._run, self._plugin, self._plugin.shared_cuts
        search = LevelTest(self._problem, run, task.gap)
        search.target, search.x, search.value = task.level, task.x, task.value
        growth = Growth(plugin, search, self._steps)
        frontier = growth.frontier
        for node in task.nodes:
            frontier.push(node)
        if cuts is not None:
            cuts.merge(task.cuts)
        known_cuts = 0 if cuts is None else cuts.added
        before = {name: vars(run)[name] for name in _COUNTERS}
        end = time.perf_counter() + task.seconds
        while len(frontier) and (left := task.most_nodes - (run.nodes - before["nodes"])) >= 1:
            growth.grow(left)
            if search.is_beaten or (time.perf_counter() > end and not frontier.pinned):
                break
        self._steps = growth.steps
        counts = {name: vars(run)[name] - count for name, count in before.items()}
        vars(run).update(before)  # the caller adds the counts, and for a lost task this run is its own
        return _Subtree(
            [plugin.portable(node) for node in frontier.nodes()],
            [plugin.portable(node) for node in frontier.stuck],
            frontier.closed_bound,
            frontier.provers,
            None if search.x is task.x else search.x,
            search.ray,
            sorted(search.suggestions, key=lambda each: each[0])[-2:],
            [] if cuts is None else cuts.since(known_cuts),
            counts,
            run.has_invalid_bound,
        )
