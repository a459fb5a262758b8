"""What plugs into the tree: a way to bound the domains of nodes, and to say which splits would help it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..core.arrays import Array
from ..core.run import Run
from ..core.search import Search
from .cuts import CutPool
from .domain import Domain
from .node import Node, Split

Look = Callable[[list[Node], Search], None]


class Unsuitable(Exception):
    """Raised by a bound that finds, while it is set up, that it cannot serve the problem."""


class Heuristic(NamedTuple):
    """Looks for points near the nodes just solved: in each of the `first` steps, and then every `period`."""

    look: Look
    period: int
    first: int = 0


class Bound(ABC):
    """Bounds the nodes of one tree. Each worker builds its own, so all that it keeps is only a cache."""

    batch = 1  # how many nodes it is best given at once
    node_bytes = 1000.0  # the memory of one node
    is_depth_first = False  # else the nodes are taken in the order of their `rank`
    plunges = False  # whether a node's last child comes next, as suits a program that is kept warm
    ignores_counts = False  # if so, turning on an indicator that the point uses changes nothing
    is_portable = True  # not while its nodes write into a proof file, which must stay in one process

    def __init__(self, run: Run) -> None:
        self._run = run
        self.heuristics: list[Heuristic] = []
        self.shared_cuts: CutPool | None = None  # the tree passes these between workers

    def root(self, search: Search) -> Node:
        return Node(Domain.of(search.problem.feasible))

    def prepare(self, root: Node, search: Search, look_around: Look) -> None:
        """Narrow the root before the tree starts. `look_around` finds points near a solved node."""
        return None

    @abstractmethod
    def solve(self, nodes: list[Any], search: Any) -> list[Any]:
        """Tighten each node's bound, and set its point. Returns the nodes, or others that cover them."""

    def splits(self, node: Any, search: Any) -> Sequence[Split]:
        """Its own ways to split a solved node."""
        return ()

    def priorities(self, node: Node) -> Array | None:
        """For each integer how much a split on it would help, if it knows better than the point shows."""
        return None

    def preferences(self, node: Node) -> tuple[Array, Array] | None:
        """Likewise a whole value for each integer, and how much it matters to try that value."""
        return None

    def branch(self, nodes: list[Any], search: Any) -> Sequence[Sequence[Node] | None]:
        """The children of each node, or None where it is stuck at its bound."""
        listed = (self.splits(node, search) for node in nodes)
        return [
            max(splits, key=lambda split: split.score).children() if splits else None for splits in listed
        ]

    def rank(self, node: Any) -> Any:
        """The lowest is solved next."""
        return -node.bound, -node.estimate

    def portable(self, node: Any) -> Node:
        """The node without references to this bound's cache."""
        return node

    @property
    def cache_bytes(self) -> float:
        return 0.0


class SubproblemBound(Bound):
    """Solves each node as a problem of its own. That takes any shape, and is the slowest way."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._splits: dict[Node, Sequence[Split]] = {}

    @abstractmethod
    def visit(self, node: Node, search: Search) -> tuple[Search, Sequence[Split]]:
        """The node's search, once solved, and the ways to split the node."""

    def solve(self, nodes: list[Node], search: Search) -> list[Node]:
        self._splits = {}
        for node in nodes:
            node.x, node.is_precise = None, True
            solved, splits = self.visit(node, search)
            node.tighten(solved.bound, solved.prover)
            node.estimate = solved.value
            if solved.settled and solved.limit < search.value >= solved.value:
                node.x = None
                continue
            self._splits[node] = splits
            if not splits and node.bound > search.level(search.limit):
                for remark in solved.notes:
                    self._run.note(remark)
        return nodes

    def splits(self, node: Node, search: Search) -> Sequence[Split]:
        return self._splits.get(node, ())
