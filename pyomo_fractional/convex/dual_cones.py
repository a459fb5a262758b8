"""The set in which multipliers must lie for weak duality to hold: signs for rows, and dual cones."""

from collections.abc import Sequence

import numpy as np

from ..core.arrays import Array, largest_in_groups
from ..core.tolerances import SUM_ROUNDING, TINY

_NEAR_THE_EDGE = 1e-3  # of a cone's multipliers: a small change cannot leave the cone from further inside
# On the very edge of a cone, its first two multipliers can cancel to rounding. A paraboloid would then pass
# for an ellipsoid. So a cone's head is kept this much longer than its tail.
INSIDE_THE_EDGE = 1 + 10 * SUM_ROUNDING


class DualCones:
    """Each multiplier lies between `least` and `most`. From the place `first` on they also form cones.

    The second-order cones come first, with the given sizes. Then come three multipliers for each of the
    `powers`, where 0 stands for the exponential cone.
    """

    def __init__(
        self, least: Array, most: Array, first: int, sizes: Sequence[int], powers: Sequence[float] = ()
    ) -> None:
        self._least, self._most = least, most
        self._sizes, self._powers = np.array(sizes, dtype=int), np.array(powers)
        *heads, end = first + np.cumsum([0, *sizes])
        self._heads = np.array(heads, dtype=int)
        self._second_order, self._triples = slice(first, end), slice(end, end + 3 * len(powers))

    def owners(self) -> Array:
        """For each multiplier, the place of the first one of its cone. A row is a cone of its own."""
        owners = np.arange(len(self._least))
        owners[self._second_order] = self._heads.repeat(self._sizes)
        owners[self._triples] = owners[self._triples][::3].repeat(3)
        return owners

    def admissible(self, multipliers: Array) -> Array:
        """The multipliers moved into the set, where a backend has left them just outside."""
        v = np.minimum(np.maximum(multipliers, self._least), self._most)
        if len(self._heads):
            v[self._heads] = np.maximum(v[self._heads], INSIDE_THE_EDGE * self._tail_lengths(v))
        if len(h := self._powers):
            a, b, c = v[self._triples].reshape(-1, 3).T  # views, which write to v
            is_power, is_used = h > 0, (a != 0) | (c != 0)
            with np.errstate(all="ignore"):
                # The dual of a power cone is (a / h)^h (b / (1 - h))^(1 - h) >= |c|.
                a[:] = np.where(is_power, np.maximum(a, 0.0), np.minimum(a, -TINY * is_used))
                b[:] = np.where(is_power | ~is_used, np.maximum(b, 0.0), b)
                most = (a / h) ** h * (b / (1 - h)) ** (1 - h)
                c[:] = np.where(is_power, c.clip(-most, most), np.maximum(c, TINY * is_used))
                # That of the exponential cone is b >= a (1 + log(c / -a)), with a < 0 < c.
                b[:] = np.where(is_power | ~is_used, b, np.maximum(b, a * (1 + np.log(c) - np.log(-a))))
        return v

    def freedom(self, v: Array) -> tuple[Array, Array]:
        """How admissible multipliers may change: a scale for each, and normals to keep at right angles to.

        A change that is small on these scales, and orthogonal to each cone's normal, stays in the set up to
        its square. The normals are in units of the scales, and are 0 where a cone's edge is far away.
        """
        scales, normals = np.abs(v), np.zeros(len(v))
        is_unsigned = (self._least < 0) & (self._most > 0)
        scales[is_unsigned] = scales.max(initial=0.0) or 1.0
        with np.errstate(all="ignore"):
            if len(self._heads):
                heads, lengths = v[self._heads], self._tail_lengths(v)
                scales[self._second_order] = heads.repeat(self._sizes)
                normals[self._second_order] = -v[self._second_order] / lengths.repeat(self._sizes)
                normals[self._heads] = 1.0
                is_inside = lengths <= (1 - _NEAR_THE_EDGE) * heads
                normals[self._second_order][is_inside.repeat(self._sizes)] = 0.0
            if len(h := self._powers):
                a, b, c = v[self._triples].reshape(-1, 3).T
                most, log = (a / h) ** h * (b / (1 - h)) ** (1 - h), np.log(c) - np.log(-a)
                own = np.where(h > 0, [a, b, most], [-a, np.abs(b) - a, c])
                slopes = np.where(
                    h > 0, [h * most, (1 - h) * most, -np.sign(c) * most], [a * log, own[1], -a]
                )
                room = np.where(h > 0, 1 - np.abs(c) / most, (b - a * (1 + log)) / own[1])
                scales[self._triples] = own.T.ravel()
                normals[self._triples] = np.where(room < _NEAR_THE_EDGE, slopes, 0.0).T.ravel()
            owners = self.owners()
            normals /= largest_in_groups(owners, np.abs(normals), len(v))[owners]
            normals /= np.sqrt(np.bincount(owners, normals**2))[owners]
        return scales, np.nan_to_num(normals, posinf=0.0, neginf=0.0)

    def _tail_lengths(self, v: Array) -> Array:
        squares = v[: self._second_order.stop] ** 2
        squares[self._heads] = 0.0
        return np.sqrt(np.add.reduceat(squares, self._heads))
