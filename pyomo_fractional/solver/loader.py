"""The solution in the model's terms: values, duals and reduced costs."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError
from pyomo.core.staleflag import StaleFlagManager

from ..core.errors import OptionError
from ..core.problem import Outcome
from ..reading.model import Reading
from .duals import Multipliers, multipliers_at


class RatioSolutionLoader(SolutionLoader):
    """In a pool the solutions have the ids 0, 1 and so on, best first."""

    _id: int | None = None
    _pool: Sequence[tuple[Reading, Outcome]] = ()
    _is_pool = False

    def __init__(self, model: Any, pool: list[tuple[Reading, Outcome]], is_pool: bool) -> None:
        self._pyomo_model, self._pool, self._is_pool = model, pool, is_pool
        self._reading, self._outcome = pool[0]

    def get_number_of_solutions(self) -> int:
        return max(len(self._pool), 1) * (self._outcome.x is not None)

    def get_solution_ids(self) -> list[Any]:
        return [*range(self.get_number_of_solutions())] if self._is_pool else super().get_solution_ids()

    def _set_solution_id(self, solution_id: Any) -> Any:
        if solution_id is not None and solution_id not in range(self.get_number_of_solutions()):
            raise OptionError(f"There is no solution {solution_id!r}; the ids are {self.get_solution_ids()}.")
        before, self._id = self._id, solution_id
        if self._pool and (before or 0) != (solution_id or 0):
            self._reading, self._outcome = self._pool[solution_id or 0]
            self.__dict__.pop("_multipliers", None)
        return before

    @property
    def objective_value(self) -> float:
        return float(self._reading.sign * self._outcome.value)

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
