"""abs() and sqrt() in the objective, where a column that bounds the term may profit by exceeding it.

That column makes a relaxation. For abs(u) the chord over the range of u tightens it, and where
it still profits, or gives the denominator a sign that it does not have, the sign of u is branched on.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..convex.propagation import implied_box
from ..core.arrays import Array, from_entries
from ..core.errors import DenominatorError, RewardedNormError
from ..core.feasible_set import FeasibleSet
from ..core.norms import Norm, tightened
from ..core.problem import Fact, Problem, Status
from ..core.ranges import linear_range
from ..core.run import Stopped
from ..core.search import Search
from ..core.step import Step, attempt
from ..core.trust import Fidelity
from ..tree.bound import SubproblemBound
from ..tree.node import Node, Split
from ..tree.search import branch_and_bound
from .denominator import sign_change

Signs = dict[int, float]  # by column, the sign of what is inside abs()
_EXACT = 1e-7  # of a part's terms: a smaller excess is a backend's tolerance
_MANY = 30  # terms, too many to branch on
_WIDEST = 1e5  # a chord over a wider range is no help, and its numbers are a harm


class AbsoluteValues(Step):
    words = "abs() terms"
    needs = (Fact.NO_PENALTIES,)
    gives = Fact.NO_NORMS

    def solve(self, search: Search) -> None:
        merged = _with_equal_terms_merged(search.problem)
        if merged is search.problem:
            branch_and_bound(search, _SignBound)
            return
        simpler = search.reduced(merged, lambda x: x)
        try:
            simpler.solve()
        except DenominatorError as error:
            error.move(partial(tightened, search.problem.norms))
            raise
        search.offer_ray(simpler.ray)


def _with_equal_terms_merged(problem: Problem) -> Problem:
    """One column for each abs() that is typed several times, so that its uses must agree.

    In Omega, the mean of (|r| + r) over that of (|r| - r), a larger |r| then only hurts.
    """
    firsts: dict[bytes, int] = {}
    twins = {}
    kinks = {norm.kink and norm.kink[0] for norm in problem.norms.values()}
    if len(kinks - {None}) == len(problem.norms):  # each is of a variable of its own
        return problem
    for column, norm in problem.norms.items():
        if norm.is_absolute and norm.rows.any():
            order = np.append(np.argsort(norm.columns), -1)
            row = norm.rows[0, order] * np.sign(norm.rows[0, order][norm.rows[0, order] != 0][0]) + 0.0
            if (
                first := firsts.setdefault(np.sort(norm.columns).tobytes() + row.tobytes(), column)
            ) != column:
                twins[column] = first
    if not twins:
        return problem
    feasible = problem.feasible
    target = np.arange(feasible.size)
    target[[*twins]] = [*twins.values()]
    is_twin = target != np.arange(feasible.size)
    rest = feasible.on_rows(np.flatnonzero(abs(feasible.rows) @ is_twin == 0))
    rest = replace(rest, upper=np.where(is_twin, 0.0, feasible.upper))
    parts = [replace(part, linear=np.bincount(target, part.linear, feasible.size)) for part in problem.parts]
    return replace(
        problem.with_parts(parts),
        feasible=rest,
        norms={c: norm for c, norm in problem.norms.items() if c not in twins},
    )


class _SignBound(SubproblemBound):
    def visit(self, node: Node, search: Search) -> tuple[Search, list[Split]]:
        problem, signs = search.problem, dict(node.domain.sides)
        relaxed = replace(problem, feasible=_with_signs(problem, signs), norms={})
        piece = search.reduced(relaxed, fidelity=Fidelity.POINTS if signs else Fidelity.RELAXATION)
        fault = attempt(piece)
        search.offer_ray(piece.ray)
        if fault is None:
            points = [] if piece.x is None else [piece.x]
            # Far enough for the growing terms to prevail.
            points += [] if piece.ray is None else [piece.ray.at(1e3)]
        else:
            _raise_if_true(problem, fault)
            points = list(fault.witnesses)
        excesses = _excesses(problem, points)
        if not points and not piece.settled:  # it may fare better with the sign known
            excesses = dict.fromkeys(problem.norms, 0.0)

        def both_signs(column: int) -> list[Node]:
            return node.children(node.domain.split_kink(column))

        splits = [
            Split(partial(both_signs, column), excess)
            for column, excess in excesses.items()
            if problem.norms[column].is_absolute and column not in signs
        ]
        if splits and not search.settled:
            return piece, splits
        if fault is not None:
            search.run.note("The sign of the denominator, which holds a sqrt(), could not be proved.")
            raise Stopped(Status.FAILED)
        if excesses and piece.value > search.level(search.limit):
            raise RewardedNormError
        return piece, []


def _raise_if_true(problem: Problem, fault: DenominatorError) -> None:
    if not _excesses(problem, list(fault.witnesses)):
        raise fault
    denominator = problem.ratios[fault.index].denominator

    def height(x: Array) -> float:
        return denominator(tightened(problem.norms, x))

    if fault.sides and height(fault.sides[0]) < 0 < height(fault.sides[1]):
        raise sign_change(height, fault.index, fault.sides[0], fault.sides[1], problem.feasible)


def _excesses(problem: Problem, points: list[Array]) -> dict[int, float]:
    """For the columns that exceed their terms at some point, the share of a part that this makes up."""
    found: dict[int, float] = {}
    for x in points:
        excess = x - tightened(problem.norms, x)
        for part in problem.parts:
            shares = np.abs(part.linear) * excess / (part.magnitude(np.abs(x) + _EXACT) or 1.0)
            for column in np.flatnonzero(shares > _EXACT).tolist():
                found[column] = max(found.get(column, 0.0), shares[column])
    return found


def _with_signs(problem: Problem, signs: Signs) -> FeasibleSet:
    """The first try has no chords where abs() is mostly a cost: in a numerator, or as one of many risks."""
    slopes = np.array([ratio.denominator.linear for ratio in problem.ratios])
    in_denominator = (slopes.min(axis=0) < 0) | (slopes.max(axis=0) > 0) & (len(problem.norms) <= _MANY)
    absolutes = {c: n for c, n in problem.norms.items() if n.is_absolute and (signs or in_denominator[c])}
    feasible = _below(problem.feasible, [(c, absolutes[c], sign, 0.0) for c, sign in signs.items()])
    return with_chords(feasible, {column: norm for column, norm in absolutes.items() if column not in signs})


def with_chords(feasible: FeasibleSet, absolutes: dict[int, Norm]) -> FeasibleSet:
    """The set with each of these columns held below the chord of its abs()."""
    if not absolutes:
        return feasible
    lower, upper = implied_box(feasible)
    chords = [(c, norm, *chord) for c, norm in absolutes.items() if (chord := _chord(norm, lower, upper))]
    return _below(feasible, chords)


def _chord(norm: Norm, lower: Array, upper: Array) -> tuple[float, float] | None:
    """The slope and the intercept of a line in u that lies above abs(u) within the bounds."""
    ends = linear_range(norm.rows[0, :-1], lower[norm.columns], upper[norm.columns])
    low, high = (float(end + norm.rows[0, -1]) for end in ends)
    if low >= 0 or high <= 0:
        return (1.0 if low >= 0 else -1.0), 0.0
    if high - low < _WIDEST:
        return (high + low) / (high - low), -2 * high * low / (high - low)
    if min(high, -low) < _WIDEST:
        return (1.0, -2 * low) if high > -low else (-1.0, 2 * high)
    return None


def _below(feasible: FeasibleSet, lines: list[tuple[int, Norm, float, float]]) -> FeasibleSet:
    """The set with column <= slope * u + intercept, for each (column, abs(u), slope, intercept)."""
    if not lines:
        return feasible
    rows = from_entries(
        np.repeat(np.arange(len(lines)), [len(norm.columns) + 1 for _, norm, _, _ in lines]),
        np.concatenate([np.append(norm.columns, column) for column, norm, _, _ in lines]),
        np.concatenate([np.append(-slope * norm.rows[0, :-1], 1.0) for _, norm, slope, _ in lines]),
        (len(lines), feasible.size),
    )
    limits = np.array([slope * norm.rows[0, -1] + intercept for _, norm, slope, intercept in lines])
    return feasible.with_rows(rows, -np.inf, limits)
