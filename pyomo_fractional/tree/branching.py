"""The choice of an integer to split on."""

import math

import numpy as np

from ..core.arrays import Array
from .integers import Rounding
from .node import Node

_LEAST_FALL = 1e-6  # of a typical one, so that one child which loses nothing does not hide the other


class Pseudocosts:
    """Takes the integer whose children have lost most in the past (Benichou and others, 1971).

    A pseudocost is the mean fall of the relaxation's value for each unit of distance. The falls that are
    expected of the two children are multiplied, so that a split must tighten both to score well.
    """

    def __init__(self, size: int) -> None:
        self._totals, self._counts = np.zeros((2, 2, size))  # by direction and column

    def best(self, rounding: Rounding, is_passive: Array) -> int:
        columns = np.flatnonzero(rounding.fractionality)
        counts, totals = self._counts[:, columns], self._totals[:, columns]
        typical = self._totals.sum() / (self._counts.sum() or 1.0) or 1.0
        costs = np.where(counts > 0, totals / np.maximum(counts, 1.0) / typical, 1.0)
        falls = costs * _distances(rounding, columns, is_passive) + _LEAST_FALL
        # Turning an indicator on mostly loses nothing until the count is full, so that side tells nothing.
        return int(columns[(falls[0] * np.where(is_passive[columns], 1.0, falls[1])).argmax()])

    def children(self, node: Node, column: int, is_passive: Array) -> list[Node]:
        """The one that holds the rounded point comes last."""
        assert node.rounding is not None
        children = node.children(node.domain.split_integer(column, node.rounding.relaxed[column]))
        distances = _distances(node.rounding, np.array([column]), is_passive)[:, 0].tolist()
        for side, (child, distance) in enumerate(zip(children, distances, strict=True)):
            child.origin, child.may_inherit = (side, column, distance, node.estimate), True
        return children if node.rounding.point[column] >= children[1].domain.lower[column] else children[::-1]

    def observe(self, node: Node, cutoff: float) -> None:
        """Learn from a node that was just solved. A fall beyond the cutoff is of no further use."""
        if node.origin is not None:
            side, column, distance, parent_value = node.origin
            if distance > _LEAST_FALL and math.isfinite(
                fall := parent_value - max(min(node.estimate, node.bound), cutoff)
            ):
                self._totals[side, column] += max(fall, 0.0) / distance
                self._counts[side, column] += 1


def _distances(rounding: Rounding, columns: Array, is_passive: Array) -> Array:
    """How far each split moves the point, down and up. Turning an indicator on moves it nowhere."""
    own, parts = rounding.fractionality[columns], rounding.relaxed[columns] % 1
    return np.where(is_passive[columns] | (parts == 0), [own, np.ones(len(own))], [parts, 1 - parts])
