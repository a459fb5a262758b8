"""The solution in the model's terms: values, duals and reduced costs."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError
from pyomo.core.staleflag import StaleFlagManager

from ..convex.sensitivity import Sensitivity, sensitivity
from ..core.arrays import Array
from ..core.problem import Outcome, Status
from ..core.run import Run
from ..core.settings import Settings
from ..presolve.scaling import conditioned
from ..reading.model import Reading
from .linearisation import linearised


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
        if (found := self._sensitivity) is None or self._local is None:
            raise NoDualsError(f"{NoDualsError.default_message} {self.why_no_sensitivities()}")
        reading, x = self._local
        ratios = {limit.constraint: limit.ratio for limit in reading.ratio_limits}
        divisors = {each: abs(ratio.denominator(x)) ** ratio.power for each, ratio in ratios.items()}
        if reading.divisors is not None:
            constraints, rows = reading.divisors[0], reading.divisors[1]()
            heights = np.where(abs(rows).sum(axis=1) > 0, np.abs(rows @ np.append(x, 1.0)), 1.0)
            divisors.update(zip(constraints, heights.tolist(), strict=True))
        duals: dict[Any, float] = {}
        for constraint, price in zip(reading.rows, (reading.sign * found.rows).tolist(), strict=True):
            duals[constraint] = duals.get(constraint, 0.0) + price * divisors.get(constraint, 1.0)
        for source, pull in zip(reading.cones, found.cones[:, None] * found.normals, strict=True):
            if source is not None:
                constraint, body = source
                slope = body.gradient(x)
                duals[constraint] = duals.get(constraint, 0.0) + reading.sign * float(
                    pull @ slope / (slope @ slope or 1.0)
                )
        duals.pop(None, None)
        return (
            duals if cons_to_load is None else {constraint: duals[constraint] for constraint in cons_to_load}
        )

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        """The rate at which the objective changes with the bound that each variable is on."""
        if self._sensitivity is None or self._local is None:
            raise NoReducedCostsError(f"{NoReducedCostsError.default_message} {self.why_no_sensitivities()}")
        costs = self._local[0].by_id(self._reading.sign * self._sensitivity.bounds)
        own = [costs.get(id(variable), 0.0) for variable in self._reading.variables]
        return self._by_variable(own, vars_to_load, lambda _: 0.0)

    def load_import_suffixes(self) -> None:
        """Suffixes are left empty where there are no sensitivities, as with integer variables."""
        suffixes = self._collect_and_clear_import_suffixes()
        for name, getter in (("dual", self.get_duals), ("rc", self.get_reduced_costs)):
            if name in suffixes and self.has_sensitivities():
                suffixes[name].update(getter())

    def has_sensitivities(self) -> bool:
        return self._sensitivity is not None

    def why_no_sensitivities(self) -> str:
        if self._outcome.status not in (Status.OPTIMAL, Status.LOCAL):
            reason = "the solve did not end at an optimum"
        elif self._reading.problem.feasible.integers:
            reason = "the model has integer variables; fix them and solve again"
        elif self._local is None:
            reason = "the model has no objective, or is not differentiable at the solution"
        else:
            reason = "no multipliers meet the optimality conditions at the solution"
        return f"There are no duals or reduced costs, since {reason}."

    @cached_property
    def _local(self) -> tuple[Reading, Array] | None:
        """Arrays that agree with the model to first order at the solution, and that point in them."""
        reading, outcome = self._reading, self._outcome
        if (
            outcome.x is None
            or reading.problem.feasible.integers
            or outcome.status not in (Status.OPTIMAL, Status.LOCAL)
        ):
            return None
        if not reading.summands:
            return linearised(reading, outcome.x, outcome.units)
        return None if any(summand.opaque for summand in reading.summands) else (reading, outcome.x)

    @cached_property
    def _sensitivity(self) -> Sensitivity | None:
        if self._local is None:
            return None
        reading, x = self._local
        problem = reading.problem
        scaled, units, row_scales = conditioned(problem)
        found = sensitivity(
            scaled.feasible,
            problem.gradient(x) * units,
            x / units,
            Run(Settings()),
            reading is not self._reading,
        )
        return found and Sensitivity(
            found.rows * row_scales, found.cones, found.normals / units, found.bounds / units
        )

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
