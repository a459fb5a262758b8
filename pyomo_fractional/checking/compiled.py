"""Constraints and long sums as arrays over the Params, for the last check of a model that is solved again.

They are compiled here anew, so that they share no fault with our reading. Only the kinds of the nodes decide
what is a polynomial. Pyomo's own tests look at values, and take (p * x)**0.5 for a constant while p is 0.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import expr as nodes
from pyomo.core.expr.numvalue import is_potentially_variable

from ..core.arrays import Array
from ..core.tolerances import LAST_DIGITS
from ..modeling.parameters import ParamMap
from ..modeling.walking import unnamed

Monomial = tuple[Any, tuple[Any, ...]]  # a coefficient, which may hold Params, and its variables
Lookup = Callable[[Sequence[Any]], Array]  # gives the variables' values, and their tolerances


class _NotPolynomial(Exception):
    """An expression is not of at most second degree for all values of its Params, or is too long."""


def _monomials(node: Any) -> list[Monomial]:
    """A fixed variable counts as a variable, since it may be freed."""
    node = unnamed(node)
    if node.__class__ in native_numeric_types or not node.is_potentially_variable():
        return [(node, ())]
    if node.is_variable_type():
        return [(1, (node,))]
    if isinstance(node, nodes.SumExpression):
        return [term for arg in node.args for term in _monomials(arg)]
    if isinstance(node, nodes.NegationExpression):
        return [(-coefficient, variables) for coefficient, variables in _monomials(node.args[0])]
    if isinstance(node, nodes.ProductExpression):
        return _product(*map(_monomials, node.args))
    if isinstance(node, nodes.DivisionExpression) and not is_potentially_variable(node.args[1]):
        return _product(_monomials(node.args[0]), [(1 / node.args[1], ())])
    if isinstance(node, nodes.PowExpression) and node.args[1].__class__ in native_numeric_types:
        base, exponent = _monomials(node.args[0]), node.args[1]
        if exponent == 2:
            return _product(base, base)
    raise _NotPolynomial


def _product(first: list[Monomial], second: list[Monomial]) -> list[Monomial]:
    """Products of two sums are left as typed. Multiplied out they are longer, and lose digits."""
    if min(len(first), len(second)) > 1:
        raise _NotPolynomial
    terms = [(c * d, xs + ys) for c, xs in first for d, ys in second]
    if any(len(variables) > 2 for _, variables in terms):
        raise _NotPolynomial
    return terms


class Polynomials:
    """Expressions of at most second degree. Any other counts as nan."""

    def __init__(self, expressions: Sequence[Any]) -> None:
        terms: list[tuple[Any, ...]] = []  # an expression, a coefficient, and two variables or None
        self.is_known = np.zeros(len(expressions), dtype=bool)
        for row, expression in enumerate(expressions):
            with suppress(_NotPolynomial, ArithmeticError, RecursionError):
                terms += [(row, c, *(*xs, None, None)[:2]) for c, xs in _monomials(expression)]
                self.is_known[row] = True
        self._variables = list({id(x): x for term in terms for x in term[2:] if x is not None}.values())
        places = {id(x): place for place, x in enumerate([*self._variables, None])}
        listed = [(row, places[id(x)], places[id(y)]) for row, _, x, y in terms]
        self._row, self._left, self._right = np.array(listed, dtype=int).reshape(-1, 3).T.copy()
        self._is_linear = bool((self._right == len(self._variables)).all())
        self._coefficients = ParamMap((1.0, term[1]) for term in terms)

    def __call__(self, lookup: Lookup) -> tuple[Array, Array]:
        """Their values, and how far the variables' tolerances and rounding can move them."""
        count = len(self.is_known)
        if (coefficients := self._coefficients()) is None:
            return np.full(count, np.nan), np.zeros(count)
        x, tolerances = np.vstack([lookup(self._variables), (1.0, 0.0)]).T
        terms, errors = coefficients * x[self._left], np.abs(coefficients) * tolerances[self._left]
        if not self._is_linear:
            other, its_error = x[self._right], tolerances[self._right]
            terms, errors = terms * other, errors * (np.abs(other) + its_error) + np.abs(terms) * its_error
        values, errors = (
            np.bincount(self._row, each, count) for each in (terms, errors + LAST_DIGITS * np.abs(terms))
        )
        return np.where(self.is_known, values, np.nan), errors


def polynomial(expression: Any) -> Polynomials | None:
    compiled = Polynomials([expression])
    return compiled if compiled.is_known[0] else None


class Screen:
    """Passes the constraints that plainly hold. The others are evaluated as they were typed."""

    def __init__(self, constraints: list[Any]) -> None:
        self._constraints = constraints
        parts = []
        self._has_ends = np.zeros((2, len(constraints)), dtype=bool)
        for place, constraint in enumerate(constraints):
            low, body, high = constraint.to_bounded_expression()
            body = unnamed(body)
            self._has_ends[:, place] = low is not None, high is not None
            ends = [0.0 if end is None else end for end in (low, high)]
            parts += [*(body.args if isinstance(body, nodes.DivisionExpression) else (body, 1.0)), *ends]
        self._parts = Polynomials(parts)

    def passed(self, is_live: Array, lookup: Lookup) -> set[Any]:
        (top, bottom, low, high), (error, own, *_) = (each.reshape(-1, 4).T for each in self._parts(lookup))
        with np.errstate(all="ignore"):
            value, error = top / bottom, error / np.abs(bottom) / 2  # half of what the full check allows
            holds = (~self._has_ends[0] | (value >= low - error)) & (
                ~self._has_ends[1] | (value <= high + error)
            )
        holds &= np.isfinite(value) & (np.abs(bottom) > 100 * own)
        return set(compress(self._constraints, (is_live & holds).tolist()))
