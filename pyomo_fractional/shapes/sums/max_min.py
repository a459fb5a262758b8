"""The worst of several ratios, where beating a level is a convex condition on each.

The generalised Dinkelbach step of Crouzeix, Ferland and Schaible (1985) maximises the least of
(N - level * D) / D(x) for the best point x. It covers linear ratios, Sharpe ratios, and concave over convex.
"""

from dataclasses import replace

import numpy as np

from ...convex.cones import norm_rows, sublevel_cone
from ...core.arrays import Array, dense, largest
from ...core.feasible_set import FeasibleSet
from ...core.problem import Problem
from ...core.quadratic import Quadratic
from ...core.search import Gap, Search
from ...core.step import PASS_ON, Ending, Reduction, Solving, attempt
from ...core.tolerances import FAR_OUT
from ...core.trust import Fidelity
from ...presolve.scaling import rescaled

_MOST_STEPS = 50  # it converges superlinearly, so this is only a guard
_STEP_GAP = 0.01  # the sign of a step's optimum matters most


class WorstCase(Reduction):
    def accepts(self, search: Search) -> bool:
        problem = search.problem
        return (
            problem.is_worst
            and len(problem.ratios) > 1
            and all(r.numerator.negated.is_convex for r in problem.ratios)
        )

    def reduce(self, search: Search) -> Solving[Ending]:
        problem = search.problem
        assert problem.floors is not None
        size = problem.feasible.size
        if search.x is None:
            yield search.reduced(
                Problem.polynomial(Quadratic.affine(np.zeros(size)), problem.feasible),
                lambda x: x,
                fidelity=Fidelity.POINTS,
            )
        for _ in range(_MOST_STEPS):
            if search.x is None or search.closed:
                break
            before = search.value
            unit = max(abs(ratio(search.x)) for ratio in problem.ratios) or 1.0
            scales = unit * np.array([ratio.denominator(search.x) ** ratio.power for ratio in problem.ratios])
            level = search.level()
            feasible = _above(problem, level, scales)
            if feasible is None and level < 0:  # a convex denominator helps a negative ratio
                level = 0.0
                feasible = _above(problem, level, scales)
            if feasible is None:
                break
            margin = Problem.polynomial(Quadratic.affine(np.eye(1, size + 1, size)[0]), feasible)
            step = search.aside(margin, Gap(_STEP_GAP, (search.level() - before) / unit / 4))
            yield from attempt(step, rescaled(step))
            if step.x is not None:
                search.offer(step.x[:-1])
            floors = np.array(problem.floors) ** [ratio.power for ratio in problem.ratios]
            if not problem.is_enclosed and largest(search.x) > FAR_OUT:
                break
            if -np.inf < step.bound <= 0:
                search.tighten(level, step.prover)
            elif 0 < step.bound < 1 and floors.all():
                search.tighten(level + step.bound * (scales / floors).max(), step.prover)
            if not search.value > before:
                break
        return None if search.closed else PASS_ON


def _above(problem: Problem, level: float, scales: Array) -> FeasibleSet | None:
    """The (x, s) with s <= 1 and each N - level * D >= s * scale. None if that is not convex."""
    feasible = problem.feasible.with_columns(np.array([-np.inf]), np.ones(1))
    margin = Quadratic.affine(np.eye(1, feasible.size, feasible.size - 1)[0])
    rows = []
    cones = []
    for ratio, scale in zip(problem.ratios, scales, strict=True):
        shortfall = margin.plus(ratio.numerator.padded(1).times(-1 / scale))
        if ratio.root and level:
            norm = norm_rows(ratio.denominator.padded(1)) if level > 0 and shortfall.is_affine else None
            if norm is None:
                return None
            cones.append(
                np.vstack([-np.append(shortfall.linear, shortfall.constant), level / scale * dense(norm)])
            )
            continue
        shortfall = shortfall.plus(ratio.denominator.padded(1).times(level / scale))
        if shortfall.is_affine:
            rows.append(shortfall)
        elif shortfall.is_convex and (cone := sublevel_cone(shortfall)) is not None:
            cones.append(cone)
        else:
            return None
    limits = -np.array([row.constant for row in rows])
    feasible = feasible.with_rows(np.array([row.linear for row in rows]), -np.inf, limits)
    return replace(feasible, cones=(*feasible.cones, *cones))
