"""A first point under nonconvex limits, by the convex-concave procedure (Yuille and Rangarajan, 2003).

The convex part of each limit is replaced by its tangent plane, which cuts off some points and lets in none.
"""

from dataclasses import replace

import numpy as np

from ...convex.cones import with_at_most_zero
from ...core.arrays import Array, largest
from ...core.problem import Form, Problem
from ...core.quadratic import Quadratic
from ...core.search import Gap, Search, WorkBudget
from ...core.step import attempt
from ...core.tolerances import BACKEND_TOLERANCE, INTERIOR_NOISE

_ANY_POINT = 1.0  # a gap that ends a search at its first point
_MARGIN = 1e-5
_GAIN = 1e-4  # of the value: a step that gains less is the last


def find_point_by_tangents(search: Search, start: Array) -> None:
    """From the best point of the problem without those limits."""
    problem = search.problem
    continuous = replace(problem, feasible=problem.feasible.relaxed())
    if search.closed or (x := _near_feasible(continuous, start, search)) is None:
        return
    value = -np.inf
    # A sum's first points are local optima, and a proof for each step would take long.
    gap = Gap(_ANY_POINT if problem.form is Form.SUM else _GAIN, zero=search.gap.zero)
    for _ in range(8 * (continuous.completed(x) is None)):  # the tree goes on from there
        piece = _solved(_restricted(continuous, x), search, gap)
        if piece.x is None:
            break
        search.offer(piece.x)
        x, gain, value = piece.x, piece.value - value, piece.value
        if gain <= _GAIN * abs(value):
            break
    if problem.feasible.integers and not search.closed:
        whole = _solved(_restricted(problem, x), search, Gap(_ANY_POINT, zero=search.gap.zero)).x
        if whole is not None:
            search.offer(whole)


def _near_feasible(problem: Problem, x: Array, search: Search) -> Array | None:
    """A point whose tangents leave something of the set. They are raised towards 0, again and again."""
    count, size = len(problem.feasible.nonconvex), len(x)
    # A plane that only touches a curved set leaves no interior, and nothing can be solved well there.
    wanted = np.array([0.0 if limit.function.is_affine else _MARGIN for limit in problem.feasible.nonconvex])
    feasible = replace(problem.feasible, nonconvex=()).with_columns(np.full(count, -np.inf), wanted)
    margins = Quadratic.affine(np.append(np.zeros(size), np.ones(count)))
    for _ in range(6):
        elastic = feasible
        for column, tangent in enumerate(_tangents(problem, x), size):
            margin = Quadratic.affine(np.eye(1, feasible.size, column)[0])
            elastic = with_at_most_zero(elastic, margin.plus(tangent.padded(count).negated)) or elastic
        raising = Problem.polynomial(margins, elastic)
        side = _solved(raising, search, Gap(1e-5, zero=BACKEND_TOLERANCE))
        if side.x is None or side.value > wanted.sum() - BACKEND_TOLERANCE:
            return None if side.x is None else x
        x = side.x[:size]
    return None


def _tangents(problem: Problem, x: Array) -> list[Quadratic]:
    """A term at its kink gets a side by chance, so that each step tries other sides."""
    x = x + INTERIOR_NOISE * largest(x) * np.random.default_rng(x.view(np.uint32)).standard_normal(len(x))
    tangents = [limit.tangent(x) for limit in problem.feasible.nonconvex]
    return [each.times(1 / (np.abs(each.linear).max() or 1.0)) for each in tangents]


def _restricted(problem: Problem, x: Array) -> Problem:
    feasible = problem.feasible
    for tangent in _tangents(problem, x):
        feasible = with_at_most_zero(feasible, tangent.negated) or feasible
    return replace(problem, feasible=replace(feasible, nonconvex=()))


def _solved(problem: Problem, search: Search, gap: Gap) -> Search:
    side = search.side_search(problem, gap)
    side.budget = WorkBudget(0.0)
    attempt(side)
    return side
