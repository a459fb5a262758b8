"""A model as an objective and constraints on the graph: the user's own, or a rewrite's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

from pyomo.core import Constraint, Objective

from ..modeling.memory import Memory
from .compiled import CompiledRows
from .components import Components
from .nodes import Expression, Variable
from .walks import as_typed, variables_in


@dataclass(frozen=True, eq=False)
class Goal:
    """An objective. With several `args`, it is the worst of them."""

    ctype: ClassVar[type] = Objective
    name: str
    args: tuple[Expression, ...]
    minimizes: bool
    component: Any = None  # the user's Objective, if this is the same
    new_variables: Sequence[Variable] = ()

    def is_minimizing(self) -> bool:
        return self.minimizes


@dataclass(eq=False, slots=True)
class Limit:
    """A constraint, named after `component`. It has `new_variables` only if it is that very component."""

    ctype: ClassVar[type] = Constraint
    component: Any
    lower: float | None
    body: Expression
    upper: float | None
    new_variables: Sequence[Variable] | None = None  # those that no earlier component holds, as they were met

    @property
    def name(self) -> str:
        return self.component.name

    @property
    def typed(self) -> Any:
        """What the last check evaluates, and what a dual belongs to."""
        return self if self.new_variables is None else self.component

    def to_bounded_expression(self) -> tuple[Any, Any, Any]:
        return self.lower, as_typed(self.body), self.upper


@dataclass(eq=False, slots=True, kw_only=True)
class Epigraph(Limit):
    """A new variable held on the convex side of a term of `core.atoms`, whose two arguments are affine."""

    variable: Variable
    arguments: tuple[Expression, Expression]
    exponent: float


@dataclass(eq=False, slots=True)
class Nonconvex(Limit):
    """A lower limit on a quadratic plus abs() terms, which is to be kept although it is not convex."""


class DeferredLimit(Limit):
    """A constraint that is at hand as arrays. It is put on the graph only if something asks for that."""

    __slots__ = ("_build",)

    def __init__(self, component: Any, build: Callable[[Any], Limit]) -> None:
        self.component, self.new_variables, self._build = component, (), build

    def __getattr__(self, name: str) -> Any:
        if name not in ("lower", "body", "upper"):
            raise AttributeError(name)
        built = self._build(self.component)
        self.lower, self.body, self.upper = built.lower, built.body, built.upper
        return getattr(built, name)


class OrderedSet(NamedTuple):
    component: Any  # an SOSConstraint
    members: list[Expression]  # in the order of their weights


@dataclass(frozen=True, eq=False)
class Statement:
    objective: Any  # a Goal, or None in a model without one
    constraints: list[Limit]
    ordered_sets: tuple[OrderedSet, ...] = ()
    memory: Memory | None = None
    # The last constraints again, as arrays, and the nodes of their variables.
    compiled: tuple[CompiledRows, list[Variable]] | None = None

    @property
    def goals(self) -> tuple[Expression, ...]:
        """The expressions whose worst is the objective. Mostly there is one."""
        return () if self.objective is None else self.objective.args

    @property
    def sign(self) -> float:
        return -1.0 if self.objective is not None and self.objective.minimizes else 1.0

    def expressions(self) -> list[Expression]:
        return [*self.goals, *(each.body for each in self.constraints)]

    def variables(self) -> list[Variable]:
        return self._variables

    @cached_property
    def _variables(self) -> list[Variable]:
        return [*variables_in(*self.expressions(), *(v for each in self.ordered_sets for v in each.members))]

    def components(self) -> Components:
        goal = self.objective
        typed = goal if goal is None or goal.component is None else goal.component
        return Components(typed, [each.typed for each in self.constraints])

    def aiming_at(self, *goals: Expression, sign: float) -> "Statement":
        """The same constraints under another objective."""
        return Statement(Goal(self.objective.name, goals, sign < 0), self.constraints)
