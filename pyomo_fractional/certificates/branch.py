"""The branch prover: boxes on the few directions in which N - level * D is convex."""

from __future__ import annotations

import heapq
import itertools
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..effort import BOX_NODE, CHOLESKY
from ..parallel import Farm
from ..problem import Problem, Status
from ..proofs.tree import Branch, Proof
from ..run import Run, Stopped
from .boxes import BoxSolver, Harvest, Node
from .protocol import Report
from .split import Split, rising_factors, split_at

_BATCH = 48  # nodes priced together; more would only delay the cuts that they give each other
_CONE_EFFORT = 3e-3  # a node with cones goes to Clarabel
_NODES_PER_ORTHANT = 10  # typical of the benchmark families
_HOPELESS_RANK = 60  # keeps the estimate finite
_TASK_EFFORT = 0.15  # nominal seconds for a worker's task: long beside its transfer, short beside a proof
_MOST_STUCK = 200  # nodes that can be neither pruned nor split, after which another prover should try
_SHRINKING = 0.9  # of the most open nodes so far: a tree below that is on its way to closing
_NODE_BYTES = 650  # Python's overhead for a node, beside its arrays


@dataclass(frozen=True, eq=False)
class _Task:
    level: float
    nodes: list[Node]
    budget: int


class _Subtrees:
    """Runs in a worker: depth first, so that few open nodes travel back."""

    def __init__(self, payload: tuple[Problem, Split], run: Run) -> None:
        self._boxes, self._run = BoxSolver(*payload, run), run

    def __call__(self, task: _Task) -> Harvest:
        self._boxes = self._boxes.at_level(task.level)
        total, work = Harvest(list(task.nodes), []), self._run.work
        while (
            total.open and total.solved < task.budget and total.lead_excess <= 0 and total.work < _TASK_EFFORT
        ):
            harvest = self._boxes.expand(total.open[-_BATCH:])
            total.open[-_BATCH:] = harvest.open
            total.stuck += harvest.stuck
            total.solved, total.work = total.solved + harvest.solved, self._run.work - work
            total.consider(harvest.lead, harvest.lead_excess)
        return total


class BranchProver:
    """Best first; past half the memory budget new nodes go depth first, which adds few."""

    name = "branch"

    def __init__(self, problem: Problem, run: Run, level: float, recording: bool = False) -> None:
        self._problem, self._run, self._recording = problem, run, recording
        self._rank = len(rising_factors(problem, level))
        self._node_effort = BOX_NODE(problem.feasible.size)
        self._boxes: BoxSolver | None = None
        self._farm: Farm[_Task, Harvest] | None = None
        self._root = Branch()
        self._heap: list[tuple[float, int, Node]] = []
        self._stack: list[Node] = []
        self._stuck: list[Node] = []
        self._order = itertools.count()
        self._solved = self._most_open = 0
        self._next_lead = _BATCH
        self._best = Harvest([], [])

    def expected_effort(self) -> float:
        node = 2 * self._node_effort + _CONE_EFFORT * bool(self._problem.feasible.cones)
        return node * _NODES_PER_ORTHANT * 2.0 ** min(self._rank, _HOPELESS_RANK)

    def advance(self, level: float, incumbent: Array) -> Report:
        boxes = self._at_level(level, incumbent)
        if any(not np.isfinite(node.high - node.low).all() for _, _, node in self._heap[:1]):
            return Report(gave_up=Status.UNPROVED)
        if self._run.nodes_left() <= 0:
            raise Stopped(Status.NODE_LIMIT)
        work = self._run.work
        harvests = self._on_executor(boxes) or [boxes.expand(self._take(min(_BATCH, self._run.nodes_left())))]
        capacity = self._run.settings.memory_bytes / 2 / self._node_bytes(harvests)
        for harvest in harvests:
            self._keep(harvest.open, capacity)
            self._stuck += harvest.stuck
            self._best.consider(harvest.lead, harvest.lead_excess)
        solved = sum(harvest.solved for harvest in harvests)
        self._solved += solved
        self._run.nodes += solved

        flying = [node for task in (self._farm.pending if self._farm else []) for node in task.nodes]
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
        return Report(bound, effort, self._leads(excess), count < self._most_open * _SHRINKING, gave_up)

    def proof(self) -> Proof:
        assert self._boxes is not None
        return Proof(self._root, self._boxes.split.factors, self._boxes.split.penalties)

    def close(self) -> None:
        if self._farm is not None:
            self._farm.close()
            self._farm = None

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
            self._heap, self._stack, self._root = [], [], Branch()
            self._keep([self._boxes.root(incumbent, self._root if self._recording else None)], np.inf)
        self._stuck, self._best = [], Harvest([], [])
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

    def _node_bytes(self, harvests: list[Harvest]) -> float:
        sample = next((node for harvest in harvests for node in harvest.open), None)
        if sample is None:
            return 1.0
        return _NODE_BYTES + 2 * sample.low.nbytes + (0 if sample.columns is None else sample.columns.nbytes)

    def _on_executor(self, boxes: BoxSolver) -> list[Harvest]:
        executor = self._run.settings.executor
        if executor is None or self._recording or (self._farm is None and len(self._heap) < 2 * _BATCH):
            return []
        if self._farm is None:
            self._farm = Farm(executor, _Subtrees, (self._problem, boxes.split), self._run)
        budget = int(min(_TASK_EFFORT / self._node_effort, self._run.nodes_left()))
        while self._farm.has_room and (self._heap or self._stack):
            share = min(_BATCH, 1 + (len(self._heap) + len(self._stack)) // 4)
            self._farm.submit(_Task(boxes.split.level, self._take(share), budget))
        harvests = self._farm.collect()
        self._run.work += sum(harvest.work for harvest in harvests)
        return harvests

    def _leads(self, excess: float) -> list[Array]:
        """A point that beats the level at once; otherwise the best one each time the tree doubles."""
        best = self._best
        due = best.lead_excess > 0 or self._stuck or self._solved >= self._next_lead
        if best.lead is None or excess <= 0 or not due:
            return []
        self._next_lead, self._best = 2 * self._solved, Harvest([], [])
        return [best.lead]
