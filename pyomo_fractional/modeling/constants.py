"""The numbers in a model, and errors that name the component whose numbers cannot be read."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyomo.core.base.param import ParamData
from pyomo.core.expr.numvalue import native_numeric_types, value

from ..core.arrays import MOST_DENSE_VARIABLES
from ..core.errors import ModelError, TooLargeError, UnsupportedError
from .walking import children, fold, nodes_in

_LONGEST = 80  # characters of an expression in a message


class Unreadable(Exception):
    """Something in an expression cannot be used. `naming` adds the name of the component."""


class Unshaped(Unreadable):
    """It is valid, but of a shape that we do not read."""


@contextmanager
def naming(component: Any) -> Iterator[SimpleNamespace]:
    """Names the component in errors. A loop over many sets the `component` of what this yields."""
    place = SimpleNamespace(component=component)
    try:
        with np.errstate(invalid="ignore", over="ignore"):
            yield place
    except (Unreadable, TooLargeError, RecursionError, OverflowError) as error:
        name = f"{place.component.ctype.__name__} '{place.component.name}'"
        if isinstance(error, TooLargeError):
            raise ModelError(
                f"{name} needs a dense matrix of order {error.size:,}, and the limit is "
                f"{MOST_DENSE_VARIABLES:,}. Give each long sum in it a variable of its own."
            ) from None
        if isinstance(error, OverflowError):
            raise ModelError(
                f"{name}: its numbers overflow when they are multiplied out; rescale them."
            ) from None
        if isinstance(error, RecursionError):
            raise ModelError(f"{name} is nested too deeply; write it as a sum.") from None
        raise (UnsupportedError if isinstance(error, Unshaped) else ModelError)(f"{name}: {error}.") from None


def number(expression: Any) -> float:
    if expression.__class__ in native_numeric_types:
        return float(expression)
    if (
        expression.__class__ is ParamData
        and (held := expression(exception=False)).__class__ is float
        and math.isfinite(held)
    ):
        return held
    try:
        result = fold(expression, _evaluated) if children(expression) else value(expression, exception=False)
    except (ArithmeticError, ValueError, TypeError):
        result = None
    if result is None or isinstance(result, complex) or not math.isfinite(result):
        _blame(expression)
    if result is None or isinstance(result, complex):
        raise Unreadable(f"{brief(expression)} has no real value; check the values of its Params")
    return float(result)


def _evaluated(node: Any, operands: list[Any]) -> Any:
    if not operands or hasattr(node, "_expand"):  # a leaf, or a QuadraticForm
        return value(node, exception=False)
    return None if None in operands else node._apply_operation(operands)


def brief(expression: Any) -> str:
    stack = [expression]
    for _ in range(2000):  # nodes, each counted as often as it would be printed
        if not stack:
            break
        stack += children(stack.pop())
    if stack:
        variables = (node for node in nodes_in(expression) if getattr(node, "is_variable_type", bool)())
        names = [variable.name for variable in islice(variables, 3)]
        kind = (
            expression.getname()
            if expression.getname().isalpha() and len(children(expression)) == 1
            else "expression"
        )
        return f"a long {kind} in {', '.join([*names, '...'])}"
    text = str(expression)
    return f"'{text}'" if len(text) <= _LONGEST else f"'{text[: _LONGEST - 3]}...'"


def _blame(expression: Any) -> None:
    for leaf in nodes_in(expression):
        if getattr(leaf, "is_variable_type", bool)() or getattr(leaf, "is_parameter_type", bool)():
            kind = "fixed variable" if leaf.is_variable_type() else "Param"
            held = leaf(exception=False)
            if held is None:
                raise Unreadable(f"the {kind} '{leaf.name}' has no value; give it one")
            if math.isnan(held):
                raise Unreadable(f"the {kind} '{leaf.name}' is nan; give it a finite value")
