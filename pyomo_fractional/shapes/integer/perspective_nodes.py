"""Nodes of a Sharpe ratio under a cardinality limit, bounded and narrowed by the perspective's scores."""

from dataclasses import replace

import numpy as np

from ...core.arrays import Array
from ...core.run import Run
from ...core.search import Search
from ...core.tolerances import TINY
from .indicators import FREE, OFF, ON, IndicatorModel
from .nodes import IndicatorNode
from .perspective import Perspective, Scores
from .sharpe_nodes import SharpeNodes


class PerspectiveNodes(SharpeNodes):
    """A node on which the perspective's program fails, such as an empty one, gets the plain bound."""

    ignores_counts = False

    def __init__(self, model: IndicatorModel, start: Array | None, run: Run) -> None:
        super().__init__(model, start, run)
        self.perspective = Perspective.of(model, run)
        self.node_bytes += 4 * model.relaxed.feasible.lower.nbytes

    def relax(self, nodes: list[IndicatorNode], search: Search) -> None:
        model, perspective, level = self._model, self.perspective, search.level()
        assert perspective is not None
        guesses = [
            node.warm_start.guess if node.warm_start else perspective.guess_at(self._g, node.x)
            for node in nodes
        ]
        vectors, states = np.tile(self._g, (len(nodes), 1)), np.array([node.state for node in nodes])
        most = 1e3 * max(guess.s for guess in guesses)
        # The root's scores fix most of the variables, so they are worth more steps.
        is_root = nodes[0].estimate == np.inf and not nodes[0].is_guess
        found = perspective.solve(
            vectors, states, guesses, max(level, 0.0) ** 2, 0.05 if is_root else 1.0, most
        )
        for node, scores in zip(nodes, found, strict=True):
            if scores is None:
                node.warm_start = None
                super().relax([node], search)
                node.warm_start = None
                continue
            picks = model.picks(node.state)
            height = scores.height(node.state, picks)
            error = scores.error / model.relaxed.least_denominator**0.5
            node.tighten(max(height, 0.0) ** 0.5 + error, "perspective")
            node.estimate, node.x, node.warm_start = node.bound, scores.x, scores
            if error < level < node.bound and not node.is_guess:
                _fix(node, scores.a**2, picks, height - (level - error) ** 2, level)

    def scores(self, node: IndicatorNode) -> Array:
        if node.warm_start is None:
            return super().scores(node)
        return node.warm_start.guess.shares * (1 + node.warm_start.a**2 / node.warm_start.value)

    def doubts(self, node: IndicatorNode) -> Array:
        return super().doubts(node) if node.warm_start is None else doubts_of(self._model, node.warm_start)


def doubts_of(model: IndicatorModel, scores: Scores) -> Array:
    """A split share counts by its score. Next comes a weight below its least, and then any other."""
    shares, weights = scores.guess.shares, scores.x[model.columns]
    shortfall = np.maximum(np.maximum(model.low - weights, weights - model.high), 0.0) * (weights != 0)
    split = shares * (1 - shares) + shortfall / (np.abs(weights) + shortfall + TINY) / 4
    return (split + 1e-6 * shares + 1e-9) * scores.a**2


def _fix(node: IndicatorNode, gains: Array, picks: int, excess: float, level: float) -> None:
    """Fix by reduced cost: off if trading it for the last pick costs the excess, on if losing it does."""
    is_free = node.state == FREE
    if not 0 < picks < np.count_nonzero(is_free):
        return
    best_left, last_pick = np.partition(gains[is_free], (-picks - 1, -picks))[[-picks - 1, -picks]]
    is_off, is_on = is_free & (last_pick - gains >= excess), is_free & (gains - best_left >= excess)
    if is_off.any() or is_on.any():
        node.state[is_off], node.state[is_on], node.cut_off = OFF, ON, level


def narrowed(
    model: IndicatorModel, start: Array | None, search: Search
) -> tuple[IndicatorModel, Array | None] | None:
    """The model without the variables that its root rules out, and a point; None without a perspective.

    Fewer variables can spare a larger diagonal, which rules out more, so this repeats while it pays.
    """
    found = None
    while (relaxation := PerspectiveNodes(model, start, search.run)).perspective is not None:
        found, root = (model, start), relaxation.root(search)
        for _ in range(2):  # first for a point, and then for the scores that its level calls for
            root.estimate = np.inf
            if root.bound > search.level():
                relaxation.solve([root], search)
                search.tighten(max(root.bound, root.cut_off), root.prover)
                relaxation.look_around(root, search)
        if search.closed or search.x is None or root.x is None:
            break
        is_kept = (root.state != OFF) | model.on_at(search.x)
        if np.count_nonzero(is_kept) > 0.8 * len(is_kept):
            break
        smaller = replace(model.without(~is_kept), cut_off=max(model.cut_off, root.cut_off))
        model, start = smaller, root.x[np.isin(model.kept, smaller.kept)]
    return found
