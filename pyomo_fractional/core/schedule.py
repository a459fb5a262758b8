"""Sharing the work between methods by the progress that each makes. Provers, trees and SCIP all use this.

Work is counted in nominal seconds, and never by the clock, so a busy machine makes the same choices.
"""

import math
from collections.abc import Iterable
from typing import Generic, TypeVar

Method = TypeVar("Method")
_CLOSING = 0.8  # a gap that shrinks to this share while the work doubles is still closing
_REMEMBERED = 3  # doublings, over which the rate of progress is measured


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
    """What a method has left to close, noted each time that its work has doubled."""

    def __init__(self, first_review: float) -> None:
        self.next_review = first_review
        self._notes: list[tuple[float, float]] = []

    def note(self, work: float, left: float) -> None:
        self._notes = [*self._notes[-_REMEMBERED:], (work, left)]
        self.next_review = 2 * work

    @property
    def is_closing(self) -> bool:
        """For notes of a gap."""
        *_, before, now = math.inf, math.inf, *(left for _, left in self._notes)
        return now < _CLOSING * before

    @property
    def rate(self) -> float:
        """How much was closed while the work grew e-fold. A tree's bound falls about evenly on that scale."""
        known = [(work, left) for work, left in self._notes if math.isfinite(left)]
        if len(known) < 2:
            return 0.0
        return (known[0][1] - known[-1][1]) / math.log(known[-1][0] / known[0][0])

    def log_of_work_to(self, goal: float, rate: float) -> float:
        """The logarithm of the work at which it would reach the goal, at this rate."""
        work, left = self._notes[-1]
        return math.log(work) + (max(left - goal, 0.0) / rate if rate > 0 else math.inf)
