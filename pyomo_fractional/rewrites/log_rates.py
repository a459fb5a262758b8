"""A concave numerator with logarithms over a convex denominator, as in the rate for each watt.

Dinkelbach's iteration on Clarabel's exponential cone finds the point. Tangents to each logarithm around
it then give a relaxation with the same optimum, so the proof is ours, and rests on no backend's word.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import Var
from pyomo.core import expr as nodes

from ..backends import clarabel
from ..core.arrays import Array, largest
from ..core.problem import Problem
from ..core.run import Run
from ..core.search import ValueMap
from ..core.tolerances import NEARBY
from ..graph.algebra import Algebra, function_of, total
from ..graph.statement import Goal, Limit, Statement, goals_of
from ..reading.model import read_model
from .contract import Rewriting
from .monotone import through

_LOGS: dict[str | None, float] = {"log": 1.0, "log10": 1 / math.log(10)}
_TANGENTS = (0.25, 0.97, 1.0, 1.03, 4.0)  # times the argument; the outer ones keep the optimum in its place
_MOST_STEPS = 40  # it converges superlinearly, so this is only a guard
_SETTLED = 1e-10  # a relative rise that is at Clarabel's accuracy
_RAN_AWAY = 1e9  # the tangents at a point this far out are lost in rounding
_VANISHING = 1e-3  # of the logarithms' weights; the tangents' lead at 0 is its square
_FIRST_LEVEL = 1e-6  # above 0, so that the first step is bounded


def log_rates(statement: Statement, algebra: Algebra) -> Rewriting | None:
    found = _parts(statement, algebra)
    if found is None:
        return None
    run = algebra.run
    top, bottom, values = found
    terms, constant = algebra.summands(top)
    logs = [
        (weight * _LOGS[function_of(node)], node.args[0])
        for weight, node in terms
        if function_of(node) in _LOGS
    ]
    if not logs or any(weight < 0 or algebra.degree(inner) != 1 for weight, inner in logs):
        return None
    new = Var(range(2 * len(logs)), name="log")
    new.construct()
    heights = [*new.values()][::2]
    arguments = [*new.values()][1::2]
    rest = [term for term in terms if function_of(term[1]) not in _LOGS]
    top = total(
        rest + [(weight, height) for (weight, _), height in zip(logs, heights, strict=True)], constant
    )
    name = statement.objective.name
    goal = Goal(name, (top / bottom,), False)
    named = [Limit(name, 0.0, inner - own, 0.0) for (_, inner), own in zip(logs, arguments, strict=True)]
    reading = read_model(Statement(goal, statement.constraints + named), run.check)
    if reading.ratio_limits or any(summand.opaque for summand in reading.summands):
        return None
    columns = {id(variable): column for column, variable in enumerate(reading.variables)}
    pairs = np.array([columns[id(variable)] for variable in new.values()]).reshape(-1, 2)
    x = _best_point(reading.problem, pairs, run)
    if x is None or largest(x) > _RAN_AWAY:
        return None
    # Next to 0 / 0 the tangents lie above the logarithms by too little for a backend to see.
    height = reading.problem.ratio.numerator(x)
    if abs(height) < _VANISHING * sum(weight for weight, _ in logs) and algebra.range(bottom)[0] <= 0:
        return None
    tangents = [
        Limit(name, None, height - inner / (share * at), math.log(share * at) - 1)
        for (_, inner), height, at in zip(logs, heights, x[pairs[:, 1]].tolist(), strict=True)
        for share in _TANGENTS
    ]
    domains = [Limit(name, 0.0, inner, None) for _, inner in logs]
    point = list(zip(reading.variables, x.tolist(), strict=True))
    relaxation = Statement(goal, statement.constraints + tangents + domains)
    return Rewriting("each logarithm is bounded by its tangents", relaxation, lambda _: point, values)


def _parts(statement: Statement, algebra: Algebra) -> tuple[Any, Any, ValueMap] | None:
    """The numerator and the denominator of a ratio to maximise, and the way back to the objective."""
    goals = goals_of(statement.objective)
    sign = statement.sign
    weight, node, constant = algebra.lone_term(statement) or (0.0, None, 0.0)
    if not isinstance(node, nodes.DivisionExpression):
        return (sign * goals[0], 1.0, ValueMap()) if len(goals) == 1 else None
    top, bottom = node.args
    if any(function_of(term) in _LOGS for _, term in algebra.summands(top)[0]):
        return sign * weight * top, bottom, through(float, 1.0, sign * constant, 1.0)
    # The least energy for each bit is the reciprocal of the most bits only if no ratio is negative.
    if not (algebra.is_nonnegative(top) and algebra.is_nonnegative(bottom)):
        return None
    reciprocal = through(lambda value: -1 / value if value > 0 else np.inf, abs(weight), sign * constant, 1.0)
    return (bottom, top, reciprocal) if sign * weight < 0 else None


def _best_point(problem: Problem, pairs: Array, run: Run) -> Array | None:
    """Each pair of columns is a height and the argument of the logarithm that it stays below."""
    if not problem.is_quotient or problem.feasible.integers or problem.feasible.has_crossed_limits:
        return None
    top, bottom = problem.parts
    if not (top.negated.is_convex and bottom.is_convex):
        return None
    best = None
    value = -np.inf
    level = _FIRST_LEVEL
    for _ in range(_MOST_STEPS):
        run.check()
        run.iterations += 1
        excess = top.plus(bottom.times(-level))
        step = partial(clarabel.maximize, excess.negated.convex_part, excess.linear, logs=pairs)
        answer = step(problem.feasible, run)
        if answer is None and best is not None:  # far below the optimum a step can be unbounded
            answer = step(problem.feasible.within(NEARBY * (1 + largest(best))), run)
        if answer is None or answer.x is None:
            break
        x = problem.feasible.snapped(answer.x)
        if not (x[pairs[:, 1]] > 0).all():
            break
        x[pairs[:, 0]] = np.log(x[pairs[:, 1]])
        if not bottom(x) > 0 or not problem.ratio(x) > value:
            break
        best = x
        before = value
        value = problem.ratio(x)
        if value - before <= _SETTLED * abs(value) or (value < 0 and not bottom.is_affine):
            break
        level = value
    return best if value > 0 or bottom.is_affine else None
