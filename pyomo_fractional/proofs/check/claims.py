"""What has to be shown for a bound to hold: a few quadratics that are nowhere positive."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import entries
from ...core.feasible_set import FeasibleSet
from ...core.problem import Problem
from ...core.quadratic import Quadratic

_OUTWARD = 1e-3  # of a row's terms, which is far more than their rounding; it is part of the format


@dataclass(frozen=True, eq=False)
class Claim:
    """numerator - level * denominator <= 0 on `feasible`."""

    numerator: Quadratic
    level: float
    denominator: Quadratic
    feasible: FeasibleSet


def uncovered(problem: Problem) -> str | None:
    """What keeps this problem from having a saved proof, if anything does."""
    if len(problem.ratios) > 1 or (problem.ratio.root and not problem.ratio.numerator.is_affine):
        return "a sum of ratios, or a quadratic over a square root"
    if problem.feasible.cones and (problem.ratio.denominator.is_affine or problem.feasible.integers):
        return "quadratic constraints beside integers or a linear denominator"
    return None


def claims_for(problem: Problem, bound: float, sign: float) -> list[Claim]:
    """Claims that together give objective <= bound, if the denominator has this sign."""
    numerator = problem.ratio.numerator
    denominator = problem.ratio.denominator
    feasible = _enclosed(_widened(problem.feasible))
    level = float(np.nextafter(bound - problem.offset, -np.inf)) if problem.offset else bound
    one = Quadratic.affine(np.zeros(numerator.size), 1.0)
    if problem.ratio.root:
        square = Quadratic.of_squares(np.append(numerator.linear, numerator.constant)[None])
        if level > 0:
            return [
                Claim(
                    square,
                    level**2,
                    denominator,
                    feasible.with_rows(numerator.linear[None], -numerator.constant, np.inf),
                )
            ]
        return [
            Claim(square.negated, -(level**2), denominator, feasible),
            Claim(numerator, 0.0, one, feasible),
        ]
    numerator, denominator = numerator.times(sign), denominator.times(sign)
    claims = [Claim(numerator, level, denominator, feasible)]
    plain_squares = (
        denominator.matrix is None and (denominator.signs > 0).all() and not denominator.linear.any()
    )
    if not (plain_squares and denominator.constant >= 0):
        claims.append(Claim(denominator.negated, 0.0, one, feasible))
    return claims


def _widened(feasible: FeasibleSet) -> FeasibleSet:
    """Give back what rounding took from the limit of a big-M row."""
    if not feasible.integers or feasible.limit_errors is None:
        return feasible
    errors = feasible.limit_errors
    return replace(
        feasible,
        row_lower=np.where(
            errors < 0, np.nextafter(feasible.row_lower + errors, -np.inf), feasible.row_lower
        ),
        row_upper=np.where(errors > 0, np.nextafter(feasible.row_upper + errors, np.inf), feasible.row_upper),
    )


def _enclosed(feasible: FeasibleSet) -> FeasibleSet:
    """The same set, with infinite bounds replaced by those that single rows imply, rounded outward."""
    lower, upper = feasible.lower.copy(), feasible.upper.copy()
    rows, columns, values = entries(feasible.rows)
    starts = np.searchsorted(rows, np.arange(len(feasible.row_lower) + 1))
    halves = [
        (columns[start:stop], sign * values[start:stop], sign * limit)
        for sign, limits in ((1.0, feasible.row_upper), (-1.0, feasible.row_lower))
        for start, stop, limit in zip(starts, starts[1:], limits, strict=False)
    ]
    missing = np.inf
    while 0 < np.isinf([lower, upper]).sum() < missing:
        missing = np.isinf([lower, upper]).sum()
        for own, row, limit in halves:
            least = row * np.where(row > 0, lower[own], upper[own])
            endless = np.isinf(least)
            if limit == np.inf or endless.sum() > 1:
                continue
            least[endless] = 0.0
            room = limit - least.sum() + least + _OUTWARD * (abs(limit) + np.abs(least).sum())
            usable = endless if endless.any() else row != 0
            for limits, side in ((upper, row > 0), (lower, row < 0)):
                chosen = usable & side & np.isinf(limits[own])
                limits[own[chosen]] = room[chosen] / row[chosen]
    return replace(feasible, lower=lower, upper=upper)
