"""Cuts that one node finds and every other node may use."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..core.arrays import Array

Cut = tuple[Array, float]


class CutPool:
    """The latest inequalities weights @ y <= limit, in whatever space y its relaxation works in.

    Older cuts make way, since they lie far from the open nodes and each costs time.
    """

    def __init__(self, width: int, capacity: int = 4096) -> None:
        self.weights = np.zeros((0, width))
        self.limits = np.zeros(0)
        self.witnesses: dict[int, Any] = {}  # by slot, what a proof file needs to check the cut
        self.added = 0
        self._capacity = capacity

    def __len__(self) -> int:
        return min(self.added, self._capacity)

    def add(self, weights: Array, limit: float, witness: Any = None) -> None:
        slot = self.added % self._capacity
        if slot == len(self.limits):
            self.weights = np.pad(self.weights, ((0, slot + 1), (0, 0)))
            self.limits = np.pad(self.limits, (0, slot + 1))
        self.weights[slot], self.limits[slot], self.witnesses[slot] = weights, limit, witness
        self.added += 1

    def since(self, added: int) -> list[Cut]:
        """Those that are still here, of the cuts that came after the first `added`."""
        slots = np.arange(max(added, self.added - len(self)), self.added) % self._capacity
        return list(zip(self.weights[slots], self.limits[slots].tolist(), strict=True))

    def merge(self, cuts: list[Cut]) -> None:
        """Take in the cuts of another process, less those that are known here."""
        known = {(weights.tobytes(), limit) for weights, limit in self.since(0)}
        for weights, limit in cuts:
            if (weights.tobytes(), limit) not in known:
                self.add(weights, limit)

    def tightest_at(self, points: Array, count: int) -> Iterator[Array]:
        """For each point the slot of the cut with the least slack there, then the next, `count` times."""
        slacks = self.limits[: len(self)] - points @ self.weights[: len(self)].T
        for _ in range(min(len(self), count)):
            slots = slacks.argmin(axis=1)
            slacks[np.arange(len(points)), slots] = np.inf
            yield slots
