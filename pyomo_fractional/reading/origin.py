"""Where to measure the variables from, so that a small set far away does not drown in its offset."""

import numpy as np

from ..convex.propagation import implied_box
from ..core.arrays import Array, largest
from ..presolve.bounds import limit_sizes
from .model import Reading

_FAR = 50.0  # times a range's width; tolerances are relative to the distance, and squares double the loss
_LARGE = 1e2  # a range that only the rows imply is looked for, and trusted, from this size on
_FINEST_STEP = 1e-6  # to which an origin is rounded, for a range that is narrower still
_CANCELLING = 1e3  # a solution far out is measured from itself if the terms cancel there by this factor
_CANCELLING_NEARBY = 1e7  # the factor by which a denominator's terms must cancel near the origin


def first_origin(reading: Reading) -> Array | None:
    """The c of a typed x - c, or else the near end of a narrow range. None if 0 will do."""
    feasible = reading.problem.feasible
    if feasible.has_crossed_limits:
        return None
    lower, upper = feasible.lower, feasible.upper
    origin = np.where(lower < upper, _near_ends(lower, upper), 0.0)
    limits = np.concatenate([*limit_sizes(feasible), lower, upper])
    if feasible.cones or largest(limits[np.isfinite(limits)]) >= _LARGE:
        lower, upper = implied_box(feasible.relaxed())
        implied = _near_ends(lower, upper)
        widths = np.clip(feasible.upper - feasible.lower, _FINEST_STEP, 1.0)
        steps = 2.0 ** np.floor(np.log2(widths))  # which subtract exactly
        origin = np.where(np.abs(implied) >= _LARGE, np.round(implied / steps) * steps, origin)
    if origin.any() or largest(np.array([*reading.centres.values()])) >= _LARGE:
        centres = np.array([reading.centres.get(id(variable), 0.0) for variable in reading.variables])
        is_close = np.abs(np.clip(centres, lower, upper) - centres) <= np.minimum(
            np.abs(centres) / _FAR, upper - lower
        )
        origin = np.where(is_close & (centres != 0), centres, origin)
    origin[[*reading.lifts]] = 0.0
    origin[feasible.is_integer] = np.round(origin[feasible.is_integer])
    return origin if origin.any() else None


def is_lost_in_offsets(reading: Reading, x: Array) -> bool:
    """Whether the objective at x is the small difference of terms that another origin would not have."""
    is_distant = largest(x) >= 1e3
    for ratio in reading.problem.ratios:
        numerator, denominator = ratio.numerator, ratio.denominator
        if denominator.magnitude(x) > (_CANCELLING if is_distant else _CANCELLING_NEARBY) * abs(
            denominator(x)
        ):
            return True
        if is_distant and numerator.magnitude(x) > _CANCELLING * abs(numerator(x)):
            return True
    return False


def _near_ends(lower: Array, upper: Array) -> Array:
    nearest = np.clip(0.0, lower, upper)
    return np.where(np.abs(nearest) > _FAR * (upper - lower), nearest, 0.0)
