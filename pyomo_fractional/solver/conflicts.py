"""Why a model is infeasible: a small set of its constraints and bounds that no point meets."""

from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint, Var

from ..convex.program import ConvexProgram, Solution
from ..core.effort import READING
from ..core.errors import FractionalError
from ..core.feasible_set import FeasibleSet
from ..core.problem import Outcome, Status
from ..core.run import Run, Stopped
from ..core.settings import Settings
from ..core.tolerances import INTERIOR_NOISE
from ..graph.algebra import Algebra
from ..graph.components import Components
from ..graph.nodes import Variable
from ..graph.statement import Limit, Statement
from ..modeling.memory import Memory
from ..modeling.walking import free_variables, nodes_in
from ..pipeline import steps
from ..presolve.scaling import conditioned
from ..reading.model import Reading
from .options import Options, chosen, declared_config
from .progress import Monitor
from .routes import Router

_LEAST_EFFORT = 1.0  # nominal seconds: the search may take this much, or as much as the solve did
_LEAST_NODES = 2000  # likewise
_MOST_FILTERED = 50  # members of a certificate; a longer one is only checked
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
            for variable in nodes_in(each.expr)
            if variable.is_variable_type() and variable.fixed
        }
        parts.append(_listed([*fixed]))
        return f"The conflict is in {' with '.join(filter(None, parts))}."


class _Bound(NamedTuple):
    variable: Any
    side: int  # 0 for the lower bound, and 1 for the upper one

    def __str__(self) -> str:
        return f"{self.variable.name} {'<=' if self.side else '>='} {self.variable.bounds[self.side]:g}"


class _Certificate(NamedTuple):
    """What has a multiplier in Farkas's certificate. `bounds` is None unless they are the typed ones."""

    constraints: list[Any]
    bounds: list[_Bound] | None


def find_conflict(components: Components, reading: Reading, config: Options, solve: Run) -> Conflict | None:
    """None if no set is confirmed in time, or if it is the objective that is nowhere defined."""
    if crossed := _crossed_bounds(reading):
        return crossed
    with closing(_Filter(components, config, solve)) as deletion, suppress(Stopped):
        return deletion.conflict(reading)
    return None


class _Filter:
    """A deletion filter (Chinneck and Dravnieks, 1991). Each set that it names was solved alone."""

    def __init__(self, components: Components, config: Options, solve: Run) -> None:
        self._components, self._solve = components, solve
        self._config = chosen(declared_config(), {"fallback": config.fallback})
        self._allowed = max(_LEAST_EFFORT, solve.effort)
        settings = Settings(
            time_limit=solve.remaining(),
            node_limit=max(_LEAST_NODES, 2 * solve.nodes),
            memory_limit=solve.settings.memory_limit,
            use_gurobi=False,
        )
        self._run = Run(settings, steps.solve)
        self._empty: Reading  # of the last set that was proved to have no point

    def close(self) -> None:
        self._run.close()

    def conflict(self, reading: Reading) -> Conflict | None:
        """From the members of Farkas's certificate if there is one, and else from all constraints."""
        certified = _certified(reading, self._run)
        # The sign of a ratio's denominator may rest on constraints that the certificate does not hold.
        choices = [*([certified.constraints] if certified else []), self._components.constraints]
        if (members := next(filter(self._has_no_point, choices), None)) is None:
            return None
        first = None if certified else _certified(self._empty, self._run)
        if first is not None and self._has_no_point(first.constraints):
            members = first.constraints
        if (certified or first) is None or len(members) <= _MOST_FILTERED:
            members = self._filtered(members, self._has_no_point)
        bounds = self._needed_bounds(self._empty)
        return Conflict(
            [*members, *self._components.ordered_sets], None if bounds is None else [*map(str, bounds)]
        )

    def _needed_bounds(self, empty: Reading) -> list[_Bound] | None:
        """Those of the certificate, unless it leans on others too, as for the sign of a denominator."""
        statement, certified = empty.statement, _certified(empty, self._run)
        if statement is None or certified is None or certified.bounds is None:
            return None
        has_no_point = partial(self._has_no_point_within, statement)
        if has_no_point(certified.bounds):
            return certified.bounds
        variables = [each.source for each in statement.variables()]
        bounds = [
            _Bound(each, side) for each in variables for side in (0, 1) if each.bounds[side] is not None
        ]
        return self._filtered(bounds, has_no_point) if len(bounds) <= _MOST_FILTERED else None

    def _filtered(self, members: list[Any], has_no_point: Callable[[list[Any]], bool]) -> list[Any]:
        """Without those that are not needed. They are dropped in shrinking blocks, while the effort lasts."""
        block = len(members)
        while block > 1:
            block, place = (block + 1) // 2, 0
            while place < len(members) and self._run.effort < self._allowed and self._run.remaining():
                rest = members[:place] + members[place + block :]
                if rest and has_no_point(rest):
                    members = rest
                else:
                    place += block
        return members

    def _has_no_point(self, constraints: list[Any]) -> bool:
        subset = Components(None, constraints, self._components.ordered_sets)
        empty = self._emptiness(len(constraints), lambda router: router.solve(subset, Memory()))
        if empty is not None:
            self._empty = empty
        return empty is not None

    def _has_no_point_within(self, statement: Statement, bounds: list[_Bound]) -> bool:
        """With no other bounds than these. New variables stand in for the user's, which must not change."""
        variables, kept = statement.variables(), {(id(each.variable), each.side) for each in bounds}
        stand_ins = Var(range(len(variables)), name="stand_in")
        stand_ins.construct()
        for old, new in zip(variables, stand_ins.values(), strict=True):
            ends = enumerate(old.source.bounds)
            new.bounds = tuple(end if (id(old.source), side) in kept else None for side, end in ends)

        def solve(router: Router) -> tuple[Reading, Outcome]:
            nodes = (Variable(1.0, each) for each in stand_ins.values())
            replaced = Algebra(self._run).substitution(dict(zip(variables, nodes, strict=True)))
            limits = [
                Limit(each, each.lower, replaced(each.body), each.upper) for each in statement.constraints
            ]
            return router.solve_statement(Statement(None, limits))

        return self._emptiness(len(statement.constraints), solve) is not None

    def _emptiness(self, size: int, solve: Callable[[Router], tuple[Reading, Outcome]]) -> Reading | None:
        """The reading of a model of so many constraints, if it is proved to have no point."""
        run = self._run
        if self._solve.interrupted or not run.remaining():
            return None
        run.work += READING(size)
        with suppress(FractionalError, Stopped):
            reading, outcome = solve(Router(None, self._config, run, Monitor(run, [], None)))
            return reading if outcome.status == Status.INFEASIBLE else None
        return None


def _crossed_bounds(reading: Reading) -> Conflict | None:
    feasible = reading.problem.feasible
    for column in np.flatnonzero(feasible.lower > feasible.upper).tolist():
        if (variable := reading.variables[column]) is None or None in variable.bounds:
            continue
        bounds = [str(_Bound(variable, side)) for side in (0, 1)]
        if variable.lb > variable.ub:
            return Conflict([], bounds)
        if variable.is_integer() and np.ceil(variable.lb) > variable.ub:
            return Conflict([], [*bounds, f"{variable.name} integer"])
    return None


def _certified(reading: Reading, run: Run) -> _Certificate | None:
    """None unless the continuous relaxation has a certificate."""
    if not reading.summands or not run.remaining():  # without summands, there are no arrays
        return None
    scaled, units, _ = conditioned(reading.problem)
    feasible = scaled.feasible
    if feasible.has_crossed_limits or (ray := _farkas_ray(feasible, run)) is None:
        return None
    pulls = [dual @ cone for dual, cone in zip(ray.cone_multipliers, feasible.cones, strict=True)]
    weights = np.abs([*ray.multipliers, *(np.linalg.norm(dual) for dual in ray.cone_multipliers)])
    noise = INTERIOR_NOISE * weights.max()
    sources = [*reading.rows, *reading.cones]
    used = {id(source) for source, weight in zip(sources, weights, strict=True) if weight > noise}
    constraints = [each for each in reading.constraints if id(each) in used]
    # A positive reduced cost leans on the variable's upper bound, and a negative one on its lower.
    reduced = sum(pull[:-1] for pull in pulls) - ray.multipliers @ feasible.rows
    is_own = np.array([variable is not None for variable in reading.variables])
    sides = np.where(is_own & (np.abs(reduced) > noise), np.sign(reduced), 0)
    columns = np.flatnonzero(sides).tolist()
    bounds = [_Bound(reading.variables[column], int(sides[column] > 0)) for column in columns]
    typed = [np.nan if (end := each.bounds[side]) is None else end for each, side in bounds]
    used_ends = np.where(sides > 0, feasible.upper, feasible.lower) * units + reading.origin
    # Presolve may have narrowed a bound, or rounded a row of integers.
    is_as_typed = np.allclose(used_ends[columns], typed, atol=0) and not any(
        variable.is_integer() for each in constraints for variable in free_variables(each.expr)
    )
    return _Certificate(constraints, bounds if is_as_typed else None)


def _farkas_ray(feasible: FeasibleSet, run: Run) -> Solution | None:
    with suppress(Stopped, FractionalError):
        solution = ConvexProgram(feasible, None, run).maximize(np.zeros(feasible.size))
        return solution if solution.empty else None
    return None


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_SHOWN:,} more" if len(names) > _MOST_SHOWN else ""
    return ", ".join(names[:_MOST_SHOWN]) + more
