"""Rules that choose among a node's candidates for branching."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from statistics import fmean

from .node import Node, Split


class HighestScore:
    """Takes the candidate that the relaxation itself scores highest."""

    def children(self, node: Node, candidates: Sequence[Split]) -> Sequence[Node]:
        return max(candidates, key=lambda split: split.score).children()

    def observe(self, nodes: Sequence[Node]) -> None:
        """Learn from nodes that were just solved."""


class Pseudocosts(HighestScore):
    """Takes the candidate whose children have lost most in the past (Benichou and others, 1971).

    A pseudocost is the mean fall of the relaxation's value for each unit of distance. The falls that are
    expected of the children are multiplied, so that a split must tighten all of them to score well.
    """

    def __init__(self) -> None:
        self._falls: dict[tuple[Hashable, int], tuple[float, int]] = defaultdict(lambda: (0.0, 0))

    def children(self, node: Node, candidates: Sequence[Split]) -> Sequence[Node]:
        measured = [split for split in candidates if split.distances]
        if not measured:
            return super().children(node, candidates)
        costs = {side: total / count for side, (total, count) in self._falls.items()}
        typical = fmean(costs.values() or [0.0]) or 1.0

        def expected_fall(split: Split) -> float:
            falls = (
                costs.get((split.key, side), typical) * distance
                for side, distance in enumerate(split.distances)
            )
            return math.prod(fall / typical + 1e-6 for fall in falls)  # one 0 must not hide the others

        best = max(measured, key=expected_fall)
        children = best.children()
        for side, (child, distance) in enumerate(zip(children, best.distances, strict=True)):
            child.origin = (best.key, side), distance, node.estimate
        return children

    def observe(self, nodes: Sequence[Node]) -> None:
        for node in nodes:
            if node.origin is not None:
                side, distance, parent_value = node.origin
                if math.isfinite(fall := parent_value - node.estimate):
                    total, count = self._falls[side]
                    self._falls[side] = total + max(fall, 0.0) / distance, count + 1
