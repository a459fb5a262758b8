"""Points near SCIP's own: tidier ones to return, and extreme ones to try its bound on."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..checking.evaluation import Evaluator
from ..core.arrays import Array
from ..graph.algebra import Algebra
from ..graph.nodes import exponent_of, is_variable, name_of
from ..graph.walks import as_typed, bottom_up, variables_in
from ..reading.model import Reading

TOLERANCE = 1e-6  # ten times what SCIP is held to, since it names terms, and their errors add up
_NOISE = 3e-7  # of a variable's size: a little over SCIP's tolerance
_FAR = (1e6, 1e12, 1e100)  # within SCIP's range, at its edge, and beyond it
_NEARER = 1e-3  # of its distance from a pole is left to a point
_MOST_MOVED = 30  # variables that are tried one by one, since each try evaluates the model


def kinks_of(expressions: list[Any], reading: Reading, algebra: Algebra) -> list[tuple[int, float]]:
    """The column and the place of the kink of each abs() of a single variable."""
    columns = {id(variable): column for column, variable in enumerate(reading.variables)}
    kinks = []
    for node in bottom_up(*expressions):
        if name_of(node) == "abs":
            terms, constant = algebra.summands(node.args[0])
            if len(terms) == 1 and is_variable(terms[0][1]):
                kinks.append((columns[id(terms[0][1].source)], -constant / terms[0][0]))
    return kinks


def tidied(x: Array, units: Array, reading: Reading, kinks: list[tuple[int, float]]) -> Iterator[Array]:
    """First with each variable that is nearly at a kink, a bound or 0 exactly there; then as it is."""
    feasible = reading.problem.feasible
    x = feasible.snapped(x)
    near = _NOISE * (units + np.abs(x))
    tidy = x.copy()
    for column, at in kinks:
        if abs(x[column] - at) <= near[column]:
            tidy[column] = at
    for places in (0 * x, feasible.lower, feasible.upper):
        tidy = np.where(np.abs(x - places) <= near, places, tidy)
    if (tidy != x).any():
        yield feasible.snapped(tidy)
    yield x


def inner_point(reading: Reading, units: Array) -> Array:
    """A point off the bounds, since that is where poles mostly are."""
    feasible = reading.problem.feasible
    step = np.minimum(units, (feasible.upper - feasible.lower) / 2)
    return np.clip(units, feasible.lower + step, feasible.upper - step)


def poles_of(expressions: list[Any], algebra: Algebra) -> list[tuple[Any, float]]:
    """The divisors and the arguments of logarithms that their ranges do not keep from 0, with their orders.

    Next to a pole of order p a term grows as distance^-p. A logarithm has the order 0.
    """
    poles = []
    for node in bottom_up(*expressions):
        if name_of(node) == "division":
            poles.append((node.args[1], 1.0))
        elif name_of(node) in ("log", "log10") or (exponent_of(node) or 0) < 0:
            poles.append((node.args[0], -(exponent_of(node) or 0.0)))
    return [each for each in poles if algebra.range(each[0])[0] <= 0 <= algebra.range(each[0])[1]]


def damps_a_pole(expressions: list[Any], algebra: Algebra) -> bool:
    """Whether a term with a pole stands inside a function or a root, as in log(1 + a / b)."""
    arguments = [
        node.args[0]
        for node in bottom_up(*expressions)
        if (len(node.args) == 1 and node.name != "abs") or 0 < (exponent_of(node) or 0) < 1
    ]
    return bool(poles_of(arguments, algebra))


def nearer_poles(x: Array, units: Array, poles: list[Any], reading: Reading) -> Iterator[Array]:
    """x moved almost onto a pole that is within SCIP's tolerance of it, by a Newton step in one variable."""

    def evaluator(point: Array) -> Evaluator:
        return Evaluator(reading.variables, point, TOLERANCE * units)

    at_x = evaluator(x)
    for node in poles:
        height, error = at_x(pole := as_typed(node))
        own = {id(each.source) for each in variables_in(node)} if abs(height) <= error else ()
        for column in [k for k, variable in enumerate(reading.variables) if id(variable) in own][
            :_MOST_MOVED
        ]:
            step = np.where(np.arange(len(x)) == column, _NOISE * units, 0.0)
            if rise := evaluator(x + step)(pole)[0] - height:
                yield reading.problem.feasible.snapped(x - step * height / rise * (1 - _NEARER))


def far_points(x: Array, reading: Reading) -> Iterator[Array]:
    """x with one variable, or all of them, very close to a bound or to 0, or very far out."""
    feasible = reading.problem.feasible
    moves = []
    for side, ends in ((1.0, feasible.lower), (-1.0, feasible.upper)):
        is_open = np.isinf(ends)
        ends = np.where(is_open, 0.0, ends)
        for distance in _FAR:
            inside = side * np.maximum(1 / distance, np.spacing(np.abs(ends)))
            moves.append(np.where(is_open, -side * distance * (1 + np.abs(x)), ends + inside))
    moves += [x / _FAR[-1], x * _FAR[0]]
    yield from map(feasible.snapped, moves)
    for column in range(min(len(x), _MOST_MOVED)):
        for move in moves:
            yield feasible.snapped(np.where(np.arange(len(x)) == column, move, x))


def under_slow_growth(expressions: list[Any]) -> set[int]:
    """The ids of the variables that stand under a logarithm or a root."""
    arguments = [
        node.args[0]
        for node in bottom_up(*expressions)
        if name_of(node) in ("log", "log10") or 0 < (exponent_of(node) or 0) < 1
    ]
    return {id(each.source) for each in variables_in(*arguments)}


def past_infinity(x: Array, chosen: set[int], reading: Reading) -> Iterator[Array]:
    """x with one of the chosen variables beyond SCIP's range, or with all that have no bound on that side."""
    feasible = reading.problem.feasible
    is_chosen = np.array([id(variable) in chosen for variable in reading.variables])
    for side, ends in ((-1.0, feasible.lower), (1.0, feasible.upper)):
        columns = np.flatnonzero(is_chosen & np.isinf(ends))
        if len(columns):
            yield np.where(np.isinf(ends), side * _FAR[-1], x)
        for column in columns[:_MOST_MOVED]:
            yield np.where(np.arange(len(x)) == column, side * _FAR[-1], x)
