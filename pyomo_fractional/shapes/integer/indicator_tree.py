"""The tree over the switches: best first, on the switch that matters most at a node's relaxed point.

Branching on the variables themselves, with the binaries projected out, follows Bienstock,
"Computational study of a family of mixed-integer quadratic programming problems", 1996.
"""

from __future__ import annotations

import heapq
import itertools
from contextlib import ExitStack, closing
from dataclasses import dataclass, field

import numpy as np

from ...backends.executor import TaskPool
from ...core.arrays import Array
from ...core.effort import SELECTION_NODE
from ...core.problem import Status
from ...core.run import Run, Stopped
from ...core.search import Gap, Search, named_together
from .indicators import FREE, OFF, ON, Selection
from .nodes import Node, Relaxation

_ROUNDING_PERIOD = 16  # turns between two tries to round a relaxed point, once the first few have had one
_EXCHANGE_PERIOD = 256  # turns between two searches near the best point, which a short tree does not need
_MOST_EXCHANGES = 30  # in one pass, so that it stays a small share of those turns
_WORTH_SENDING = 0.5  # nominal seconds; a smaller tree ends before the workers have its data
_NODES_PER_TASK = 16  # enough that a task does not run out of work
_NODE_BYTES = 400  # Python's overhead for a node, beside its arrays
_BOUND_PERIOD = 8  # the open nodes are searched for their bound once this share of them is new


@dataclass(eq=False)
class _Frontier:
    """Open nodes, and the largest bound of those that were closed. Past its capacity it goes depth first."""

    capacity: float = np.inf
    closed_bound: float = -np.inf
    provers: set[str | None] = field(default_factory=set)  # of the closed nodes
    heap: list[tuple[float, int, Node]] = field(default_factory=list)
    stack: list[Node] = field(default_factory=list)
    order: itertools.count[int] = field(default_factory=itertools.count)

    def __len__(self) -> int:
        return len(self.heap) + len(self.stack)

    def nodes(self) -> list[Node]:
        return [node for *_, node in self.heap] + self.stack

    def push(self, node: Node) -> None:
        if len(self.heap) < self.capacity:
            heapq.heappush(self.heap, (-node.estimate, -next(self.order), node))
        else:
            self.stack.append(node)

    def close(self, node: Node) -> None:
        self.closed_bound = max(self.closed_bound, node.bound)
        self.provers.add(node.prover)

    def take(self, count: float, level: float) -> list[Node]:
        nodes: list[Node] = []
        while len(self) and len(nodes) < count:
            node = self.stack.pop() if self.stack else heapq.heappop(self.heap)[2]
            if node.bound > level:
                nodes.append(node)
            else:
                self.close(node)
        return nodes


class _Grower:
    def __init__(self, payload: tuple[Selection, type[Relaxation]], run: Run) -> None:
        self._selection, make = payload
        self._relaxation = make(self._selection, run)
        self._run = run
        self._turns = 0
        self._exchanged = -np.inf

    def __call__(self, task: _Task) -> _Subtree:
        """In a worker, which has the caller's gap as an absolute one."""
        run = self._run
        frontier = _Frontier()  # best first here too: depth first finds the best point far later
        search = Search(self._selection.whole, run, Gap(0.0, task.room))
        search.offer(task.best)
        for node in task.nodes:
            frontier.push(node)
        work = run.work
        nodes = run.nodes
        while len(frontier) and run.work - work < task.effort:
            self.grow(frontier, search)
        closed = frontier.closed_bound, frontier.provers
        return _Subtree(frontier.nodes(), *closed, search.x, run.nodes - nodes, run.work - work)

    def grow(self, frontier: _Frontier, search: Search) -> None:
        run = self._run
        relaxation = self._relaxation
        nodes = frontier.take(min(relaxation.batch, run.nodes_left()), search.level())
        run.spend(len(nodes) * SELECTION_NODE(len(self._selection.columns)))
        run.nodes += len(nodes)
        relaxation.solve(nodes, search)
        self._turns += 1
        for node in nodes:
            frontier.closed_bound = max(frontier.closed_bound, node.cut_off)
            self._offer(node, search)
            if node.bound < search.value and self._holds_best_point(node, search):
                search.audit(node.bound)
        if nodes and (self._turns < _ROUNDING_PERIOD / 2 or self._turns % _ROUNDING_PERIOD == 0):
            self._round(nodes[0], search)
        if self._turns % _EXCHANGE_PERIOD == 0 and search.value > self._exchanged:
            self._exchange(search)
        for node in nodes:
            children = self._children(node) if node.bound > search.level() else None
            if children is None:
                frontier.close(node)
            for child in children or ():
                frontier.push(child)

    def _holds_best_point(self, node: Node, search: Search) -> bool:
        assert search.x is not None
        is_on = (search.x[self._selection.switches] > 0.5) != self._selection.is_inverted
        return not (node.state == np.where(is_on, OFF, ON)).any()

    def _offer(self, node: Node, search: Search) -> None:
        if node.x is not None and node.bound > search.value:
            on = self._selection.completed(node.state, node.x)
            if on is not None:
                search.offer(self._selection.restored(node.x, on))

    def _round(self, node: Node, search: Search) -> None:
        """Turn on the switches that matter most, while they fit, and solve for those."""
        if node.x is None or node.bound <= search.level():
            return
        state = self._selection.rounded(node.state, self._relaxation.scores(node))
        if state is None:
            return
        leaf = Node(state, node.bound, x=node.x, hint=node.hint, is_guess=True)
        self._relaxation.solve([leaf], search)
        self._offer(leaf, search)

    def _exchange(self, search: Search) -> None:
        """Give up each holding of the best point in turn for the best other one, until none gains."""
        selection = self._selection
        while search.x is not None and search.value > self._exchanged:
            self._exchanged = search.level()
            is_on = (search.x[selection.switches] > 0.5) != selection.is_inverted
            for switch in np.flatnonzero(is_on)[:_MOST_EXCHANGES].tolist():
                is_on = (search.x[selection.switches] > 0.5) != selection.is_inverted
                node = Node(
                    np.where(is_on, ON, FREE).astype(np.int8), x=search.x[selection.kept], is_guess=True
                )
                node.state[switch] = OFF
                if selection.propagate(node.state):
                    self._relaxation.solve([node], search)
                    self._offer(node, search)
                    self._round(node, search)

    def _children(self, node: Node) -> list[Node] | None:
        """None for a node that no branching could help."""
        selection = self._selection
        if not selection.propagate(node.state):
            return []
        is_free = node.state == FREE
        if not is_free.any() or (node.x is None and node.bound == 0):
            return None
        scores = np.zeros(len(is_free)) if node.x is None else self._relaxation.scores(node)
        switch = int(np.where(is_free, scores, -1.0).argmax())
        children = []
        for setting in (OFF, ON):
            child = Node(node.state.copy(), node.bound, node.estimate, node.x, node.hint, prover=node.prover)
            child.state[switch] = setting
            if selection.propagate(child.state):
                child.is_solved = self._relaxation.ignores_counts and selection.allows(child.state, node.x)
                children.append(child)
        return children


@dataclass(frozen=True, eq=False)
class _Task:
    nodes: list[Node]
    best: Array
    room: float
    effort: float


@dataclass(frozen=True, eq=False)
class _Subtree:
    open: list[Node]
    closed_bound: float
    provers: set[str | None]
    best: Array | None
    nodes: int
    work: float


def solve_selection(
    search: Search, selection: Selection, relaxation: type[Relaxation], start: Array | None
) -> None:
    """`start` is a point of the relaxed problem, if one is known."""
    run = search.run
    root = Node(np.zeros(len(selection.columns), dtype=np.int8), x=start)
    grower = _Grower((selection, relaxation), run)
    frontier = _Frontier(
        run.settings.memory_bytes / 2 / (_NODE_BYTES + 2 * selection.relaxed.feasible.lower.nbytes)
    )
    if selection.propagate(root.state):
        frontier.push(root)
    pool: TaskPool[_Task, _Subtree] | None = None
    first_work = run.work
    reported = run.nodes
    with ExitStack() as stack:
        while len(frontier) or (pool and pool.pending):
            if run.nodes_left() <= 0:
                raise Stopped(Status.NODE_LIMIT)
            is_large = run.work - first_work > _WORTH_SENDING and search.x is not None
            if pool is None and is_large and run.settings.executor is not None:
                pool = stack.enter_context(
                    closing(TaskPool(run.settings.executor, _Grower, (selection, relaxation), run))
                )
            if pool is None:
                grower.grow(frontier, search)
            else:
                _share(frontier, search, pool)
            if (run.nodes - reported) * _BOUND_PERIOD >= len(frontier):
                reported = run.nodes
                waiting = frontier.nodes() + [
                    node for task in (pool.pending if pool else ()) for node in task.nodes
                ]
                bound = max([frontier.closed_bound, *(node.bound for node in waiting)])
                search.tighten(bound, named_together(frontier.provers | {node.prover for node in waiting}))
    search.tighten(frontier.closed_bound, named_together(frontier.provers))


def _share(frontier: _Frontier, search: Search, pool: TaskPool[_Task, _Subtree]) -> None:
    assert search.x is not None
    while pool.has_room and (
        nodes := frontier.take(min(_NODES_PER_TASK, 1 + len(frontier) // 4), search.level())
    ):
        pool.submit(_Task(nodes, search.x, search.level() - search.value, pool.task_effort))
    for subtree in pool.collect():
        if subtree.best is not None:
            search.offer(subtree.best)
        frontier.closed_bound = max(frontier.closed_bound, subtree.closed_bound)
        frontier.provers |= subtree.provers
        search.run.nodes += subtree.nodes
        search.run.work += subtree.work
        for node in subtree.open:
            frontier.push(node)
