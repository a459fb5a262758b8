"""Penalties that dwarf the real costs, so that those would fall below every tolerance.

With the penalised terms held at zero, the problem is a restriction, and gives the point. With
smaller weights it is a relaxation, and gives the bound. Both are well scaled, and they meet once
the weights exceed the multipliers: Han and Mangasarian, "Exact penalty functions in nonlinear
programming", 1979. A penalty that cannot be avoided outweighs the rest, and is solved as typed.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Array, unit_rows
from ..penalty import Penalty
from ..problem import Problem
from ..search import Search, Solve, attempt
from .presolve import presolved

_DOMINANCES = (1e3, 1e6, 1e8)  # over the real costs: enough for linear terms, for squares, for fine gaps
_PAID = 1e-6  # of its size: a penalty this large at the best point sets the scale of the gap


def solve(search: Search, solve_rest: Solve) -> None:
    problem = search.problem
    if not problem.penalties:
        solve_rest(search)
        return
    restriction = search.reduced(_without_violations(problem), whole=False)
    is_avoidable = attempt(restriction, solve_rest) is None and restriction.x is not None
    if search.limit == np.inf:
        return
    if not is_avoidable or not all(_hurts(problem, each, restriction.x) for each in problem.penalties):
        solve_rest(search.reduced(problem.with_penalties_merged()))
        return
    if search.method in ("local", "fast"):
        return
    for dominance in _DOMINANCES:
        shares = [min(dominance / penalty.dominance, 1.0) for penalty in problem.penalties]
        attempt(search.relaxed(problem.with_penalties_merged(shares)), solve_rest)
        if search.settled:
            return
        if min(shares) == 1:
            break
    typed = search.reduced(problem.with_penalties_merged(), whole=False)
    solve_rest(typed)
    if search.x is not None and any(abs(each(search.x)) >= _PAID * each.size for each in problem.penalties):
        search.tighten(typed.bound, typed.prover)
    elif not search.settled:
        search.run.note("The penalty terms dwarf the other costs too far for a proof; lower their weights.")


def _without_violations(problem: Problem) -> Problem:
    feasible = problem.feasible
    lower, upper = feasible.lower.copy(), feasible.upper.copy()
    for penalty in problem.penalties:
        lower[penalty.columns] = np.maximum(lower[penalty.columns], penalty.zeros)
        upper[penalty.columns] = np.minimum(upper[penalty.columns], penalty.zeros)
        rows = unit_rows(penalty.squares)
        feasible = feasible.with_rows(rows[:, :-1], -rows[:, -1], -rows[:, -1])
    unpenalised = problem.with_penalties_merged([0.0] * len(problem.penalties))
    return replace(unpenalised, feasible=presolved(replace(feasible, lower=lower, upper=upper)))


def _hurts(problem: Problem, penalty: Penalty, x: Array | None) -> bool:
    """Whether less of the penalty can only raise the optimum, given a point that pays none of it."""
    assert x is not None
    ratio = problem.ratios[penalty.part // 2]
    if penalty.part % 2 == 0:
        return penalty.sign * ratio.denominator(x) < 0
    return len(problem.ratios) == 1 and penalty.sign * ratio.denominator(x) > 0 and ratio(x) > 0
