"""The bound for a ratio that ignores scale, as in sparse PCA and best-subset regression.

The limits on the variables then say nothing, and the best ratio on a set of variables is the largest
eigenvalue of the pencil (N, D) there, or a least-squares fit if N is one square: Moghaddam, Weiss and
Avidan, "Spectral bounds for sparse PCA", 2006. Two bounds also use how few can still be chosen.
"""

import numpy as np
from scipy import linalg

from ...core.arrays import Array, largest
from ...core.effort import FACTOR_PASS, PIVOT, SEMIDEFINITE_STEP
from ...core.factorisations import cholesky
from ...core.run import Run
from ...core.search import Search
from ...core.tolerances import LAST_DIGITS
from ...tree.node import Node
from ...tree.tiers import Formulation
from .indicator_bound import IndicatorBound
from .indicators import FREE, OFF, ON, IndicatorModel
from .last_pick import LastPick

_MARGIN = 1e-7  # of the largest ratio, which covers those
_MOST_CHOICES = 500_000  # of the last picks, in order, that are tried at once
_MOST_VARIABLES = 2000  # each node is dense
_WORTH_AN_EIGENVALUE = 4  # times the number to choose: on more variables it is far above the row sums


class SpectralBound(IndicatorBound):
    """A node's memo has a merit for each variable."""

    @staticmethod
    def effort(model: IndicatorModel) -> float:
        problem = model.relaxed
        feasible = problem.feasible
        lower, upper = model.box(np.full((1, len(model.columns)), ON))
        is_open = (
            not len(feasible.row_lower) and not feasible.cones and (lower < 0).all() and (upper > 0).all()
        )
        is_homogeneous = problem.ratio.ignores_scale and problem.ratio.numerator.homogeneous_degree == 2
        if not (problem.is_quotient and is_open and is_homogeneous and feasible.size <= _MOST_VARIABLES):
            return np.inf
        denominator = problem.ratio.denominator.curvature
        # The bounds then lose at most eight digits.
        is_definite = (denominator.diagonal() > 0).all() and cholesky(
            denominator, -1e-8 * denominator.diagonal()
        ) is not None
        return PIVOT(0) if is_definite else np.inf

    def __init__(self, model: IndicatorModel, formulation: Formulation, run: Run) -> None:
        super().__init__(model, formulation, run)
        numerator, denominator = model.relaxed.parts
        self._units = denominator.curvature.diagonal() ** -0.5
        self._numerator, self._denominator = (
            part.in_units(self._units).curvature for part in (numerator, denominator)
        )
        self._is_plain = np.count_nonzero(self._denominator) == len(self._denominator)
        self._margin = 0.0 if self._is_plain else _MARGIN
        self._square: Array | None = None
        if numerator.factored.signs.tolist() == [1.0]:
            self._square = numerator.factored.factors[0] * self._units
            self._last_pick = LastPick(
                model, np.append(numerator.factored.factors[0], 0.0), denominator, False
            )

    def relax(self, nodes: list[Node], search: Search) -> None:
        for node in nodes:
            self._solve(node, search.level())

    def merits(self, node: Node) -> Array:
        return super().merits(node) if node.memo is None else node.memo[self._model.columns]

    def _solve(self, node: Node, level: float) -> None:
        if self._square is not None and not node.is_guess:
            self._last_pick(node, level)
        model, state = self._model, self._model.state_in(node.domain)
        picks, node.x, node.memo = model.picks(state), None, None
        states = np.full(len(self._numerator), ON)
        states[model.columns] = state
        used = np.flatnonzero(states != OFF)
        if not len(used):  # choosing nothing is 0 / 0
            node.bound = -np.inf
            return
        is_free = states[used] == FREE
        spare = int(np.count_nonzero(is_free)) - picks
        if self._square is not None:
            bound, vector, scores = self._by_least_squares(used, is_free, spare)
        else:
            bound = np.inf
            vector = np.zeros(0)
            if self._is_plain and spare > 0:
                bound, vector = self._by_row_sums(used, is_free, picks, level)
            if bound > level and (not len(vector) or len(used) <= _WORTH_AN_EIGENVALUE * (len(used) - spare)):
                eigenvalue, vector = self._by_eigenvalue(used)
                bound = min(bound, eigenvalue)
            scores = np.abs(vector)
            if (
                spare > 0
                and int(is_free.sum()) ** picks <= _MOST_CHOICES
                and bound > level > -np.inf
                and not node.is_guess
            ):
                better = self._better_support(used, is_free, picks, level)
                bound = level if better is None else bound
                if better is not None:
                    vector = np.zeros(len(used))
                    vector[better] = self._by_eigenvalue(used[better])[1]
        node.tighten(bound, "eigenvalue")
        node.estimate = bound
        whole, node.memo = np.zeros((2, len(states)))
        node.memo[used] = scores
        x = vector * self._units[used]
        lower, upper = (limits[0, used] for limits in model.box(np.full((1, len(state)), ON)))
        whole[used] = x / max(largest(x / np.where(x > 0, upper, lower)), largest(x))
        node.x = model.widened(whole)

    def _by_eigenvalue(self, used: Array) -> tuple[float, Array]:
        self._run.spend(SEMIDEFINITE_STEP(len(used)))
        numerator = self._numerator[used[:, None], used]
        last = len(used) - 1
        denominator = None if self._is_plain else self._denominator[used[:, None], used]
        (value,), vectors = linalg.eigh(
            numerator, denominator, subset_by_index=(last, last), check_finite=False
        )
        return value + self._margin * abs(value) + len(used) * LAST_DIGITS * largest(numerator), vectors[:, 0]

    def _better_support(self, used: Array, is_free: Array, picks: int, level: float) -> Array | None:
        """Places in `used` on which level * D - N is not definite, or None if there are none.

        All choices of the last picks are factorised at once, as stacks of Schur complements.
        """
        block = used[:, None], used
        lowered = level - _MARGIN * max(abs(level), largest(self._numerator))
        matrix = lowered * self._denominator[block] - self._numerator[block]
        chosen, free = np.flatnonzero(~is_free), np.flatnonzero(is_free)
        self._run.spend(PIVOT(len(used)) + FACTOR_PASS(4 * len(free) ** picks))
        if (root := cholesky(matrix[chosen[:, None], chosen]) if len(chosen) else np.eye(0)) is None:
            return chosen
        across = np.linalg.solve(np.tril(root), matrix[chosen[:, None], free])
        stack, paths = (matrix[free[:, None], free] - across.T @ across)[None], np.zeros((1, 0), dtype=int)
        pivots = stack.diagonal(axis1=1, axis2=2)
        for left in range(picks, 0, -1):
            is_next = np.arange(len(free)) > paths.max(axis=1, initial=-1)[:, None]
            path, pick = np.nonzero(is_next)
            paths, own = np.column_stack([paths[path], pick]), pivots[path, pick]
            if len(own) and own.min() <= 0:
                return np.append(chosen, free[paths[own.argmin()]])
            if left > 1:
                rows = stack[path, pick] / np.sqrt(own)[:, None]
                pivots = pivots[path] - rows**2
                stack = stack[path] - rows[:, :, None] * rows[:, None, :] if left > 2 else stack
        return None

    def _by_least_squares(self, used: Array, is_free: Array, spare: int) -> tuple[float, Array, Array]:
        """Leaving out `spare` variables costs at least what the dearest of them costs alone."""
        assert self._square is not None
        self._run.spend(PIVOT(len(used)))
        inverse = linalg.lapack.dtrtri(cholesky(self._denominator[used[:, None], used]), lower=True)[0]
        whitened = inverse @ self._square[used]
        fit = whitened @ inverse
        costs = fit**2 / np.einsum("ij,ij->j", inverse, inverse)
        least = np.partition(costs[is_free], spare - 1)[spare - 1] if spare > 0 else 0.0
        return (
            whitened @ whitened * (1 + _MARGIN) - least,
            fit if fit.any() else np.eye(1, len(used))[0],
            costs,
        )

    def _by_row_sums(self, used: Array, is_free: Array, picks: int, level: float) -> tuple[float, Array]:
        """For any weights w > 0, the eigenvalue is at most the largest (|N| w)_i / w_i (Collatz, 1942).

        Each row counts the chosen variables, itself, and only the largest of the others that still fit.
        """
        self._run.spend(PIVOT(len(used)))
        sizes = np.abs(self._numerator[used[:, None], used])
        own = sizes.diagonal().copy()
        np.fill_diagonal(sizes, 0.0)
        chosen = sizes[:, ~is_free]
        free = sizes[:, is_free]
        bound = np.inf
        weights = np.ones(len(used))
        for _ in range(4):  # the bound has then mostly settled
            sums = own * weights + chosen @ weights[~is_free]
            if picks:
                best = np.partition(free * weights[is_free], -picks, axis=1)[:, -picks:]
                sums += best.sum(axis=1) - best[:, 0] * is_free
            bound = min(bound, largest(sums / weights) * (1 + len(used) * LAST_DIGITS))
            weights = sums / (largest(sums) or 1.0) + _MARGIN
            if bound <= level:
                break
        return bound, weights
