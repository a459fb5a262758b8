"""Linear limits on t * S = N within a box and a wedge, for many ratios at once.

Over the box they are McCormick's (1976). With t measured from a value that it stays above, the wedge is
least^2 <= t / S <= most^2, and there the chord (t + least * most * S) / (least + most) is at most
sqrt(t * S) = sqrt(N). That is a convex condition, so one split for each ratio closes the gap.
"""

from __future__ import annotations

import numpy as np

from ...core.arrays import Array
from ...core.tolerances import NEGLIGIBLE
from ...tree.domain import Domain

NARROWEST = 1e-9  # of a range of size 1: the linear programs cannot resolve less
_BLOCKS = 7  # of rows for each ratio


class Envelope:
    """Its columns: the parts N and D, S = sqrt(D) for each root, the ratios t, each sqrt(N), and the goal.

    A domain's `ranges` hold the wedges as angles, whose tangents are `least` and `most`.
    """

    def __init__(self, is_root: Array, bases: Array) -> None:
        """Each ratio stays above its base."""
        count = len(is_root)
        self._each = each = np.arange(count)
        self._bases = bases
        self.roots = np.flatnonzero(is_root)
        self.numerators = 2 * each
        self.divisors = 2 * each + 1
        self.divisors[self.roots] = 2 * count + np.arange(len(self.roots))
        self.ratios = 2 * count + len(self.roots) + each
        self.means = self.ratios + count
        self.goal = int(self.means[-1]) + 1
        self.size = self.goal + 1

    def errors(self, z: Array) -> Array:
        """How far each ratio is above its true value."""
        denominators = np.maximum(z[self.numerators + 1], NARROWEST)
        denominators[self.roots] **= 0.5
        return np.maximum(z[self.ratios] - z[self.numerators] / denominators, 0.0)

    def angles_at(self, z: Array) -> Array:
        heights = np.maximum(z[self.ratios] - self._bases, 0.0)
        return np.arctan2(np.sqrt(heights), np.sqrt(np.maximum(z[self.divisors], 0.0)))

    def tangents(self, z: Array, tolerance: float) -> list[tuple[Array, float]]:
        """Rows that hold everywhere, for the square roots that z overstates by more than this in a ratio."""
        shifted = np.maximum(z[self.numerators] - self._bases * z[self.divisors], 0.0)
        found = []
        for index in np.flatnonzero(z[self.means] ** 2 - shifted > tolerance * z[self.divisors]).tolist():
            at = (z[self.means[index]] + shifted[index] ** 0.5) / 2
            row = np.zeros(self.size)
            row[[self.means[index], self.numerators[index], self.divisors[index]]] = (
                2 * at,
                -1.0,
                self._bases[index],
            )
            found.append((row, at**2 * (1 + NEGLIGIBLE) + NEGLIGIBLE))
        return found

    def propagate(self, region: Domain, least_ratios: Array | float) -> bool:
        """Narrow the region by interval arithmetic. False if it is empty."""
        assert region.ranges is not None
        lower, upper = region.box
        angles = region.ranges
        ratios = self.ratios
        divisors = self.divisors
        lower[ratios] = np.maximum(lower[ratios], least_ratios - NARROWEST)
        slopes = np.tan(angles) ** 2
        with np.errstate(divide="ignore", invalid="ignore"):
            upper[ratios] = np.fmin(
                upper[ratios], self._bases + np.tan(angles[1]) * upper[self.means] + NARROWEST
            )
            upper[divisors] = np.fmin(upper[divisors], upper[self.means] / np.tan(angles[0]) + NARROWEST)
            lower[divisors] = np.fmax(lower[divisors], (lower[ratios] - self._bases) / slopes[1] - NARROWEST)
            lower[ratios] = np.fmax(lower[ratios], self._bases + slopes[0] * lower[divisors] - NARROWEST)
        if (lower > upper).any():
            return False
        for end, tighten, margin, (of_ratio, of_divisor) in (
            (angles[0], np.maximum, -NARROWEST, (lower, upper)),
            (angles[1], np.minimum, NARROWEST, (upper, lower)),
        ):
            corner = of_ratio.copy()
            corner[divisors] = of_divisor[divisors]
            tighten(end, self.angles_at(corner) + margin, out=end)
        return bool((angles[0] <= angles[1]).all())

    def rows(self, region: Domain) -> tuple[Array, Array]:
        """With their upper limits."""
        each = self._each
        assert region.ranges is not None
        lower, upper = region.box
        rows = np.zeros((_BLOCKS, len(each), self.size))
        limits = np.zeros((_BLOCKS, len(each)))
        t, s = (np.array([lower[columns], upper[columns]]) for columns in (self.ratios, self.divisors))
        sides = np.array([[1.0], [1.0], [-1.0], [-1.0]])
        t = sides * t[[0, 1, 0, 1]]
        s = s[[0, 1, 1, 0]]
        rows[:4, each, self.numerators] = -sides
        rows[:4, each, self.divisors] = t
        rows[:4, each, self.ratios] = sides * s
        limits[:4] = t * s
        sines, cosines = np.sin(region.ranges), np.cos(region.ranges)
        of_ratio = np.array([-(cosines[0] ** 2), cosines[1] ** 2, cosines[0] * cosines[1]])
        rows[4:, each, self.ratios] = of_ratio
        rows[4:, each, self.divisors] = sines[0] ** 2, -(sines[1] ** 2), sines[0] * sines[1]
        rows[-1, each, self.means] = -np.sin(region.ranges.sum(axis=0))
        limits[4:] = of_ratio * self._bases
        root_rows, root_limits = self._root_rows(lower, upper)
        both = np.append(limits, root_limits)
        return np.vstack([*rows, *root_rows]), both + NEGLIGIBLE * (1 + np.abs(both))

    def _root_rows(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Three tangents and the chord of D = S^2."""
        if not len(self.roots):
            return np.zeros((0, 0, self.size)), np.zeros(0)
        own = np.arange(len(self.roots))
        low, high = lower[self.divisors[self.roots]], upper[self.divisors[self.roots]]
        first, second = np.array([[low, (low + high) / 2, high, low], [low, (low + high) / 2, high, high]])
        sides = np.array([[1.0], [1.0], [1.0], [-1.0]])
        rows = np.zeros((4, len(own), self.size))
        rows[:, own, self.numerators[self.roots] + 1] = -sides
        rows[:, own, self.divisors[self.roots]] = sides * (first + second)
        return rows, sides * first * second
