"""A node of the selection tree, and what every way to bound one has in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...core.arrays import Array
from ...core.run import Run
from ...core.search import Search
from .indicators import Selection


@dataclass(eq=False, slots=True)
class Node:
    """`estimate` orders the search. Unlike `bound`, it is not proved."""

    state: Array
    bound: float = np.inf
    estimate: float = np.inf
    x: Array | None = None  # the relaxation's best point, at first that of the parent
    hint: Any = None
    is_guess: bool = False  # whether only its point is wanted, and no bound
    prover: str | None = None  # of the bound
    cut_off: float = -np.inf  # bounds what was lost when the relaxation turned switches off
    is_solved: bool = False  # whether x is known to be the best point of this node's relaxation

    def tighten(self, bound: float, prover: str | None) -> None:
        if bound < self.bound:
            self.bound, self.prover = bound, prover


class Relaxation(ABC):
    """Bounds nodes of one selection."""

    batch: ClassVar[int] = 1  # how many nodes it is best given at once
    ignores_counts: ClassVar[bool] = False  # if so, turning on a switch that x allows changes nothing

    def __init__(self, selection: Selection, run: Run) -> None:
        self._selection = selection
        self._run = run

    @classmethod
    @abstractmethod
    def suits(cls, selection: Selection) -> bool: ...

    @abstractmethod
    def solve(self, nodes: list[Node], search: Search) -> None:
        """Set each node's x and estimate, and lower its bound. It may turn off switches that cannot help."""

    def scores(self, node: Node) -> Array:
        """How much each switch matters at the node's x."""
        assert node.x is not None
        return np.abs(node.x[self._selection.columns])
