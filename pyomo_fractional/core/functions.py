"""The operations of the expression graph on arrays, with their first and second derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Function(NamedTuple):
    """`slopes` has one entry for each argument, and `bends` one for each pair: (aa, ab, bb) for two.

    Both are given the result y and then the arguments.
    """

    value: Callable[..., Any]
    slopes: Callable[..., tuple[Any, ...]]
    bends: Callable[..., tuple[Any, ...]] | None = None


def _unary(value: Callable[..., Any], slope: Callable[..., Any], bend: Callable[..., Any]) -> Function:
    return Function(value, lambda y, a: (slope(y, a),), lambda y, a: (bend(y, a),))


def _choice(holds: Callable[..., Any]) -> Function:
    return Function(
        lambda test, then, otherwise: np.where(holds(test, 0), then, otherwise),
        lambda y, test, *_: (0.0, holds(test, 0), ~holds(test, 0)),
    )


_LOG_TEN = np.log(10.0)
FUNCTIONS: dict[str, Function] = {
    "product": Function(np.multiply, lambda y, a, b: (b, a), lambda y, a, b: (0.0, 1.0, 0.0)),
    "division": Function(
        np.divide, lambda y, a, b: (1 / b, -y / b), lambda y, a, b: (0.0, -1 / b**2, 2 * y / b**2)
    ),
    "power": Function(
        np.power,
        lambda y, a, b: (b * a ** (b - 1), y * np.log(a)),
        lambda y, a, b: (b * (b - 1) * a ** (b - 2), a ** (b - 1) * (1 + b * np.log(a)), y * np.log(a) ** 2),
    ),
    "constant power": Function(
        np.power,
        lambda y, a, b: (b * a ** (b - 1), 0.0),
        lambda y, a, b: (b * (b - 1) * a ** (b - 2), 0.0, 0.0),
    ),
    "abs": Function(np.abs, lambda y, a: (np.sign(a),)),
    "floor": Function(np.floor, lambda y, a: (0.0,)),
    "ceil": Function(np.ceil, lambda y, a: (0.0,)),
    "if<": _choice(np.less),
    "if<=": _choice(np.less_equal),
    "sqrt": _unary(np.sqrt, lambda y, a: 0.5 / y, lambda y, a: -0.25 / y**3),
    "exp": _unary(np.exp, lambda y, a: y, lambda y, a: y),
    "log": _unary(np.log, lambda y, a: 1 / a, lambda y, a: -1 / a**2),
    "log10": _unary(np.log10, lambda y, a: 1 / (_LOG_TEN * a), lambda y, a: -1 / (_LOG_TEN * a**2)),
    "sin": _unary(np.sin, lambda y, a: np.cos(a), lambda y, a: -y),
    "cos": _unary(np.cos, lambda y, a: -np.sin(a), lambda y, a: -y),
    "tan": _unary(np.tan, lambda y, a: 1 + y**2, lambda y, a: 2 * y * (1 + y**2)),
    "sinh": _unary(np.sinh, lambda y, a: np.cosh(a), lambda y, a: y),
    "cosh": _unary(np.cosh, lambda y, a: np.sinh(a), lambda y, a: y),
    "tanh": _unary(np.tanh, lambda y, a: 1 - y**2, lambda y, a: -2 * y * (1 - y**2)),
    "asin": _unary(np.arcsin, lambda y, a: (1 - a**2) ** -0.5, lambda y, a: a * (1 - a**2) ** -1.5),
    "acos": _unary(np.arccos, lambda y, a: -((1 - a**2) ** -0.5), lambda y, a: -a * (1 - a**2) ** -1.5),
    "atan": _unary(np.arctan, lambda y, a: 1 / (1 + a**2), lambda y, a: -2 * a / (1 + a**2) ** 2),
    "asinh": _unary(np.arcsinh, lambda y, a: (a**2 + 1) ** -0.5, lambda y, a: -a * (a**2 + 1) ** -1.5),
    "acosh": _unary(np.arccosh, lambda y, a: (a**2 - 1) ** -0.5, lambda y, a: -a * (a**2 - 1) ** -1.5),
    "atanh": _unary(np.arctanh, lambda y, a: 1 / (1 - a**2), lambda y, a: 2 * a / (1 - a**2) ** 2),
}
