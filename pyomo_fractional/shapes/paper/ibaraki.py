"""The paper's Algorithm 1: an interpolated search for the root of pi(L) = max N - L * D.

pi is convex and decreasing, and its root is the optimum. Between levels a and b that bracket it,
the next is the secant's root, b - pi(b) (b - a) / (pi(b) - pi(a)). After Ibaraki, "Parametric
approaches to fractional programs", 1983.
"""

import numpy as np

from ...core.problem import Fact, Problem, Status
from ...core.run import Stopped
from ...core.search import Gap, Search
from ...local.starts import Multistart
from ..quadratic.default import prove


def solve_ibaraki(search: Search) -> None:
    """pi(level) = max N - level * D falls through 0 at the optimum.

    The first bracket comes from doubling a step above the first value. Interpolation can stall on
    one side, so after two steps on the same side the next tests the level that closes the gap.
    """
    low = high = (np.nan, np.nan)  # a level, and pi there
    trial = search.value
    step = abs(search.value) + search.gap.zero
    last_side = None
    for _ in range(200):  # only a guard, since the bracket closes superlinearly
        before = search.value
        pi = _pi(search, trial)
        if search.closed or (trial >= search.level() and search.value <= before and not pi < 0):
            break
        side = pi > 0
        stalled = side == last_side and np.isfinite(high[0])
        low, high = ((trial, pi), high) if side or trial <= search.value else (low, (trial, pi))
        if not np.isfinite(high[0]):
            trial = search.value + step
            step = 2 * step
            trial = trial if side else search.level()
        elif stalled or not low[1] > high[1]:
            trial = search.level()
        else:
            trial = max(high[0] - high[1] * (high[0] - low[0]) / (high[1] - low[1]), search.level())
        if trial >= search.bound:
            trial = search.level()
        last_side = None if stalled else side
    Multistart(search).begin()  # the last test's point is only within the gap of its local maximum


def _pi(search: Search, level: float) -> float:
    """Maximise N - level * D globally, and pass its point and its bound to the search."""
    problem = search.problem
    x = search.x
    assert x is not None
    parametric = Problem.polynomial(problem.ratio.excess(level), problem.feasible).stating(Fact.BOXED)
    room = (search.level() - search.value) * problem.ratio.denominator(x)
    inner = Search(parametric, search.run, Gap(1e-2, room / 4))  # interpolation needs no better value of pi
    if not inner.offer(x):
        search.run.note("The best point is too far out for Ibaraki's method; bound the variables.")
        raise Stopped(Status.FAILED)
    try:
        multistart = Multistart(inner)
        multistart.begin()
        prove(inner, multistart, outside_first=True)
    finally:
        assert inner.x is not None
        search.offer(inner.x)
        search.tighten(problem.bound_from(level, inner.bound), inner.prover)
    return inner.value
