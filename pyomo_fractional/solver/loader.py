"""The solution in the model's terms: values, duals and reduced costs."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError
from pyomo.core.staleflag import StaleFlagManager

from ..core.problem import Outcome
from ..reading.model import Reading
from .duals import Multipliers, multipliers_at


class RatioSolutionLoader(SolutionLoader):
    def __init__(self, model: Any, reading: Reading, outcome: Outcome) -> None:
        self._pyomo_model = model
        self._reading = reading
        self._outcome = outcome

    def get_number_of_solutions(self) -> int:
        return int(self._outcome.x is not None)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        if self._outcome.x is None:
            raise NoSolutionError
        return self._by_variable(
            (self._reading.values_at(self._outcome.x) + 0.0).tolist(),
            vars_to_load,
            lambda variable: variable.value,
        )

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        """As Pyomo's own, without building a map of all the variables."""
        if vars_to_load is not None or self._outcome.x is None:
            super().load_vars(vars_to_load)
            return
        for variable, value in self.values():
            variable.set_value(value, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def values(self) -> list[tuple[Any, float]]:
        assert self._outcome.x is not None
        numbers = (self._reading.values_at(self._outcome.x) + 0.0).tolist()
        return [pair for pair in zip(self._reading.variables, numbers, strict=True) if pair[0] is not None]

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        """The rate at which the objective changes with each constraint's limit."""
        if isinstance(found := self._multipliers, str):
            raise NoDualsError(f"{NoDualsError.default_message} {self.why_no_sensitivities()}")
        return {each: found.duals[each] for each in (found.duals if cons_to_load is None else cons_to_load)}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        """The rate at which the objective changes with the bound that each variable is on."""
        if isinstance(found := self._multipliers, str):
            raise NoReducedCostsError(f"{NoReducedCostsError.default_message} {self.why_no_sensitivities()}")
        own = [found.reduced_costs.get(id(variable), 0.0) for variable in self._reading.variables]
        return self._by_variable(own, vars_to_load, lambda _: 0.0)

    def load_import_suffixes(self) -> None:
        """Suffixes are left empty where there are no sensitivities, as with integer variables."""
        suffixes = self._collect_and_clear_import_suffixes()
        for name, getter in (("dual", self.get_duals), ("rc", self.get_reduced_costs)):
            if name in suffixes and self.has_sensitivities():
                suffixes[name].update(getter())

    def has_sensitivities(self) -> bool:
        return not isinstance(self._multipliers, str)

    def why_no_sensitivities(self) -> str:
        return f"There are no duals or reduced costs, since {self._multipliers}."

    @cached_property
    def _multipliers(self) -> Multipliers | str:
        return multipliers_at(self._outcome, self._reading)

    def _by_variable(
        self, numbers: list[float], wanted: Sequence[Any] | None, otherwise: Any
    ) -> ComponentMap:
        known = ComponentMap(
            pair for pair in zip(self._reading.variables, numbers, strict=True) if pair[0] is not None
        )
        if wanted is None:
            return known
        return ComponentMap(
            (variable, known[variable] if variable in known else otherwise(variable)) for variable in wanted
        )
