"""What a feature plugs into the tree: a way to bound nodes and to split them, and its heuristics."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from ..core.run import Run
from ..core.search import Search
from .branching import HighestScore
from .cuts import CutPool
from .node import Node, Split

OwnNode = TypeVar("OwnNode", bound=Node)


class Heuristic(NamedTuple):
    """Looks for points near the nodes just solved: in each of the `first` steps, and then every `period`."""

    look: Callable[[list[Any], Search], None]
    period: int
    first: int = 0


class Relaxation(ABC, Generic[OwnNode]):
    """Bounds the nodes of one tree. Each worker builds its own, so all that it keeps is only a cache."""

    batch = 1  # how many nodes it is best given at once
    node_bytes = 1000.0  # the memory of one node
    is_depth_first = False  # else the nodes are taken in the order of their `rank`
    is_portable = True  # not while its nodes write into a proof file, which must stay in one process

    def __init__(self, run: Run) -> None:
        self._run = run
        self.branching = HighestScore()
        self.heuristics: list[Heuristic] = []
        self.shared_cuts: CutPool | None = None  # the tree passes these between workers

    @abstractmethod
    def root(self, search: Search) -> OwnNode:
        """The node that holds the whole set."""

    @abstractmethod
    def solve(self, nodes: list[OwnNode], search: Any) -> list[OwnNode]:
        """Tighten each node's bound, and offer points. Returns the nodes, or others that cover them."""

    def candidates(self, node: OwnNode) -> Sequence[Split]:
        """The ways to split a solved node. With none, it is stuck at its bound."""
        return ()

    def branch(self, nodes: list[OwnNode], search: Any) -> Sequence[Sequence[Node] | None]:
        """The children of each node, or None where it is stuck."""
        listed = ((node, self.candidates(node)) for node in nodes)
        return [self.branching.children(node, splits) if splits else None for node, splits in listed]

    def rank(self, node: OwnNode) -> Any:
        """The lowest is solved next."""
        return -node.bound, -node.estimate

    def portable(self, node: OwnNode) -> OwnNode:
        """The node without references to this relaxation's cache."""
        return node

    @property
    def cache_bytes(self) -> float:
        return 0.0


class SubproblemRelaxation(Relaxation[OwnNode]):
    """Solves each node as a problem of its own. That takes any shape, and is the slowest way."""

    _splits: Sequence[Split] = ()

    @abstractmethod
    def visit(self, node: OwnNode, search: Search) -> tuple[Search, Sequence[Split]]:
        """The node's search, once solved, and the ways to split the node."""

    def solve(self, nodes: list[OwnNode], search: Search) -> list[OwnNode]:
        (node,) = nodes
        solved, splits = self.visit(node, search)
        node.tighten(solved.bound, solved.prover)
        node.estimate = solved.value
        is_done = solved.settled and solved.limit < search.value >= solved.value
        self._splits = () if is_done else splits
        if not (is_done or splits) and node.bound > search.level(search.limit):
            for remark in solved.notes:
                self._run.note(remark)
        return nodes

    def candidates(self, node: OwnNode) -> Sequence[Split]:
        return self._splits
