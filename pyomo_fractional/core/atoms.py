"""Columns that stand for powers, logarithms and exponentials. Each is held by a cone of three rows.

Every such term is f(p, q) for two affine functions p and q >= 0, and has degree 1 in the pair:

    |p|^g q^(1 - g)    convex for g > 1, and concave for 0 < g < 1, where p >= 0
    q log(p / q)       concave
    q exp(p / q)       convex

So the same cone also holds the term's perspective, which is what a ratio needs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .arrays import Array, Rows, scaled, with_gap_before_last
from .tolerances import FEASIBILITY, NOISE_FLOOR, TINY

LOG, EXP = 0.0, np.inf  # in place of an exponent, of which they are the limits


@dataclass(frozen=True, eq=False)
class Atoms:
    """weights * x[columns] is at least each convex term, and at most each concave one.

    p and q are `first` and `second` times (x, 1). They may hold the columns of earlier terms.
    """

    columns: Array
    weights: Array
    first: Rows
    second: Rows
    exponents: Array

    def arguments(self, x: Array) -> tuple[Array, Array]:
        z = np.append(x, 1.0)
        return self.first @ z, self.second @ z

    def tightened(self, x: Array) -> Array | None:
        """x with each column at its term's value. None where a term is undefined."""
        x = x.copy()
        for _ in self.columns:  # each pass settles one level of nesting
            values = term_values(self.exponents, *self.arguments(x)) / self.weights
            if not np.isfinite(values).all():
                return None
            if (values == x[self.columns]).all():
                break
            x[self.columns] = values
        p, q = self.arguments(x)
        sizes = FEASIBILITY * (np.append(np.abs(x), 1.0) + NOISE_FLOOR)
        is_outside = (q < -abs(self.second) @ sizes) | (self.exponents < 1) & (p < -abs(self.first) @ sizes)
        return None if is_outside.any() else x

    def cones(self, x: Array) -> tuple[Rows, Array]:
        """Three rows (a, b, c) on (x, 1) for each term, balanced at x, and each cone's power h.

        A power cone is a^h b^(1 - h) >= |c|. With h = 0 it is the exponential cone, b exp(a / b) <= c.
        """
        g = self.exponents
        count, is_power = len(g), (g > LOG) & (g < EXP)
        sizes = np.append(
            np.abs(x) + 0.1 * np.abs(np.delete(x, self.columns)).mean(), 1.0
        )  # so that none is 0
        p, q = (abs(rows) @ sizes for rows in (self.first, self.second))
        p, q = np.where(p > 0, p, 1.0), np.where(q > 0, q, 1.0)  # an argument that is always 0 has no size
        # The shares of a norm are best left as they are, with each argument on the scale of the norm itself.
        p = np.where(is_power & (abs(self.second[:, :-1]).sum(axis=1) > 0) & (abs(np.log10(p / q)) < 2), q, p)
        is_swapped = (g > 1) != ~is_power  # the term's own column then comes first
        place = np.arange(count)
        stacked = sparse.vstack([self.first, self.second, self.own], format="csr")
        a, b, c = (
            stacked[rows]
            for rows in (place + 2 * count * is_swapped, place + count, place + 2 * count * ~is_swapped)
        )
        with np.errstate(all="ignore"):
            own = p**g * q ** (1 - g)
            # The exponential cone keeps its shape if a moves by a multiple of b, and c is scaled to match.
            shift = np.where(g == LOG, np.log(p / q), np.where(is_power, 0.0, self.arguments(x)[0] / q)).clip(
                -200, 200
            )
        a = a - sparse.diags_array(shift) @ b
        scales = np.where(
            is_power,
            [np.where(is_swapped, own, p), q, np.where(is_swapped, p, own)],
            [q, q, q * np.exp(shift)],
        )
        rows = sparse.diags_array(1 / scales.ravel()) @ sparse.vstack([a, b, c], format="csr")
        powers = np.where(is_power, np.minimum(g, 1 / np.maximum(g, TINY)), 0.0)
        return rows[np.arange(3 * count).reshape(3, count).T.ravel()], powers

    def in_units(self, units: Array) -> Atoms:
        first, second = (scaled(rows, None, np.append(units, 1.0)) for rows in (self.first, self.second))
        return Atoms(self.columns, self.weights * units[self.columns], first, second, self.exponents)

    def padded(self, count: int) -> Atoms:
        """The same terms of `count` more variables, which come last."""
        first, second = (
            sparse.csr_array(with_gap_before_last(rows, count)) for rows in (self.first, self.second)
        )
        return replace(self, first=first, second=second)

    @cached_property
    def own(self) -> Rows:
        return sparse.csr_array(
            (self.weights, (np.arange(len(self.columns)), self.columns)), self.first.shape
        )


def term_values(exponents: Array, p: Array, q: Array) -> Array:
    """An argument that is just outside its domain counts as 0."""
    p, q = np.where(exponents < 1, np.maximum(p, 0.0), p), np.maximum(q, TINY)
    with np.errstate(all="ignore"):
        power = np.exp(exponents * np.log(np.abs(p)) + (1 - exponents) * np.log(q))
        return np.where(
            exponents == LOG,
            q * (np.log(p) - np.log(q)),
            np.where(exponents == EXP, q * np.exp(p / q), power),
        )
