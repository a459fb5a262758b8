"""What a backend says about `maximise linear_term @ x - x'Hx`, before anyone has checked it."""

from dataclasses import dataclass

from ..core.arrays import Array


@dataclass(frozen=True, eq=False)
class Answer:
    """Multipliers are positive on upper limits. Without x they claim that the set is empty."""

    x: Array | None
    multipliers: Array
    cone_multipliers: tuple[Array, ...] = ()
    columns: Array | None = None  # a working set for a similar problem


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
