"""A product with a binary is linear (Fortet, 1960; Glover, 1975).

For a binary z and l <= x <= u, the product is the one w with

    l z <= w <= u z   and   l (1 - z) <= x - w <= u (1 - z).
"""

import math
from collections import defaultdict
from typing import Any

from pyomo.core import Var

from ..core.trust import Fidelity
from ..graph.algebra import Algebra
from ..graph.nodes import Expression, Node, Variable, degree_of, is_variable, name_of, total
from ..graph.statement import Goal, Limit, Statement
from ..graph.walks import bottom_up
from .contract import Rewriting

_MOST_PRODUCTS = 5000  # each takes a variable and four rows
_MOST_BINARIES = 500  # in an objective that is searched for products before it is read
_SPARSE = 5  # products for each binary; with more, the relaxation of the quadratic is the stronger one


def sparse_binary_objective(statement: Statement, algebra: Algebra) -> Rewriting | None:
    """If that leaves one linear ratio, with few products. That beats the model as it is typed."""
    variables = statement.objective.new_variables if statement.objective else ()
    if not 0 < len(variables) <= _MOST_BINARIES or not all(_is_binary(each, algebra) for each in variables):
        return None
    goal = statement.goals[0]
    if max(map(degree_of, algebra.as_quotient(goal) or (goal,))) != 2:
        return None
    if (linear := binary_products(statement, algebra, _SPARSE * len(variables))) is None:
        return None
    goal, *limits = linear.statement.expressions()
    return linear if max(map(degree_of, [*(algebra.as_quotient(goal) or (goal,)), *limits])) <= 1 else None


def binary_products(statement: Statement, algebra: Algebra, most: int = _MOST_PRODUCTS) -> Rewriting | None:
    if not any(variable.source.is_integer() for variable in statement.variables()):
        return None
    products: dict[tuple[Variable, Variable], Variable] = {}
    replacements: dict[Any, Expression] = {}
    for node in bottom_up(*statement.expressions()):
        if degree_of(node) == 2 and name_of(node) in ("product", "power"):
            factors = node.args if name_of(node) == "product" else node.args[:1] * 2
            if (expanded := _expanded(factors, products, algebra)) is not None:
                replacements[node] = expanded
            if len(products) > most:
                return None
    if not replacements:
        return None
    replaced, owner = algebra.substitution(replacements), statement.objective or statement.constraints[0]
    limits = []
    for each in statement.constraints:
        body = replaced(each.body)
        limits.append(each if body is each.body else Limit(each.component, each.lower, body, each.upper))
    for (z, x), w in products.items():
        low, high = algebra.range(x)
        limits += [
            Limit(owner, 0.0, w - low * z, None),
            Limit(owner, None, w - high * z, 0.0),
            Limit(owner, low, x - w + low * z, None),
            Limit(owner, None, x - w + high * z, high),
        ]
    goal = statement.objective and Goal(owner.name, tuple(map(replaced, statement.goals)), statement.sign < 0)
    return Rewriting(
        "products with a binary are made linear", Statement(goal, limits), fidelity=Fidelity.EXACT
    )


def _expanded(
    factors: tuple[Expression, ...], products: dict[tuple[Variable, Variable], Variable], algebra: Algebra
) -> Expression | None:
    """The product of two affine factors, with new variables in `products`. None if it cannot be linear."""
    (left, left_constant), (right, right_constant) = map(algebra.summands, factors)
    if len(products) + len(left) * len(right) > _MOST_PRODUCTS:
        return None
    if not all(is_variable(node) and math.isfinite(sum(algebra.range(node))) for _, node in left + right):
        return None
    if not any(all(_is_binary(node, algebra) for _, node in terms) for terms in (left, right)):
        return None
    weights: dict[Node, float] = defaultdict(float)
    for terms, constant in ((left, right_constant), (right, left_constant)):
        for weight, x in terms:
            weights[x] += weight * constant
    for first_weight, first in left:
        for second_weight, second in right:
            weights[_product(first, second, products, algebra)] += first_weight * second_weight
    return total(((weight, x) for x, weight in weights.items()), left_constant * right_constant)


def _product(
    z: Variable, x: Variable, products: dict[tuple[Variable, Variable], Variable], algebra: Algebra
) -> Variable:
    if z is x:
        return z
    if (x, z) in products or not _is_binary(z, algebra):
        z, x = x, z
    if (z, x) not in products:
        low, high = algebra.range(x)
        new = Var(name="product", bounds=(min(low, 0.0), max(high, 0.0)))
        new.construct()
        products[z, x] = Variable(1.0, new)
    return products[z, x]


def _is_binary(variable: Variable, algebra: Algebra) -> bool:
    return variable.source.is_integer() and 0 <= algebra.range(variable)[0] <= algebra.range(variable)[1] <= 1
