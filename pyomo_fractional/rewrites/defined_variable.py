"""A variable that stands for a ratio: t == ratio anywhere, or t <= ratio for a t that is maximised."""

from dataclasses import dataclass, replace
from typing import Any

from ..graph.algebra import Algebra
from ..graph.nodes import Variable, degree_of, is_variable, total
from ..graph.statement import Goal, Limit, Statement
from ..graph.walks import variables_in
from ..modeling.constants import naming
from .contract import Evaluate, Rewriting, exact_if

_MOST_NAMED = 3  # constraints in the name of the new objective


@dataclass(frozen=True, eq=False)
class _Tie:
    """A constraint, solved for one variable that it holds only linearly: floor <= variable <= cap."""

    constraint: Any
    floor: Any
    cap: Any
    others: dict[Variable, Any]
    is_equality: bool

    def end(self, side: float) -> Any:
        return self.cap if side > 0 else self.floor


def defined_variable(statement: Statement, algebra: Algebra) -> Rewriting | None:
    if statement.objective is None:
        return None
    holders: dict[Variable, list[Any]] = {}
    for constraint in statement.constraints:
        algebra.run.check_at_node()
        for leaf in variables_in(constraint.body):
            holders.setdefault(leaf, []).append(constraint)
    ties: dict[Variable, list[_Tie]] = {}
    for constraint in statement.constraints:
        with naming(constraint):
            for leaf, tie in _ties(constraint, algebra):
                ties.setdefault(leaf, []).append(tie)
    with naming(statement.objective):
        pulls = _pulls(statement, algebra)
    chosen: dict[Variable, _Tie] = {}
    values: dict[Variable, Any] = {}
    taken: set[Variable] = set()
    for leaf in sorted(ties, key=lambda leaf: (leaf not in pulls, len(holders[leaf]))):
        tie = next((tie for tie in ties[leaf] if tie.is_equality), ties[leaf][0])
        is_pressed = len(holders[leaf]) == 1 and leaf in pulls and tie.end(pulls[leaf]) is not None
        is_alone = leaf not in taken and not chosen.keys() & tie.others.keys()
        if (tie.is_equality or is_pressed) and is_alone and leaf.source.is_continuous():
            chosen[leaf] = tie
            values[leaf] = tie.end(pulls.get(leaf, 1.0))
            taken |= tie.others.keys()
    if chosen:
        return _substituting(statement, chosen, values, pulls, algebra)
    goals = statement.goals
    if (
        len(goals) == 1
        and len(pulls) == len(variables_in(*goals)) == 1
        and (leaf := next(iter(pulls))) in ties
    ):
        return _worst(statement, leaf, pulls[leaf], holders[leaf], algebra)
    return None


def _ties(constraint: Any, algebra: Algebra, is_any: bool = False) -> list[tuple[Variable, _Tie]]:
    """Unless `is_any`, only for a constraint that is not linear."""
    low, body, high = constraint.lower, constraint.body, constraint.upper
    terms, constant = algebra.summands(body)
    curved = [node for _, node in terms if not is_variable(node)]
    if not is_any and all(degree_of(node) <= 1 for node in curved):
        return []
    inside = variables_in(*curved)
    lone = {node: None for _, node in terms if is_variable(node) and node not in inside}
    ties = []
    for leaf in lone:
        algebra.run.check_at_node()
        slope = sum(weight for weight, node in terms if node is leaf)
        if slope:
            rest = [(-weight / slope, node) for weight, node in terms if node is not leaf]
            ends = [None if end is None else total(rest, (end - constant) / slope) for end in (low, high)]
            floor, cap = ends if slope > 0 else ends[::-1]
            is_equality = low is not None and high is not None and low == high
            others = {other: node for other, node in (inside | lone).items() if other != leaf}
            ties.append((leaf, _Tie(constraint, floor, cap, others, is_equality)))
    return ties


def _pulls(statement: Statement, algebra: Algebra) -> dict[Variable, float]:
    """The side to which the objective pulls each variable that it holds only linearly."""
    goals = statement.goals
    terms = algebra.summands(goals[0])[0] if len(goals) == 1 else []
    inside = variables_in(*(node for _, node in terms if not is_variable(node)))
    slopes: dict[Variable, float] = {}
    for weight, node in terms:
        if is_variable(node) and node not in inside:
            slopes[node] = slopes.get(node, 0.0) + statement.sign * weight
    return {leaf: 1.0 if slope > 0 else -1.0 for leaf, slope in slopes.items() if slope}


def _substituting(
    statement: Statement,
    chosen: dict[Variable, _Tie],
    values: dict[Variable, Any],
    pulls: dict[Variable, float],
    algebra: Algebra,
) -> Rewriting:
    used = {tie.constraint: None for tie in chosen.values()}
    substituted = algebra.substitution(values)
    constraints = []
    for constraint in statement.constraints:
        low, body, high = constraint.lower, constraint.body, constraint.upper
        if constraint not in used:
            new = substituted(body)
            constraints.append(constraint if new is body else Limit(constraint, low, new, high))
    goal = _goal(statement, [*used], [substituted(each) for each in statement.goals])
    relaxed = Rewriting(
        "a variable that stands for a ratio is replaced by it",
        Statement(goal, constraints),
        lambda evaluate: [(leaf.source, evaluate(value)) for leaf, value in values.items()],
    )
    bounded = [leaf for leaf in chosen if leaf.source.bounds != (None, None)]
    limits = []
    for leaf in bounded:
        variable = leaf.source
        tie = chosen[leaf]
        if not tie.is_equality and variable.bounds[pulls[leaf] > 0] is not None:  # it may stop at that bound
            is_only = len(variables_in(*statement.goals)) == 1
            stricter = _worst(statement, leaf, pulls[leaf], [tie.constraint], algebra) if is_only else None
            return replace(relaxed, stricter=stricter)
        limits.append(Limit(tie.constraint, variable.lb, values[leaf], variable.ub))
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
            tie = dict(_ties(constraint, algebra, is_any=True)).get(variable)
        if tie is None or tie.end(side) is None or tie.end(-side) is not None:
            return None
        ends.append(tie.end(side))
    behind, ahead = variable.source.bounds[:: int(side)]
    sides = (
        [] if behind is None else [(behind, end, None) if side > 0 else (None, end, behind) for end in ends]
    )
    ends += [] if ahead is None else [float(ahead)]
    (expression,) = statement.goals
    goal = _goal(statement, holders, [algebra.substitution({variable: end})(expression) for end in ends])
    rest = [each for each in statement.constraints if not any(each is holder for holder in holders)]

    def complete(evaluate: Evaluate) -> list[tuple[Any, float]]:
        return [(variable.source, side * min(side * evaluate(end) for end in ends))]

    relaxed = Rewriting(f"the objective is the worst of {len(ends)} terms", Statement(goal, rest), complete)
    limits = [Limit(holder, *each) for holder, each in zip(holders, sides, strict=False)]
    return _with_limits(relaxed, limits, variable.source.is_continuous())


def _with_limits(relaxed: Rewriting, limits: list[Limit], is_exact: bool) -> Rewriting:
    """First without the limits that stand for the variables' bounds, since those mostly hold anyway."""
    statement = replace(relaxed.statement, constraints=relaxed.statement.constraints + limits)
    whole = replace(relaxed, statement=statement, fidelity=exact_if(is_exact))
    return replace(relaxed, stricter=whole) if limits else whole


def _goal(statement: Statement, constraints: list[Any], goals: list[Any]) -> Goal:
    names = [each.name for each in constraints[:_MOST_NAMED]] + ["..."] * (len(constraints) > _MOST_NAMED)
    return Goal(f"{statement.objective.name}, through {', '.join(names)}", tuple(goals), statement.sign < 0)
