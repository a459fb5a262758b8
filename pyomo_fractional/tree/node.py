"""A node of the tree, and a candidate for splitting one."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

from ..core.arrays import Array
from ..core.tolerances import BACKEND_TOLERANCE
from .domain import Domain
from .integers import Rounding


@dataclass(eq=False, slots=True)
class Node:
    """A domain, and what is known of it. A child inherits its parent's bound."""

    domain: Domain
    x: Array | None = None  # the best point of the relaxation, at first that of the parent
    memo: Any = None  # what its bound wants to remember, such as a warm start or a part of a proof file
    _: KW_ONLY

    # What is asked of the bound.
    is_root: bool = False
    is_guess: bool = False  # whether only a point is wanted
    is_precise: bool = False  # whether a rough answer has not been enough
    may_inherit: bool = False  # whether its parent's point may still be the best, which saves a solve
    tier: int = 0  # which of the tree's bounds is to solve it

    # What the bound answers.
    bound: float = math.inf
    prover: str | None = None
    estimate: float = math.inf  # the relaxation's value, which guides the search and proves nothing
    noise: float = BACKEND_TOLERANCE  # the share by which x may be off
    cut_off: float = -math.inf  # bounds the points that were discarded from the domain
    stale_from: float = math.inf  # with a cutoff above this, solving it again would tell more
    is_unfinished: bool = False  # whether its solve was paused, and goes on in the next step

    # What the tree keeps.
    size: int = 1  # a bound that works on arrays may keep a block of nodes as one
    rounding: Rounding | None = None  # of x, until the node is split
    origin: Any = None  # the split that made it, for the pseudocosts

    def tighten(self, bound: float, prover: str | None) -> None:
        if bound < self.bound:
            self.bound, self.prover = bound, prover

    def children(self, domains: Iterable[Domain]) -> list[Node]:
        """Each starts from this node's point and memo."""
        return [Node(domain, self.x, self.memo) for domain in domains]

    def divided(self, size: int) -> tuple[Node, Node]:
        """Of a block: one of this size, and the rest."""
        raise NotImplementedError


class Split(NamedTuple):
    """The children must cover the node, so having none says that it is empty.

    The highest `score` wins. From `URGENT` on, a split also goes before any on an integer.
    """

    children: Callable[[], Sequence[Node]]
    score: float = 0.0


URGENT = 1.0
