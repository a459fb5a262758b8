"""A sum of concave fractions is one cone program: s >= |Rz|^2 / D is the cone |(2Rz, s - D)| <= s + D."""

from dataclasses import replace

import numpy as np

from ...convex.propagation import implied_box
from ...core.arrays import Array, from_entries, largest
from ...core.problem import Fact, Form, Problem
from ...core.quadratic import Quadratic
from ...core.search import Search, ValueMap
from ...core.step import PASS_ON, Ending, Step, attempt
from ...core.tolerances import FAR_OUT, NEGLIGIBLE
from ...core.trust import Fidelity
from .concave_sum import ConcaveSum, Fraction


class ConcaveFractions(Step):
    words = "a sum of concave fractions"
    forms = (Form.SUM,)
    needs = (Fact.POSITIVE_DENOMINATORS,)

    def accepts(self, search: Search) -> bool:
        return not search.asks_for_gurobi

    def solve(self, search: Search) -> Ending:
        problem = search.problem
        size = problem.feasible.size
        if (form := ConcaveSum.of(search)) is None:
            return PASS_ON
        offset, rest, fractions = form
        if any(
            not floor and _is_zero_throughout(denominator, problem) for _, denominator, floor in fractions
        ):
            search.tighten(-np.inf, "interval")  # a cone's tolerance would let in points of a finite value
            return None
        values = ValueMap(lambda value: value + offset, lambda value: value - offset)
        centre = None
        for _ in range(5):  # each round balances the cones at the best point so far
            posed = _cone_program(problem, rest, fractions, centre)
            conic = search.reduced(posed, lambda z: z[:size], values, fidelity=Fidelity.POINTS)
            attempt(conic)
            if Fact.BOXED in problem.facts or search.x is None or largest(search.x) < FAR_OUT:
                search.tighten(values.outward(conic.bound), conic.prover)
            if search.closed or search.x is None or search.x is centre:
                break
            centre = search.x
            if any(
                denominator(centre) <= NEGLIGIBLE * largest(denominator.linear)
                for _, denominator, _ in fractions
            ):
                break  # the point is a pole but for noise, which must not be magnified
        return None if search.closed else PASS_ON


def _is_zero_throughout(denominator: Quadratic, problem: Problem) -> bool:
    """As where an indicator holds its variables at 0."""
    lower, upper = implied_box(problem.feasible)
    return not denominator.constant and bool(((lower == 0) & (upper == 0))[denominator.used].all())


def _cone_program(
    problem: Problem, rest: Quadratic, fractions: list[Fraction], centre: Array | None
) -> Problem:
    """Each D and s is scaled to 1 at the centre, or to near 1 where the variables are."""
    size = problem.feasible.size
    count = len(fractions)
    costs = []
    cones = []
    for index, (rows, denominator, floor) in enumerate(fractions):
        height = max(abs(denominator.constant), largest(denominator.linear), floor)
        weight = largest(rows) or 1.0
        if centre is not None:
            height = denominator(centre)
            weight = largest(rows @ np.append(centre, 1.0)) or weight
        divisor = np.append(denominator.linear, denominator.constant) / height
        block = np.vstack([divisor, -divisor, 2 * rows / weight])
        row, column = np.nonzero(block)
        entries = np.append(block[row, column], [1.0, 1.0])
        column = np.append(np.where(column == size, size + count, column), [size + index] * 2)
        cones.append(from_entries(np.append(row, [0, 1]), column, entries, (len(block), size + count + 1)))
        costs.append(weight**2 / height)
    feasible = problem.feasible.with_columns(np.zeros(count), np.full(count, np.inf))
    feasible = replace(feasible, cones=(*feasible.cones, *cones))
    objective = rest.padded(count).plus(Quadratic.affine(np.append(np.zeros(size), -np.array(costs))))
    return Problem.polynomial(objective, feasible)
