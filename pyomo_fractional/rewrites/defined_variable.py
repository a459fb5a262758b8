"""A variable that stands for a ratio: t == ratio anywhere, or t <= ratio for a t that is maximised."""

from dataclasses import dataclass, replace
from typing import Any

from ..graph.algebra import Algebra, total
from ..graph.statement import Goal, Limit, Statement, goals_of, sides_of
from ..modeling.constants import naming
from ..modeling.walking import is_variable, variables_in
from .contract import Evaluate, Rewriting, exact_if

_MOST_NAMED = 3  # constraints in the name of the new objective


@dataclass(frozen=True, eq=False)
class _Tie:
    """A constraint, solved for one variable that it holds only linearly: floor <= variable <= cap."""

    constraint: Any
    floor: Any
    cap: Any
    others: dict[int, Any]
    is_equality: bool

    def end(self, side: float) -> Any:
        return self.cap if side > 0 else self.floor


def defined_variable(statement: Statement, algebra: Algebra) -> Rewriting | None:
    if statement.objective is None:
        return None
    bodies = {constraint: constraint.to_bounded_expression()[1] for constraint in statement.constraints}
    holders: dict[int, list[Any]] = {}
    variables: dict[int, Any] = {}
    for constraint, body in bodies.items():
        algebra.run.check()
        variables |= (own := variables_in(body))
        for key in own:
            holders.setdefault(key, []).append(constraint)
    ties: dict[int, list[_Tie]] = {}
    for constraint in statement.constraints:
        with naming(constraint):
            for key, tie in _ties(constraint, algebra):
                ties.setdefault(key, []).append(tie)
    with naming(statement.objective):
        pulls = _pulls(statement, algebra)
    chosen: dict[int, _Tie] = {}
    values: dict[int, Any] = {}
    taken: set[int] = set()
    for key in sorted(ties, key=lambda key: (key not in pulls, len(holders[key]))):
        tie = next((tie for tie in ties[key] if tie.is_equality), ties[key][0])
        is_pressed = len(holders[key]) == 1 and key in pulls and tie.end(pulls[key]) is not None
        is_alone = key not in taken and not chosen.keys() & tie.others.keys()
        if (tie.is_equality or is_pressed) and is_alone and variables[key].is_continuous():
            chosen[key] = tie
            values[key] = tie.end(pulls.get(key, 1.0))
            taken |= tie.others.keys()
    if chosen:
        return _substituting(statement, chosen, values, variables, pulls, algebra)
    goals = goals_of(statement.objective)
    if (
        len(goals) == 1
        and len(pulls) == len(variables_in(*goals)) == 1
        and (key := next(iter(pulls))) in ties
    ):
        return _worst(statement, variables[key], pulls[key], holders[key], algebra)
    return None


def _ties(constraint: Any, algebra: Algebra, is_any: bool = False) -> list[tuple[int, _Tie]]:
    """Unless `is_any`, only for a constraint that is not linear."""
    low, body, high = sides_of(constraint)
    terms, constant = algebra.summands(body)
    curved = [node for _, node in terms if not is_variable(node)]
    if not is_any and all(algebra.degree(node) <= 1 for node in curved):
        return []
    inside = variables_in(*curved)
    lone = {id(node): node for _, node in terms if is_variable(node) and id(node) not in inside}
    ties = []
    for key, variable in lone.items():
        algebra.run.check()
        slope = sum(weight for weight, node in terms if node is variable)
        if slope:
            rest = [(-weight / slope, node) for weight, node in terms if node is not variable]
            ends = [None if end is None else total(rest, (end - constant) / slope) for end in (low, high)]
            floor, cap = ends if slope > 0 else ends[::-1]
            is_equality = low is not None and high is not None and low == high
            others = {other: node for other, node in (inside | lone).items() if other != key}
            ties.append((key, _Tie(constraint, floor, cap, others, is_equality)))
    return ties


def _pulls(statement: Statement, algebra: Algebra) -> dict[int, float]:
    """The side to which the objective pulls each variable that it holds only linearly."""
    goals = goals_of(statement.objective)
    terms = algebra.summands(goals[0])[0] if len(goals) == 1 else []
    inside = variables_in(*(node for _, node in terms if not is_variable(node)))
    slopes: dict[int, float] = {}
    for weight, node in terms:
        if is_variable(node) and id(node) not in inside:
            slopes[id(node)] = slopes.get(id(node), 0.0) + statement.sign * weight
    return {key: 1.0 if slope > 0 else -1.0 for key, slope in slopes.items() if slope}


def _substituting(
    statement: Statement,
    chosen: dict[int, _Tie],
    values: dict[int, Any],
    variables: dict[int, Any],
    pulls: dict[int, float],
    algebra: Algebra,
) -> Rewriting:
    used = {tie.constraint: None for tie in chosen.values()}
    substituted = algebra.substitution(values)
    constraints = []
    for constraint in statement.constraints:
        low, body, high = sides_of(constraint)
        if constraint not in used:
            new = substituted(body)
            constraints.append(constraint if new is body else Limit(constraint.name, low, new, high))
    goal = _goal(statement, [*used], [substituted(each) for each in goals_of(statement.objective)])
    relaxed = Rewriting(
        "a variable that stands for a ratio is replaced by it",
        Statement(goal, constraints),
        lambda evaluate: [(variables[key], evaluate(value)) for key, value in values.items()],
    )
    bounded = [key for key in chosen if variables[key].bounds != (None, None)]
    limits = []
    for key in bounded:
        variable = variables[key]
        tie = chosen[key]
        if not tie.is_equality and variable.bounds[pulls[key] > 0] is not None:  # it may stop at that bound
            is_only = len(variables_in(*goals_of(statement.objective))) == 1
            stricter = _worst(statement, variable, pulls[key], [tie.constraint], algebra) if is_only else None
            return replace(relaxed, stricter=stricter)
        limits.append(Limit(tie.constraint.name, variable.lb, values[key], variable.ub))
    # A definition that is used nowhere else is dropped, and its domain with it.
    is_kept = variables_in(*relaxed.statement.expressions()).keys() >= variables_in(*values.values()).keys()
    return _with_limits(relaxed, limits, is_kept)


def _worst(
    statement: Statement, variable: Any, side: float, holders: list[Any], algebra: Algebra
) -> Rewriting | None:
    """For an objective in this variable alone, if all its constraints limit it on one side."""
    ends = []
    for constraint in holders:
        with naming(constraint):
            tie = dict(_ties(constraint, algebra, is_any=True)).get(id(variable))
        if tie is None or tie.end(side) is None or tie.end(-side) is not None:
            return None
        ends.append(tie.end(side))
    behind, ahead = variable.bounds if side > 0 else variable.bounds[::-1]
    sides = (
        [] if behind is None else [(behind, end, None) if side > 0 else (None, end, behind) for end in ends]
    )
    ends += [] if ahead is None else [float(ahead)]
    (expression,) = goals_of(statement.objective)
    goal = _goal(statement, holders, [algebra.substitution({id(variable): end})(expression) for end in ends])
    rest = [each for each in statement.constraints if not any(each is holder for holder in holders)]

    def complete(evaluate: Evaluate) -> list[tuple[Any, float]]:
        return [(variable, side * min(side * evaluate(end) for end in ends))]

    relaxed = Rewriting(f"the objective is the worst of {len(ends)} terms", Statement(goal, rest), complete)
    limits = [Limit(holder.name, *each) for holder, each in zip(holders, sides, strict=False)]
    return _with_limits(relaxed, limits, variable.is_continuous())


def _with_limits(relaxed: Rewriting, limits: list[Limit], is_exact: bool) -> Rewriting:
    """First without the limits that stand for the variables' bounds, since those mostly hold anyway."""
    statement = replace(relaxed.statement, constraints=relaxed.statement.constraints + limits)
    whole = replace(relaxed, statement=statement, fidelity=exact_if(is_exact))
    return replace(relaxed, stricter=whole) if limits else whole


def _goal(statement: Statement, constraints: list[Any], goals: list[Any]) -> Goal:
    names = [each.name for each in constraints[:_MOST_NAMED]] + ["..."] * (len(constraints) > _MOST_NAMED)
    return Goal(f"{statement.objective.name}, through {', '.join(names)}", tuple(goals), statement.sign < 0)
