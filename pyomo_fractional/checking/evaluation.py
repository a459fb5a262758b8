"""Pyomo expressions evaluated as they were typed, with nothing expanded, scaled or stored in the model."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import expr as nodes
from pyomo.core.base.param import ParamData
from pyomo.core.expr.numvalue import native_types, value

from ..core.arrays import Array
from ..core.tolerances import LAST_DIGITS
from ..graph.building import LONG_SUM
from ..modeling.memory import Memory
from ..modeling.objective import FractionalObjectiveData, compact_expression
from ..modeling.quadratic_form import QuadraticForm
from .compiled import polynomial

Estimate = tuple[float, float]  # a value, and how far the variables' tolerances and rounding can move it
_DATA_ROUNDING = 1e-12  # of a sum's terms, whose coefficients are rounded decimals
_MOST_DATA_ROUNDING = 1e-9  # beyond this it would be a big-M that hides a violation
_UNDEFINED = (math.nan, math.inf)


class Evaluator:
    """At the point where `variables` have the values x, each to within its tolerance."""

    def __init__(
        self, variables: Sequence[Any], x: Array, tolerances: Array, memory: Memory | None = None
    ) -> None:
        self._memory = memory
        pairs = zip(x.tolist(), tolerances.tolist(), strict=True)
        self._known: dict[int, Estimate] = dict(zip(map(id, variables), pairs, strict=True))
        self._alive: list[Any] = []  # an id is unique only while its object lives

    def __call__(self, expression: Any) -> Estimate:
        if isinstance(expression, nodes.SumExpression) and not self._recalls(expression):  # most constraints
            values, error, others = self._simple_terms(expression.args)
            return _sum(values, error, [self._negated_sum(other) or self._walk(other) for other in others])
        return self._walk(expression)

    def estimates(self, variables: Sequence[Any]) -> Array:
        """A value and a tolerance for each. One that is not known is fixed."""
        get = self._known.get
        return np.array([get(id(v)) or (v.value, 0.0) for v in variables], dtype=float).reshape(-1, 2)

    def _recalls(self, node: Any) -> bool:
        """Whether a long sum is compiled. It is then known."""
        compiled = self._memory and node.nargs() > LONG_SUM and self._memory.of_expression(node, polynomial)
        if compiled:
            (height,), (error,) = compiled(self.estimates)
            if math.isfinite(height):
                self._known[id(node)] = float(height), float(error)
        return id(node) in self._known

    def _negated_sum(self, node: Any) -> Estimate | None:
        """What Pyomo makes of the right side of a constraint."""
        if node.__class__ is nodes.NegationExpression and isinstance(node.args[0], nodes.SumExpression):
            values, error, others = self._simple_terms(node.args[0].args)
            total, error = _sum(values, error, [self._walk(other) for other in others])
            return -total, error
        return None

    def _walk(self, expression: Any) -> Estimate:
        known = self._known
        stack = [expression]
        sums: dict[int, tuple[list[float], float, list[Any]]] = {}
        while stack:
            node = stack[-1]
            if id(node) in known:
                stack.pop()
                continue
            if isinstance(node, nodes.SumExpression):
                if id(node) not in sums:
                    if self._recalls(node):
                        continue
                    sums[id(node)] = self._simple_terms(node.args)
                children: Sequence[Any] = sums[id(node)][2]
            else:
                children = _children(node)
            unknown = [child for child in children if id(child) not in known]
            if unknown:
                stack += unknown
                continue
            estimates = [known[id(child)] for child in children]
            if id(node) in sums:
                known[id(node)] = _sum(*sums.pop(id(node))[:2], estimates)
            else:
                known[id(node)] = self._apply(node, estimates)
            self._alive.append(node)
        return known[id(expression)]

    def _simple_terms(self, args: Sequence[Any]) -> tuple[list[float], float, list[Any]]:
        """The hot loop: the values of x, c * x and c * x * y, their error, and all the other terms."""
        get = self._known.get
        monomial = nodes.MonomialTermExpression
        product = nodes.ProductExpression
        power = nodes.PowExpression
        values = []
        error = 0.0
        others = []
        for term in args:
            kind = term.__class__
            if kind is monomial:
                coefficient, variable = term.args
                held = get(id(variable))
                coefficient = coefficient.value if coefficient.__class__ is ParamData else coefficient
                if held is not None and coefficient.__class__ in native_types:
                    values.append(coefficient * held[0])
                    error += abs(coefficient) * held[1]
                    continue
            elif kind is product and term.args[0].__class__ is monomial:
                coefficient, variable = term.args[0].args
                held = get(id(variable))
                other = get(id(term.args[1]))
                coefficient = coefficient.value if coefficient.__class__ is ParamData else coefficient
                if held is not None and other is not None and coefficient.__class__ in native_types:
                    values.append(coefficient * held[0] * other[0])
                    error += abs(coefficient) * (
                        abs(held[0]) * other[1] + (abs(other[0]) + other[1]) * held[1]
                    )
                    continue
            elif (kind is product or kind is power) and (square := _weighted_square(term)):
                held = get(id(square[1]))
                if held is None:
                    others.append(term)
                    continue
                values.append(square[0] * held[0] * held[0])  # a power would raise where this overflows
                error += abs(square[0]) * (2 * abs(held[0]) + held[1]) * held[1]
                continue
            elif (held := get(id(term))) is not None:
                values.append(held[0])
                error += held[1]
                continue
            others.append(term)
        return values, error, others

    def _apply(self, node: Any, estimates: list[Estimate]) -> Estimate:
        if isinstance(node, QuadraticForm):
            return self._form(node)
        if not estimates:
            held = value(node, exception=False)
            return _UNDEFINED if held is None else (float(held), 0.0)
        if node.is_named_expression_type():
            return estimates[0]
        if isinstance(node, nodes.ProductExpression):
            (left, left_error), (right, right_error) = estimates
            return left * right, abs(left) * right_error + (abs(right) + right_error) * left_error
        if isinstance(node, nodes.AbsExpression | nodes.NegationExpression):
            return node._apply_operation([estimates[0][0]]), estimates[0][1]
        if isinstance(node, nodes.RelationalExpression):
            return float(node._apply_operation([held for held, _ in estimates])), 0.0
        if isinstance(node, nodes.Expr_ifExpression):
            return estimates[1 if estimates[0][0] else 2]
        return _perturbed(node, estimates)

    def _form(self, node: QuadraticForm) -> Estimate:
        variables, form = node._read()
        x, tolerances = self.estimates(variables).T
        height, slope = form.with_gradient(x)
        error = np.abs(slope) @ tolerances + (form.term_sizes @ tolerances) ** 2
        return height, float(error + LAST_DIGITS * form.magnitude(x))


def _weighted_square(term: Any) -> tuple[float, Any] | None:
    """The number c and the base of c * base**2."""
    weight, power = term.args if term.__class__ is nodes.ProductExpression else (1.0, term)
    if power.__class__ is nodes.PowExpression and weight.__class__ in native_types:
        base, exponent = power.args
        if exponent.__class__ in native_types and exponent == 2:
            return weight, base
    return None


def _children(node: Any) -> Sequence[Any]:
    if node.__class__ in native_types or isinstance(node, QuadraticForm):
        return ()
    if isinstance(node, FractionalObjectiveData):
        return (compact_expression(node),)
    return node.args if getattr(node, "is_expression_type", bool)() else ()


def _sum(values: list[float], error: float, estimates: list[Estimate]) -> Estimate:
    for held, own in estimates:
        values.append(held)
        error += own
    size = sum(map(abs, values))
    if not math.isfinite(size):
        return _UNDEFINED
    total = math.fsum(values)
    if not (total.is_integer() and float(size).is_integer()):
        error += LAST_DIGITS * size + min(_DATA_ROUNDING * size, _MOST_DATA_ROUNDING)
    return total, error


def _pole_of(node: Any, arguments: list[float]) -> int | None:
    """The place of an argument at whose 0 the operation is infinite."""
    if isinstance(node, nodes.DivisionExpression):
        return 1
    is_log = isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in ("log", "log10")
    return 0 if is_log or (isinstance(node, nodes.PowExpression) and arguments[1] < 0) else None


def _perturbed(node: Any, estimates: list[Estimate]) -> Estimate:
    """Any other operation: move each argument by its error. At the edge of a domain one side suffices."""

    def at(arguments: list[float]) -> float:
        try:
            result = node._apply_operation(arguments)
            return math.nan if isinstance(result, complex) else float(result)
        except (ArithmeticError, ValueError):
            return math.nan

    arguments = [held for held, _ in estimates]
    result = at(arguments)
    pole = _pole_of(node, arguments)
    if pole is not None and abs(arguments[pole]) <= 10.0 * estimates[pole][1]:
        return result, LAST_DIGITS * abs(result)  # here an error would excuse any value at all
    error = 0.0
    for place, (held, own) in enumerate(estimates):
        if own:
            moved = [at([*arguments[:place], held + step, *arguments[place + 1 :]]) for step in (-own, own)]
            moved = [each for each in moved if not math.isnan(each)]
            if math.isnan(result) and moved and pole is None:
                result = moved[0]
                error = abs(moved[0])
            error += max((abs(each - result) for each in moved), default=0.0)
    return result, error + LAST_DIGITS * abs(result)
