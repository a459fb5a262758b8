"""What has to be shown for a bound to hold: a few quadratics that are nowhere positive."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import dense
from ..core.feasible_set import FeasibleSet
from ..core.problem import Problem
from ..core.quadratic import Quadratic

_OUTWARD = 1e-3  # of a row's terms, which is far more than their rounding; it is part of the format


@dataclass(frozen=True, eq=False)
class Claim:
    """top - level * bottom <= 0 on `feasible`."""

    top: Quadratic
    level: float
    bottom: Quadratic
    feasible: FeasibleSet


def uncovered(problem: Problem) -> str | None:
    """What keeps this problem from having a saved proof, if anything does."""
    if problem.feasible.integers:
        return "integer variables"
    if problem.feasible.cones:
        return "quadratic constraints"
    if len(problem.ratios) > 1 or (problem.ratio.root and not problem.ratio.numerator.is_affine):
        return "a sum of ratios, or a quadratic over a square root"
    return None


def claims_for(problem: Problem, bound: float, sign: float) -> list[Claim]:
    """Claims that together give objective <= bound, if the denominator has this sign."""
    top = problem.ratio.numerator
    bottom = problem.ratio.denominator
    feasible = _enclosed(problem.feasible)
    level = float(np.nextafter(bound - problem.offset, -np.inf)) if problem.offset else bound
    one = Quadratic.affine(np.zeros(top.size), 1.0)
    if problem.ratio.root:
        square = Quadratic.of_squares(np.append(top.linear, top.constant)[None])
        if level > 0:
            return [
                Claim(square, level**2, bottom, feasible.with_rows(top.linear[None], -top.constant, np.inf))
            ]
        return [Claim(square.negated, -(level**2), bottom, feasible), Claim(top, 0.0, one, feasible)]
    top, bottom = top.times(sign), bottom.times(sign)
    claims = [Claim(top, level, bottom, feasible)]
    plain_squares = bottom.matrix is None and (bottom.signs > 0).all() and not bottom.linear.any()
    if not (plain_squares and bottom.constant >= 0):
        claims.append(Claim(bottom.negated, 0.0, one, feasible))
    return claims


def _enclosed(feasible: FeasibleSet) -> FeasibleSet:
    """The same set, with infinite bounds replaced by those that single rows imply, rounded outward."""
    lower, upper = feasible.lower.copy(), feasible.upper.copy()
    rows = dense(feasible.rows)
    halves = list(
        zip(np.vstack([rows, -rows]), np.append(feasible.row_upper, -feasible.row_lower), strict=True)
    )
    missing = np.inf
    while 0 < np.isinf([lower, upper]).sum() < missing:
        missing = np.isinf([lower, upper]).sum()
        for row, limit in halves:
            least = row * np.where(row > 0, lower, np.where(row < 0, upper, 0.0))
            endless = np.isinf(least)
            if limit == np.inf or endless.sum() > 1:
                continue
            least[endless] = 0.0
            room = limit - least.sum() + least + _OUTWARD * (abs(limit) + np.abs(least).sum())
            usable = endless if endless.any() else row != 0
            for limits, side in ((upper, row > 0), (lower, row < 0)):
                chosen = usable & side & np.isinf(limits)
                limits[chosen] = room[chosen] / row[chosen]
    return replace(feasible, lower=lower, upper=upper)
