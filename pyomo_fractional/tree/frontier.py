"""The open nodes of a tree, and what is known of the closed ones."""

import heapq
import math
from typing import Any

from .bound import Bound
from .node import Node


class Frontier:
    """Best first. Past `capacity` new nodes are taken depth first, which adds few more."""

    def __init__(self, plugin: Bound, capacity: float = math.inf) -> None:
        self.size = 0  # of the open nodes, with each member of a block counted
        self.closed_bound = -math.inf
        self.provers: set[str | None] = set()  # of the closed nodes
        self.stuck: list[Node] = []  # above the level, and with no way to be split
        self.pinned: list[Node] = []  # open, first in line, and never sent to a worker
        self._rank = plugin.rank
        self._capacity = 0 if plugin.is_depth_first else capacity
        self._heap: list[tuple[Any, int, Node]] = []
        self._stack: list[Node] = []
        self._pushed = 0

    def __len__(self) -> int:
        return len(self._heap) + len(self._stack) + len(self.pinned)

    def nodes(self) -> list[Node]:
        return [node for *_, node in self._heap] + self._stack + self.pinned

    def push(self, node: Node, is_pinned: bool = False, is_next: bool = False) -> None:
        self.size += node.size
        self._pushed += 1
        if is_pinned:
            self.pinned.append(node)
        elif len(self._heap) < self._capacity and not is_next:
            heapq.heappush(self._heap, (self._rank(node), -self._pushed, node))
        else:
            self._stack.append(node)

    def close(self, bound: float, prover: str | None) -> None:
        self.closed_bound = max(self.closed_bound, bound)
        self.provers.add(prover)

    def take(self, count: float, level: float, to_send: bool = False) -> list[Node]:
        """The next nodes above the level, of this size in all. Others that come up are closed."""
        nodes: list[Node] = []
        while count >= 1 and (node := self._pop_to_send() if to_send else self._pop()) is not None:
            self.size -= node.size
            if node.bound <= level:
                self.close(node.bound, node.prover)
                continue
            if node.size > count:
                node, rest = node.divided(int(count))
                self.push(rest)
            nodes.append(node)
            count -= node.size
        return nodes

    def _pop(self) -> Node | None:
        if self.pinned or self._stack:
            return (self.pinned or self._stack).pop()
        return heapq.heappop(self._heap)[2] if self._heap else None

    def _pop_to_send(self) -> Node | None:
        """The bottom of the stack has the largest subtrees, which are the ones worth sending."""
        if self._heap:
            return heapq.heappop(self._heap)[2]
        return self._stack.pop(0) if self._stack else None
