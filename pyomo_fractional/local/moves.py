"""The neighbours of a choice of integers: one goes up or down by 1, or two do so in opposite ways."""

import numpy as np
from scipy import sparse

from ..core.arrays import Array
from ..core.smooth import SmoothProblem
from ..core.tolerances import DATA_ROUNDING, TINY

_MOST_MOVES = 20_000  # that are listed at once, which bounds the memory


class Moves:
    """A move is a pair of columns: the one that rises and the one that falls. -1 stands for none."""

    def __init__(self, problem: SmoothProblem) -> None:
        self._problem, linear = problem, problem.linear
        self._is_free = (linear.lower < linear.upper) & ~linear.is_integer
        self.has_continuous = bool(self._is_free.any())
        counts = abs(sparse.csr_array(linear.rows)).sign() @ self._is_free.astype(float)
        self._own = np.flatnonzero(counts == 0)  # the rows that only the integers can meet
        self._columns = sparse.csr_array(sparse.csr_array(linear.rows)[self._own].T)
        row, column, _ = problem.row_entries
        self._links = np.flatnonzero((counts == 1)[row] & self._is_free[column])

    def allowed(self, x: Array, costs: Array | None, random: np.random.Generator) -> Array:
        """Those that keep the integers' own rows. With reduced `costs`, the most promising come first."""
        linear = self._problem.linear
        ups, downs = (
            np.flatnonzero(linear.is_integer & each) for each in (x < linear.upper, x > linear.lower)
        )
        if costs is None:
            ups, downs = random.permutation(ups), random.permutation(downs)
        else:
            rising, falling = self._losses(x, costs)
            ups, downs = ups[np.argsort(rising[ups])], downs[np.argsort(falling[downs])]
        ups, downs = np.append(-1, ups), np.append(-1, downs)
        counts = np.minimum(len(ups), np.maximum(_MOST_MOVES // np.arange(1, len(downs) + 1) // 3, 1))
        counts[:] = len(ups) if len(ups) * len(downs) <= _MOST_MOVES else counts
        falls = np.repeat(np.arange(len(downs)), counts)
        rises = np.arange(len(falls)) - np.repeat(np.cumsum(counts) - counts, counts)
        order = np.argsort(np.maximum(rises, 1) * np.maximum(falls, 1), kind="stable")
        moves = np.column_stack([ups[rises], downs[falls]])[order]
        moves = moves[moves[:, 0] != moves[:, 1]]
        changes = sparse.coo_array(self._as_rows(moves, len(x)) @ self._columns)
        heights = (linear.rows @ x)[self._own][changes.col] + changes.data
        rows, room = self._own[changes.col], DATA_ROUNDING * (1 + np.abs(heights))
        is_missed = (heights < linear.row_lower[rows] - room) | (heights > linear.row_upper[rows] + room)
        return moves[np.bincount(changes.row, is_missed, len(moves)) == 0]

    def applied(self, x: Array, moves: Array) -> Array:
        """A column for each move."""
        points, each = np.repeat(np.append(x, 0.0)[:, None], len(moves), axis=1), np.arange(len(moves))
        points[moves[:, 0], each] += 1
        points[moves[:, 1], each] -= 1
        return points[:-1]

    def _losses(self, x: Array, costs: Array) -> tuple[Array, Array]:
        """For each integer, a guess at the loss from a step up, and from a step down. It only orders them.

        A step that frees a variable gains that variable's reduced cost. One that pushes it loses the more
        the further it pushes.
        """
        linear, (row, column, value) = self._problem.linear, self._problem.row_entries
        links, count = self._links, len(linear.row_lower)
        slacks = np.array([linear.row_upper - linear.rows @ x, linear.rows @ x - linear.row_lower])
        prices = np.bincount(row[links], -costs[column[links]] / value[links], count)
        sizes = np.bincount(row[links], np.abs(value[links]), count)
        prices *= np.where(prices > 0, slacks[0], slacks[1]) <= DATA_ROUNDING * sizes
        slopes = costs + np.bincount(column, value * prices[row], len(x))
        stiffness = np.abs(costs[self._is_free]).max(initial=0.0) + TINY
        losses = []
        for step in (1.0, -1.0):
            excess = np.abs(value) - np.where(step * value > 0, slacks[0][row], slacks[1][row])
            distances = np.maximum(excess, 0.0) / np.where(sizes > 0, sizes, np.inf)[row]
            losses.append(step * slopes + stiffness * np.bincount(column, distances, len(x)))
        return losses[0], losses[1]

    @staticmethod
    def _as_rows(moves: Array, size: int) -> sparse.csr_array:
        row, side = np.nonzero(moves >= 0)
        return sparse.csr_array((1.0 - 2 * side, (row, moves[row, side])), shape=(len(moves), size))
