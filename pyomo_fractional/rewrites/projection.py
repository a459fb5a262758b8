"""A variable that only one constraint ties to the others is projected out, after Fourier and Motzkin.

That is how a limit on a ratio is typed without division: q * D == N, with limits on q. For D >= 0, some q
between low and high meets lower <= q * D + R <= upper exactly if

    high * D + R >= lower   and   low * D + R <= upper.

This holds where D is 0 too, so such points need no case of their own.
"""

import math
from collections import Counter
from typing import Any, NamedTuple

from ..graph.algebra import Algebra
from ..graph.isolation import isolated, uses_in
from ..graph.nodes import Expression, Variable, degree_of
from ..graph.statement import Limit, Statement
from ..graph.walks import variables_in
from ..modeling.constants import naming
from .contract import Evaluate, Rewriting, exact_if, listed


class _Projected(NamedTuple):
    """The constraint's body is coefficient * variable + rest. The coefficient has this sign, or is 0."""

    variable: Variable
    coefficient: Expression
    rest: Expression
    sign: int
    ends: tuple[float, float]  # of the variable


def projection(statement: Statement, algebra: Algebra) -> Rewriting | None:
    """Only where the coefficient may be 0. Elsewhere the constraint defines the variable."""
    own: dict[Variable, list[Limit]] = {}  # the rows that hold nothing else
    holders = Counter([*variables_in(*statement.goals)] * 2)
    for limit in statement.constraints:
        algebra.run.check_at_node()
        variables = [*variables_in(limit.body)]
        if len(variables) == 1 and degree_of(limit.body) == 1:
            own.setdefault(variables[0], []).append(limit)
        else:
            holders.update(variables)
    found: dict[Limit, _Projected] = {}
    for limit in statement.constraints:
        if degree_of(limit.body) > 1 and any(holders[each] == 1 for each in variables_in(limit.body)):
            with naming(limit):
                if (projected := _projected(limit, holders, own, algebra)) is not None:
                    found[limit] = projected
    if not found:
        return None
    gone = {row for each in found.values() for row in own.get(each.variable, ())}
    limits = [limit for limit in statement.constraints if limit not in found and limit not in gone]
    is_exact = True
    for limit, (_, coefficient, rest, sign, ends) in found.items():
        least, most = ends[::sign]
        for end, lower, upper in ((most, limit.lower, None), (least, None, limit.upper)):
            if (lower, upper) != (None, None):
                is_exact &= math.isfinite(end)
                limits += [Limit(limit, lower, end * coefficient + rest, upper)] if math.isfinite(end) else []

    def complete(evaluate: Evaluate) -> list[tuple[Any, float]]:
        return [(each.variable.source, _value(limit, each, evaluate)) for limit, each in found.items()]

    names = listed([each.variable.source.name for each in found.values()])
    words = f"the limits on {names} are multiplied out"
    return Rewriting(words, Statement(statement.objective, limits), complete, fidelity=exact_if(is_exact))


def _projected(
    limit: Limit, holders: Counter[Variable], own: dict[Variable, list[Limit]], algebra: Algebra
) -> _Projected | None:
    for variable, use in uses_in(limit.body, algebra).items():
        if holders[variable] > 1 or use.power != 1 or use.is_plain or not variable.source.is_continuous():
            continue
        coefficient, rest = isolated(limit.body, variable, algebra)
        ends = _ends(variable, own.get(variable, []), algebra)
        if 0 in algebra.range(coefficient) and degree_of(coefficient) <= 2 and ends[0] <= ends[1]:
            return _Projected(variable, coefficient, rest, algebra.evident_sign(coefficient), ends)
    return None


def _ends(variable: Variable, rows: list[Limit], algebra: Algebra) -> tuple[float, float]:
    """From its bounds and from the rows that hold nothing else. They cross if a row has no slope."""
    low, high = algebra.range(variable)
    for row in rows:
        terms, constant = algebra.summands(row.body)
        if not terms:
            return math.inf, -math.inf
        ((slope, _),) = terms
        sides = -math.inf if row.lower is None else row.lower, math.inf if row.upper is None else row.upper
        first, last = ((side - constant) / slope for side in sides[:: 1 if slope > 0 else -1])
        low, high = max(low, first), min(high, last)
    return low, high


def _value(limit: Limit, projected: _Projected, evaluate: Evaluate) -> float:
    """The one nearest to 0 that meets the constraint."""
    (low, high), coefficient = projected.ends, evaluate(projected.coefficient)
    value, rest = min(max(0.0, low), high), evaluate(projected.rest)
    height = value * coefficient + rest
    wanted = height if limit.lower is None else max(height, limit.lower)
    wanted = wanted if limit.upper is None else min(wanted, limit.upper)
    return min(max((wanted - rest) / coefficient, low), high) if coefficient and wanted != height else value
