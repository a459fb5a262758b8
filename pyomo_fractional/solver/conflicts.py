"""Why a model is infeasible: a small set of its constraints and bounds that no point meets."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core import Constraint
from pyomo.core.expr import identify_variables

from ..convex.program import ConvexProgram, Solution
from ..core.errors import FractionalError
from ..core.feasible_set import FeasibleSet
from ..core.problem import Status
from ..core.run import Run, Stopped
from ..core.settings import Settings
from ..core.tolerances import INTERIOR_NOISE
from ..graph.components import Components
from ..modeling.memory import Memory
from ..pipeline import steps
from ..presolve.scaling import conditioned
from ..reading.model import Reading
from .options import RegionCheckConfig, merged
from .progress import Monitor
from .routes import Router

_LEAST_SECONDS = 1.0  # the search may take this long, or as long as the solve did
_MOST_FILTERED = 50  # constraints of a certificate; a longer one is reported as it is
_MOST_SHOWN = 12  # of each kind in the message


@dataclass(frozen=True)
class Conflict:
    constraints: list[Any]
    bounds: list[str] | None  # None if any bound or domain of their variables may take part

    def names(self) -> list[str]:
        return [each.name for each in self.constraints] + (self.bounds or [])

    def sentence(self) -> str:
        parts = [_listed([f"'{each.name}'" for each in self.constraints])]
        if self.bounds is None:
            parts.append("the bounds and domains of the variables there")
        else:
            parts.append(_listed(self.bounds))
        fixed = {
            f"{variable.name} fixed at {variable.value:g}": None
            for each in self.constraints[:_MOST_FILTERED]
            if each.ctype is Constraint
            for variable in identify_variables(each.expr)
            if variable.fixed
        }
        parts.append(_listed([*fixed]))
        return f"The conflict is in {' with '.join(filter(None, parts))}."


def find_conflict(
    components: Components, reading: Reading, config: RegionCheckConfig, solve: Run
) -> Conflict | None:
    """None if the time runs out first, or if it is the objective that is nowhere defined."""
    seconds = min(solve.remaining(), max(_LEAST_SECONDS, solve.elapsed()))
    settings = Settings(time_limit=seconds, memory_limit=solve.settings.memory_limit, use_gurobi=False)
    run = Run(settings, steps.solve)
    plain = merged(RegionCheckConfig(), {"fallback": config.fallback})

    def emptiness(constraints: list[Any]) -> Reading | None:
        """The reading of these constraints, if they are proved to have no point."""
        if solve.interrupted or not run.remaining():
            return None
        subset = Components(None, constraints, components.ordered_sets)
        with suppress(FractionalError):
            own, outcome = Router(None, plain, run, Monitor(run, [], None)).solve(subset, Memory())
            return own if outcome.status == Status.INFEASIBLE else None
        return None

    try:
        return _crossed_bounds(reading) or _narrowed(components, reading, emptiness, run)
    finally:
        run.close()


def _narrowed(
    components: Components, reading: Reading, emptiness: Callable[[list[Any]], Reading | None], run: Run
) -> Conflict | None:
    """A deletion filter (Chinneck and Dravnieks, 1991) in shrinking blocks, from a certificate's members."""
    certified = _certified(reading, run)
    # The sign of a ratio's denominator may rest on constraints that the certificate does not hold.
    known = None if reading.ratio_limits else certified
    if known is not None and len(known.constraints) > _MOST_FILTERED:
        return known
    for members in [*([certified.constraints] if certified else []), components.constraints]:
        if (empty := emptiness(members)) is not None:
            break
    else:
        return known
    first = None if certified else _certified(empty, run)
    if first is not None and (smaller := emptiness(first.constraints)) is not None:
        members, empty = first.constraints, smaller
    block = len(members)
    while block > 1 and run.remaining():
        block, place = (block + 1) // 2, 0
        while place < len(members) and run.remaining():
            rest = members[:place] + members[place + block :]
            if rest and (smaller := emptiness(rest)) is not None:
                members, empty = rest, smaller
            else:
                place += block
    last = _certified(empty, run)
    if known is not None and not run.remaining():
        return known
    return Conflict([*members, *components.ordered_sets], last.bounds if last else None)


def _crossed_bounds(reading: Reading) -> Conflict | None:
    feasible = reading.problem.feasible
    for column in np.flatnonzero(feasible.lower > feasible.upper).tolist():
        if (variable := reading.variables[column]) is None or None in variable.bounds:
            continue
        bounds = [_bound(variable, -1), _bound(variable, 1)]
        if variable.lb > variable.ub:
            return Conflict([], bounds)
        if variable.is_integer() and np.ceil(variable.lb) > variable.ub:
            return Conflict([], [*bounds, f"{variable.name} integer"])
    return None


def _certified(reading: Reading, run: Run) -> Conflict | None:
    """What has a multiplier in Farkas's certificate, if the continuous relaxation has one."""
    if reading.statement is not None or not run.remaining():  # with a statement, there are no arrays
        return None
    scaled, units, _ = conditioned(reading.problem)
    feasible = scaled.feasible
    if feasible.has_crossed_limits or (ray := _farkas_ray(feasible, run)) is None:
        return None
    pulls = [dual @ cone for dual, cone in zip(ray.cone_multipliers, feasible.cones, strict=True)]
    weights = np.abs([*ray.multipliers, *(np.linalg.norm(dual) for dual in ray.cone_multipliers)])
    noise = INTERIOR_NOISE * weights.max()
    sources = [*reading.rows, *(source and source[0] for source in reading.cones)]
    used = {id(source) for source, weight in zip(sources, weights, strict=True) if weight > noise}
    constraints = [each for each in reading.constraints if id(each) in used]
    # A positive reduced cost leans on the variable's upper bound, and a negative one on its lower.
    reduced = sum(pull[:-1] for pull in pulls) - ray.multipliers @ feasible.rows
    is_own = np.array([variable is not None for variable in reading.variables])
    sides = np.where(is_own & (np.abs(reduced) > noise), np.sign(reduced), 0)
    loosened = replace(
        feasible,
        lower=np.where(is_own & (sides >= 0), -np.inf, feasible.lower),
        upper=np.where(is_own & (sides <= 0), np.inf, feasible.upper),
    )
    columns = np.flatnonzero(sides).tolist()
    bounds = [(reading.variables[column], sides[column]) for column in columns]
    typed = [np.nan if (end := each.bounds[int(side > 0)]) is None else end for each, side in bounds]
    used_ends = np.where(sides > 0, feasible.upper, feasible.lower) * units + reading.origin
    # Presolve may have narrowed a bound, or rounded a row of integers.
    is_as_typed = np.allclose(used_ends[columns], typed, atol=0) and not any(
        variable.is_integer() for each in constraints for variable in identify_variables(each.expr, False)
    )
    if is_as_typed and _farkas_ray(loosened, run) is not None:
        return Conflict(constraints, [_bound(*each) for each in bounds])
    return Conflict(constraints, None)


def _farkas_ray(feasible: FeasibleSet, run: Run) -> Solution | None:
    with suppress(Stopped, FractionalError):
        solution = ConvexProgram(feasible, None, run).maximize(np.zeros(feasible.size))
        return solution if solution.empty else None
    return None


def _bound(variable: Any, side: float) -> str:
    return f"{variable.name} <= {variable.ub:g}" if side > 0 else f"{variable.name} >= {variable.lb:g}"


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_SHOWN:,} more" if len(names) > _MOST_SHOWN else ""
    return ", ".join(names[:_MOST_SHOWN]) + more
