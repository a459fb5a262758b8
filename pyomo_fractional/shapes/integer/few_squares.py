"""A linear numerator over a few squares, with many integers, as in an area over its squared perimeter.

Each square u^2 becomes a variable that lies above its tangents, s >= 2 p u - p^2. That leaves a linear ratio,
which is a relaxation for HiGHS. Its best point places further tangents.
"""

import numpy as np

from ...convex.extent import with_implied_bounds
from ...core.arrays import Array, from_entries
from ...core.feasible_set import FeasibleSet
from ...core.problem import Fact, Form, Problem, Ratio
from ...core.quadratic import Quadratic, few_squares
from ...core.ranges import linear_range
from ...core.search import Search
from ...core.step import PASS_ON, Ending, Step, attempt
from ...core.tolerances import SUM_ROUNDING
from .general import is_safe

_MOST_SQUARES = 3
_FEWEST_INTEGERS = 20  # with fewer, a tree of continuous problems is short
_TANGENTS = 200  # for each square; a tangent falls short by the square of the distance to its point


class FewSquares(Step):
    forms = (Form.RATIO,)
    needs = (Fact.POSITIVE_DENOMINATORS, Fact.DEFINED)

    def accepts(self, search: Search) -> bool:
        problem, feasible = search.problem, search.problem.feasible
        if len(feasible.integers) < _FEWEST_INTEGERS or feasible.cones or search.asks_for_gurobi:
            return False
        numerator, denominator = problem.parts
        is_suited = problem.is_quotient and numerator.is_affine and not denominator.is_affine
        has_few = is_suited and few_squares(denominator, _MOST_SQUARES) is not None
        return has_few and problem.least_denominator > 0 and is_safe(problem)

    def solve(self, search: Search) -> Ending:
        problem, feasible = search.problem, with_implied_bounds(search.problem.feasible)
        rows = few_squares(problem.ratio.denominator, _MOST_SQUARES)
        assert rows is not None
        size, count, floor = feasible.size, len(rows), problem.least_denominator
        rows = rows / floor**0.5  # so that the squares add up to at least 1
        low, high = (end + rows[:, -1] for end in linear_range(rows[:, :-1], feasible.lower, feasible.upper))
        reach = np.maximum(-low, high) * (1 + SUM_ROUNDING)
        lifted = feasible.with_columns(np.append(-reach, 0 * reach), np.append(reach, reach**2))
        lifted = lifted.with_rows(
            np.hstack([rows[:, :-1], -np.eye(count, 2 * count)]), -rows[:, -1], -rows[:, -1]
        )
        total = np.append(np.zeros(size + count), np.ones(count))
        lifted = lifted.with_rows(total[None], 1.0, np.inf)
        ratio = Ratio(problem.ratio.numerator.padded(2 * count), Quadratic.affine(floor * total))
        points = np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), _TANGENTS))
        for _ in range(10):  # then the general tree takes over
            lifted = _with_tangents(lifted, points)
            piece = search.reduced(Problem((ratio,), lifted, floors=(floor,)), lambda z: z[:size])
            if search.x is not None:
                image = rows @ np.append(search.x, 1.0)
                piece.offer(np.concatenate([search.x, image, image**2]))
            attempt(piece)
            if search.closed or piece.x is None or not piece.value > max(search.value, 0.0):
                break
            points = piece.x[None, size : size + count]
        return None if search.closed else PASS_ON


def _with_tangents(lifted: FeasibleSet, points: Array) -> FeasibleSet:
    """`points` has a column for each square. The set's last columns are each u, and then each s."""
    count, each, p = points.shape[1], np.arange(points.size), points.ravel()
    u = lifted.size - 2 * count + each % count
    rows = from_entries(
        np.tile(each, 2), np.append(u, u + count), np.append(2 * p, -np.ones(len(p))), (len(p), lifted.size)
    )
    return lifted.with_rows(rows, -np.inf, p**2)
