"""Pyomo's persistent interface. Each solve finds the changes itself, so announcing them is never needed."""

import weakref
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from pyomo.contrib.solver.common.base import PersistentSolverBase

from ..core.errors import ModelError
from ..graph.components import components_of


class Persistent(PersistentSolverBase):
    """A solve always takes the model's active components as they are, as Pyomo's automatic updates do."""

    _instance: Callable[[], Any] | None = None
    _removed: tuple[Callable[[], Any], ...] = ()

    def set_instance(self, model: Any, **_: Any) -> None:
        """The model for `solve()` without an argument. The solver does not keep it alive."""
        components_of(model)
        self._instance = weakref.ref(model)

    def set_objective(self, obj: Any) -> None:
        self._require([obj], is_active=True)

    def add_constraints(self, cons: Iterable[Any]) -> None:
        self._require(cons, is_active=True)

    def add_block(self, block: Any) -> None:
        self._require([block], is_active=True)

    def update_variables(self, variables: Iterable[Any]) -> None:
        self._require(variables)

    def remove_constraints(self, cons: Iterable[Any]) -> None:
        """They must also be deactivated or deleted before the next solve."""
        self._removed = (*self._removed, *map(weakref.ref, cons))

    def remove_block(self, block: Any) -> None:
        self.remove_constraints([block])

    def update_parameters(self) -> None:
        self._model_or_instance(None)

    def _require(self, components: Iterable[Any], is_active: bool = False) -> None:
        """A component that the next solve would not find must not be taken in silence."""
        model = self._model_or_instance(None)
        for each in components:
            self._removed = tuple(removed for removed in self._removed if removed() is not each)
            if each.model() is not model.model() or (is_active and not each.active):
                raise ModelError(
                    f"'{each.name}' is not an active part of '{model.name}'; add it to the model first."
                )

    def _model_to_solve(self, model: Any) -> Any:
        model = self._model_or_instance(model)
        for each in (removed() for removed in self._removed):
            if each is not None and each.parent_block() is not None and each.active:
                raise ModelError(
                    f"'{each.name}' was removed from the solver, but is still active; deactivate it."
                )
        self._removed = ()
        return model

    def _model_or_instance(self, model: Any) -> Any:
        if model is None and (model := self._instance and self._instance()) is None:
            raise ModelError(
                "There is no model; pass one to solve(), or call set_instance() and keep it alive."
            )
        with suppress(TypeError):  # it is no model, as the reading will say
            self._instance = weakref.ref(model)
        return model
