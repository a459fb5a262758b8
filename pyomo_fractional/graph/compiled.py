"""Linear constraints and long sums as arrays over a map of the Params, for a model that is solved again."""

from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import expr as nodes
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import native_numeric_types

from ..core.arrays import Array
from ..modeling.parameters import ParamMap
from ..modeling.walking import unnamed

_LARGE = 1e6  # a constant from which on the rounding of a limit matters, as the ordinary reading knows
Term = tuple[float, Any, tuple[Any, ...]]  # a weight, a coefficient, and up to two variables


class CompiledRows(NamedTuple):
    """The constraints as lower <= rows @ x <= upper, with the rows as entries.

    A ratio is multiplied out, and `divisors` holds its denominator on (x, 1), likewise.
    """

    constraints: list[Any]
    variables: list[Any]
    entries: tuple[Array, Array, Array]
    lower: Array
    upper: Array
    divisors: tuple[Array, Array, Array]


def _terms(expression: Any, degree: int) -> list[Term] | None:
    """None unless it is a sum of such terms, of at most this degree."""
    terms: list[Term] = []
    stack: list[tuple[float, Any, tuple[Any, ...], Any]] = [(1.0, 1, (), expression)]
    while stack:
        weight, coefficient, variables, node = stack.pop()
        if node.__class__ in native_numeric_types:
            terms.append((weight * node, coefficient, variables))
        elif not node.is_potentially_variable():
            terms.append((weight, node if coefficient.__class__ is int else coefficient * node, variables))
        elif isinstance(node, VarData) and len(variables) < degree:
            terms.append((weight, coefficient, (*variables, node)))
        elif isinstance(node, nodes.SumExpression) or node.is_named_expression_type():
            stack += [(weight, coefficient, variables, arg) for arg in reversed(node.args)]
        elif isinstance(node, nodes.NegationExpression):
            stack.append((-weight, coefficient, variables, node.args[0]))
        elif isinstance(node, nodes.ProductExpression):
            factor, rest = (
                node.args
                if _is_constant(node.args[0]) or isinstance(node.args[0], VarData)
                else node.args[::-1]
            )
            if factor.__class__ in native_numeric_types:
                stack.append((weight * factor, coefficient, variables, rest))
            elif _is_constant(factor):
                stack.append(
                    (
                        weight,
                        factor if coefficient.__class__ is int else coefficient * factor,
                        variables,
                        rest,
                    )
                )
            elif isinstance(factor, VarData) and len(variables) < degree - 1:
                stack.append((weight, coefficient, (*variables, factor), rest))
            else:
                return None
        else:
            return None
    return terms


def _is_constant(node: Any) -> bool:
    return node.__class__ in native_numeric_types or not node.is_potentially_variable()


class LongSum:
    """A sum of products of two variables, each times a coefficient."""

    def __init__(self, terms: list[Term]) -> None:
        self.variables = list({id(each): each for *_, pair in terms for each in pair}.values())
        places = {id(each): place for place, each in enumerate(self.variables)}
        self.left, self.right = np.array([[places[id(each)] for each in pair] for *_, pair in terms]).T
        self.coefficients = ParamMap(term[:2] for term in terms)


def long_sum(expression: Any) -> LongSum | None:
    is_plain = all(
        term.__class__ is nodes.ProductExpression
        and isinstance(term.args[1], VarData)
        and isinstance(term.args[0], VarData | nodes.MonomialTermExpression)
        for term in expression.args
    )
    terms = _terms(expression, 2) if is_plain else None
    return None if terms is None else LongSum(terms)


class LinearConstraints:
    """Those of some constraints that are linear, or that put one limit on a ratio of linear terms."""

    def __init__(self, constraints: list[Any]) -> None:
        self._constraints = constraints
        listed: list[tuple[int, int, Term]] = []  # a constraint, 1 for its denominator, and a term
        ends, self._has_end = [], np.zeros((len(constraints), 2), dtype=bool)
        self._is_known, self._is_ratio = np.zeros((2, len(constraints)), dtype=bool)
        for row, constraint in enumerate(constraints):
            low, body, high = constraint.to_bounded_expression()
            body = unnamed(body)
            is_ratio = isinstance(body, nodes.DivisionExpression) and (
                low is None or high is None or low is high
            )
            parts = [_terms(part, 1) for part in (body.args if is_ratio else (body,))]
            is_known = None not in parts and all(end is None or _is_constant(end) for end in (low, high))
            has_end = [
                is_known
                and end is not None
                and not (end.__class__ in native_numeric_types and np.isinf(end) and end * side > 0)
                for end, side in ((low, -1), (high, 1))
            ]
            self._is_known[row], self._is_ratio[row], self._has_end[row] = (
                is_known and any(has_end),
                is_ratio,
                has_end,
            )
            ends += [(1.0, end if has else 0.0) for end, has in zip((low, high), has_end, strict=True)]
            listed += [
                (row, side, term) for side, terms in enumerate(parts) if is_known for term in terms or ()
            ]
        self._variables = list({id(each): each for *_, term in listed for each in term[2]}.values())
        places = {id(each): place for place, each in enumerate(self._variables)}
        columns = [places[id(term[2][0])] if term[2] else len(places) for *_, term in listed]
        self._row, self._column = (
            np.array([row for row, *_ in listed], dtype=int),
            np.array(columns, dtype=int),
        )
        self._is_below = np.array([side for _, side, _ in listed], dtype=bool)
        self._numbers = ParamMap([*(term[:2] for *_, term in listed), *ends])

    def rows(self, is_live: Array) -> CompiledRows | None:
        """At the present values. What needs the care of the ordinary reading is left out."""
        count, size = len(is_live), len(self._variables)
        is_fixed = np.array([*(each.fixed for each in self._variables), True])
        numbers, held = self._numbers(), np.ones(size + 1)
        try:
            held[:-1][is_fixed[:-1]] = [
                self._variables[j].value for j in np.flatnonzero(is_fixed[:-1]).tolist()
            ]
            boxes = [each.bounds for each in self._variables] if self._is_ratio.any() else []
        except (TypeError, ValueError):
            return None
        if numbers is None or not np.isfinite(held).all() or not np.isfinite(numbers).all():
            return None
        row, is_below, is_constant = self._row, self._is_below, is_fixed[self._column]
        value, ends = numbers[: len(row)] * held[self._column], numbers[len(row) :].reshape(count, 2)
        lower, upper = np.where(self._has_end, ends, [-np.inf, np.inf]).T
        is_kept = is_live & self._is_known
        below = np.flatnonzero(is_below)
        divisors = value[below]
        if len(below):
            # A denominator must keep its sign within the bounds. N / D <= c is then sign * (N - c D) <= 0.
            box = np.where(is_fixed[:, None], 1.0, np.array([*boxes, (1, 1)], dtype=float))
            box = np.where(np.isnan(box), [-np.inf, np.inf], box)[self._column[below]]
            reach = divisors[:, None] * np.where(divisors[:, None] != 0, box, 0.0)
            least, most = (
                np.bincount(row[below], each, count) for each in (reach.min(axis=1), reach.max(axis=1))
            )
            sign = np.where(self._is_ratio, (least >= 0) * 1.0 - (most <= 0), 1.0)
            level = np.where(self._has_end[:, 0], lower, upper)
            value = np.where(is_below, -level[row] * value, value) * sign[row]
            lower, upper = (np.where(self._is_ratio & np.isfinite(end), 0.0, end) for end in (lower, upper))
            is_kept &= (sign != 0) & ~(
                self._is_ratio & (np.bincount(row[below], ~is_constant[below], count) == 0)
            )
        constants = np.bincount(row, value * is_constant, count)
        is_kept &= (np.bincount(row, (value != 0) & ~is_constant, count) > 0) & (
            np.bincount(row, np.abs(value) * is_constant, count) < _LARGE
        )
        number, is_used = np.cumsum(is_kept) - 1, is_kept[row] & ~is_constant
        is_free = np.bincount(self._column, is_used, size + 1) > 0
        place = np.where(is_free, np.cumsum(is_free) - 1, is_free.sum())
        has_divisor = is_kept[row[below]]
        return CompiledRows(
            [*compress(self._constraints, is_kept.tolist())],
            [*compress(self._variables, is_free.tolist())],
            (number[row[is_used]], place[self._column[is_used]], value[is_used]),
            (lower - constants)[is_kept],
            (upper - constants)[is_kept],
            (number[row[below]][has_divisor], place[self._column[below]][has_divisor], divisors[has_divisor]),
        )
