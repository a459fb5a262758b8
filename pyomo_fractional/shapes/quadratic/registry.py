"""The provers. The option `certificate`, the schedule, the log and the proof file all read this list."""

from ...core.errors import OptionError
from ...core.problem import Problem
from .branch.prover import BranchProver
from .cells.prover import CellsProver
from .gurobi import GurobiProver
from .protocol import Prover, RecordingProver
from .semidefinite.low_rank import LowRankProver
from .semidefinite.prover import SemidefiniteProver
from .semidefinite.triangle_prover import TriangleProver

PROVERS: list[type[Prover]] = [
    CellsProver,
    BranchProver,
    LowRankProver,
    TriangleProver,
    SemidefiniteProver,
    GurobiProver,
]


def by_name() -> dict[str, type[Prover]]:
    return {prover.option: prover for prover in PROVERS}


def offered(choice: str, is_recorded: bool = False) -> list[type[Prover]]:
    """Those that the option `certificate` allows; for a proof file, only those that can write one."""
    allowed = [prover for prover in PROVERS if choice in ("auto", prover.option)]
    return [prover for prover in allowed if issubclass(prover, RecordingProver) or not is_recorded]


def suited(problem: Problem, choice: str, is_recorded: bool = False) -> list[type[Prover]]:
    """Those of them that can work on this problem. One that was asked for by name must."""
    obstacles = {prover: prover.obstacle(problem) for prover in offered(choice, is_recorded)}
    if choice != "auto" and obstacles and all(obstacles.values()):
        *_, reason = obstacles.values()
        raise OptionError(f"certificate={choice!r} cannot prove this model, since {reason}. Use 'auto'.")
    return [prover for prover, reason in obstacles.items() if reason is None]
