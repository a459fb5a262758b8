"""An expression as coefficient * variable**power + rest, where nothing else holds the variable."""

import math
from collections import Counter
from typing import NamedTuple

from .algebra import Algebra
from .nodes import Expression, Sum, Variable, exponent_of, is_constant, is_variable, name_of, total
from .walks import variables_in

_MOST_FACTORS = 50  # a square of squares, of shared nodes, can have billions


class Use(NamedTuple):
    """How a variable enters an expression."""

    power: float
    terms: int
    is_plain: bool  # whether its coefficient is a constant


def factors_of(node: Expression) -> tuple[float, list[tuple[Expression, float]]]:
    """A weight, and the bases and exponents of a product. Only a variable has others than 1 and -1."""
    weight, stack = 1.0, [(node, 1.0)]
    factors: list[tuple[Expression, float]] = []
    while stack:
        node, side = stack.pop()
        if is_constant(node):
            weight *= node**side if node else 0.0
        elif name_of(node) in ("product", "division") and len(factors) + len(stack) < _MOST_FACTORS:
            stack += [(node.args[1], side if node.name == "product" else -side), (node.args[0], side)]
        elif isinstance(node, Sum) and _is_multiple(node):
            stack += [(each, side) for each in node.entries()[0]]
        elif (power := exponent_of(node)) and is_variable(node.args[0]):
            factors.append((node.args[0], side * power))
        else:
            factors.append((node, side))
    return weight, factors


def _is_multiple(node: Sum) -> bool:
    count = len(node.linear) + len(node.products) + len(node.terms)
    return count == 1 and not node.constant and bool(node.entries()[0][0])


def uses_in(expression: Expression, algebra: Algebra) -> dict[Variable, Use]:
    """Of each variable that can be isolated."""
    uses: dict[Variable, Use] = {}
    hidden: list[Expression] = []
    terms = algebra.summands(expression)[0]
    algebra.run.check_at_node(1 + len(terms) / 4)
    for _, node in terms:
        factors = [(node, 1.0)] if is_variable(node) else factors_of(node)[1]
        powers: dict[Variable, float] = Counter()  # type: ignore[assignment]
        for base, exponent in factors:
            if is_variable(base) and powers.get(base, exponent) * exponent > 0:
                powers[base] += exponent
            else:
                hidden.append(base)
        for variable, power in powers.items():
            known = uses.get(variable, Use(power, 0, True))
            hidden += [variable] * (known.power != power)
            is_alone = all(base is variable for base, _ in factors)
            uses[variable] = Use(power, known.terms + 1, known.is_plain and is_alone)
    inside = variables_in(*hidden)
    algebra.run.check_at_node(len(inside) / 20)
    return {variable: use for variable, use in uses.items() if variable not in inside}


def isolated(expression: Expression, variable: Variable, algebra: Algebra) -> tuple[Expression, Expression]:
    """The coefficient and the rest, for one of those variables."""
    terms, constant = algebra.summands(expression)
    own, rest = [], []
    for weight, node in terms:
        size, factors = (1.0, [(node, 1.0)]) if is_variable(node) else factors_of(node)
        others = [(base, exponent) for base, exponent in factors if base is not variable]
        if len(others) == len(factors):
            rest.append((weight, node))
        else:
            own.append((weight * size, product_of(others)))
    return total(own), total(rest, constant)


def product_of(factors: list[tuple[Expression, float]]) -> Expression:
    def side(sign: int) -> Expression:
        own = [base ** (sign * exponent) for base, exponent in factors if sign * exponent > 0]
        return math.prod(own[1:], start=own[0]) if own else 1.0

    return side(1) / side(-1)
