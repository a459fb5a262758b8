"""Units for the variables of any model, in which they are of size 1, for SCIP and the local search."""

import math
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..graph.algebra import Algebra
from ..graph.nodes import Sum, is_constant, is_variable
from ..graph.statement import Statement
from ..modeling.constants import naming
from .model import Reading

_SMALL = 0.1  # a variable with no wider reach is scaled up
_LARGE = 10.0  # a variable with no smaller size is scaled down
_DUST = 1e-6  # of the other sizes: a reach or a constant that is as good as 0, and sets no scale


def typed_units(statement: Statement, reading: Reading, algebra: Algebra) -> Array:
    """A wide range may only mean "no limit", so a variable counts as large only if its terms agree."""
    feasible = reading.problem.feasible
    reach = np.maximum(-feasible.lower, feasible.upper)
    is_small = (reach < _SMALL) & (reach > _DUST * min(reach.max(), 1.0))
    by_weights, by_constants = _sizes_by_terms(statement, algebra)
    sizes = []
    for key in map(id, reading.variables):
        size = float(np.median(by_weights.get(key, 1.0)))
        constants = [each for each in by_constants.get(key, ()) if each > _DUST * size]
        sizes.append(min(size, max(constants, default=size)))
    forced = _forced_sizes(statement, algebra)
    least = np.maximum(
        [forced.get(id(v), 0.0) for v in reading.variables], np.maximum(feasible.lower, -feasible.upper)
    )
    large = np.minimum(np.maximum(sizes, least), reach)
    return _rounded(np.where(is_small, reach, np.where(large > _LARGE, large, 1.0)), reading)


def units_at(x: Array, units: Array, reading: Reading) -> Array:
    """Those units, enlarged where the point is far larger."""
    return _rounded(np.where(np.abs(x) > _LARGE * units, np.abs(x), units), reading)


def _rounded(sizes: Array, reading: Reading) -> Array:
    return 2.0 ** np.round(np.log2(np.where(reading.problem.feasible.is_integer, 1.0, sizes)))


def _forced_sizes(statement: Statement, algebra: Algebra) -> dict[int, float]:
    """By id, a variable's even share of a linear constraint that 0 does not meet, such as a budget."""
    sizes: dict[int, float] = {}
    for constraint in statement.constraints:
        with naming(constraint):
            low, body, high = constraint.lower, constraint.body, constraint.upper
            terms, constant = algebra.summands(body)
        miss = max(0.0 if low is None else low - constant, 0.0 if high is None else constant - high)
        if 0 < miss < math.inf and all(
            is_variable(node) and node.source.is_continuous() for _, node in terms
        ):
            share = miss / (sum(abs(weight) for weight, _ in terms) or math.inf)
            sizes |= {id(node.source): max(sizes.get(id(node.source), 0.0), share) for _, node in terms}
    return sizes


def _sizes_by_terms(statement: Statement, algebra: Algebra) -> tuple[dict[int, list[float]], ...]:
    """By id, the sizes at which a variable's terms inside functions are 1, and match their constants."""
    by_weights: dict[int, list[float]] = {}
    by_constants: dict[int, list[float]] = {}
    seen: set[object] = set()

    def visit(root: Any, limit: float) -> None:
        stack = [root]
        while stack:
            algebra.run.check_at_node()
            expression = stack.pop()
            if isinstance(expression, Sum) and expression.degree == 1 and not expression.terms:
                if (
                    key := (expression.constant, limit * (expression is root), *expression.linear.items())
                ) in seen:
                    continue
                seen.add(key)
            terms, constant = algebra.summands(expression)
            constant -= limit * (expression is root)
            for weight, node in terms:
                if is_variable(node) and 0 < abs(weight) < math.inf:
                    if expression is not root:
                        by_weights.setdefault(id(node.source), []).append(1 / abs(weight))
                    if math.isfinite(constant):
                        by_constants.setdefault(id(node.source), []).append(abs(constant / weight))
                elif id(node) not in seen:
                    seen.add(id(node))
                    stack += [arg for arg in node.args if not is_constant(arg)]

    with naming(statement.objective):
        for goal in statement.goals:
            visit(goal, 0.0)
    for constraint in statement.constraints:
        with naming(constraint):
            low, body, high = constraint.lower, constraint.body, constraint.upper
            visit(body, high or low or 0.0)
    return by_weights, by_constants
