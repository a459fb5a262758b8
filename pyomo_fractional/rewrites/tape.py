"""Any model as a list of simple operations, which SCIP's process can rebuild."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.core import expr as nodes

from ..core.arrays import entries
from ..modeling.constants import Unreadable, brief, naming, number
from ..modeling.quadratic_form import QuadraticForm
from ..reading.components import goals_of
from ..reading.model import Reading
from ..reading.statement import Statement
from .algebra import evident_sign, exponent_of, function_of, is_constant, is_variable, summands

Guards = tuple[tuple[int, bool], ...]  # the conditions of the Expr_if branches that a term stands in
_SMALL = 1e-2  # SCIP's tolerances are absolute, so a sum with no larger weight is scaled up
_FAINT = 1e-8  # SCIP drops a weight below about this,
_FELT = 1e-7  # which matters if its term can be larger than this
_NO_BOUND = 1e8  # stands for a missing bound, so that weights of rounding noise do not count
_AS_OTHERS: dict[str | None, Callable[[Any], Any]] = {
    "log10": lambda x: nodes.log(x) / math.log(10),
    "tan": lambda x: nodes.sin(x) / nodes.cos(x),
    "sinh": lambda x: (nodes.exp(x) - nodes.exp(-x)) / 2,
    "cosh": lambda x: (nodes.exp(x) + nodes.exp(-x)) / 2,
    "tanh": lambda x: 1 - 2 / (1 + nodes.exp(2 * x)),
}


def task_for(
    statement: Statement, reading: Reading, check: Callable[[], None]
) -> tuple[dict[str, Any], float, list[tuple[Any, Any]]]:
    """The task; the unit of its objective; and each divisor that is always evaluated, with its component."""
    tape = _Tape(reading.variables, check)
    feasible = reading.problem.feasible
    divisors: list[tuple[Any, Any]] = []

    def written(component: Any, expression: Any) -> tuple[float, int]:
        with naming(component):
            scaled = tape.scaled(expression, ())
        divisors.extend((component, divisor) for divisor in tape.divisors)
        tape.divisors.clear()
        return scaled

    (goal,) = goals_of(statement.objective) or (0.0,)
    unit, place = written(statement.objective, goal)
    objective = tape.sum([statement.sign], [place])
    constraints = []
    for constraint in statement.constraints:
        low, body, high = constraint.to_bounded_expression()
        with naming(constraint):
            ends = [None if end is None else _finite(number(end), "a limit") for end in (low, high)]
        if ends != [None, None]:
            size, place = written(constraint, body)
            low, high = (None if end is None else end / size for end in ends)
            constraints.append((low, place, high))
    ordered_sets = []
    for each in statement.ordered_sets:
        with naming(each):
            if each.level > 2:
                raise Unreadable("only the levels 1 and 2 are supported")
        ordered_sets.append((each.level, [written(each, variable)[1] for variable in in_order(each)]))
    bounds = (np.where(np.isinf(ends), None, ends).tolist() for ends in (feasible.lower, feasible.upper))  # type: ignore[call-overload]
    variables = list(zip(*bounds, feasible.is_integer.tolist(), strict=True))
    task = {
        "variables": variables,
        "tape": tape.operations,
        "objective": objective,
        "constraints": constraints,
        "ordered_sets": ordered_sets,
    }
    return task, unit, divisors


def lost_weight(task: dict[str, Any]) -> float | None:
    """A weight that SCIP would take for 0, although its term can be large enough to matter."""
    reach = [max(_NO_BOUND if end is None else abs(end) for end in ends) for *ends, _ in task["variables"]]
    for name, *args in task["tape"]:
        size = _NO_BOUND
        if name == "sum":
            terms = [(weight, abs(weight) * reach[place]) for weight, place in zip(*args[:2], strict=True)]
            for weight, term in terms:
                if abs(weight) <= _FAINT and term > _FELT:
                    return weight
            size = abs(args[2]) + sum(term for _, term in terms)
        elif name == "signed":
            size = reach[args[0]]
        elif name == "product":
            size = reach[args[0]] * reach[args[1]]
        elif name == "power" and args[1] == 2:
            size = reach[args[0]] * reach[args[0]]
        elif name == "function" and args[0] in ("sin", "cos"):
            size = 1.0
        reach.append(size)
    return None


def in_order(ordered_set: Any) -> list[Any]:
    return [variable for variable, _ in sorted(ordered_set.get_items(), key=lambda item: number(item[1]))]


def _finite(value: float, what: str) -> float:
    if not math.isfinite(value):
        raise Unreadable(f"{what} is {value}; check the data")
    return value


class _Tape:
    def __init__(self, variables: list[Any], check: Callable[[], None]) -> None:
        self.operations: list[tuple[Any, ...]] = []
        self.divisors: list[Any] = []
        self._columns = {id(variable): column for column, variable in enumerate(variables)}
        self._written: dict[tuple[int, Guards], tuple[float, int, Any]] = {}
        self._check = check

    def add(self, *operation: Any) -> int:
        self.operations.append(operation)
        return len(self._columns) + len(self.operations) - 1

    def sum(self, weights: list[float], places: list[int], constant: float = 0.0) -> int:
        return places[0] if weights == [1] and not constant else self.add("sum", weights, places, constant)

    def scaled(self, expression: Any, guards: Guards) -> tuple[float, int]:
        """A positive size, and the place of the expression divided by it."""
        key = id(expression), guards
        if key not in self._written:
            self._check()
            terms, constant = summands(expression)
            weights = []
            places = []
            for weight, node in terms:
                if not math.isfinite(weight):
                    _finite(weight, f"the coefficient of {brief(node)}")
                size, place = self._scaled_term(node, guards)
                weights.append(weight * size)
                places.append(place)
            size = max(map(abs, [*weights, _finite(constant, "a constant term")]))
            size = size if 0 < size < _SMALL else 1.0
            place = self.sum([weight / size for weight in weights], places, constant / size)
            self._written[key] = size, place, expression  # an id is unique only while its object lives
        return self._written[key][:2]

    def write(self, expression: Any, guards: Guards) -> int:
        size, place = self.scaled(expression, guards)
        return self.sum([size], [place])

    def _guarded(self, place: int, guards: Guards) -> int:
        """1 in a branch that is not taken, so that a function's domain does not limit the model there."""
        for condition, is_taken in guards:
            one = self.sum([], [], 1.0)
            place = self.add("choice", condition, *((place, one) if is_taken else (one, place)))
        return place

    def _scaled_term(self, node: Any, guards: Guards) -> tuple[float, int]:
        if not isinstance(node, (nodes.ProductExpression, nodes.DivisionExpression)):
            return 1.0, self._term(node, guards)
        (first_size, first), (second_size, second) = (self.scaled(arg, guards) for arg in node.args)
        if isinstance(node, nodes.ProductExpression):
            return first_size * second_size, self.add("product", first, second)
        divisor = node.args[1]
        if is_constant(divisor):
            raise Unreadable(f"it divides by {brief(divisor)}, which is 0; change that denominator")
        self.divisors += [divisor] * (not guards)
        if not guards and (sign := evident_sign(divisor)):
            first = self.sum([sign], [first])
            second = self.add("signed", second, sign)
        return first_size / second_size, self.add("division", first, self._guarded(second, guards))

    def _term(self, node: Any, guards: Guards) -> int:
        if is_variable(node):
            return self._columns[id(node)]
        if isinstance(node, QuadraticForm):
            return self._form(node)
        name = function_of(node)
        args = node.args
        if (power := exponent_of(node)) is not None:
            self.divisors += [args[0]] * (not guards and power < 0)
            base = self._guarded(self.write(args[0], guards), guards)
            if not guards and power < 0 and power % 2 == 1 and (sign := evident_sign(args[0])):
                return self.sum([sign], [self.add("power", self.add("signed", base, sign), power)])
            return self.add("power", base, _finite(power, "an exponent"))
        if isinstance(node, nodes.PowExpression):
            return self.write(nodes.exp(args[1] * nodes.log(args[0])), guards)
        if name in ("abs", "exp", "log", "sin", "cos"):
            return self.add("function", name, self._guarded(self.write(args[0], guards), guards))
        if name in _AS_OTHERS:
            return self.write(_AS_OTHERS[name](args[0]), guards)
        if isinstance(node, (nodes.MaxExpression, nodes.MinExpression)):
            side = 1 if isinstance(node, nodes.MaxExpression) else -1
            rest = args[1] if len(args) == 2 else type(node)(args[1:]) if len(args) > 2 else args[0]
            return self.write((args[0] + rest + side * abs(args[0] - rest)) / 2, guards)
        if isinstance(node, nodes.Expr_ifExpression):
            return self._choice(*args, guards=guards)
        raise Unreadable(f"{brief(node)} is supported neither here nor by SCIP")

    def _choice(self, *args: Any, guards: Guards) -> int:
        test, then, otherwise = args
        if is_constant(test):
            return self.write(then if number(test) else otherwise, guards)
        if isinstance(test, nodes.RangedExpression):
            low, body, high = test.args
            first, second = (
                nodes.InequalityExpression(pair, strict)
                for pair, strict in zip(((low, body), (body, high)), test.strict, strict=True)
            )
            return self._choice(
                first, nodes.Expr_ifExpression((second, then, otherwise)), otherwise, guards=guards
            )
        if not isinstance(test, (nodes.InequalityExpression, nodes.EqualityExpression)):
            return self._choice(nodes.EqualityExpression((test, 0)), otherwise, then, guards=guards)
        excess = test.args[0] - test.args[1]
        is_equality = isinstance(test, nodes.EqualityExpression)
        holds = self.add(
            "nonpositive",
            self.write(abs(excess) if is_equality else excess, guards),
            not is_equality and test.strict,
        )
        branches = (
            self.write(branch, (*guards, (holds, branch_is_then)))
            for branch, branch_is_then in ((then, True), (otherwise, False))
        )
        return self.add("choice", holds, *branches)

    def _form(self, node: QuadraticForm) -> int:
        variables, form = node._read()
        x = [self.write(variable, ()) for variable in variables]
        places = [self.add("power", self.sum(row, x), 2) for row in form.factors.tolist()]
        weights = form.signs.tolist()
        if form.matrix is not None:
            row, column, value = (each.tolist() for each in entries(form.matrix))
            places += [self.add("product", x[i], x[j]) for i, j in zip(row, column, strict=True) if i <= j]
            weights += [
                entry * (1 + (i < j)) for i, j, entry in zip(row, column, value, strict=True) if i <= j
            ]
        weights += form.linear.tolist()
        _finite(sum(weights) + form.factors.sum() + form.constant, "a coefficient of a QuadraticForm")
        return self.sum(weights, places + x, form.constant)
