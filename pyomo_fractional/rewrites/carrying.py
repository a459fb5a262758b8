"""Points and outcomes of a rewritten statement, carried back to the statement that it came from."""

import math

import numpy as np

from ..checking.evaluation import Evaluator
from ..core.arrays import Array
from ..core.problem import Outcome, Status
from ..graph.walks import as_typed
from ..reading.model import Reading
from .contract import Rewriting


def carried_point(rewriting: Rewriting, inner: Reading, x: Array, outer: Reading) -> Array | None:
    """In the columns of `outer`, and within its bounds. Whether it is feasible there is still open."""
    nearest = outer.problem.feasible.snapped(outer.origin)  # for a variable that no longer matters
    values = dict(zip(map(id, outer.variables), nearest.tolist(), strict=True))
    values |= zip(map(id, inner.variables), inner.values_at(x).tolist(), strict=True)
    known = {id(variable): variable for variable in (*outer.variables, *inner.variables)}
    evaluate = Evaluator([*known.values()], np.array([values[key] for key in known]), np.zeros(len(known)))
    values |= {
        id(variable): value
        for variable, value in rewriting.complete(lambda each: evaluate(as_typed(each))[0])
    }
    point = np.array([values[id(variable)] for variable in outer.variables])
    return outer.problem.feasible.snapped(point) if np.isfinite(point).all() else None


def carried_units(inner: Reading, units: Array | float, outer: Reading) -> Array:
    sizes = dict(zip(map(id, inner.variables), (units + 0 * inner.origin).tolist(), strict=True))
    return np.array([sizes.get(id(variable), 1.0) for variable in outer.variables])


def carried_outcome(rewriting: Rewriting, inner: Reading, outcome: Outcome, outer: Reading) -> Outcome:
    outward = rewriting.values.outward
    x, far = (
        None if point is None else carried_point(rewriting, inner, point, outer)
        for point in (outcome.x, outcome.far)
    )
    limit = outward(outcome.limit)
    status = outcome.status
    if status in (Status.UNBOUNDED, Status.NOT_ATTAINED):  # the map may turn either into the other
        status = Status.UNBOUNDED if limit == math.inf else Status.NOT_ATTAINED
    room = outward(outcome.value + outcome.room) - outward(outcome.value) if outcome.room else 0.0
    return Outcome(
        status,
        x,
        outward(outcome.value),
        outward(outcome.bound),
        outcome.prover,
        limit,
        room=room if math.isfinite(room) else 0.0,
        units=carried_units(inner, outcome.units, outer),
        far=far,
        far_value=outward(outcome.far_value),
    )
