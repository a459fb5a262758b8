"""Points so far out that the slope of a logarithm, a root or a share passes for rounding there.

A bound forgives a slope in the last digits of its terms, so none is taken beside such a point.
"""

import numpy as np

from .arrays import Array, Rows, largest
from .problem import Problem
from .tolerances import POINT_GAIN, SUM_ROUNDING

INFINITELY_FAR = 1e8  # times the size of a variable
_AMONG_THE_LARGEST = 1e-3  # of the largest variable that has no bound
_CANCELLED = 1e-3  # of its terms: what is left of a sum whose terms cancel


def has_run_away(problem: Problem, x: Array | None) -> bool:
    feasible = problem.feasible
    if x is None or feasible.is_boxed or (feasible.atoms is None and len(problem.ratios) == 1):
        return False
    endless = np.where(np.isinf(np.where(x > 0, feasible.upper, feasible.lower)), x, 0.0)
    if not endless.any():
        return False
    is_far = np.abs(endless) >= _AMONG_THE_LARGEST * largest(endless)
    lines = np.array([each.numerator.linear / (each.denominator(x) or np.inf) for each in problem.ratios])
    if (atoms := feasible.atoms) is not None:
        if largest(endless) > INFINITELY_FAR:
            return True
        is_slow = (abs(atoms.first) + abs(atoms.second)) @ np.append(is_far, False) > 0
        slow = np.bincount(atoms.columns, np.abs(x[atoms.columns]) * is_slow, len(x))
        if any(_drown(rows, endless, abs(rows) @ slow) for rows in (lines, feasible.rows)):
            return True
    shares = sum(abs(each(x)) for each in problem.ratios if each.denominator.used[is_far].any())
    return _drown(lines, endless, np.full(len(lines), shares))


def _drown(rows: Rows, endless: Array, slow_terms: Array) -> bool:
    """Whether a row has terms that cancel, as in a - c, and whose rounding would show in its slow terms."""
    sizes = abs(rows) @ np.abs(endless)
    cancels = np.abs(rows @ endless) < _CANCELLED * sizes
    return bool((cancels & (slow_terms > 0) & (SUM_ROUNDING * sizes > POINT_GAIN * slow_terms)).any())
