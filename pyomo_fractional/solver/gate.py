"""The last check of every solve, on the model as it was typed. What fails it is weakened, with the reason."""

import math
from dataclasses import replace

import numpy as np
from pyomo.core.expr import is_fixed

from ..core.arrays import Array
from ..core.errors import DenominatorError
from ..core.problem import Outcome, Status
from ..core.run import Run
from ..modeling.constants import number
from ..reading.components import goals_of
from ..reading.evaluation import Evaluator
from ..reading.model import Reading

TOLERANCE = 1e-7  # of a continuous variable's distance from the origin: ten times what the search allows
_FLOOR = 0.1  # of its natural size is added to that distance, for the noise in a value of 0
_SAME = 1e-14  # two ways to add up one value; the log has already shown the first
_FINEST_GAP = 1e-9  # a finer rel_gap than this is met only as far as the search's aim
_ZERO = 10.0  # times its error, a value still counts as 0
_ULP = 3e-16  # of a value: the rounding in adding the origin
_CLAIMS = (Status.OPTIMAL, Status.NOT_ATTAINED, Status.UNBOUNDED, Status.LOCAL)
_VALUE_ROUNDING = 1e-13  # between the typed value and that of the arrays
_SPARE = 0.02  # of the gap: half of what the search's aim leaves over
_DATA_ROUNDING = 1e-9  # as in the reading


def checked(outcome: Outcome, reading: Reading, run: Run, tolerance: float = TOLERANCE) -> Outcome:
    """Raises ModelError for a fault of the denominator whose points bear it out."""
    gate = _Gate(reading, outcome.units, tolerance)
    if outcome.fault is not None:
        if gate.confirms(outcome.fault):
            raise reading.explained(outcome.fault) from None
        run.note("The denominator comes too close to zero for its sign to be settled.")
    if outcome.x is None:
        return outcome
    at_point = gate.evaluator(outcome.x)
    fault = gate.violation(at_point)
    value, error = gate.objective(at_point)
    if fault is not None or not math.isfinite(value):
        run.note(f"The best point was discarded, since {fault or 'the objective is undefined there'}.")
        bound = np.inf if outcome.status == Status.UNBOUNDED else outcome.bound
        return replace(_weakened(outcome, Status.FAILED), x=None, value=-np.inf, bound=bound)
    room = outcome.proving_bound - outcome.value if math.isfinite(outcome.proving_bound) else 0.0
    rounding = min(error, _VALUE_ROUNDING * abs(value) + _SPARE * room)
    if abs(value - outcome.value) <= _SAME * abs(value):
        value = outcome.value
    judged = replace(outcome, value=value, bound=max(outcome.bound, value))
    if value > outcome.bound + room + error:
        run.note("The bound was withdrawn, since the objective as typed is beyond it at the best point.")
        return replace(_weakened(judged), bound=np.inf)
    if outcome.status == Status.OPTIMAL and outcome.bound > value + room + rounding:
        run.note("The objective as typed is worse at the best point than the search made it.")
        return _weakened(judged)
    asked = max(max(run.settings.rel_gap, _FINEST_GAP) * abs(value), run.settings.abs_gap or 0.0)
    if (
        outcome.status == Status.OPTIMAL
        and outcome.bound > value + asked + rounding
        and not gate.is_zero(outcome.x)
    ):
        run.note("The objective's largest terms dwarf its value too far for a proof.")
        return _weakened(judged)
    if outcome.far is not None and not gate.follows(outcome.far):
        run.note("The objective seems to improve along a ray, but that did not hold on the model as typed.")
        return _weakened(judged)
    return judged


def value_at(x: Array, reading: Reading, tolerance: float) -> float:
    """The objective as it is maximised; minus infinity if the point fails the check."""
    gate = _Gate(reading, 1.0, tolerance)
    at_point = gate.evaluator(x)
    value = gate.objective(at_point)[0]
    return value if math.isfinite(value) and gate.violation(at_point) is None else -math.inf


def _weakened(outcome: Outcome, status: Status = Status.UNPROVED) -> Outcome:
    return replace(
        outcome,
        status=status if outcome.status in (*_CLAIMS, Status.UNPROVED) else outcome.status,
        prover=None,
    )


class _Gate:
    def __init__(self, reading: Reading, units: Array | float, tolerance: float) -> None:
        self._reading = reading
        self._units = units
        self._tolerance = tolerance

    def evaluator(self, x: Array, exact: Array | bool = False) -> Evaluator:
        values = self._reading.values_at(x)
        tolerances = self._tolerance * (np.abs(x) + _FLOOR * self._units) + _ULP * np.abs(values)
        tolerances[self._reading.problem.feasible.is_integer | exact] = 0.0
        return Evaluator(self._reading.variables, values, tolerances)

    def violation(self, evaluate: Evaluator) -> str | None:
        """A constraint that moving each continuous variable by its tolerance could not repair."""
        for constraint in self._reading.constraints:
            low, body, high = constraint.to_bounded_expression()
            height, error = evaluate(body)
            lower = -math.inf if low is None else number(low)
            upper = math.inf if high is None else number(high)
            miss = max(lower - height, height - upper)
            if not miss <= error + _ULP * abs(height) and not self._is_constant_and_close(body, miss, height):
                return f"it misses the constraint '{constraint.name}' by {miss:.3g}"
        return None

    def objective(self, evaluate: Evaluator) -> tuple[float, float]:
        if self._reading.objective is None:
            return 0.0, 0.0
        heights, errors = np.array([evaluate(goal) for goal in goals_of(self._reading.objective)]).T
        return float((self._reading.sign * heights).min()), float(errors.max())

    def is_zero(self, x: Array) -> bool:
        """Whether the objective is 0 within the tolerances of those variables that are off their bounds."""
        feasible = self._reading.problem.feasible
        height, error = self.objective(self.evaluator(x, exact=(x == feasible.lower) | (x == feasible.upper)))
        return abs(height) <= _ZERO * error

    def follows(self, far: Array) -> bool:
        """Whether a point far along the ray is feasible, and worth what the arrays say."""
        evaluate = self.evaluator(far)
        height, error = self.objective(evaluate)
        is_true = abs(
            height - self._reading.problem(self._reading.tightened(far))
        ) <= error + TOLERANCE * abs(height)
        return is_true and self.violation(evaluate) is None

    def confirms(self, fault: DenominatorError) -> bool:
        if any(self.violation(self.evaluator(x)) for x in fault.witnesses):
            return False
        summand = self._reading.summands[fault.index]
        heights = [self._closely(x)(summand.divisor) for x in fault.witnesses]
        if fault.sides:
            (first, _), (second, _) = heights
            return first * second <= 0
        ((height, error),) = heights
        return not abs(height) > error

    def _closely(self, x: Array) -> Evaluator:
        """A distant origin widens no tolerance here, or any denominator near 0 would pass for 0."""
        values = self._reading.values_at(x)
        tolerances = self._tolerance * np.minimum(np.abs(x), np.abs(values)) + _ULP * np.abs(values)
        tolerances[self._reading.problem.feasible.is_integer] = 0.0
        return Evaluator(self._reading.variables, values, tolerances)

    @staticmethod
    def _is_constant_and_close(body: object, miss: float, height: float) -> bool:
        """The reading lets a row without free variables miss its limit by the rounding of its data."""
        return miss <= _DATA_ROUNDING * (1 + abs(height)) and is_fixed(body)
