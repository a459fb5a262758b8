"""A concave numerator with logarithms over a convex denominator, as in the rate for each watt.

Dinkelbach's iteration on Clarabel's exponential cone finds the point. Tangents to each logarithm around
it then give a relaxation with the same optimum, so the proof is ours, and rests on no backend's word.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import Var

from ..backends import clarabel
from ..core.arrays import Array, largest
from ..core.problem import Problem
from ..core.run import Run
from ..core.search import Gap, Search, ValueMap
from ..core.tolerances import NEARBY
from ..graph.algebra import Algebra
from ..graph.nodes import Variable, degree_of, name_of, total
from ..graph.statement import Goal, Limit, Statement
from ..reading.model import read_model
from ..shapes.convex.dinkelbach import iterate_levels
from .contract import Rewriting
from .monotone import through

_LOGS: dict[str | None, float] = {"log": 1.0, "log10": 1 / math.log(10)}
_TANGENTS = (0.25, 0.97, 1.0, 1.03, 4.0)  # times the argument; the outer ones keep the optimum in its place
_VANISHING = 1e-3  # of the logarithms' weights; the tangents' lead at 0 is its square


def log_rates(statement: Statement, algebra: Algebra) -> Rewriting | None:
    found = _parts(statement, algebra)
    if found is None:
        return None
    run = algebra.run
    numerator, denominator, values = found
    terms, constant = algebra.summands(numerator)
    logs = [(weight * _LOGS[name_of(node)], node.args[0]) for weight, node in terms if name_of(node) in _LOGS]
    if not logs or any(weight < 0 or degree_of(inner) != 1 for weight, inner in logs):
        return None
    new = Var(range(2 * len(logs)), name="log")
    new.construct()
    leaves = [Variable(1.0, each) for each in new.values()]
    heights, arguments = leaves[::2], leaves[1::2]
    rest = [term for term in terms if name_of(term[1]) not in _LOGS]
    numerator = total(
        rest + [(weight, height) for (weight, _), height in zip(logs, heights, strict=True)], constant
    )
    goal = Goal(statement.objective.name, (numerator / denominator,), False)
    named = [Limit(goal, 0.0, inner - own, 0.0) for (_, inner), own in zip(logs, arguments, strict=True)]
    reading = read_model(Statement(goal, statement.constraints + named), run.check)
    if reading.ratio_limits or any(summand.opaque for summand in reading.summands):
        return None
    columns = {id(variable): column for column, variable in enumerate(reading.variables)}
    pairs = np.array([columns[id(variable)] for variable in new.values()]).reshape(-1, 2)
    x = _best_point(reading.problem, pairs, run)
    if x is None or largest(x) > 1e9:  # tangents this far out are lost in rounding
        return None
    # Next to 0 / 0 the tangents lie above the logarithms by too little for a backend to see.
    height = reading.problem.ratio.numerator(x)
    if abs(height) < _VANISHING * sum(weight for weight, _ in logs) and algebra.range(denominator)[0] <= 0:
        return None
    tangents = [
        Limit(goal, None, height - inner / (share * at), math.log(share * at) - 1)
        for (_, inner), height, at in zip(logs, heights, x[pairs[:, 1]].tolist(), strict=True)
        for share in _TANGENTS
    ]
    domains = [Limit(goal, 0.0, inner, None) for _, inner in logs]
    point = list(zip(reading.variables, x.tolist(), strict=True))
    relaxation = Statement(goal, statement.constraints + tangents + domains)
    return Rewriting("each logarithm is bounded by its tangents", relaxation, lambda _: point, values)


def _parts(statement: Statement, algebra: Algebra) -> tuple[Any, Any, ValueMap] | None:
    """The numerator and the denominator of a ratio to maximise, and the way back to the objective."""
    goals = statement.goals
    sign = statement.sign
    weight, node, constant = algebra.lone_term(statement) or (0.0, None, 0.0)
    if node is None or name_of(node) != "division":
        return (sign * goals[0], 1.0, ValueMap()) if len(goals) == 1 else None
    numerator, denominator = node.args
    if any(name_of(term) in _LOGS for _, term in algebra.summands(numerator)[0]):
        return sign * weight * numerator, denominator, through(float, 1.0, sign * constant, 1.0)
    # The least energy for each bit is the reciprocal of the most bits only if no ratio is negative.
    if not (algebra.is_nonnegative(numerator) and algebra.is_nonnegative(denominator)):
        return None
    reciprocal = through(lambda value: -1 / value if value > 0 else np.inf, abs(weight), sign * constant, 1.0)
    return (denominator, numerator, reciprocal) if sign * weight < 0 else None


def _best_point(problem: Problem, pairs: Array, run: Run) -> Array | None:
    """Each pair of columns is a height and the argument of the logarithm that it stays below."""
    if not problem.is_quotient or problem.feasible.integers or problem.feasible.has_crossed_limits:
        return None
    numerator, denominator = problem.parts
    if not (numerator.negated.is_convex and denominator.is_convex):
        return None
    search = Search(problem, run, Gap(1e-10))  # as fine as Clarabel is accurate

    def test(level: float) -> None:
        run.check()
        run.iterations += 1
        if search.x is not None and level < 0 and not denominator.is_affine:  # N - level * D is not concave
            return
        # A first level above 0 keeps that step bounded.
        excess = problem.ratio.excess(1e-6 if search.x is None else level)
        step = partial(clarabel.maximize, excess.negated.convex_part, excess.linear, logs=pairs)
        answer = step(problem.feasible, run)
        if answer is None and search.x is not None:  # far below the optimum a step can be unbounded
            answer = step(problem.feasible.within(NEARBY * (1 + largest(search.x))), run)
        x = None if answer is None or answer.x is None else problem.feasible.snapped(answer.x)
        if x is not None and (x[pairs[:, 1]] > 0).all():
            x[pairs[:, 0]] = np.log(x[pairs[:, 1]])
            # The point only places the tangents, so it need not pass the search's check.
            if denominator(x) > 0 and problem.ratio(x) > search.value:
                search.x, search.value = x, problem.ratio(x)

    iterate_levels(search, test, polishes=True)
    return search.x if search.value > 0 or denominator.is_affine else None
