"""A Sharpe ratio under a cardinality limit, bounded and narrowed by the perspective's scores."""

import numpy as np

from ...convex.engines import is_sharpe
from ...core.arrays import Array
from ...core.run import Run
from ...core.search import Search
from ...core.tolerances import TINY
from ...tree.bound import Look
from ...tree.node import Node
from ...tree.tiers import Formulation
from .indicator_bound import IndicatorBound
from .indicators import FREE, OFF, ON, IndicatorModel
from .perspective import Perspective, Scores


class PerspectiveBound(IndicatorBound):
    """A node's memo is its `Scores`. It cannot prove a ratio of 0 or less."""

    batch = 32

    @staticmethod
    def effort(model: IndicatorModel) -> float:
        return Perspective.effort(model) if is_sharpe(model.relaxed) else np.inf

    def __init__(self, model: IndicatorModel, formulation: Formulation, run: Run) -> None:
        super().__init__(model, formulation, run)
        numerator = model.relaxed.ratio.numerator
        self._gain, self._perspective = (
            np.append(numerator.linear, numerator.constant),
            Perspective.of(model, run),
        )
        self.node_bytes += 4 * model.relaxed.feasible.lower.nbytes

    def prepare(self, root: Node, search: Search, look_around: Look) -> None:
        for _ in range(2):  # first for a point, and then for the scores that its value calls for
            if root.bound > search.level():
                root.estimate, root.rounding = np.inf, None
                self.solve([root], search)
                search.tighten(max(root.bound, root.cut_off), root.prover)
                if self._integers.propagate(root.domain):
                    look_around([root], search)

    def relax(self, nodes: list[Node], search: Search) -> None:
        model, perspective, level = self._model, self._perspective, search.level()
        guesses = [
            node.memo.guess if node.memo else perspective.guess_at(self._gain, model.own_part(node.x))
            for node in nodes
        ]
        vectors, states = (
            np.tile(self._gain, (len(nodes), 1)),
            np.array([model.state_in(n.domain) for n in nodes]),
        )
        most = 1e3 * max(guess.s for guess in guesses)
        # The root's scores fix most of the variables, so they are worth more steps.
        slack = 0.05 if nodes[0].is_root and nodes[0].estimate == np.inf else 1.0
        found = perspective.solve(vectors, states, guesses, max(level, 0.0) ** 2, slack, most)
        for node, state, scores in zip(nodes, states, found, strict=True):
            node.x = node.memo = None
            if scores is None:
                continue
            picks = model.picks(state)
            height = scores.height(state, picks)
            error = scores.error / model.relaxed.least_denominator**0.5
            node.estimate = max(height, 0.0) ** 0.5 + error
            node.tighten(node.estimate, "perspective")
            node.x, node.memo = model.widened(scores.x), scores
            if error < level < node.bound and not node.is_guess:
                self._fix(node, state == FREE, scores.a**2, picks, height - (level - error) ** 2, level)

    def merits(self, node: Node) -> Array:
        return super().merits(node) if not isinstance(node.memo, Scores) else node.memo.merits()

    def promises(self, node: Node) -> Array | None:
        return None if node.memo is None else promises_of(self._model, node.memo)

    def _fix(self, node: Node, is_free: Array, gains: Array, picks: int, excess: float, level: float) -> None:
        """By reduced cost: off if trading it for the last pick costs the excess, and on if losing it does."""
        if not 0 < picks < np.count_nonzero(is_free):
            return
        best_left, last_pick = np.partition(gains[is_free], (-picks - 1, -picks))[[-picks - 1, -picks]]
        for setting, costs in ((OFF, last_pick - gains), (ON, gains - best_left)):
            if (which := is_free & (costs >= excess)).any():
                self._model.fix(node.domain, which, setting)
                node.cut_off = level


def promises_of(model: IndicatorModel, scores: Scores) -> Array:
    """A split share counts by its score. Next comes a weight below its least, and then any other."""
    shares, weights = scores.guess.shares, scores.x[model.columns]
    shortfall = np.maximum(np.maximum(model.low - weights, weights - model.high), 0.0) * (weights != 0)
    split = shares * (1 - shares) + shortfall / (np.abs(weights) + shortfall + TINY) / 4
    return (split + 1e-6 * shares + 1e-9) * scores.a**2
