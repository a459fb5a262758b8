"""Nodes of a Sharpe ratio: each is one tangency program, started from its parent's face."""

from dataclasses import replace

import numpy as np

from ...convex.tangency import Tangency, TangencyProgram, WarmStart
from ...core.arrays import Array
from ...core.run import Run
from ...core.search import Search
from ...core.tolerances import FAR_OUT
from .indicators import FREE, OFF, IndicatorModel
from .last_pick import LastPick
from .nodes import IndicatorNode, IndicatorRelaxation


class SharpeNodes(IndicatorRelaxation):
    """Its bounds are never below 0, so it cannot prove a negative optimum."""

    batch = 32
    ignores_counts = True

    @classmethod
    def suits(cls, model: IndicatorModel) -> bool:
        problem = model.relaxed
        ratio = problem.ratio
        is_sharpe = ratio.root and ratio.numerator.is_affine and not ratio.denominator.is_affine
        return is_sharpe and problem.least_denominator > 0 and ratio.denominator.is_sum_of_squares

    def __init__(self, model: IndicatorModel, start: Array | None, run: Run) -> None:
        super().__init__(model, start, run)
        numerator, denominator = model.relaxed.parts
        self._g = np.append(numerator.linear, numerator.constant)
        self._program = TangencyProgram(denominator, model.relaxed.feasible, run)
        self._last_pick = LastPick(model, self._g, denominator)

    def relax(self, nodes: list[IndicatorNode], search: Search) -> None:
        level = search.level()
        nodes = [node for node in nodes if not self._ends_with_last_pick(node, level) and not node.is_solved]
        if not nodes:
            return
        lower, upper = self._model.box(np.array([node.state for node in nodes]))
        starts, scales = zip(*(node.warm_start or self._first_guess(node) for node in nodes), strict=True)
        vectors, s = np.tile(self._g, (len(nodes), 1)), np.array(scales)
        found = self._program.solve_warm(vectors, list(starts), s, FAR_OUT * s, (lower, upper))
        for index, node in enumerate(nodes):
            tangency = found[index] or self._alone(lower[index], upper[index], node.x, scales[index])
            node.tighten(tangency.bound(self._model.relaxed.least_denominator), "convex")
            node.estimate = node.bound
            node.x = tangency.x
            if tangency.x is not None:
                node.warm_start = tangency.start, 1 / tangency.p[-1]
        self._run.iterations += len(nodes)

    def _first_guess(self, node: IndicatorNode) -> tuple[WarmStart, float]:
        relaxed = self._model.relaxed
        x = relaxed.feasible.snapped(np.ones(relaxed.feasible.size)) if node.x is None else node.x
        typical = max(self._g[:-1] @ x + self._g[-1], np.abs(self._g).mean() * np.abs(x).sum())
        return self._program.start_at(x), relaxed.ratio.denominator(x) / (typical or 1.0)

    def _ends_with_last_pick(self, node: IndicatorNode, level: float) -> bool:
        if level <= 0 or self._model.picks(node.state) != 1:
            return False
        is_useless = self._last_pick.heights(node.state, is_signed=True) <= level**2
        if is_useless.all():
            node.tighten(level, "convex")
            return True
        if is_useless.any():
            node.state[np.flatnonzero(node.state == FREE)[is_useless]] = OFF
            node.cut_off = level
            node.is_solved = False
        return False

    def _alone(self, lower: Array, upper: Array, guess: Array | None, scale: float) -> Tangency:
        """With the fallbacks of the convex programs, on the variables that are not off."""
        feasible = self._model.relaxed.feasible
        denominator = self._model.relaxed.ratio.denominator
        is_used = (lower != 0) | (upper != 0)
        is_used[denominator.term_sizes.argmax()] = True  # so that the denominator stays curved
        used = np.flatnonzero(is_used)
        ends = np.append(used, feasible.size)
        part = replace(feasible, lower=lower, upper=upper).on_columns(used)
        program = TangencyProgram(denominator.on_columns(used), part, self._run)
        start = program.start_at(part.snapped(np.ones(len(used)) if guess is None else guess[used]))
        small = program.solve(self._g[ends], start, scale, FAR_OUT * scale)
        if small.x is None:
            return small
        x = np.zeros(feasible.size)
        x[used] = small.x
        return replace(small, x=x, start=self._program.start_at(x))
