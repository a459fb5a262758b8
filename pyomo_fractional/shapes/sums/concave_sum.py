"""A sum of ratios as a concave function, where it is one.

Over a positive linear D, the ratio a - |Rz|^2 / D is concave. A linear numerator has that form if it is a
multiple of D less a positive constant, as in a market share.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.problem import Ratio
from ...core.quadratic import Quadratic
from ...core.search import Search
from ...core.tolerances import PRODUCT_ROUNDING


class Fraction(NamedTuple):
    """|rows @ (x, 1)|^2 / denominator, with a floor under the denominator."""

    rows: Array
    denominator: Quadratic
    floor: float


class ConcaveSum(NamedTuple):
    """offset + rest - the sum of the fractions, where the rest is concave."""

    offset: float
    rest: Quadratic
    fractions: list[Fraction]

    @classmethod
    def of(cls, search: Search) -> ConcaveSum | None:
        problem = search.problem
        if not all(ratio.denominator.is_affine and not ratio.root for ratio in problem.ratios):
            return None
        rest, offset, fractions = Quadratic.affine(np.zeros(problem.feasible.size)), 0.0, []
        for ratio, floor in zip(problem.ratios, problem.floors or (), strict=True):
            search.run.check()
            if ratio.denominator.is_constant:
                rest = rest.plus(ratio.numerator.times(1 / ratio.denominator.constant))
            elif (form := _as_concave(ratio)) is None:
                return None
            else:
                offset += form[0]
                fractions.append(Fraction(form[1], ratio.denominator, floor))
        return cls(offset, rest, fractions) if rest.negated.is_convex else None


def _as_concave(ratio: Ratio) -> tuple[float, Array] | None:
    """The a and R that write the ratio as a - |Rz|^2 / D, if it has that form."""
    numerator = ratio.numerator
    denominator = ratio.denominator
    if not numerator.is_affine:
        rows = numerator.negated.factored.squares() if numerator.negated.is_sum_of_squares else None
        return None if rows is None else (0.0, rows)
    multiple = float(numerator.linear @ denominator.linear / (denominator.linear @ denominator.linear))
    shortfall = multiple * denominator.constant - numerator.constant
    if (
        shortfall < 0
        or (
            np.abs(numerator.linear - multiple * denominator.linear)
            > PRODUCT_ROUNDING * np.abs(numerator.linear)
        ).any()
    ):
        return None
    return multiple, np.sqrt(shortfall) * np.eye(1, numerator.size + 1, numerator.size)
