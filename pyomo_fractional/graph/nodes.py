"""The nodes of the expression graph. A constant is a plain float, and a shared subexpression is one node.

Python's operators work on nodes, so a rewrite states its new expressions as one would type them.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

from pyomo.core import expr as pyomo_expr

from ..core.quadratic import Quadratic
from ..modeling.constants import Unreadable


class Node:
    """`degree` is that as a polynomial, or infinity. `source` is the same as a Pyomo expression, if known."""

    __slots__ = ("degree", "source")
    __array_ufunc__ = None  # so that a NumPy number leaves the operators to us
    name = ""
    args: tuple[Expression, ...] = ()

    def __init__(self, degree: float, source: Any = None) -> None:
        self.degree = degree
        self.source = source

    def __add__(self, other: Expression) -> Expression:
        return total([(1.0, self), (1.0, other)])

    def __sub__(self, other: Expression) -> Expression:
        return total([(1.0, self), (-1.0, other)])

    def __rsub__(self, other: Expression) -> Expression:
        return total([(1.0, other), (-1.0, self)])

    def __neg__(self) -> Expression:
        return total([(-1.0, self)])

    def __mul__(self, other: Expression) -> Expression:
        return operation("product", self, other)

    def __truediv__(self, other: Expression) -> Expression:
        return operation("division", self, other)

    def __rtruediv__(self, other: Expression) -> Expression:
        return operation("division", other, self)

    def __pow__(self, other: Expression) -> Expression:
        return self if other == 1 else 1.0 if other == 0 else operation("power", self, other)

    def __abs__(self) -> Expression:
        return operation("abs", self)

    __radd__, __rmul__ = __add__, __mul__


Expression: TypeAlias = Any  # a Node or a float
Weighted: TypeAlias = list[tuple[float, Expression]]


class Variable(Node):
    """One that is not fixed. Its `source` is the Pyomo variable."""

    __slots__ = ()


class Form(Node):
    """A quadratic function of these variables, kept as arrays."""

    __slots__ = ("function", "variables")

    def __init__(self, variables: list[Variable], function: Quadratic, source: Any) -> None:
        super().__init__(2.0, source)
        self.variables, self.function = variables, function


class Sum(Node):
    """constant + linear @ x + the sum of products[k] * left[k] * right[k] + the weighted `terms`.

    The linear and the quadratic block hold most of a large model, so their entries are no nodes.
    """

    __slots__ = ("_entries", "constant", "constant_error", "left", "linear", "products", "right", "terms")

    def __init__(self, source: Any = None) -> None:
        self.degree, self.source = 0.0, source
        self.constant = self.constant_error = 0.0  # the latter is what rounding took from the former
        self.linear: dict[Variable, float] = {}
        self.left: list[Variable] = []
        self.right: list[Variable] = []
        self.products: list[float] = []
        self.terms: Weighted = []
        self._entries: Weighted | None = None

    def add(self, weight: float, term: Expression, constants: list[float]) -> None:
        if term.__class__ is Variable:
            self.linear[term] = self.linear.get(term, 0.0) + weight
        elif isinstance(term, Node):
            self.terms.append((weight, term))
            self.degree = max(self.degree, term.degree)
        else:
            constants.append(weight * term)

    def finished(self, constants: list[float]) -> Expression:
        """This sum with these constants, or a float if it has nothing else."""
        if constants:
            self.constant, self.constant_error = exact_sum(constants)
        self.degree = max(self.degree, 2.0 if self.products else float(bool(self.linear)))
        return self if self.degree else self.constant

    def entries(self) -> Weighted:
        """All that is not constant, with a node for each entry of the blocks."""
        if self._entries is None:
            self._entries = [(weight, variable) for variable, weight in self.linear.items()]
            for weight, x, y in zip(self.products, self.left, self.right, strict=True):
                self._entries.append((weight, x**2) if x is y else (1.0, weight * x * y))
            self._entries += self.terms
        return self._entries


class Operation(Node):
    """A product, a division, a power, a function by its name in Pyomo, "max", "min", or a choice.

    The choices "if<" and "if<=" compare their first argument with 0, and then take the second or the third.
    """

    __slots__ = ("args", "name")

    def __init__(self, name: str, args: tuple[Expression, ...]) -> None:
        degree = math.inf
        if name == "product":
            degree = args[0].degree + args[1].degree
        elif name == "power" and is_constant(args[1]) and args[1] > 0 and args[1] % 1 == 0:
            degree = args[0].degree * args[1]
        super().__init__(degree)
        self.name, self.args = name, args


_IN_PYOMO: dict[str, Callable[..., Any]] = {
    "product": operator.mul,
    "division": operator.truediv,
    "power": operator.pow,
    "abs": abs,
    "max": lambda *args: pyomo_expr.MaxExpression(args),
    "min": lambda *args: pyomo_expr.MinExpression(args),
    "if<": lambda excess, *branches: pyomo_expr.Expr_if(excess < 0, *branches),
    "if<=": lambda excess, *branches: pyomo_expr.Expr_if(excess <= 0, *branches),
}


def in_pyomo(name: str, args: Sequence[Any]) -> Any:
    """The operation on Pyomo's expressions, or on numbers."""
    try:
        return (_IN_PYOMO.get(name) or getattr(pyomo_expr, name))(*args)
    except (AttributeError, ArithmeticError, ValueError):
        raise Unreadable(f"its {name} cannot be evaluated once its variables are replaced") from None


def operation(name: str, *operands: Expression) -> Expression:
    """A multiple becomes a sum, and constants are worked out."""
    args: tuple[Expression, ...] = tuple(arg if isinstance(arg, Node) else float(arg) for arg in operands)
    if name.startswith("if") and is_constant(args[0]):
        return args[1] if args[0] < 0 or (args[0] == 0 and name == "if<=") else args[2]
    if all(map(is_constant, args)):
        value = pyomo_expr.value(in_pyomo(name, args))
        return math.nan if isinstance(value, complex) else float(value)
    if name == "product" and any(map(is_constant, args)):
        return total([args if is_constant(args[0]) else args[::-1]])
    if name == "division" and is_constant(args[1]):
        return total([(in_pyomo(name, (1.0, args[1])), args[0])])
    return Operation(name, args)


def total(terms: Iterable[tuple[float, Expression]], constant: float = 0.0) -> Expression:
    result, constants = Sum(), [float(constant)]
    for weight, term in terms:
        result.add(float(weight), term, constants)
    expression = result.finished(constants)
    if not result.constant and len(result.linear) + len(result.terms) == 1:
        ((weight, only),) = result.entries()
        return only if weight == 1 else expression
    return expression


def exact_sum(numbers: list[float]) -> tuple[float, float]:
    """The sum without rounding on the way, so that large numbers can cancel; and its own rounding error."""
    plain = sum(numbers)
    if len(numbers) == 1 or not math.isfinite(plain):
        return plain, 0.0
    exact = math.fsum(numbers)
    return exact, math.fsum([*numbers, -exact])


def is_constant(expression: Expression) -> bool:
    return not isinstance(expression, Node)


def is_variable(expression: Expression) -> bool:
    return expression.__class__ is Variable


def degree_of(expression: Expression) -> float:
    return getattr(expression, "degree", 0.0)


def name_of(expression: Expression) -> str:
    """Of an operation; empty for anything else."""
    return getattr(expression, "name", "")


def exponent_of(expression: Expression) -> float | None:
    """Of a constant power or a square root, whose base is its first argument."""
    if name_of(expression) == "power" and is_constant(expression.args[1]):
        return expression.args[1]
    return 0.5 if name_of(expression) == "sqrt" else None
