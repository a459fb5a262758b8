"""A constraint is solved for a variable that it defines, and the result takes that variable's place.

An equality defines a variable that it holds as coefficient * variable**power. Inequalities do so only if all
else pushes the variable against them. The points at which a coefficient is 0 are set apart as cases.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import TopologicalSorter
from typing import Any

from ..core.trust import Fidelity
from ..graph.algebra import Algebra
from ..graph.isolation import Use, isolated, uses_in
from ..graph.nodes import Expression, Variable, degree_of, is_constant, is_variable, operation
from ..graph.statement import Goal, Limit, Statement
from ..graph.trends import together, trend
from ..graph.walks import variables_in
from ..modeling.constants import naming
from ..reading.expressions import quadratic_of
from .contract import Case, Evaluate, Rewriting, exact_if, listed


@dataclass(frozen=True, eq=False)
class _Solved:
    """One limit of a constraint: divisor * variable + rest is 0, or is at most 0 if it is no equality."""

    constraint: Limit
    value: Expression
    divisor: Expression
    rest: Expression


@dataclass(frozen=True, eq=False)
class _Definition:
    """The variable is the tightest of the `ends` on its `side`. An equality has the side 0."""

    ends: list[_Solved]
    side: float


def definitions(statement: Statement, algebra: Algebra) -> Rewriting | None:
    chosen = _Choosing(statement, algebra).chosen() if statement.objective is not None else None
    return _Substituting(statement, chosen, algebra).rewriting() if chosen else None


def _is_equality(limit: Limit) -> bool:
    return limit.lower is not None and limit.lower == limit.upper


class _Choosing:
    def __init__(self, statement: Statement, algebra: Algebra) -> None:
        self._statement, self._algebra = statement, algebra
        self._in_goals = variables_in(*statement.goals)
        self._uses: dict[Limit, dict[Variable, Use]] = {}
        self._holders: dict[Variable, list[Limit]] = {}
        self._variables: dict[Limit, dict[Variable, None]] = {}
        for limit in statement.constraints:
            algebra.run.check_at_node()
            self._variables[limit] = variables_in(limit.body)
            for variable in self._variables[limit]:
                self._holders.setdefault(variable, []).append(limit)

    def chosen(self) -> dict[Variable, _Definition]:
        """In an order in which each needs only earlier ones."""
        curved = [limit for limit in self._statement.constraints if degree_of(limit.body) > 1]
        pairs = [
            (limit, variable)
            for limit in curved
            for variable in self._uses_of(limit)
            if variable.source.is_continuous()
        ]
        chosen: dict[Variable, _Definition] = {}
        needs: dict[Variable, dict[Variable, None]] = {}
        used: set[Limit] = set()
        tried: set[Variable] = set()
        for limit, variable in sorted(pairs, key=lambda pair: self._rank(*pair)):
            if limit in used or variable in chosen or (variable in tried and not _is_equality(limit)):
                continue
            with naming(limit):
                found = self._by_equality(limit, variable) if _is_equality(limit) else self._pushed(variable)
            tried |= set() if _is_equality(limit) else {variable}
            if found is None or used & (limits := {end.constraint for end in found.ends}):
                continue
            own = variables_in(*(end.value for end in found.ends))
            if not _reaches(own, variable, needs):
                chosen[variable], needs[variable] = found, own
                used |= limits
        # The worst of several terms is another kind of objective, so it waits for a rewrite of its own.
        single = {variable: each for variable, each in chosen.items() if len(each.ends) == 1} or chosen
        order = TopologicalSorter({own: [each for each in needs[own] if each in single] for own in single})
        return {variable: single[variable] for variable in order.static_order()}

    def _uses_of(self, limit: Limit) -> dict[Variable, Use]:
        if limit not in self._uses:
            with naming(limit):
                self._uses[limit] = uses_in(limit.body, self._algebra)
        return self._uses[limit]

    def _rank(self, limit: Limit, variable: Variable) -> tuple[Any, ...]:
        """A variable that only serves the objective goes first, and one that a row defines goes last."""
        holders, use = self._holders[variable], self._uses[limit][variable]
        has_row = any(_is_equality(each) and degree_of(each.body) <= 1 for each in holders)
        serves = variable in self._in_goals and (len(holders) == 1 or len(self._in_goals) == 1)
        is_simple = use.is_plain and use.power == 1
        # A row that only compares it with one other variable takes a ratio as well as it takes the variable.
        ties = sum(degree_of(each.body) > 1 or len(self._variables[each]) > 2 for each in holders)
        is_boxed = None not in variable.source.bounds
        return not _is_equality(limit), has_row, not serves, ties, is_boxed, not is_simple, -use.terms

    def _by_equality(self, limit: Limit, variable: Variable) -> _Definition | None:
        if not self._uses[limit][variable].is_plain and variable.source.bounds != (None, None):
            # Dividing would only make the rest worse, if the variable is one of the model's own decisions.
            others = [each for each in self._holders[variable] if each is not limit]
            curved = [each for each in others if not self._is_linear_in(each, variable)]
            has_rows = any(degree_of(each.body) <= 1 and len(self._variables[each]) > 1 for each in others)
            if any(map(_is_equality, curved)) or (has_rows and (curved or variable in self._curved_in_goals)):
                return None
        solved = self._solved(limit, variable, limit.upper, 1.0)
        return None if solved is None else _Definition([solved], 0.0)

    def _is_linear_in(self, limit: Limit, variable: Variable) -> bool:
        if degree_of(limit.body) <= 1:
            return True
        use = self._uses_of(limit).get(variable)
        return use is not None and use.is_plain and use.power == 1

    @cached_property
    def _curved_in_goals(self) -> dict[Variable, None]:
        terms = (node for goal in self._statement.goals for _, node in self._algebra.summands(goal)[0])
        return variables_in(*(node for node in terms if not is_variable(node)))

    def _pushed(self, variable: Variable) -> _Definition | None:
        """The push must hurt neither the objective nor a constraint that cannot be solved for it."""
        statement, algebra, holders = self._statement, self._algebra, self._holders[variable]
        is_objective = len(self._in_goals) == 1 and variable in self._in_goals
        if len(holders) > 2 and not is_objective:
            return None
        pull = statement.sign * together(trend(goal, variable, algebra) for goal in statement.goals)
        for side in (1.0, -1.0) if pull == 0 else (pull,) * (not math.isnan(pull)):
            ends = []
            for limit in holders:
                rise = side * trend(limit.body, variable, algebra)
                for end, way in ((limit.lower, -1.0), (limit.upper, 1.0)):
                    if end is not None and not way * rise <= 0:
                        ends.append(self._limiting(limit, variable, end, way, side))
            solved = [end for end in ends if end is not None]
            is_curved = any(degree_of(end.constraint.body) > 1 for end in solved)
            is_curved &= pull != 0 or all(self._uses[end.constraint][variable].is_plain for end in solved)
            if is_curved and len(solved) == len(ends) and (is_objective or len(ends) == 1):
                return _Definition(solved, side)
        return None

    def _limiting(
        self, limit: Limit, variable: Variable, end: float, way: float, side: float
    ) -> _Solved | None:
        """Where the sign of the coefficient is not evident, it is taken to be that which limits the side."""
        use = self._uses_of(limit).get(variable)
        if use is None or use.power < 0 or None not in (limit.lower, limit.upper):
            return None
        if use.power != 1 and not self._algebra.is_nonnegative(variable):
            return None
        solved = self._solved(limit, variable, end, way)
        return solved if solved and self._algebra.evident_sign(solved.divisor) != -side else None

    def _solved(self, limit: Limit, variable: Variable, end: Any, way: float) -> _Solved | None:
        algebra, use = self._algebra, self._uses_of(limit)[variable]
        divisor, rest = isolated(limit.body, variable, algebra)
        divisor, rest = way * divisor, way * (rest - end)
        if use.power == -1:
            divisor, rest = rest, divisor
        if divisor == 0:
            return None
        sign = -1.0 if algebra.evident_sign(divisor) < 0 else 1.0
        value = (-sign * rest) / (sign * divisor)
        if abs(use.power) == 1:
            return _Solved(limit, value, divisor, rest)
        sign = algebra.evident_sign(variable)
        if not (use.is_plain and use.power > 0 and sign and self._is_radicand(value)):
            return None
        if sign < 0 and use.power % 2:
            return None
        return _Solved(limit, sign * value ** (1 / use.power), divisor, rest)

    def _is_radicand(self, value: Expression) -> bool:
        """Whether it is a sum of nonnegative terms. The 1 - y^2 of a circle would only hide a quadratic."""
        if degree_of(value) == 2:
            return quadratic_of(value, self._algebra.run.check_at_node).is_sum_of_squares
        return self._algebra.is_nonnegative(value)


def _reaches(
    own: dict[Variable, None], variable: Variable, needs: dict[Variable, dict[Variable, None]]
) -> bool:
    """Whether these variables depend on that one, through the definitions so far."""
    seen, stack = set(own), [*own]
    while stack:
        new = needs.get(stack.pop(), {}).keys() - seen
        seen |= new
        stack += new
    return variable in seen


class _Substituting:
    def __init__(self, statement: Statement, chosen: dict[Variable, _Definition], algebra: Algebra) -> None:
        self._statement, self._chosen, self._algebra = statement, chosen, algebra
        self._ends = [end for each in chosen.values() for end in each.ends]
        self._used = {end.constraint: None for end in self._ends}

    def rewriting(self) -> Rewriting:
        """First without what stands for the variables' own bounds, since those mostly hold anyway."""
        algebra = self._algebra
        values = {variable: self._tightest(variable) for variable in self._chosen}
        substituted = algebra.substitution(values, is_chained=True)
        limits = [
            Limit(limit.component, limit.lower, substituted(limit.body), limit.upper)
            for variable in self._chosen
            for limit in self._bounds_of(variable)
        ]
        # Equalities that share a divisor lose it at the same points.
        groups: dict[tuple[float, Hashable], list[_Solved]] = {}
        for each in self._chosen.values():
            for end in each.ends:
                key = id(end) if each.side else algebra.key(end.divisor)[1]
                groups.setdefault((each.side, key), []).append(end)
        cases = tuple(
            case for (side, _), ends in groups.items() for case in self._cases(ends, side, substituted)
        )

        def complete(evaluate: Evaluate) -> list[tuple[Any, float]]:
            return [(variable.source, evaluate(substituted(variable))) for variable in values]

        restated = self._restated(values, substituted)
        # A definition that is used nowhere else is dropped, and its domain with it.
        needed = variables_in(*map(substituted, values))
        is_exact = (
            variables_in(*restated.expressions(), *(each.body for each in limits)).keys() >= needed.keys()
        )
        is_exact &= all(
            uses_in(e.constraint.body, algebra)[v].power > 0 for v, d in self._chosen.items() for e in d.ends
        )
        names = listed([variable.source.name for variable in values])
        words = f"{names} {'are' if len(values) > 1 else 'is'} replaced by what the constraints define"
        whole = replace(restated, constraints=restated.constraints + limits)
        strict = Rewriting(
            words, whole, complete, fidelity=exact_if(is_exact), cases=cases, is_checkable=True
        )
        loose = {variable: self._loosest(variable) for variable in values}
        if any(loose[variable] is not None for variable in values):
            loose = {variable: values[variable] if own is None else own for variable, own in loose.items()}
            restated = self._restated(loose, algebra.substitution(loose, is_chained=True))
        elif not limits:
            return strict
        return replace(strict, statement=restated, fidelity=Fidelity.RELAXATION, stricter=strict)

    def _candidates(self, variable: Variable) -> list[Expression]:
        """The ends, and the bound ahead if the variable may stop there."""
        definition = self._chosen[variable]
        ends, side = [end.value for end in definition.ends], definition.side
        ahead = variable.source.bounds[side > 0] if side else None
        if ahead is None or any(side * (self._algebra.range(end)[side > 0] - ahead) <= 0 for end in ends):
            return ends
        return [*ends, float(ahead)]

    def _tightest(self, variable: Variable) -> Expression:
        ends = self._candidates(variable)
        return operation("min" if self._chosen[variable].side > 0 else "max", *ends) if ends[1:] else ends[0]

    def _loosest(self, variable: Variable) -> Expression | None:
        """Its one end without the bound ahead, which it may pass if only linear terms hold it."""
        statement, ends = self._statement, self._chosen[variable].ends
        if len(ends) > 1 or len(self._candidates(variable)) == 1:
            return None
        users = [*statement.goals, *(each.body for each in statement.constraints if each not in self._used)]
        users += [end.value for end in self._ends]
        curved = (
            node for each in users for _, node in self._algebra.summands(each)[0] if not is_variable(node)
        )
        return None if variable in variables_in(*curved) else ends[0].value

    def _restated(self, values: dict[Variable, Expression], substituted: Any) -> Statement:
        statement, constraints = self._statement, []
        for limit in statement.constraints:
            if limit not in self._used:
                body = substituted(limit.body)
                constraints.append(
                    limit if body is limit.body else Limit(limit, limit.lower, body, limit.upper)
                )
        goals = [substituted(goal) for goal in statement.goals]
        variable, value = next(iter(values.items()))
        is_objective = len(values) == 1 and [*variables_in(*statement.goals)] == [variable]
        ends = self._candidates(variable)
        if is_objective and len(ends) > 1 and value is not ends[0]:
            goals = [self._algebra.substitution({variable: end})(g) for end in ends for g in statement.goals]
        name = f"{statement.objective.name}, through {listed([each.name for each in self._used])}"
        return Statement(Goal(name, tuple(goals), statement.sign < 0), constraints)

    def _bounds_of(self, variable: Variable) -> list[Limit]:
        """Those that its definition does not meet by itself. If it is pushed, only that behind counts."""
        definition, limits = self._chosen[variable], []
        for end in definition.ends:
            (low, high), (least, most) = variable.source.bounds, self._algebra.range(end.value)
            low = None if definition.side < 0 or low is None or least >= low else low
            high = None if definition.side > 0 or high is None or most <= high else high
            limits += [Limit(end.constraint, low, end.value, high)] * ((low, high) != (None, None))
        return limits

    def _cases(self, ends: list[_Solved], side: float, substituted: Any) -> list[Case]:
        """The points at which their divisor is 0, or has the other sign in an inequality."""
        statement, algebra, end = self._statement, self._algebra, ends[0]
        if is_constant(end.divisor):
            return []
        divisor = substituted(end.divisor)
        low, high = algebra.range(divisor)
        if (low > 0 and side >= 0) or (high < 0 and side <= 0):
            return []
        sign = side or algebra.evident_sign(divisor)

        def vanishing(divisor: Expression) -> Limit:
            return Limit(end.constraint, None if sign else 0.0, (sign or 1) * divisor, 0.0)

        rest = [Limit(each.constraint, None if side else 0.0, each.rest, 0.0) for each in ends]
        is_zero = not side or algebra.evident_sign(divisor) == side
        rows = [each for each in statement.constraints + rest * is_zero if degree_of(each.body) <= 1]
        solved = {each.constraint for each in ends}
        others = [each for each in statement.constraints if each not in solved]
        typed = Limit(end.constraint, 0.0, end.divisor, 0.0)
        whole = Statement(statement.objective, [*others, typed, *rest]) if is_zero else None
        words = f"the coefficient in '{end.constraint.name}' is 0"
        return [Case(words, Statement(None, [*rows, vanishing(divisor)]), whole)]
