"""Nodes over indicators, and what every way to bound them has in common: points, branching and side rows.

Branching on the variables themselves, with the binaries projected out, follows Bienstock,
"Computational study of a family of mixed-integer quadratic programming problems", 1996.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ...core.arrays import Array
from ...core.effort import INDICATOR_NODE
from ...core.run import Run
from ...core.search import Search, WorkBudget
from ...core.step import attempt
from ...core.trust import Fidelity
from ...tree.node import Node, Split
from ...tree.relaxation import Heuristic, Relaxation
from .indicators import FREE, OFF, ON, IndicatorModel

EXCHANGE_PERIOD = 256  # steps between two searches near the best point, which a short tree does not need
_MOST_SWAPS = 30  # only the smallest holdings are worth trading


@dataclass(eq=False, slots=True)
class IndicatorNode(Node):
    state: Array  # OFF, FREE or ON for each indicator
    x: Array | None = None  # the relaxation's best point, at first that of the parent
    warm_start: Any = None
    is_guess: bool = False  # whether only its point is wanted, and no bound
    is_solved: bool = False  # whether x is known to be the best point of this node's relaxation


class IndicatorRelaxation(Relaxation[IndicatorNode]):
    ignores_counts: ClassVar[bool] = False  # if so, turning on an indicator that x allows changes nothing

    def __init__(self, model: IndicatorModel, start: Array | None, run: Run) -> None:
        """`start` is a point of the relaxed problem, if one is known."""
        super().__init__(run)
        self.node_bytes = 400 + 2 * model.relaxed.feasible.lower.nbytes
        self.heuristics = [Heuristic(self._round, period=16, first=8), Heuristic(self._swap, EXCHANGE_PERIOD)]
        self._model = model
        self._start = start
        self._swapped_at = -np.inf

    @classmethod
    @abstractmethod
    def suits(cls, model: IndicatorModel) -> bool:
        """Whether this relaxation can bound the model."""

    @abstractmethod
    def relax(self, nodes: list[IndicatorNode], search: Search) -> None:
        """Set each node's x and estimate, and lower its bound. Useless indicators may be turned off."""

    def scores(self, node: IndicatorNode) -> Array:
        """How much each indicator matters at the node's x."""
        assert node.x is not None
        return np.abs(node.x[self._model.columns])

    def doubts(self, node: IndicatorNode) -> Array:
        """How much a split on each indicator promises."""
        return np.zeros(len(node.state)) if node.x is None else self.scores(node)

    def look_around(self, node: IndicatorNode, search: Search) -> None:
        self._round([node], search)
        self._swap([node], search)

    def root(self, search: Search) -> IndicatorNode:
        root = IndicatorNode(np.full(len(self._model.columns), FREE, dtype=np.int8), self._start)
        root.cut_off = self._model.cut_off
        if not self._model.propagate(root.state):
            root.bound = -np.inf
        return root

    def rank(self, node: IndicatorNode) -> float:
        return -node.estimate

    def solve(self, nodes: list[IndicatorNode], search: Search) -> list[IndicatorNode]:
        model = self._model
        self._run.spend(len(nodes) * INDICATOR_NODE(len(model.columns)))
        self.relax(nodes, search)
        for node in nodes:
            if model.side is not None and node.bound > search.level():
                self._enforce_side_rows(node, search)
            if node.x is not None and node.bound > search.value:
                self._offer(node.state, node.x, search)
            if node.bound < search.value and not (node.is_guess or self._excludes(node, search.x)):
                search.audit(node.bound)
        return nodes

    def candidates(self, node: IndicatorNode) -> list[Split]:
        model = self._model
        if not model.propagate(node.state):
            return [Split(list)]
        is_free = node.state == FREE
        if not is_free.any() or (node.x is None and node.bound == 0):
            return []
        scores = self.doubts(node)
        if model.side is not None and node.x is not None:
            on = model.completed(node.state, node.x)
            if on is not None and (is_free & (is_blamed := model.side.blamed(node.x, on))).any():
                is_free &= is_blamed
        return [Split(partial(self._children, node, int(np.where(is_free, scores, -1.0).argmax())))]

    def _children(self, node: IndicatorNode, indicator: int) -> list[IndicatorNode]:
        children = []
        for setting in (OFF, ON):
            child = IndicatorNode(node.state.copy(), node.x, node.warm_start)
            child.state[indicator] = setting
            if self._model.propagate(child.state):
                child.is_solved = self.ignores_counts and self._model.allows(child.state, node.x)
                children.append(child)
        return children

    def _offer(self, state: Array, x: Array, search: Search) -> None:
        if (on := self._model.completed(state, x)) is not None:
            search.offer(self._model.restored(x, on))

    def _excludes(self, node: IndicatorNode, whole_point: Array | None) -> bool:
        assert whole_point is not None
        return bool((node.state == np.where(self._model.on_at(whole_point), OFF, ON)).any())

    def _enforce_side_rows(self, node: IndicatorNode, search: Search) -> None:
        """The fast relaxations leave the side rows out. Where one is missed, the pipeline solves the node."""
        model = self._model
        assert model.side is not None
        if node.x is None or (rows := model.side.if_missed(node.x, node.state)) is None:
            return
        (lower,), (upper,) = model.box(node.state[None])
        feasible = replace(model.relaxed.feasible, lower=lower, upper=upper).with_rows(*rows)
        piece = search.reduced(
            replace(model.relaxed, feasible=feasible), lambda _: None, fidelity=Fidelity.POINTS
        )
        piece.auxiliary = True
        if (node.state == FREE).any():
            piece.budget = WorkBudget(0.05, lambda: piece.value > search.level())
        if attempt(piece) is None:
            node.tighten(piece.bound, piece.prover)
            node.estimate, node.x = min(node.estimate, piece.value), piece.x

    def _round(self, nodes: list[IndicatorNode], search: Search) -> None:
        """Turn on the indicators that matter most to the first node, while they fit, and solve for those."""
        self._round_all(nodes[:1], search)

    def _round_all(self, nodes: list[IndicatorNode], search: Search) -> None:
        guesses = []
        for node in nodes:
            is_promising = node.x is not None and node.bound > search.level()
            if is_promising and (state := self._model.rounded(node.state, self.scores(node))) is not None:
                guesses.append(IndicatorNode(state, node.x, node.warm_start, True, bound=node.bound))
        if guesses:
            self.solve(guesses, search)

    def _swap(self, _: list[IndicatorNode], search: Search) -> None:
        """Give up the small variables of the best point in turn for the best other one, until none gains."""
        model = self._model
        while search.x is not None and search.value > self._swapped_at:
            self._swapped_at = max(search.level(), search.value)
            held = np.flatnonzero(model.on_at(search.x))
            weakest = held[np.argsort(np.abs(search.x[model.kept[model.columns[held]]]))][:_MOST_SWAPS]
            for group in np.split(weakest, range(self.batch, len(weakest), self.batch)):
                nodes = []
                for indicator in group.tolist():
                    state = np.where(model.on_at(search.x), ON, FREE).astype(np.int8)
                    state[indicator] = OFF
                    if model.propagate(state):
                        nodes.append(IndicatorNode(state, search.x[model.kept], is_guess=True))
                if nodes:
                    self._round_all(self.solve(nodes, search), search)
