"""A variable that stands for a ratio: t == ratio anywhere, or t <= ratio for a t that is maximised."""

from dataclasses import dataclass, replace
from typing import Any

from ..core.run import Run
from ..modeling.constants import naming, number
from ..reading.components import goals_of
from ..reading.statement import Goal, Limit, Statement
from .algebra import is_variable, substituted, summands, total, variables_in
from .contract import Evaluate, Rewriting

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


def defined_variable(statement: Statement, run: Run) -> Rewriting | None:
    if statement.objective is None:
        return None
    bodies = {constraint: constraint.to_bounded_expression()[1] for constraint in statement.constraints}
    holders: dict[int, list[Any]] = {}
    variables: dict[int, Any] = {}
    for constraint, body in bodies.items():
        variables |= (own := variables_in(body))
        for key in own:
            holders.setdefault(key, []).append(constraint)
    ties: dict[int, list[_Tie]] = {}
    for constraint in statement.constraints:
        with naming(constraint):
            for key, tie in _ties(constraint):
                ties.setdefault(key, []).append(tie)
    with naming(statement.objective):
        pulls = _pulls(statement)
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
        return _substituting(statement, chosen, values, variables, pulls)
    goals = goals_of(statement.objective)
    if (
        len(goals) == 1
        and len(pulls) == len(variables_in(*goals)) == 1
        and (key := next(iter(pulls))) in ties
    ):
        return _worst(statement, variables[key], pulls[key], holders[key])
    return None


def _ties(constraint: Any, is_any: bool = False) -> list[tuple[int, _Tie]]:
    """Unless `is_any`, only for a constraint that is not linear."""
    low, body, high = constraint.to_bounded_expression()
    terms, constant = summands(body)
    curved = [node for _, node in terms if not is_variable(node)]
    if not is_any and all(node.polynomial_degree() in (0, 1) for node in curved):
        return []
    inside = variables_in(*curved)
    lone = {id(node): node for _, node in terms if is_variable(node) and id(node) not in inside}
    ties = []
    for key, variable in lone.items():
        slope = sum(weight for weight, node in terms if node is variable)
        if slope:
            rest = [(-weight / slope, node) for weight, node in terms if node is not variable]
            ends = [
                None if end is None else total(rest, (number(end) - constant) / slope) for end in (low, high)
            ]
            floor, cap = ends if slope > 0 else ends[::-1]
            is_equality = low is not None and high is not None and number(low) == number(high)
            others = {other: node for other, node in (inside | lone).items() if other != key}
            ties.append((key, _Tie(constraint, floor, cap, others, is_equality)))
    return ties


def _pulls(statement: Statement) -> dict[int, float]:
    """The side to which the objective pulls each variable that it holds only linearly."""
    goals = goals_of(statement.objective)
    terms = summands(goals[0])[0] if len(goals) == 1 else []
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
) -> Rewriting:
    used = [tie.constraint for tie in chosen.values()]
    constraints = []
    for constraint in statement.constraints:
        low, body, high = constraint.to_bounded_expression()
        if not any(constraint is each for each in used):
            new = substituted(body, values)
            constraints.append(constraint if new is body else Limit(constraint.name, low, new, high))
    goal = _goal(statement, used, [substituted(each, values) for each in goals_of(statement.objective)])
    relaxed = Rewriting(
        "a variable that stands for a ratio is replaced by it",
        Statement(goal, constraints),
        lambda evaluate: [(variables[key], evaluate(value)) for key, value in values.items()],
    )
    bounded = [key for key in chosen if variables[key].bounds != (None, None)]
    if not bounded:
        return relaxed
    limits = []
    for key in bounded:
        variable = variables[key]
        tie = chosen[key]
        if not tie.is_equality and variable.bounds[pulls[key] > 0] is not None:  # it may stop at that bound
            is_only = len(variables_in(*goals_of(statement.objective))) == 1
            stricter = _worst(statement, variable, pulls[key], [tie.constraint]) if is_only else None
            return replace(relaxed, stricter=stricter)
        limits.append(Limit(tie.constraint.name, variable.lb, values[key], variable.ub))
    return replace(relaxed, stricter=replace(relaxed, statement=Statement(goal, constraints + limits)))


def _worst(statement: Statement, variable: Any, side: float, holders: list[Any]) -> Rewriting | None:
    """For an objective in this variable alone, if all its constraints limit it on one side."""
    ends = []
    for constraint in holders:
        with naming(constraint):
            tie = dict(_ties(constraint, is_any=True)).get(id(variable))
        if tie is None or tie.end(side) is None or tie.end(-side) is not None:
            return None
        ends.append(tie.end(side))
    behind, ahead = variable.bounds if side > 0 else variable.bounds[::-1]
    sides = (
        [] if behind is None else [(behind, end, None) if side > 0 else (None, end, behind) for end in ends]
    )
    ends += [] if ahead is None else [float(ahead)]
    (expression,) = goals_of(statement.objective)
    goal = _goal(statement, holders, [substituted(expression, {id(variable): end}) for end in ends])
    rest = [each for each in statement.constraints if not any(each is holder for holder in holders)]

    def complete(evaluate: Evaluate) -> list[tuple[Any, float]]:
        return [(variable, side * min(side * evaluate(end) for end in ends))]

    relaxed = Rewriting(f"the objective is the worst of {len(ends)} terms", Statement(goal, rest), complete)
    limits = [Limit(holder.name, *each) for holder, each in zip(holders, sides, strict=False)]
    return (
        replace(relaxed, stricter=replace(relaxed, statement=Statement(goal, rest + limits)))
        if limits
        else relaxed
    )


def _goal(statement: Statement, constraints: list[Any], goals: list[Any]) -> Goal:
    names = [each.name for each in constraints[:_MOST_NAMED]] + ["..."] * (len(constraints) > _MOST_NAMED)
    return Goal(f"{statement.objective.name}, through {', '.join(names)}", tuple(goals), statement.sign < 0)
