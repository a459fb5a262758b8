"""A Pyomo model as a `Problem`, with what is needed to carry the answer back."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..convex.cones import RoundedCone
from ..core.arrays import MOST_DENSE_VARIABLES, Array, Rows, from_entries
from ..core.errors import DenominatorError, ModelError, TooLargeError, UnsupportedError
from ..core.garbage import without_garbage_collection
from ..core.norms import Norm, tightened
from ..core.problem import Form, Problem
from ..core.quadratic import Quadratic
from ..core.tolerances import NEGLIGIBLE
from ..graph.building import statement_of
from ..graph.compiled import CompiledRows
from ..graph.components import Components, components_of
from ..graph.nodes import Variable
from ..graph.quotients import Quotients
from ..graph.statement import Statement
from ..modeling.constants import Unreadable, Unshaped, naming
from ..modeling.memory import Memory
from .builder import Builder
from .ratios import RatioLimit, Summand, gather_ratios, lone_ratio
from .terms import Terms

_MOST_NAMED = 12  # variables in a message


@dataclass(frozen=True, eq=False)
class Reading:
    """`problem` maximises `sign` times the objective.

    A column is its variable less `origin`. Columns without a variable stand for abs() and sqrt()
    terms, whose values `lifts` compute.
    `rows` and `cones` give the constraint behind each, or None.
    """

    problem: Problem
    objective: Any  # None in a model without one
    sign: float
    variables: list[Any]
    rows: list[Any]
    cones: list[Any]
    summands: list[Summand]  # none if the model was not read as a whole
    origin: Array
    lifts: dict[int, Norm] = field(default_factory=dict)
    constraints: list[Any] = field(default_factory=list)
    centres: dict[int, float] = field(default_factory=dict)  # by id, a c that was typed as x - c
    ratio_limits: list[RatioLimit] = field(default_factory=list)  # not in `problem` until multiplied out
    has_long_products: bool = False  # that were kept as squares
    quotients: Quotients = field(default_factory=Quotients)
    statement: Statement | None = None
    memory: Memory | None = None
    divisors: tuple[list[Any], Callable[[], Rows]] | None = (
        None  # of compiled constraints; 0 if there is none
    )
    rounded_cones: Sequence[RoundedCone] = ()

    @property
    def variable_count(self) -> int:
        """Of the user's own, without the columns that we added."""
        return len([variable for variable in self.variables if variable is not None])

    def tightened(self, x: Array) -> Array:
        return tightened(self.lifts, x)

    def values_at(self, x: Array) -> Array:
        """The variables' values at a point. Adding the origin rounds, and must not cross a bound."""
        values = x + self.origin
        for column in np.flatnonzero(self.origin).tolist():
            low, high = self.variables[column].bounds
            values[column] = (
                np.clip(values[column], low, high) if (low, high) != (None, None) else values[column]
            )
        return values

    def by_id(self, values: Array) -> dict[int, float]:
        pairs = zip(self.variables, values.tolist(), strict=True)
        return {id(variable): held for variable, held in pairs if variable is not None and held}

    def point_from(self, values: dict[int, float]) -> Array:
        """The point at which the variables, by id, have these values, and the others 0."""
        return self.tightened(
            np.array([values.get(id(variable), 0.0) for variable in self.variables]) - self.origin
        )

    def present_point(self) -> Array:
        """The variables' values, with 0 for those that have none."""
        values = [getattr(variable, "value", None) for variable in self.variables]
        held = np.nan_to_num([0.0 if value is None else float(value) for value in values], posinf=0, neginf=0)
        return self.tightened(held - self.origin)

    def explained(self, error: DenominatorError) -> ModelError:
        which = f"denominator {error.index + 1}" if len(self.summands) > 1 else "the denominator"
        either = "" if self.summands[error.index].ratio.root else ", or negative,"
        where = self.describe(self.values_at(error.point))
        return ModelError(
            f"Objective '{self.objective.name}': {which} must keep away from zero, but {error.cause} at "
            f"{where}. Add a constraint that keeps it positive{either} throughout."
        )

    def too_large(self, error: TooLargeError) -> ModelError:
        return ModelError(
            f"Objective '{self.objective.name}' needs a dense matrix of {error.size:,} variables, and the "
            f"limit is {MOST_DENSE_VARIABLES:,}. At this size, type the numerator as a few factors, "
            "QuadraticForm(x, factors=W), and the denominator as QuadraticForm(x, factors=F, diagonal=d) "
            "or with a sparse matrix, over a bounded set without the origin."
        )

    def describe(self, x: Array) -> str:
        pairs = [
            (variable.name, value)
            for variable, value in zip(self.variables, x, strict=True)
            if variable is not None
        ]
        if len(pairs) <= _MOST_NAMED:
            return ", ".join(f"{name} = {value + 0.0:.6g}" for name, value in pairs)
        shown = [f"{name} = {value:.6g}" for name, value in pairs if abs(value) > NEGLIGIBLE]
        return (
            ", ".join([*shown[:_MOST_NAMED], "..." if len(shown) > _MOST_NAMED else "all else 0"])
            if shown
            else "all variables 0"
        )


def unread(components: Components, variables: Sequence[Variable] = ()) -> Reading:
    """What stands for a model that was not read as a whole: its components, and these variables' domains."""
    builder = Builder(lambda: None, {})
    for variable in [*variables] or [None]:  # type: ignore[list-item]
        builder.reader.column(variable)
    columns = builder.reader.variables
    zeros = np.zeros(len(columns))
    problem = Problem.polynomial(Quadratic.affine(zeros), builder.feasible_set(len(columns)))
    constraints = components.constraints
    return Reading(
        problem, components.objective, components.sign, columns, constraints, [], [], zeros, {}, constraints
    )


def read_with_objective(model: Any, structured: bool = True, expands: bool = False) -> Reading:
    reading = read_model(model, structured=structured, expands=expands)
    if reading.objective is None:
        raise ModelError(f"Model '{model.name}' has no active objective; add one, or activate it.")
    for limit in reading.ratio_limits:
        raise UnsupportedError(
            f"Constraint '{limit.constraint.name}': it divides by variables, which only the solver takes; "
            "multiply both sides by the denominator."
        )
    return reading


@without_garbage_collection()
def read_model(
    model: Any,
    check: Callable[[], None] = lambda: None,
    origin: dict[int, float] | None = None,
    structured: bool = True,
    expands: bool = False,
) -> Reading:
    """`check` may raise to stop the reading of a large model. `origin` is keyed by the variables' ids.

    Without `structured`, the columns and the squares are laid out as proof files of version 1 expect.
    With `expands`, even long products are multiplied out, as some files of version 2 expect.
    """
    statement = (
        model if isinstance(model, Statement) else statement_of(components_of(model), check, structured)
    )
    objective, constraints, _ = statement.components()
    sign = statement.sign
    for each in statement.ordered_sets:
        raise UnsupportedError(
            f"SOSConstraint '{each.component.name}': only SCIP branches on such a set; our own methods "
            "need binary variables in its place."
        )
    builder = Builder(check, origin or {}, expands or not structured)
    with naming(objective) as place:
        for variable in statement.objective.new_variables if statement.goals else ():
            builder.reader.column(variable)
        goals = [builder.add_objective(objective, goal, sign) for goal in statement.goals] or [Terms()]
        # Measuring from an origin needs exact sums, which the compiled rows do not keep.
        compiled, nodes = statement.compiled if statement.compiled and not origin else (None, [])
        for place.component in statement.constraints[
            : len(constraints) - len(compiled.constraints if compiled else ())
        ]:
            builder.add_constraint(place.component)
    columns = [*map(builder.reader.column, nodes)]
    size = len(builder.reader.variables) or builder.reader.column(None) + 1
    with naming(objective):
        gathered = [gather_ratios(terms, sign, size, structured, check) for terms in goals]
        summands, offset = (
            gathered[0] if len(goals) == 1 else ([_with_constant(*each) for each in gathered], 0.0)
        )
        for ratio in (summand.ratio for summand in summands):
            for part, role in ((ratio.numerator, "numerator"), (ratio.denominator, "denominator")):
                builder.require_finite(part, f" in the {role}")
        if not math.isfinite(offset):
            raise Unreadable(f"its constant term is {offset}; check the data")
    ratio_limits = []
    for constraint, terms, lower, upper in builder.with_ratios:
        with naming(constraint):
            own, constant = gather_ratios(terms, 1.0, size, structured, check)
            for summand in own:
                builder.require_finite(summand.ratio.numerator, " in the numerator")
                builder.require_finite(summand.ratio.denominator, " in the denominator")
            ratio = lone_ratio(own, "a constraint that divides by variables")
            ratio_limits.append(RatioLimit(constraint, ratio, lower - constant, upper - constant))
    feasible = builder.feasible_set(size)
    rows, divisors = [row.source for row in builder.rows], None
    if compiled is not None:
        feasible = feasible.with_rows(
            _placed(compiled.entries, columns, compiled, size), compiled.lower, compiled.upper
        )
        divisors = (
            compiled.constraints,
            partial(_placed, compiled.divisors, [*columns, size], compiled, size + 1),
        )
        rows += compiled.constraints
    form = Form.MINIMUM if len(goals) > 1 else Form.SUM
    problem = Problem(tuple(summand.ratio for summand in summands), feasible, offset, form=form)
    is_in_objective = np.any([part.linear != 0 for part in problem.parts], axis=0)
    problem = replace(problem, norms={c: norm for c, norm in builder.lifts.items() if is_in_objective[c]})
    with naming(objective):
        problem = replace(problem, feasible=builder.with_side_constraints(feasible))
    return Reading(
        problem,
        objective,
        sign,
        builder.reader.variables,
        rows,
        builder.cone_sources,
        summands,
        builder.origin(size),
        builder.lifts,
        constraints,
        builder.reader.centres,
        ratio_limits,
        builder.reader.has_long_products,
        Quotients(statement),
        statement,
        statement.memory,
        divisors,
        builder.rounded_cones,
    )


def _placed(entries: tuple[Array, ...], columns: list[int], compiled: CompiledRows, size: int) -> Rows:
    row, column, value = entries
    return from_entries(row, np.array(columns, dtype=int)[column], value, (len(compiled.constraints), size))


def _with_constant(summands: list[Summand], constant: float) -> Summand:
    """One of several goals, as a single ratio."""
    ratio = lone_ratio(summands, "each limit on its variable")
    if ratio.root and constant:
        raise Unshaped("a constant is added to a ratio with a square root, in a limit on its variable")
    numerator = ratio.numerator.plus(ratio.denominator.times(constant))
    return Summand(replace(ratio, numerator=numerator), summands[0].divisor)
