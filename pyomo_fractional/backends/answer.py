"""What a backend says about `maximise linear_term @ x - x'Hx`, before anyone has checked it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from ..core.arrays import Array
from ..core.run import Run


@dataclass(frozen=True, eq=False)
class Answer:
    """Multipliers are positive on upper limits. Without x they claim that the set is empty."""

    x: Array | None
    multipliers: Array
    cone_multipliers: tuple[Array, ...] = ()
    columns: Array | None = None  # a working set for a similar problem


class Answers(NamedTuple):
    """From a method that works on a batch: one row for each of the programs `solved`."""

    solved: Array
    points: Array
    curved: Array  # the points times H
    multipliers: Array
    cone_multipliers: tuple[Array, ...]
    scales: Array  # of the costs, where the method chooses them
    starts: list[Any]  # for similar programs


@dataclass(frozen=True, eq=False)
class GlobalAnswer:
    """From a branch-and-bound backend. A bound of minus infinity claims that the set is empty."""

    x: Array | None
    bound: float
    finished: bool
    nodes: int = 0
    unbounded: bool = False
    interrupted: bool = False
    trouble: str | None = None  # why the backend stopped short, in words

    def record_in(self, run: Run, nodes_before: int = 0) -> None:
        """Gurobi catches Ctrl-C itself, so an interruption that we did not ask for is the user's."""
        run.nodes += max(self.nodes - nodes_before, 0)
        run.interrupted |= self.interrupted and run.remaining() > 0
        if self.trouble is not None:
            run.note(f"{self.trouble}.")
