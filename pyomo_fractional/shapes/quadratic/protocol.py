"""What the provers have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from ...core.arrays import MOST_DENSE_VARIABLES, Array
from ...core.problem import Problem, Status
from ...core.run import Run
from ...proofs.check.tree import Cells, Proof


@dataclass(frozen=True, eq=False)
class Report:
    """The result of one short turn of a prover.

    `effort` is in nominal seconds, counted from sizes and never from the clock, so that the
    order of turns, and with it the answer, is the same in every run.
    """

    bound: float = np.inf
    effort: float = 0.0
    candidates: list[Array] = field(default_factory=list)  # worth an ascent, though maybe infeasible
    promising: bool = False
    gave_up: Status | None = None


@dataclass(frozen=True, eq=False)
class Assignment:
    """What a prover is made for. `is_alone` says that the user named it, so it borrows from no other."""

    problem: Problem
    run: Run
    level: float
    is_alone: bool = False
    is_recorded: bool = False
    incumbent: Array | None = None

    @property
    def free(self) -> int:
        """How many variables the best point has off their bounds, which sets the cost of a convex program."""
        feasible = self.problem.feasible
        x = self.incumbent
        return (
            feasible.size if x is None else int(np.count_nonzero((feasible.lower < x) & (x < feasible.upper)))
        )


class Prover(ABC):
    """Works in short turns towards N - level * D <= 0 on the set of a problem in standard form."""

    option: ClassVar[str]  # its name as a value of `certificate`
    is_outside: ClassVar[bool] = (
        False  # another solver's proof: kept in reserve, and never on an unbounded set
    )

    def __init__(self, assignment: Assignment) -> None:
        self._problem = assignment.problem
        self._run = assignment.run

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        """Why it cannot work on this problem, if it cannot."""
        return None

    @classmethod
    def require(cls, run: Run) -> None:
        """Raise BackendError if something that it needs is missing."""
        return None

    @property
    def name(self) -> str:
        """What the results call it."""
        return self.option

    @abstractmethod
    def expected_effort(self) -> float:
        """A guess from the problem's shape at what a whole proof takes."""

    def head_start(self, least: float) -> float:
        """What the likeliest prover, which expects the effort `least`, may spend before this one begins."""
        return self.expected_effort()

    @abstractmethod
    def advance(self, level: float, incumbent: Array) -> Report:
        """Work towards a bound of `level`, which never falls between turns."""

    def close(self) -> None:
        """Release what the garbage collector cannot."""
        return None


def dense_obstacle(problem: Problem) -> str | None:
    """For a prover that works on whole matrices."""
    is_too_large = problem.feasible.size > MOST_DENSE_VARIABLES
    return f"its dense matrices would have more than {MOST_DENSE_VARIABLES:,} rows" if is_too_large else None


def dense_delay(problem: Problem) -> float:
    """The nominal seconds that such a prover waits for one that keeps the problem's structure."""
    return min(20.0, 5e-6 * problem.feasible.size**2) if problem.is_structured else 0.0


class RecordingProver(Prover):
    """One whose finished proof can go into a file."""

    records_without_bounds: ClassVar[bool] = False  # whether the checker can take it with infinite bounds
    leaves_room: ClassVar[bool] = False  # whether it spares some of the gap for the checker by itself

    @abstractmethod
    def proof(self) -> Proof | Cells: ...
