"""Which components of a model take part in a solve, and which would be wrongly ignored."""

from typing import Any, NamedTuple

from pyomo.core import (
    Block,
    Constraint,
    Expression,
    Objective,
    Param,
    RangeSet,
    Set,
    SetOf,
    SOSConstraint,
    Suffix,
    Var,
)
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.kernel.block import IBlock

from ..core.errors import MOST_NAMED, ModelError

_UNDERSTOOD = (
    Block,
    Constraint,
    Objective,
    Var,
    Param,
    Expression,
    Set,
    SetOf,
    RangeSet,
    Suffix,
    SOSConstraint,
)
_WAYS_OUT = {
    "Disjunct": "apply TransformationFactory('gdp.bigm') first",
    "Disjunction": "apply TransformationFactory('gdp.bigm') first",
    "LogicalConstraint": "apply TransformationFactory('core.logical_to_linear') first",
    "Arc": "apply TransformationFactory('network.expand_arcs') first",
}


class Components(NamedTuple):
    """The active ones."""

    objective: Any  # None in a model without one
    constraints: list[Any]
    ordered_sets: tuple[Any, ...] = ()

    @property
    def sign(self) -> float:
        return -1.0 if self.objective is not None and self.objective.is_minimizing() else 1.0


def components_of(model: Any) -> Components:
    if isinstance(model, IBlock):
        raise ModelError(
            "This is a pyomo.kernel model, which regioncheck does not read; "
            "build it as a pyomo.environ.ConcreteModel."
        )
    if not isinstance(model, BlockData):
        raise ModelError(f"Expected a Pyomo ConcreteModel or Block, not {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ModelError(f"Model '{model.name}' is abstract; solve the result of its create_instance().")
    for component in model.component_objects(active=True, descend_into=True):
        kind = component.ctype
        if kind in _UNDERSTOOD or not isinstance(component, ActiveComponent):
            continue
        if any(data.active for data in component.values()):
            raise ModelError(
                f"{kind.__name__} '{component.name}' is active, and regioncheck cannot honour it; "
                f"{_WAYS_OUT.get(kind.__name__, 'transform it to constraints')}, or deactivate it."
            )
    objectives = list(model.component_data_objects(Objective, active=True, descend_into=True))
    if len(objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives[:MOST_NAMED])
        raise ModelError(
            f"Model '{model.name}' has {len(objectives)} active objectives ({names}); deactivate all but one."
        )
    constraints = list(model.component_data_objects(Constraint, active=True, descend_into=True))
    ordered_sets = tuple(model.component_data_objects(SOSConstraint, active=True, descend_into=True))
    return Components(objectives[0] if objectives else None, constraints, ordered_sets)
