"""A point held to the objective and the constraints as they were typed."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.tolerances import DATA_ROUNDING, POINT_GAIN
from ..graph.statement import Goal
from ..graph.walks import as_typed
from ..modeling.constants import number
from ..modeling.objective import compact_expression
from ..modeling.walking import free_variables
from ..reading.model import Reading
from .compiled import Screen
from .evaluation import Estimate, Evaluator

_FLOOR = 0.1  # of a variable's natural size is added to its distance, for the noise in a value of 0
_FAR = 100.0  # times a variable's natural size
_ULP = 3e-16  # of a value: the rounding in adding the origin


class TypedPoint:
    """A continuous variable may be off by `tolerance` times its distance from the origin, unless `exact`."""

    def __init__(
        self, reading: Reading, x: Array, units: Array | float, tolerance: float, exact: Array | bool = False
    ) -> None:
        self._reading = reading
        self.empty_ratios: list[Any] = []  # constraints that hold only when multiplied out by their 0
        self._x = x
        self._values = reading.values_at(x)
        self._tolerance = tolerance
        distances = np.abs(x) + _FLOOR * units
        self._evaluate = self._evaluator(distances, exact)
        if tolerance and np.any(units) and (distances > _FAR * units).any():
            # Far out, a miss within the tolerance can be worth more than the whole objective, if its terms
            # cancel. The tolerance then shrinks until a miss is worth no more than it is nearby.
            value, error = self.objective()
            self._evaluate = self._evaluator(np.minimum(distances, units), exact)
            allowed = max(self.objective()[1], POINT_GAIN * abs(value))
            self._evaluate = self._evaluator(distances * (allowed / error if allowed < error else 1.0), exact)

    def worth(self, above: float = -math.inf) -> float:
        """The objective as it is maximised; minus infinity if the point fails, or is not `above`."""
        value = self.objective()[0]
        return value if above < value < math.inf and self.violation() is None else -math.inf

    def violation(self) -> str | None:
        """A constraint that moving each continuous variable by its tolerance could not repair."""
        return self._violation

    @cached_property
    def _violation(self) -> str | None:
        constraints, memory = self._reading.constraints, self._reading.memory
        if found := memory and memory.of_constraints(Screen):
            passed = found[0].passed(found[1], self._evaluate.estimates)
            constraints = [each for each in constraints if each not in passed]
        for constraint in constraints:
            low, body, high = constraint.to_bounded_expression()
            lower = -math.inf if low is None else number(low)
            upper = math.inf if high is None else number(high)
            if (miss := self._miss(body, lower, upper)) is None:
                continue
            if parts := self._reading.quotients.of(constraint):
                height, error = self._evaluate(as_typed(parts[1]))
                # Multiplied out by 0, its limits are 0.
                ends = (0.0 if math.isfinite(end) else end for end in (lower, upper))
                if abs(height) <= _FLOOR * error and self._miss(as_typed(parts[0]), *ends) is None:
                    self.empty_ratios.append(constraint)
                    continue
            return f"it misses the constraint '{constraint.name}' by {miss:.3g}"
        return None

    def _miss(self, body: Any, lower: float, upper: float) -> float | None:
        """None if it is within the error."""
        height, error = self._evaluate(body)
        miss = max(lower - height, height - upper)
        if miss <= error + _ULP * abs(height):
            return None
        # The reading lets a row without free variables miss its limit by the rounding of its data.
        return None if miss <= DATA_ROUNDING * (1 + abs(height)) and not free_variables(body) else miss

    def objective(self) -> Estimate:
        """As it is maximised."""
        reading = self._reading
        if reading.objective is None:
            return 0.0, 0.0
        goal = reading.objective
        typed = map(as_typed, goal.args) if isinstance(goal, Goal) else [compact_expression(goal)]
        heights, errors = np.array([self._evaluate(each) for each in typed]).T
        return float((reading.sign * heights).min()), float(errors.max())

    def closely(self, expression: Any) -> Estimate:
        """A distant origin widens no tolerance here, or any denominator near 0 would pass for 0."""
        return self._evaluator(np.minimum(np.abs(self._x), np.abs(self._values)))(expression)

    def _evaluator(self, distances: Array, exact: Array | bool = False) -> Evaluator:
        tolerances = self._tolerance * distances + _ULP * np.abs(self._values)
        tolerances[self._reading.problem.feasible.is_integer | exact] = 0.0
        return Evaluator(self._reading.variables, self._values, tolerances, self._reading.memory)


def changes_sign(
    divisor: Any, sides: Sequence[Array], reading: Reading, units: Array | float, tolerance: float
) -> bool:
    """Whether both points meet the constraints, and the divisor has opposite signs at them."""
    first, second = (TypedPoint(reading, x, units, tolerance) for x in sides)
    is_opposite = first.closely(divisor)[0] * second.closely(divisor)[0] < 0
    return is_opposite and first.violation() is None and second.violation() is None
