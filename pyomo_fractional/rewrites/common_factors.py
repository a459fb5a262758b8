"""Ratios within ratios, products and sums, brought over one denominator, with equal factors cancelled.

That covers weights typed as x / sum(x), a product of two efficiencies, and a harmonic mean of two rates.
"""

import math
from collections.abc import Hashable
from typing import NamedTuple

from ..graph.algebra import Algebra
from ..graph.nodes import Expression, Sum, degree_of, exponent_of, is_constant, name_of, operation, total
from ..graph.statement import Goal, Limit, Statement
from .contract import Rewriting, exact_if

_MOST_DIVISORS = 3  # of one sum; with more, the numerator would be of a degree that nothing reads


class _Product(NamedTuple):
    coefficient: float
    exponents: dict[Hashable, float]  # by the key of the base


def common_factors(statement: Statement, algebra: Algebra) -> Rewriting | None:
    factoring = _Factoring(algebra)
    goals = []
    for goal in statement.goals:
        terms, constant = algebra.summands(goal)
        goals.append(total([(weight, factoring.quotient(node)) for weight, node in terms], constant))
    limits = []
    for each in statement.constraints:
        body = factoring.quotient(each.body)
        limits.append(each if body is each.body else Limit(each, each.lower, body, each.upper))
    if not factoring.has_helped:
        return None
    goal = statement.objective and Goal(statement.objective.name, tuple(goals), statement.sign < 0)
    # Cancelling lets in the points where a divisor was 0.
    is_exact = not any(low <= 0 <= high for low, high in map(algebra.range, factoring.divisors.values()))
    return Rewriting("equal factors are cancelled", Statement(goal, limits), fidelity=exact_if(is_exact))


class _Factoring:
    def __init__(self, algebra: Algebra) -> None:
        self.has_helped = False
        self.divisors: dict[Hashable, Expression] = {}
        self._algebra = algebra
        self._numbers: dict[Hashable, int] = {}  # a long key is slow to hash
        self._bases: dict[Hashable, tuple[float, Expression]] = {}  # the first multiple that was met
        self._rests: dict[Hashable, dict[Expression, Expression]] = {}  # by the factors taken out of a term
        self._products: dict[Expression, _Product] = {}

    def quotient(self, expression: Expression) -> Expression:
        """The expression as one quotient with none inside, if it has one within another operation."""
        terms = self._algebra.summands(expression)[0] if math.isinf(degree_of(expression)) else []
        if not any(self._algebra.divides(arg) for _, node in terms for arg in node.args):
            return expression
        coefficient, exponents = self._product(expression)
        top, bottom = (
            self._built({key: side * own for key, own in exponents.items() if side * own > 0})
            for side in (1, -1)
        )
        if self._algebra.divides(top) or self._algebra.divides(bottom):
            return expression
        self.has_helped = True
        return coefficient * top / bottom

    def _product(self, node: Expression) -> _Product:
        if is_constant(node):
            return _Product(node, {})
        if node not in self._products:
            self._algebra.run.check_at_node()
            self._products[node] = self._of_sum(node) if isinstance(node, Sum) else self._of_operation(node)
        return self._products[node]

    def _of_operation(self, node: Expression) -> _Product:
        if name_of(node) in ("product", "division"):
            first, second = map(self._product, node.args)
            return _times(first, second if node.name == "product" else self._power(second, -1.0))
        exponent = exponent_of(node)
        if exponent is None and name_of(node) != "abs":
            return self._base(node)
        inner = self._product(node.args[0])
        if exponent is not None and exponent % 1 == 0:
            return self._power(inner, exponent)
        # Only a divisor that is positive can be taken out of a root or an abs().
        taken = {
            key: own
            for key, own in inner.exponents.items()
            if own < 0 and self._algebra.is_nonnegative(self._bases[key][1])
        }
        rest = inner.coefficient * self._built(
            {key: own for key, own in inner.exponents.items() if key not in taken}
        )
        if exponent is None:
            return _times(self._base(abs(rest)), _Product(1.0, taken))
        return _times(
            self._power(self._base(operation("power", rest, abs(exponent))), math.copysign(1, exponent)),
            self._power(_Product(1.0, taken), exponent),
        )

    def _of_sum(self, node: Sum) -> _Product:
        terms = node.entries()
        if node.degree < math.inf and (len(terms) > 1 or node.constant or node.degree == 1):
            return self._base(node)
        terms = [*terms, (node.constant, 1.0)] if node.constant else terms
        products = [self._product(term) for _, term in terms]
        keys = {key: None for each in products for key, own in each.exponents.items() if own < 0}
        if len(keys) > _MOST_DIVISORS:
            return self._base(node)
        common = {
            key: min(each.exponents.get(key, 0.0) for each in products)
            for key in (*keys, *products[0].exponents)
        }
        inverse = _Product(1.0, {key: -own for key, own in common.items() if own})
        known = self._rests.setdefault(frozenset(inverse.exponents.items()), {})
        rest = []
        for (weight, term), product in zip(terms, products, strict=True):
            if term not in known:
                known[term] = self._built(_times(product, inverse).exponents)
            rest.append((weight * product.coefficient, known[term]))
        whole = total(rest)
        return _times(
            self._base(self._algebra.collected(whole) if degree_of(whole) == 1 else whole),
            _Product(1.0, common),
        )

    def _base(self, expression: Expression) -> _Product:
        if is_constant(expression):
            return _Product(expression, {})
        size, own = self._algebra.key(expression)
        key = self._numbers.setdefault(own, len(self._numbers))
        first, _ = self._bases.setdefault(key, (size, expression))
        return _Product(size / first, {key: 1.0})

    def _power(self, product: _Product, exponent: float) -> _Product:
        self.divisors |= {
            key: self._bases[key][1]
            for key, own in product.exponents.items()
            if own * exponent < 0 or own < 0
        }
        return _Product(
            operation("power", product.coefficient, exponent),
            {key: own * exponent for key, own in product.exponents.items()},
        )

    def _built(self, exponents: dict[Hashable, float]) -> Expression:
        return math.prod((self._bases[key][1] ** own for key, own in exponents.items()), start=1.0)


def _times(first: _Product, second: _Product) -> _Product:
    exponents = dict(first.exponents)
    for key, own in second.exponents.items():
        exponents[key] = exponents.get(key, 0.0) + own
    return _Product(
        first.coefficient * second.coefficient, {key: own for key, own in exponents.items() if own}
    )
