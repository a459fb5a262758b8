"""With one indicator left to turn on, a bound for every candidate in one step of least squares.

Without bounds or rows, the largest (g @ x)^2 / x'Px on the variables S is h = g_S' inv(P_SS) g_S. One more
variable j adds (g_j - P_jS inv(P_SS) g_S)^2 over the Schur complement of P_SS, as in forward selection.
"""

import numpy as np
from scipy import linalg

from ...core.arrays import Array
from ...core.factorisations import cholesky
from ...core.quadratic import Quadratic
from ...tree.node import Node
from .indicators import FREE, OFF, ON, IndicatorModel

_MOST_CHOSEN = 100  # with more, the factorisation costs more than the nodes that it saves
_DEFINITE = 1e-7  # of the diagonal: a smaller pivot would cost more digits than the margin covers
_MARGIN = 1 + 1e-8  # for the rounding of the bound


class LastPick:
    def __init__(self, model: IndicatorModel, g: Array, denominator: Quadratic, is_sharpe: bool) -> None:
        """For the square of g @ (x, 1) over the denominator, or for its signed root."""
        self._is_sharpe = is_sharpe
        self._model = model
        self._g = g
        self._form = form = denominator.homogenized
        self._diagonal = form.diagonal
        is_always = np.ones(len(g), dtype=bool)
        is_always[model.columns] = False
        self._always = np.flatnonzero(is_always & ((g != 0) | (self._diagonal != 0)))

    def __call__(self, node: Node, cutoff: float) -> None:
        """Turn off the indicators that cannot beat the cutoff as the last pick."""
        state = self._model.state_in(node.domain)
        if cutoff <= 0 or self._model.picks(state) != 1:
            return
        is_useless = self._squared_ratios(state) <= (cutoff**2 if self._is_sharpe else cutoff)
        if is_useless.any():
            self._model.fix(node.domain, np.flatnonzero(state == FREE)[is_useless], OFF)
            node.cut_off = cutoff
        if is_useless.all():
            node.tighten(cutoff, "convex" if self._is_sharpe else "eigenvalue")

    def _squared_ratios(self, state: Array) -> Array:
        """For each free indicator, a bound if it alone is added."""
        model = self._model
        chosen = np.append(model.columns[state == ON], self._always)
        free = model.columns[state == FREE]
        residual = self._g[free]
        pivots = self._diagonal[free]
        height = 0.0
        if len(chosen):
            block = self._form.block(chosen, np.append(chosen, free)) if len(chosen) <= _MOST_CHOSEN else None
            factor = None if block is None else cholesky(block[:, : len(chosen)])
            if (
                block is None
                or factor is None
                or (factor.diagonal() ** 2 < _DEFINITE * block.diagonal()).any()
            ):
                return np.full(len(free), np.inf)
            block[:, len(chosen) - 1] = self._g[chosen]
            whitened = linalg.lapack.dtrtrs(factor, block[:, len(chosen) - 1 :], lower=True)[0]
            fit = whitened[:, 0]
            across = whitened[:, 1:]
            residual = residual - fit @ across
            height = fit @ fit
            pivots = pivots - np.einsum("ij,ij->j", across, across)
        if self._is_sharpe:  # a variable that cannot be negative adds nothing by being so
            residual = np.where(model.low[state == FREE] >= 0, np.maximum(residual, 0.0), residual)
        is_clear = pivots > _DEFINITE * self._diagonal[free]
        return np.where(is_clear, (height + residual**2 / np.where(is_clear, pivots, 1.0)) * _MARGIN, np.inf)
