"""The numbers in a model, and errors that name the component whose numbers cannot be read."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyomo.core.expr.numvalue import native_numeric_types, value
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from ..core.errors import ModelError, UnsupportedError

_LONGEST = 80  # characters of an expression in a message


class Unreadable(Exception):
    """Something in an expression cannot be used. `naming` adds the name of the component."""


class Unshaped(Unreadable):
    """It is valid, but of a shape that we do not read."""


@contextmanager
def naming(component: Any) -> Iterator[None]:
    try:
        with np.errstate(invalid="ignore", over="ignore"):
            yield
    except Unreadable as error:
        kind = UnsupportedError if isinstance(error, Unshaped) else ModelError
        raise kind(f"{component.ctype.__name__} '{component.name}': {error}.") from None
    except RecursionError:
        raise ModelError(
            f"{component.ctype.__name__} '{component.name}' is nested too deeply; write it as a sum."
        ) from None


def number(expression: Any) -> float:
    if expression.__class__ in native_numeric_types:
        return float(expression)
    try:
        result = value(expression, exception=False)
    except (ArithmeticError, ValueError, TypeError):
        result = None
    if result is None or isinstance(result, complex) or not math.isfinite(result):
        _blame(expression)
    if result is None or isinstance(result, complex):
        raise Unreadable(f"{brief(expression)} has no real value; check the values of its Params")
    return float(result)


def brief(expression: Any) -> str:
    text = str(expression)
    return f"'{text}'" if len(text) <= _LONGEST else f"'{text[: _LONGEST - 3]}...'"


def _blame(expression: Any) -> None:
    if not hasattr(expression, "is_expression_type"):
        return
    for kind, leaves in (("Param", identify_mutable_parameters), ("fixed variable", identify_variables)):
        for leaf in leaves(expression):
            held = leaf(exception=False)
            if held is None:
                raise Unreadable(f"the {kind} '{leaf.name}' has no value; give it one")
            if math.isnan(held):
                raise Unreadable(f"the {kind} '{leaf.name}' is nan; give it a finite value")
