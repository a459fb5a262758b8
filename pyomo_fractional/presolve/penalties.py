"""Penalties that dwarf the real costs, so that those would fall below every tolerance.

With the penalised terms held at zero, the problem is a restriction, and gives the point. With
smaller weights it is a relaxation, and gives the bound. Both are well scaled, and they meet once
the weights exceed the multipliers: Han and Mangasarian, "Exact penalty functions in nonlinear
programming", 1979. A penalty that cannot be avoided outweighs the rest, and is solved as typed.
"""

from dataclasses import replace

import numpy as np

from ..convex.extent import bounded, with_implied_bounds
from ..core.arrays import Array
from ..core.feasible_set import FeasibleSet
from ..core.penalty import Penalty
from ..core.problem import Fact, Problem
from ..core.ranges import quadratic_range
from ..core.search import Gap, Search, WorkBudget
from ..core.step import Step, attempt
from ..core.trust import Fidelity
from .bounds import presolved

_DOMINANCES = (1e3, 1e6, 1e8)  # over the real costs: enough for linear terms, for squares, for fine gaps
_PAID = 1e-6  # of its size: a penalty this large at the best point sets the scale of the gap


class Penalties(Step):
    words = "penalties are set apart"
    gives = Fact.NO_PENALTIES

    def solve(self, search: Search) -> None:
        _between_restriction_and_relaxation(search)


def _between_restriction_and_relaxation(search: Search) -> None:
    problem = search.problem
    zeros = [0.0] * len(problem.penalties)
    unpenalised = replace(problem.with_penalties_merged(zeros), feasible=_within(problem, zeros))
    restriction = search.reduced(unpenalised, fidelity=Fidelity.RESTRICTION)
    is_avoidable = attempt(restriction) is None and restriction.x is not None
    if search.limit == np.inf:
        return
    if not is_avoidable or not all(_hurts(problem, each, restriction.x) for each in problem.penalties):
        search.reduced(problem.with_penalties_merged(), fidelity=Fidelity.EXACT).solve()
        return
    if search.is_local:
        return
    allowances = _allowances(search)
    for dominance in _DOMINANCES:
        shares = [min(dominance / penalty.dominance, 1.0) for penalty in problem.penalties]
        feasible = _within(problem, [most / share for most, share in zip(allowances, shares, strict=True)])
        lighter = replace(problem.with_penalties_merged(shares), feasible=feasible)
        relaxation = search.reduced(lighter, fidelity=Fidelity.POINTS)
        attempt(relaxation)
        search.tighten(relaxation.bound, relaxation.prover)
        if search.settled:
            return
        if min(shares) == 1:
            break
    typed = search.reduced(problem.with_penalties_merged(), fidelity=Fidelity.RESTRICTION)
    typed.solve()
    if search.x is not None and any(abs(each(search.x)) >= _PAID * each.size for each in problem.penalties):
        search.tighten(typed.bound, typed.prover)
    elif not search.settled:
        search.run.note("The penalty terms dwarf the other costs too far for a proof; lower their weights.")


def _within(problem: Problem, allowances: list[float]) -> FeasibleSet:
    """The part of the set where no term of a penalty exceeds that penalty's allowance."""
    feasible = problem.feasible
    lower, upper = feasible.lower.copy(), feasible.upper.copy()
    for penalty, most in zip(problem.penalties, allowances, strict=True):
        columns = penalty.columns
        reach = most / np.abs(penalty.slopes)
        reach = np.where(feasible.is_integer[columns], np.floor(reach), reach)
        lower[columns] = np.maximum(lower[columns], penalty.zeros - reach)
        upper[columns] = np.minimum(upper[columns], penalty.zeros + reach)
        lengths = np.abs(penalty.squares[:, :-1]).max(axis=1)
        rows = penalty.squares / lengths[:, None]
        reach = np.sqrt(most) / lengths
        feasible = feasible.with_rows(rows[:, :-1], -rows[:, -1] - reach, -rows[:, -1] + reach)
    return presolved(replace(feasible, lower=lower, upper=upper))


def _allowances(search: Search) -> list[float]:
    """The most of each penalty that a point as good as the best can pay. This bounds slack variables."""
    problem = search.problem
    endless = [np.inf] * len(problem.penalties)
    if with_implied_bounds(problem.feasible).is_boxed:
        return endless
    free = search.side_search(
        problem.with_penalties_merged([0.0] * len(endless)), Gap(0.5, zero=search.gap.zero)
    )
    free.budget = WorkBudget(0.2)  # for a rough bound without the penalties
    if attempt(free) is not None or not search.value <= free.bound < np.inf:
        return endless
    room = 2 * (free.bound - search.value + abs(search.value)) + search.gap.zero
    allowances = []
    for penalty in problem.penalties:
        ratio = problem.ratios[penalty.part // 2]
        used = ratio.denominator.used
        feasible = bounded(problem.feasible.relaxed(), used, search.run)
        if feasible is None or (penalty.part % 2 and (ratio.root or problem.offset)):
            allowances.append(np.inf)
            continue
        most = (
            max(map(abs, quadratic_range(ratio.denominator, feasible.lower, feasible.upper))) ** ratio.power
        )
        allowances.append(most * room / (search.value if penalty.part % 2 else 1.0))
    return allowances


def _hurts(problem: Problem, penalty: Penalty, x: Array | None) -> bool:
    """Whether less of the penalty can only raise the optimum, given a point that pays none of it."""
    assert x is not None
    ratio = problem.ratios[penalty.part // 2]
    if penalty.part % 2 == 0:
        return penalty.sign * ratio.denominator(x) < 0
    return len(problem.ratios) == 1 and penalty.sign * ratio.denominator(x) > 0 and ratio(x) > 0
