"""The one rule for what a restatement of a problem may tell us about the problem itself.

Reductions of arrays, rewrites of expressions and SCIP's task are all restatements. Each has a `Fidelity`,
which says what passes back. Whatever passes is checked again where it arrives.
"""

import enum
import math

import numpy as np

from .run import Run

WITHDRAWN = "A bound contradicted a feasible point and was withdrawn; the data may be too ill-conditioned."
CONTRADICTIONS_ARE_FATAL = False  # the tests and the soundness campaign turn this on


class Fidelity(enum.Flag):
    """What passes back from a restatement."""

    POINTS = enum.auto()  # those that the original accepts, at the original's own value
    BOUNDS = enum.auto()  # minus infinity among them, which says that the set is empty
    ENDINGS = enum.auto()  # "unbounded", "not attained" and "locally optimal", with their witnesses

    RELAXATION = POINTS | BOUNDS  # it has every point of the original, and may have more
    RESTRICTION = POINTS | ENDINGS  # it has only some of them, at their true values
    EXACT = POINTS | BOUNDS | ENDINGS


class InvalidBound(AssertionError):
    """A bound is below the value of a feasible point, which is a fault of this package."""


def reconciled(bound: float, value: float, tolerance: float, run: Run) -> float:
    """The bound that may stand beside a feasible point of this value.

    A point may miss its constraints a little, and so pass a valid bound by `tolerance`. Beyond that
    the bound is wrong, and it is withdrawn together with all that was built on it.
    """
    if bound >= value - tolerance:
        return max(bound, value)
    if CONTRADICTIONS_ARE_FATAL:
        raise InvalidBound(f"the bound {bound!r} is below a point of value {value!r}")
    run.has_invalid_bound = True
    return math.inf


def own_floating_point_rules() -> np.errstate:
    """An overflow leaves an infinity or a nan, which every check refuses. So only our tests hear of it."""
    return np.errstate(all="warn" if CONTRADICTIONS_ARE_FATAL else "ignore", under="ignore")
