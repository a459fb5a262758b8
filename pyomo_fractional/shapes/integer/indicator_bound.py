"""What the bounds that see indicators as a choice of variables have in common.

They work with the binaries projected out, after Bienstock, "Computational study of a family of mixed-integer
quadratic programming problems", 1996. Rows that mix several variables with indicators go to the next tier.
"""

from abc import abstractmethod

import numpy as np

from ...core.arrays import Array
from ...core.effort import INDICATOR_NODE
from ...core.run import Run
from ...core.search import Search
from ...tree.bound import Bound
from ...tree.node import Node
from ...tree.tiers import Formulation
from .indicators import IndicatorModel


class IndicatorBound(Bound):
    sees_counts = True  # whether a limit on the number of holdings lowers it at the root

    def __init__(self, model: IndicatorModel, formulation: Formulation, run: Run) -> None:
        super().__init__(run)
        self._model, self._integers = model, formulation.integers

    @staticmethod
    @abstractmethod
    def effort(model: IndicatorModel) -> float:
        """The nominal seconds of the root. Infinite if it cannot bound the model."""

    @abstractmethod
    def relax(self, nodes: list[Node], search: Search) -> None:
        """Set each node's x and estimate, and lower its bound. Useless indicators may be turned off."""

    def merits(self, node: Node) -> Array:
        """How much each indicator matters at the node's x."""
        model = self._model
        return np.zeros(len(model.columns)) if node.x is None else np.abs(node.x[model.kept[model.columns]])

    def promises(self, node: Node) -> Array | None:
        """How much a split on each indicator would help. None if the node was not solved."""
        return self.merits(node)

    def solve(self, nodes: list[Node], search: Search) -> list[Node]:
        self._run.spend(len(nodes) * INDICATOR_NODE(len(self._model.columns)))
        self.relax(nodes, search)
        return nodes

    def rank(self, node: Node) -> float:
        return -node.estimate

    def priorities(self, node: Node) -> Array | None:
        return None if (own := self.promises(node)) is None else self._model.on_binaries(own)

    def preferences(self, node: Node) -> tuple[Array, Array]:
        return self._model.preferring(self.merits(node))
