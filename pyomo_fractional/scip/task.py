"""Any model as a list of simple operations, which SCIP's process can rebuild.

The task is a relaxation of the model: where a branch of an Expr_if ends at a strict inequality, its edge is
let in. Each term is divided by its size, since SCIP's tolerances are absolute.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..core.arrays import Array, entries, largest
from ..core.effort import WRITING_OUT
from ..graph.algebra import Algebra
from ..graph.nodes import Form, exponent_of, is_variable, name_of, operation
from ..graph.statement import Statement
from ..graph.walks import described
from ..modeling.constants import Unreadable, naming
from ..reading.model import Reading

Guards = tuple[tuple[int, bool], ...]  # the conditions of the Expr_if branches that a term stands in
Branch = Callable[[Guards], int]  # writes a term, and returns its place
Scaled = tuple[float, int]  # a positive size, and the place on the tape of a term divided by it
_SMALL = 0.1  # a sum with no larger weight is scaled up
_LARGE = 10.0  # a sum with no smaller weight is scaled down
_DOMINANCE = 1e3  # of a lighter penalty over the other terms: mostly enough to keep it unpaid
_FAINT = 1e-8  # SCIP drops a weight below about this,
_FELT = 1e-7  # which matters if its term can be larger than this
_NO_BOUND = 1e8  # stands for a missing bound, so that weights of rounding noise do not count
_AS_OTHERS: dict[str | None, Callable[[Any], Any]] = {
    "log10": lambda x: operation("log", x) / math.log(10),
    "tan": lambda x: operation("sin", x) / operation("cos", x),
    "sinh": lambda x: (operation("exp", x) - operation("exp", -x)) / 2,
    "cosh": lambda x: (operation("exp", x) + operation("exp", -x)) / 2,
    "tanh": lambda x: 1 - 2 / (1 + operation("exp", 2 * x)),
}


@dataclass(frozen=True, eq=False)
class Divisor:
    """An expression that is always divided by, the component that holds it, and its place on the tape."""

    component: Any
    expression: Any
    place: int


@dataclass(frozen=True, eq=False)
class Task:
    """`data` is for SCIP's process. The variables are divided by `units`, the objective by `unit`."""

    data: dict[str, Any]
    units: Array
    unit: float
    divisors: list[Divisor]
    lighter: int | None  # the place of a relaxed objective, if this one has penalties that dwarf the rest

    @property
    def size(self) -> int:
        """Its number of terms."""
        return len(self.units) + sum(
            len(args[0]) if name == "sum" else 1 for name, *args in self.data["tape"]
        )

    @property
    def has_edges(self) -> bool:
        return any(name == "nonpositive" for name, *_ in self.data["tape"])


def task_for(statement: Statement, reading: Reading, units: Array, algebra: Algebra) -> Task:
    feasible = reading.problem.feasible
    tape = _Tape(reading.variables, units.tolist(), algebra)
    divisors: list[Divisor] = []

    def written(component: Any, expression: Any) -> Scaled:
        with naming(component):
            scaled = tape.scaled(expression, ())
        divisors.extend(Divisor(component, *divisor) for divisor in tape.divisors)
        tape.divisors.clear()
        return scaled

    (goal,) = statement.goals or (0.0,)
    unit, place = written(statement.objective, goal)
    objective = tape.sum([statement.sign], [place])
    lighter = _with_lighter_penalties(tape, place, statement.sign, reading)
    constraints = []
    for constraint in statement.constraints:
        with naming(constraint):
            low, body, high = constraint.lower, constraint.body, constraint.upper
            ends = [None if end is None else _finite(end, "a limit") for end in (low, high)]
        if parts := reading.quotients.of(constraint.typed):  # its denominator may be 0
            top, bottom = parts
            for end, limits in zip(ends, ((0.0, None), (None, 0.0)), strict=True):
                if end is not None:
                    constraints.append((limits[0], written(constraint, top - end * bottom)[1], limits[1]))
        elif ends != [None, None]:
            size, place = written(constraint, body)
            low, high = (None if end is None else end / size for end in ends)
            constraints.append((low, place, high))
    ordered_sets = []
    for each in statement.ordered_sets:
        with naming(each.component):
            if each.component.level > 2:
                raise Unreadable("only the levels 1 and 2 are supported")
        ordered_sets.append((each.component.level, [written(each.component, v)[1] for v in each.members]))
    lower, upper = (
        [None if math.isinf(end) else end for end in (ends / units).tolist()]
        for ends in (feasible.lower, feasible.upper)
    )
    data = {
        "variables": list(zip(lower, upper, feasible.is_integer.tolist(), strict=True)),
        "tape": tape.operations,
        "objective": objective,
        "constraints": constraints,
        "ordered_sets": ordered_sets,
    }
    return Task(data, units, unit, divisors, lighter)


def _with_lighter_penalties(tape: "_Tape", place: int, sign: float, reading: Reading) -> int | None:
    """A slack of -1e-9 is within SCIP's tolerance, and earns a lot under a weight of 1e9."""
    lower = reading.problem.feasible.lower
    name, *args = tape.operations[place - len(lower)] if place >= len(lower) else ("variable",)
    if name != "sum":
        return None
    weights, places, constant = sign * np.array(args[0]), args[1], sign * args[2]
    is_penalty = (weights < 0) & np.array([k < len(lower) and lower[k] == 0 for k in places], dtype=bool)
    most = _DOMINANCE * largest(weights[~is_penalty])
    lighter = np.where(is_penalty, np.maximum(weights, -most), weights)
    return tape.sum(lighter.tolist(), places, constant) if most and (lighter != weights).any() else None


def lost_weight(task: Task) -> float | None:
    """A weight that SCIP would take for 0, although its term can be large enough to matter."""
    reach = [
        max(_NO_BOUND if end is None else abs(end) for end in ends) for *ends, _ in task.data["variables"]
    ]
    for name, *args in task.data["tape"]:
        size = _NO_BOUND
        if name == "sum":
            terms = [(weight, abs(weight) * reach[place]) for weight, place in zip(*args[:2], strict=True)]
            for weight, term in terms:
                if abs(weight) <= _FAINT and term > _FELT:
                    return weight
            size = abs(args[2]) + sum(term for _, term in terms)
        elif name == "signed" or (name == "function" and args[0] == "abs"):
            size = reach[args[name == "function"]]
        elif name == "product":
            size = reach[args[0]] * reach[args[1]]
        elif name == "power" and 0 < args[1] <= 2:
            size = min(reach[args[0]], 1 / _FAINT**2) ** args[1]
        elif name == "function" and args[0] in ("sin", "cos"):
            size = 1.0
        reach.append(size)
    return None


def _finite(value: float, what: str) -> float:
    if not math.isfinite(value):
        raise Unreadable(f"{what} is {value}; check the data")
    return value


class _Tape:
    def __init__(self, variables: list[Any], units: list[float], algebra: Algebra) -> None:
        self.operations: list[tuple[Any, ...]] = []
        self.divisors: list[tuple[Any, int]] = []
        self._places: dict[tuple[Any, ...], int] = {}
        self._count = len(variables)
        self._algebra = algebra
        self._sums: dict[tuple[Any, Guards], Scaled] = {}
        self._terms: dict[tuple[Any, Guards], Scaled] = {}
        self._columns = {
            id(each): (unit, k) for k, (each, unit) in enumerate(zip(variables, units, strict=True))
        }

    def add(self, *operation: Any) -> int:
        """Equal operations share a place, as sum(x) does in each x / sum(x), which tightens SCIP's bounds."""
        key = tuple(tuple(each) if isinstance(each, list) else each for each in operation)
        if key not in self._places:
            self._places[key] = self._count + len(self.operations)
            self.operations.append(operation)
        return self._places[key]

    def sum(self, weights: list[float], places: list[int], constant: float = 0.0) -> int:
        return places[0] if weights == [1] and not constant else self.add("sum", weights, places, constant)

    def scaled(self, expression: Any, guards: Guards) -> Scaled:
        key = expression, guards
        if key not in self._sums:
            self._algebra.run.check_at_node()
            terms, constant = self._algebra.summands(expression)
            for weight, node in terms:
                if not math.isfinite(weight):
                    _finite(weight, f"the coefficient of {described(node)}")
            parts = [(weight, self._term(node, guards)) for weight, node in terms]
            self._sums[key] = self._combined(parts, _finite(constant, "a constant term"))
        return self._sums[key]

    def write(self, expression: Any, guards: Guards) -> int:
        size, place = self.scaled(expression, guards)
        return self.sum([size], [place])

    def _combined(self, parts: list[tuple[float, Scaled]], constant: float) -> Scaled:
        weights = [weight * size for weight, (size, _) in parts]
        most = max(map(abs, [*weights, constant]))
        least = min((abs(weight) for weight in weights if weight), default=0.0)
        size = most if 0 < most < _SMALL else least if least > _LARGE else 1.0
        return size, self.sum(
            [w / size for w in weights], [place for _, (_, place) in parts], constant / size
        )

    def _guarded(self, place: int, guards: Guards) -> int:
        """1 in a branch that is not taken, so that a function's domain does not limit the model there."""
        for condition, is_taken in guards:
            one = self.sum([], [], 1.0)
            place = self.add("choice", condition, *((place, one) if is_taken else (one, place)))
        return place

    def _term(self, node: Any, guards: Guards) -> Scaled:
        if is_variable(node):
            return self._columns[id(node.source)]
        key = node, guards
        if key not in self._terms:
            self._terms[key] = self._operation(node, guards)
        return self._terms[key]

    def _operation(self, node: Any, guards: Guards) -> Scaled:
        if isinstance(node, Form):
            return self._form(node)
        name = name_of(node)
        args = node.args
        if name_of(node) == "product":
            (first_size, first), (second_size, second) = (self.scaled(arg, guards) for arg in args)
            return first_size * second_size, self.add("product", first, second)
        if name_of(node) == "division":
            top_size, numerator = self.scaled(args[0], guards)
            sign, (bottom_size, denominator) = self._divisor(args[1], guards)
            return top_size / bottom_size, self.add("division", self.sum([sign], [numerator]), denominator)
        if (power := exponent_of(node)) is not None:
            return self._power(args[0], _finite(power, "an exponent"), guards)
        if name_of(node) == "power":
            return 1.0, self._variable_power(args[0], args[1], guards)
        if name in ("abs", "log"):
            size, place = self.scaled(args[0], guards)
            place = self.add("function", name, self._guarded(place, guards))
            return (size, place) if name == "abs" else (1.0, self.sum([1.0], [place], math.log(size)))
        if name in ("exp", "sin", "cos"):
            return 1.0, self.add("function", name, self._guarded(self.write(args[0], guards), guards))
        if name in _AS_OTHERS:
            return self.scaled(_AS_OTHERS[name](args[0]), guards)
        if name in ("max", "min"):
            rest = operation(name, *args[1:]) if len(args) > 2 else args[-1]
            return self.scaled(
                (args[0] + rest + (1 if name == "max" else -1) * abs(args[0] - rest)) / 2, guards
            )
        if name.startswith("if"):
            then, otherwise = (partial(self.write, branch) for branch in args[1:])
            return 1.0, self._branches(args[0], then, otherwise, guards, is_strict=name == "if<")
        raise Unreadable(f"{described(node)} is supported neither here nor by SCIP")

    def _divisor(self, divisor: Any, guards: Guards) -> tuple[int, Scaled]:
        """A sign, and the divisor times that, which is held nonnegative if its sign is evident."""
        size, place = self.scaled(divisor, guards)
        if guards:
            return 1, (size, self._guarded(place, guards))
        if sign := self._algebra.evident_sign(divisor):
            return sign, (size, self.add("signed", place, sign))
        self.divisors.append((divisor, place))
        return 1, (size, place)

    def _power(self, base: Any, power: float, guards: Guards) -> Scaled:
        if power < 0 and power % 1 == 0:
            sign, (size, place) = self._divisor(base, guards)
        else:
            sign, (size, place) = 1, self.scaled(base, guards)
            place = self._guarded(place, guards)
        with np.errstate(all="ignore"):
            scale = float(np.float64(size) ** power)
        if not 0 < scale < math.inf:
            scale, place = 1.0, self.sum([size], [place])
        return scale, self.sum([sign if power % 2 == 1 else 1], [self.add("power", place, power)])

    def _variable_power(self, base: Any, exponent: Any, guards: Guards) -> int:
        """b^e is exp(e log b) only for b > 0. At 0 it is 0, or 1 if e is 0; below 0, e must be whole."""
        low, _ = self._algebra.range(base)
        if low > 0:
            return self.write(operation("exp", exponent * operation("log", base)), guards)

        def at_zero(within: Guards) -> int:
            # The root is undefined for a negative exponent, as the power is.
            return self.write(operation("if<=", exponent, 1 + operation("sqrt", exponent), 0.0), within)

        def from_zero_on(size: Any, within: Guards) -> int:
            def above_zero(own: Guards) -> int:
                return self.write(operation("exp", exponent * operation("log", size)), own)

            return self._branches(size, at_zero, above_zero, within)

        def below_zero(within: Guards) -> int:
            is_odd = self.add("parity", self._guarded(self.write(exponent, within), within))
            return self.add("product", self.sum([-2.0], [is_odd], 1.0), from_zero_on(-base, within))

        return self._branches(-base, lambda own: from_zero_on(base, own), below_zero, guards)

    def _branches(
        self, excess: Any, then: Branch, otherwise: Branch, guards: Guards, is_strict: bool = False
    ) -> int:
        """The first branch where the excess is at most 0, or below 0, and else the second."""
        low, high = self._algebra.range(excess)
        if high < 0 or (high == 0 and not is_strict):
            return then(guards)
        if low > 0 or (low == 0 and is_strict):
            return otherwise(guards)
        size, place = self.scaled(excess, guards)
        is_whole = self._algebra.is_whole(excess.args[0] if name_of(excess) == "abs" else excess)
        holds = self.add("nonpositive", place, is_strict, is_whole / size)
        return self.add("choice", holds, then((*guards, (holds, True))), otherwise((*guards, (holds, False))))

    def _form(self, node: Form) -> Scaled:
        variables, form = node.variables, node.function
        _finite(form.magnitude(np.ones(form.size)), "a coefficient of a QuadraticForm")
        x = [self.scaled(variable, ()) for variable in variables]
        parts = list(zip(form.linear.tolist(), x, strict=True))
        for sign, row in zip(form.signs.tolist(), form.factors.tolist(), strict=True):
            self._algebra.run.check_at_node()
            size, place = self._combined(list(zip(row, x, strict=True)), 0.0)
            parts.append((sign, (size**2, self.add("power", place, 2))))
        if form.matrix is not None:
            self._algebra.run.afford(WRITING_OUT(form.matrix.size) / 2)
            for i, j, entry in zip(*(each.tolist() for each in entries(form.matrix)), strict=True):
                if i == j:
                    self._algebra.run.check_at_node()
                if i <= j:
                    product = x[i][0] * x[j][0], self.add("product", x[i][1], x[j][1])
                    parts.append((entry * (1 + (i < j)), product))
        return self._combined([part for part in parts if part[0]], _finite(form.constant, "a constant term"))
