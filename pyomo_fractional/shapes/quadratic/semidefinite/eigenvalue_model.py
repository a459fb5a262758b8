"""The products of a factor model as one eigenvalue to be lowered, in time linear in the variables.

On z = (y, t), level * D - N less the products is z'Vz - z'U'KUz, with V diagonal and few rows in U. It is a
proof once the largest eigenvalue of V^-1 U'KU is below 1, and that comes from the Gram matrix of U.
The products are those of `LowRankProducts`. Their weights are one vector: the diagonal, then both factors.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ....core.arrays import Array
from ....core.problem import Problem
from ....core.tolerances import SUM_ROUNDING, TINY
from ....proofs.check.low_rank import diagonal_of
from ....proofs.check.tree import LowRankProducts

# These three were found by trial on made and real markets.
_LENGTH = 1.25  # of the best point, beside t = 1
_PACE = 0.8  # a step in a diagonal weight, times its variable's range, beside one in a factor
_FIRST_SIZE = 0.2  # of a new pair
_FAINT = 1e-6  # of the largest eigenvalue's share in the gradient


class Spectrum(NamedTuple):
    """`soft` is a smooth function that is a little above the `top` eigenvalue."""

    soft: float
    top: float
    gradient: Array
    vectors: Array  # rows, each times the root of its share, so that they are moments of a relaxed point
    relief: float  # the rate at which `soft` falls with the level


class EigenvalueModel:
    """The variables are scaled so that the diagonal of level * D is 1."""

    def __init__(self, problem: Problem, level: float, x: Array) -> None:
        (numerator, denominator), feasible = problem.parts, problem.feasible
        diagonal = diagonal_of(denominator)
        assert diagonal is not None
        spread = diagonal @ x**2 or diagonal @ (feasible.upper - feasible.lower) ** 2
        self._level, self._unit, self.size = level, level * spread / _LENGTH**2, feasible.size
        self.scales = scales = np.append(np.sqrt(level * diagonal / self._unit), 1.0)
        self._lower, self._upper = feasible.lower * scales[:-1], feasible.upper * scales[:-1]
        # The factors hold each variable's nearer bound, and the other one too if the best point uses it.
        is_high = feasible.upper - x < x - feasible.lower
        self._used = np.flatnonzero(x != np.clip(0.0, feasible.lower, feasible.upper))
        self._columns, is_high = np.r_[: self.size, self._used], np.append(is_high, ~is_high[self._used])
        # Each reads sign * (y - end * t) >= 0.
        self._signs = 1.0 - 2 * is_high
        self._ends = np.where(is_high, self._upper[self._columns], self._lower[self._columns])
        self._pace = _PACE / np.maximum(self._upper - self._lower, TINY**0.1)
        factors = np.vstack([numerator.factors, denominator.factors]) / scales[:-1]
        basis, sizes, _ = linalg.svd(factors.T, full_matrices=False)
        basis = basis[:, sizes > SUM_ROUNDING * sizes.max(initial=0.0)]
        self._basis = np.pad(basis.T, ((0, 0), (0, 1)))
        self.rank = len(self._basis)
        self._mixings, self._pulls = [], []
        for part in problem.parts:
            own = (part.factors / scales[:-1]) @ basis
            self._mixings.append((own.T * part.signs) @ own / self._unit)
            self._pulls.append(np.append(part.linear, part.constant) / scales / self._unit)
        self._equalities = linalg.orth((feasible.equalities / scales).T).T
        self.squares = np.pad(numerator.factors / scales[:-1], ((0, 0), (0, 1)))

    def scaled(self, rows: Array) -> Array:
        """Inequalities on (x, 1) as unit rows on z."""
        return rows / self.scales / self._lengths(rows)[:, None]

    def factors(self, weights: Array, rows: Array) -> Array:
        """A view of the left and the right one."""
        return weights[self.size :].reshape(2, -1, len(self._columns) + len(rows))

    def witness(self, weights: Array, rows: Array, numbers: Array) -> LowRankProducts:
        """In the problem's own variables, for these unscaled rows."""
        own = self.scales[:-1]
        factors = self.factors(weights, rows) * np.append(own[self._columns], 1 / self._lengths(rows))
        places = np.append(
            self._columns + self.size * (self._signs < 0), 2 * self.size + np.arange(len(rows))
        )
        left, right = whole = np.zeros((*factors.shape[:2], 2 * self.size + len(rows)))
        whole[:, :, places] = factors * self._unit**0.5
        diagonal = weights[: self.size] * self._pace * own**2 * self._unit
        return LowRankProducts(diagonal, self._unit, numbers, left, right)

    def first_weights(self, rows: Array) -> Array:
        """Each of the rows gets a pair, in which it multiplies all other inequalities."""
        size, count = len(self._columns), len(rows)
        weights = np.zeros(self.size + 2 * count * (size + count))
        self.factors(weights, rows)[0, :, size:] = 3 * np.eye(count)
        return weights

    def with_pairs(self, weights: Array, rows: Array, mixtures: Array) -> Array:
        """The weights with a pair for each of these relaxed points: the bounds that it meets, and misses."""
        size, slacks = self.size, self._slacks(mixtures)
        slacks[:, size:] = 0.0
        slacks *= _FIRST_SIZE / (np.linalg.norm(slacks, axis=1, keepdims=True) + TINY)
        new = np.pad(np.maximum([slacks, -slacks], 0.0), ((0, 0), (0, 0), (0, len(rows))))
        return np.append(weights[:size], np.concatenate([self.factors(weights, rows), new], axis=1))

    def with_row(self, weights: Array, rows: Array) -> Array:
        """The weights for one more row, which gets a pair of its own."""
        grown = np.pad(self.factors(weights, rows), ((0, 0), (0, 1), (0, 1)))
        grown[0, -1, -1] = 1.0
        return np.append(weights[: self.size], grown)

    def spectrum(self, weights: Array, rows: Array, level: float, softness: float) -> Spectrum:
        size, lower, upper, rank = self.size, self._lower, self._upper, self.rank
        own, factors = weights[:size] * self._pace, self.factors(weights, rows)
        pairs, factors = factors.shape[1], factors.reshape(-1, factors.shape[2])
        count = rank + 2 * pairs + 2
        forms = np.empty((count + len(self._equalities), size + 1))
        sides = forms[rank : count - 2]
        signed = factors[:, : len(self._signs)] * self._signs
        sides[:, :-1], sides[:, -1] = signed[:, :size], -signed @ self._ends
        sides[:, self._used] += signed[:, size:]
        sides += factors[:, len(self._signs) :] @ rows
        pull = (
            self._pulls[0]
            - level * self._pulls[1]
            + np.append(own * (lower + upper), 1 - own @ (lower * upper))
        )
        forms[:rank], forms[count - 2], forms[count - 1], forms[count:] = (
            self._basis,
            pull,
            0.0,
            self._equalities,
        )
        forms[count - 1, -1] = 1.0
        mixing = np.zeros((count, count))
        mixing[:rank, :rank] = self._mixings[0] - level * self._mixings[1]
        first = np.arange(rank, rank + pairs)
        mixing[first, first + pairs] = mixing[first + pairs, first] = mixing[-1, -2] = mixing[-2, -1] = 0.5
        roots = np.append((level / self._level + own) ** -0.5, 1.0)
        whitened = forms * roots
        gram = whitened @ whitened.T
        across = np.linalg.solve(gram[count:, count:], gram[count:, :count])
        inner = gram[:count, :count] - gram[:count, count:] @ across
        inner.flat[:: count + 1] += SUM_ROUNDING * (gram.diagonal()[:count] + 1)
        root = np.linalg.cholesky(inner)
        mixed = mixing @ root
        values, turn = np.linalg.eigh(root.T @ mixed)
        shares = np.exp((values - values[-1]) / softness) * (values > 0.1)
        shares[-1] = 1.0
        is_kept, total = shares > _FAINT, shares.sum()
        values, shares = values[is_kept], shares[is_kept] / total
        blend = mixed @ turn[:, is_kept] * (np.sqrt(shares) / np.maximum(values, 0.1))
        vectors = np.vstack([blend, -across @ blend]).T @ whitened * roots
        y, t = vectors[:, :-1], vectors[:, -1]
        squares = values @ (y * y)
        slacks = np.hstack([self._slacks(vectors), vectors @ rows.T], dtype=np.float32)
        gradient = np.empty(len(weights), np.float32)
        gradient[:size] = ((lower + upper) * (t @ y) - lower * upper * (t @ t) - squares) * self._pace
        partners = (sides @ vectors.T).astype(np.float32)[np.arange(-pairs, pairs)]
        np.matmul(partners, slacks, out=gradient[size:].reshape(factors.shape))
        images = vectors @ self._basis.T
        relief = squares.sum() / self._level + np.vdot(images @ self._mixings[1], images)
        relief += t @ (vectors @ self._pulls[1])
        return Spectrum(values[-1] + softness * np.log(total), values[-1], gradient, vectors, relief)

    def _slacks(self, points: Array) -> Array:
        return self._signs * (points[:, self._columns] - points[:, -1:] * self._ends)

    def _lengths(self, rows: Array) -> Array:
        return np.linalg.norm(rows / self.scales, axis=1) + TINY
