"""The branch prover: boxes on the few directions in which N - level * D is convex."""

from __future__ import annotations

import heapq
import itertools
from dataclasses import dataclass

import numpy as np

from ....backends.executor import TaskPool
from ....convex.split import Split, rising_factors, split_at
from ....core.arrays import Array
from ....core.effort import BOX_NODE, CHOLESKY, PIVOT
from ....core.problem import Problem, Status
from ....core.run import Run, Stopped
from ....proofs.check.tree import Branch, Proof
from ..protocol import Assignment, RecordingProver, Report, dense_delay, dense_obstacle
from .boxes import BoxSolver, Expansion, Node

_BATCH = 48  # nodes priced together; more would only delay the cuts that they give each other
_SHORTEST_WAIT = 0.1  # nominal seconds, in which an easy semidefinite proof ends
_LONGEST_WAIT = 5.0  # and after which a hard one should have company
_MANY_FREE = 60  # variables off their bounds, from which a node needs factorisations
_PIVOTS_PER_NODE = 40  # with the larger tree that such dense solutions have, on the benchmark families
_CONE_EFFORT = 3e-3  # a node with cones goes to Clarabel
_NODES_PER_ORTHANT = 10  # typical of the benchmark families
_HOPELESS_RANK = 60  # keeps the estimate finite
_MOST_STUCK = 200  # nodes that can be neither pruned nor split, after which another prover should try
_SHRINKING = 0.9  # of the most open nodes so far: a tree below that is on its way to closing
_NODE_BYTES = 650  # Python's overhead for a node, beside its arrays


@dataclass(frozen=True, eq=False)
class _Task:
    level: float
    nodes: list[Node]
    budget: int
    effort: float


class _Subtrees:
    """Runs in a worker: depth first, so that few open nodes travel back."""

    def __init__(self, payload: tuple[Problem, Split], run: Run) -> None:
        self._boxes = BoxSolver(*payload, run)
        self._run = run

    def __call__(self, task: _Task) -> Expansion:
        self._boxes = self._boxes.at_level(task.level)
        total = Expansion(list(task.nodes), [])
        work = self._run.work
        while (
            total.open
            and total.solved < task.budget
            and total.candidate_excess <= 0
            and total.work < task.effort
        ):
            expansion = self._boxes.expand(total.open[-_BATCH:])
            total.open[-_BATCH:] = expansion.open
            total.stuck += expansion.stuck
            total.solved = total.solved + expansion.solved
            total.work = self._run.work - work
            total.consider(expansion.candidate, expansion.candidate_excess)
        return total


class BranchProver(RecordingProver):
    """Best first; past half the memory budget new nodes go depth first, which adds few."""

    option = "branch"

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        return dense_obstacle(problem)

    def __init__(self, assignment: Assignment) -> None:
        super().__init__(assignment)
        problem = assignment.problem
        self._free = assignment.free
        self._recording = assignment.is_recorded
        self._rank = len(rising_factors(problem, assignment.level))
        self._node_effort = BOX_NODE(problem.feasible.size)
        self._boxes: BoxSolver | None = None
        self._pool: TaskPool[_Task, Expansion] | None = None
        self._root = Branch()
        self._heap: list[tuple[float, int, Node]] = []
        self._stack: list[Node] = []
        self._stuck: list[Node] = []
        self._order = itertools.count()
        self._solved = self._most_open = 0
        self._next_candidate = _BATCH
        self._best = Expansion([], [])

    def expected_effort(self) -> float:
        node = 2 * self._node_effort + _CONE_EFFORT * bool(self._problem.feasible.cones)
        if self._free > _MANY_FREE:
            node += _PIVOTS_PER_NODE * PIVOT(self._free)
        return node * _NODES_PER_ORTHANT * 2.0 ** min(self._rank, _HOPELESS_RANK) + dense_delay(self._problem)

    def head_start(self, least: float) -> float:
        """A tree may be far smaller than its rank suggests, so it never waits long."""
        return min(self.expected_effort(), 2 * least + _SHORTEST_WAIT, _LONGEST_WAIT) + dense_delay(
            self._problem
        )

    def advance(self, level: float, incumbent: Array) -> Report:
        boxes = self._at_level(level, incumbent)
        if any(not np.isfinite(node.high - node.low).all() for _, _, node in self._heap[:1]):
            return Report(gave_up=Status.UNPROVED)
        if self._run.nodes_left() <= 0:
            raise Stopped(Status.NODE_LIMIT)
        work = self._run.work
        expansions = self._on_executor(boxes) or [
            boxes.expand(self._take(min(_BATCH, self._run.nodes_left())))
        ]
        capacity = self._run.settings.memory_bytes / 2 / self._node_bytes(expansions)
        for expansion in expansions:
            self._keep(expansion.open, capacity)
            self._stuck += expansion.stuck
            self._best.consider(expansion.candidate, expansion.candidate_excess)
        solved = sum(expansion.solved for expansion in expansions)
        self._solved += solved
        self._run.nodes += solved

        flying = [node for task in (self._pool.pending if self._pool else []) for node in task.nodes]
        waiting = [node for _, _, node in self._heap[:1]] + self._stack + flying
        excess = max((node.excess for node in waiting + self._stuck), default=0.0)
        count = len(self._heap) + len(self._stack)
        self._most_open = max(self._most_open, count)
        gave_up = None
        if count > capacity:
            gave_up = Status.MEMORY_LIMIT
        elif not waiting or len(self._stuck) > _MOST_STUCK:
            gave_up = Status.UNPROVED
        bound = self._problem.bound_from(level, excess)
        effort = solved * self._node_effort + self._run.work - work
        return Report(bound, effort, self._candidates(excess), count < self._most_open * _SHRINKING, gave_up)

    def proof(self) -> Proof:
        assert self._boxes is not None
        return Proof(self._root, self._boxes.split.factors, self._boxes.split.penalties)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.close()
            self._pool = None

    def _at_level(self, level: float, incumbent: Array) -> BoxSolver:
        """Pruned boxes stay pruned as the level rises, unless that changes the factors."""
        if self._boxes is not None and level <= self._boxes.split.level:
            return self._boxes
        small_tree = self._solved < 4 * _BATCH
        if self._boxes is not None and self._problem.ratio.denominator.is_convex and not small_tree:
            self._boxes = self._boxes.at_level(level)
            self._keep(self._stuck, np.inf)
        else:
            self._run.spend(CHOLESKY(self._problem.feasible.size))
            self.close()
            self._boxes = None  # free the old Hessian first
            self._boxes = BoxSolver(self._problem, split_at(self._problem, level), self._run)
            self._heap = []
            self._stack = []
            self._root = Branch()
            self._keep([self._boxes.root(incumbent, self._root if self._recording else None)], np.inf)
        self._stuck = []
        self._best = Expansion([], [])
        return self._boxes

    def _take(self, count: float) -> list[Node]:
        nodes: list[Node] = []
        while len(nodes) < count and (self._stack or self._heap):
            nodes.append(self._stack.pop() if self._stack else heapq.heappop(self._heap)[2])
        return nodes

    def _keep(self, nodes: list[Node], capacity: float) -> None:
        for node in nodes:
            if len(self._heap) < capacity / 2:
                heapq.heappush(self._heap, (-node.excess, next(self._order), node))
            else:
                self._stack.append(node)

    def _node_bytes(self, expansions: list[Expansion]) -> float:
        sample = next((node for expansion in expansions for node in expansion.open), None)
        if sample is None:
            return 1.0
        return _NODE_BYTES + 2 * sample.low.nbytes + (0 if sample.columns is None else sample.columns.nbytes)

    def _on_executor(self, boxes: BoxSolver) -> list[Expansion]:
        executor = self._run.settings.executor
        if executor is None or self._recording or (self._pool is None and len(self._heap) < 2 * _BATCH):
            return []
        if self._pool is None:
            self._pool = TaskPool(executor, _Subtrees, (self._problem, boxes.split), self._run)
        budget = int(min(self._pool.task_effort / self._node_effort, self._run.nodes_left()))
        while self._pool.has_room and (self._heap or self._stack):
            share = min(_BATCH, 1 + (len(self._heap) + len(self._stack)) // 4)
            self._pool.submit(_Task(boxes.split.level, self._take(share), budget, self._pool.task_effort))
        expansions = self._pool.collect()
        self._run.work += sum(
            expansion.work + expansion.solved * self._node_effort for expansion in expansions
        )
        return expansions

    def _candidates(self, excess: float) -> list[Array]:
        """A point that beats the level at once; otherwise the best one each time the tree doubles."""
        best = self._best
        due = best.candidate_excess > 0 or self._stuck or self._solved >= self._next_candidate
        if best.candidate is None or excess <= 0 or not due:
            return []
        self._next_candidate = 2 * self._solved
        self._best = Expansion([], [])
        return [best.candidate]
