"""An objective's terms gathered into as few ratios as possible."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.arrays import largest
from ..core.problem import Ratio
from ..core.quadratic import Quadratic
from ..graph.walks import as_typed, described
from ..modeling.constants import Unreadable, Unshaped
from .terms import Fraction, Terms


@dataclass(frozen=True, eq=False)
class Summand:
    """A ratio and the Pyomo expression of its divisor, which is None for the polynomial part.

    An `opaque` divisor is not quadratic; the ratio's denominator is then only a placeholder.
    """

    ratio: Ratio
    divisor: Any = None
    opaque: bool = False
    numerator: Terms | None = None  # the parts as typed, where they are known
    denominator: Terms | None = None


@dataclass(frozen=True, eq=False)
class RatioLimit:
    """A constraint lower <= ratio <= upper."""

    constraint: Any
    ratio: Ratio
    lower: float
    upper: float


def lone_ratio(summands: list[Summand], what: str) -> Ratio:
    if len(summands) > 1 or summands[0].opaque:
        raise Unshaped(f"{what} must be one ratio of linear or quadratic terms, and otherwise only constants")
    return summands[0].ratio


def gather_ratios(
    terms: Terms, sign: float, size: int, structured: bool, check: Callable[[], None]
) -> tuple[list[Summand], float]:
    """The summands of sign * terms, and its constant."""
    groups: list[tuple[Fraction, Quadratic | None, Terms]] = []
    by_divisor: dict[int, int] = {}
    by_slope: dict[object, list[int]] = {}
    for weight, fraction in terms.fractions:
        check()
        if id(fraction.divisor) not in by_divisor:
            denominator = (
                None if fraction.denominator is None else fraction.denominator.quadratic(size, structured)
            )
            alike = by_slope.setdefault(
                denominator and (fraction.root, denominator.constant, hash(denominator.linear.tobytes())), []
            )
            place = next((each for each in alike if _equal(groups[each][1], denominator)), len(groups))
            if place == len(groups):
                alike.append(place)
                groups.append((fraction, denominator, Terms()))
            by_divisor[id(fraction.divisor)] = place
        same = groups[by_divisor[id(fraction.divisor)]]
        same[2].add(fraction.numerator, sign * weight)

    plain = Terms().add(replace(terms, fractions=[]), sign) if sign < 0 else terms
    polynomial = terms.quadratic(size, structured).times(sign)
    summands = []
    for fraction, denominator, typed in groups:
        check()
        numerator = typed.quadratic(size, structured)
        if denominator is None:
            summands.append(Summand(Ratio.over_one(numerator), as_typed(fraction.divisor), opaque=True))
        elif denominator.is_constant:
            weight = _reciprocal(denominator.constant, fraction)
            polynomial = polynomial.plus(numerator.times(weight))
            plain = Terms().add(plain, 1.0).add(typed, weight)
        else:
            summands.append(
                Summand(
                    Ratio(numerator, denominator, fraction.root),
                    as_typed(fraction.divisor),
                    False,
                    typed,
                    fraction.denominator,
                )
            )
    if summands and polynomial.is_constant:
        return summands, polynomial.constant
    return [*summands, Summand(Ratio.over_one(polynomial), numerator=plain)], 0.0


def _reciprocal(value: float, fraction: Fraction) -> float:
    if value == 0 or (fraction.root and value < 0):
        raise Unreadable(
            f"it divides by {described(fraction.divisor)}, which is 0 or undefined at its Params' values"
        )
    return value ** (-0.5 if fraction.root else -1)


def _equal(first: Quadratic | None, second: Quadratic | None) -> bool:
    if (
        first is None
        or second is None
        or first.constant != second.constant
        or first.is_affine != second.is_affine
    ):
        return False
    if not np.array_equal(first.linear, second.linear):
        return False
    if first.is_structured and second.is_structured:
        matrices = [part.matrix for part in (first, second) if part.matrix is not None]
        has_same_matrix = not matrices or (len(matrices) == 2 and not largest(matrices[0] - matrices[1]))
        return has_same_matrix and all(
            np.array_equal(getattr(first, name), getattr(second, name)) for name in ("factors", "signs")
        )
    return first.is_affine or np.array_equal(first.curvature, second.curvature)
