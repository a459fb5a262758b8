"""A node of the tree, and a way to split one."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..core.arrays import Array


@dataclass(eq=False, slots=True, kw_only=True)
class Node:
    """A part of the feasible set. Each relaxation adds fields that say which part, and a warm start.

    Nodes are plain data, so that they can travel to workers. A child inherits its parent's bound.
    """

    bound: float = math.inf
    prover: str | None = None  # of the bound
    estimate: float = math.inf  # the relaxation's value, which guides the search and proves nothing
    cut_off: float = -math.inf  # bounds what the relaxation discarded from the node
    size: int = 1  # a relaxation that works on arrays may keep a block of nodes as one
    is_unfinished: bool = False  # whether its solve was paused, and goes on in the next step
    origin: Any = None  # what the branching rule wants to remember of its parent

    def tighten(self, bound: float, prover: str | None) -> None:
        if bound < self.bound:
            self.bound, self.prover = bound, prover

    def divided(self, size: int) -> tuple[Node, Node]:
        """Of a block: one of this size, and the rest."""
        raise NotImplementedError


class Split(NamedTuple):
    """A candidate for branching, on an integer, a sign, a cell or a box alike.

    The children must cover the node, so having none says that it is empty. `distances` says how far each
    child moves the relaxation's point, and `key` names the same choice in other nodes.
    """

    children: Callable[[], Sequence[Node]]
    score: float = 0.0
    key: Hashable = None
    distances: tuple[float, ...] = ()


@dataclass(eq=False, slots=True)
class BoxNode(Node):
    """A node that narrows the variables' bounds."""

    lower: Array
    upper: Array
    is_root: bool = False
