"""Pyomo's persistent interface. Each solve finds the changes itself, so announcing them is never needed."""

import weakref
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from pyomo.contrib.solver.common.base import PersistentSolverBase
from pyomo.core import Constraint, SOSConstraint

from ..core.errors import ModelError
from ..graph.components import Components, components_of


class Persistent(PersistentSolverBase):
    """A solve takes the model's active components as they are, less the constraints that were removed."""

    _instance: Callable[[], Any] | None = None
    _removed: tuple[Callable[[], Any], ...] = ()

    def set_instance(self, model: Any, **_: Any) -> None:
        """The model for `solve()` without an argument. The solver does not keep it alive."""
        components_of(model)
        self._instance, self._removed = weakref.ref(model), ()

    def set_objective(self, obj: Any) -> None:
        self._require([] if obj is None else [obj], is_active=True)

    def add_constraints(self, cons: Iterable[Any]) -> None:
        cons = list(cons)
        self._require(cons, is_active=True)
        added = {id(data) for each in cons for data in _members(each)}
        self._removed = tuple(removed for removed in self._removed if id(removed()) not in added)

    def remove_constraints(self, cons: Iterable[Any]) -> None:
        """They stay out of each solve until they are added again, or deactivated and then activated."""
        self._removed = (*self._removed, *(weakref.ref(data) for each in cons for data in _members(each)))

    def add_block(self, block: Any) -> None:
        self._require([block], is_active=True)
        self.add_constraints(_constraints_in(block))

    def remove_block(self, block: Any) -> None:
        self.remove_constraints(_constraints_in(block))

    def update_variables(self, variables: Iterable[Any]) -> None:
        self._require(variables)

    def update_parameters(self) -> None:
        self._model_or_instance(None)

    def update(self, timer: Any = None) -> None:
        self._model_or_instance(None)

    def remove_variables(self, variables: Iterable[Any]) -> None:
        """A solve takes just those that its constraints and its objective hold."""
        self._model_or_instance(None)

    add_sos_constraints, remove_sos_constraints = add_constraints, remove_constraints
    add_variables = add_parameters = update_variables
    remove_parameters = remove_variables

    def _require(self, components: Iterable[Any], is_active: bool = False) -> None:
        """A component that the next solve would not find must not be taken in silence."""
        model = self._model_or_instance(None)
        for each in components:
            if each.model() is not model.model() or (is_active and not each.active):
                raise ModelError(
                    f"'{each.name}' is not an active part of '{model.name}'; add it to the model first."
                )

    def _components_to_solve(self, model: Any) -> Components:
        components = components_of(model)
        if not self._removed:
            return components
        # One that has left the model is forgotten, so that activating it brings it back.
        active = {id(each) for each in (*components.constraints, *components.ordered_sets)}
        self._removed = tuple(removed for removed in self._removed if id(removed()) in active)
        out = {id(removed()) for removed in self._removed}
        return components._replace(
            constraints=[each for each in components.constraints if id(each) not in out],
            ordered_sets=tuple(each for each in components.ordered_sets if id(each) not in out),
        )

    def _model_or_instance(self, model: Any) -> Any:
        if model is None and (model := self._instance and self._instance()) is None:
            raise ModelError(
                "There is no model; pass one to solve(), or call set_instance() and keep it alive."
            )
        with suppress(TypeError):  # it is no model, as the reading will say
            self._instance = weakref.ref(model)
        return model


def _members(component: Any) -> Iterable[Any]:
    return component.values() if component.is_indexed() else (component,)


def _constraints_in(block: Any) -> list[Any]:
    kinds = Constraint, SOSConstraint
    return [each for data in _members(block) for each in data.component_data_objects(kinds, active=True)]
