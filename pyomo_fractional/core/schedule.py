"""Sharing the work between methods by the progress that each makes. Provers, trees and SCIP all use this.

Work is counted in nominal seconds, and never by the clock, so a busy machine makes the same choices.
"""

import math
from collections.abc import Iterable
from typing import Generic, TypeVar

Method = TypeVar("Method")
_CLOSING = 0.8  # a gap that shrinks to this share while the work doubles is still closing


class Schedule(Generic[Method]):
    """The method that has been charged least goes next, so none starves."""

    def __init__(self) -> None:
        self.charges: dict[Method, float] = {}

    def enter(self, method: Method, wait: float) -> None:
        """It has its turn once each of the others has been charged `wait`."""
        self.charges[method] = wait

    def next(self, among: Iterable[Method] | None = None) -> Method:
        return min(self.charges if among is None else among, key=self.charges.__getitem__)

    def charge(self, method: Method, work: float, favour: float) -> None:
        """A method with twice the `favour` of another gets twice the work."""
        self.charges[method] += work / favour


class Progress:
    """Watches a gap, each time that the work on it has doubled."""

    def __init__(self, first_review: float) -> None:
        self.next_review = first_review
        self._last_gap = math.inf

    def is_closing(self, work: float, gap: float) -> bool:
        """Since the last review. This is the next one."""
        before, self._last_gap, self.next_review = self._last_gap, gap, 2 * work
        return gap < _CLOSING * before
