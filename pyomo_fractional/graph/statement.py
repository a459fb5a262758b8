"""A model as an objective and constraints, which may stand in for the user's own."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

from pyomo.core import Constraint, Objective

from ..modeling.constants import number
from ..modeling.objective import compact_expression


@dataclass(frozen=True, eq=False)
class Goal:
    """Stands in for an Objective. With several `args`, it is the worst of them."""

    ctype: ClassVar[type] = Objective
    name: str
    args: tuple[Any, ...]
    minimizes: bool

    def is_minimizing(self) -> bool:
        return self.minimizes


@dataclass(frozen=True, eq=False)
class Limit:
    """Stands in for a Constraint."""

    ctype: ClassVar[type] = Constraint
    name: str
    lower: Any
    body: Any
    upper: Any

    def to_bounded_expression(self) -> tuple[Any, Any, Any]:
        return self.lower, self.body, self.upper


@dataclass(frozen=True, eq=False)
class Statement:
    objective: Any  # None in a model without one
    constraints: list[Any]
    ordered_sets: tuple[Any, ...] = ()  # its SOSConstraints

    def expressions(self) -> list[Any]:
        """Those of the objective, and the bodies of the constraints."""
        return [*goals_of(self.objective), *(each.to_bounded_expression()[1] for each in self.constraints)]

    @property
    def sign(self) -> float:
        return -1.0 if self.objective is not None and self.objective.is_minimizing() else 1.0


def sides_of(constraint: Any) -> tuple[float | None, Any, float | None]:
    """Its lower limit, its body and its upper limit. A limit of infinity on its own side is None."""
    low, body, high = constraint.to_bounded_expression()
    lower, upper = -math.inf if low is None else number(low), math.inf if high is None else number(high)
    return None if lower == -math.inf else lower, body, None if upper == math.inf else upper


def goals_of(objective: Any) -> tuple[Any, ...]:
    """The expressions whose worst is the objective. Mostly there is one."""
    if objective is None:
        return ()
    return objective.args if isinstance(objective, Goal) else (compact_expression(objective),)
