"""The least risk for each unit of gain is the reciprocal of the most gain for each unit of risk.

The quick methods are written for the second form, where the risk is the denominator.
"""

from dataclasses import replace

import numpy as np

from ..convex.ellipsoids import as_ellipsoid
from ..core.arrays import dense, stack
from ..core.matrices import as_matrix
from ..core.norms import tightened
from ..core.problem import Fact, Form, Problem, Ratio
from ..core.quadratic import Quadratic
from ..core.rays import Ray
from ..core.search import Search, ValueMap
from ..core.step import PASS_ON, Ending, Step, attempt
from ..core.tolerances import TINY
from .denominator import make_positive


class Reciprocal(Step):
    words = "the reciprocal is maximised"
    forms = (Form.RATIO,)
    needs = (Fact.AS_TYPED, Fact.NO_PENALTIES, Fact.NO_ATOMS, Fact.CONVEX_LIMITS)

    def accepts(self, search: Search) -> bool:
        problem = search.problem
        is_due = search.method == search.certificate == "auto" and problem.is_quotient
        return is_due and (_is_root_over_affine(problem) or _is_over_fewer_squares(problem))

    def solve(self, search: Search) -> Ending:
        problem = search.problem
        risk, gain = problem.ratio.numerator.negated, problem.ratio.denominator
        if problem.norms:
            turned = _as_sharpe_ratio(problem)
        else:
            turned = Problem((Ratio(gain, risk),), problem.feasible, stated=problem.stated)
        if turned is None or not _has_no_negative_gain(search, turned):
            return PASS_ON
        search.tighten(problem.offset, "interval")
        # Where the risk vanishes, at a point or along a ray, the other steps tell what that means.
        attempt(reciprocal := search.reduced(turned, lambda x: x, _negative_reciprocal(problem.offset)))
        if (ray := reciprocal.ray) is not None and reciprocal.value < reciprocal.limit < np.inf:
            norms = problem.norms
            search.offer_ray(Ray(tightened(norms, ray.start), tightened(norms, ray.direction, 0.0)))
        return None if search.closed or search.budget.is_spent else PASS_ON


def _negative_reciprocal(offset: float) -> ValueMap:
    """The problem maximises offset - risk / gain, which is offset - 1 / (gain / risk)."""

    def outward(bound: float) -> float:
        """It never says that the set is empty, since the ratio may only be 0 / 0 throughout."""
        return offset - 1 / max(bound, TINY)

    def inward(value: float) -> float:
        if value >= offset:
            return np.inf
        return 1 / (offset - value) if value > -np.inf else value

    return ValueMap(outward, inward, lambda value: outward(value) if value > 0 else -np.inf)


def _is_root_over_affine(problem: Problem) -> bool:
    numerator, gain = problem.parts
    if len(problem.norms) != 1 or not (numerator.is_affine and gain.is_affine) or gain.is_constant:
        return False
    ((column, norm),) = problem.norms.items()
    is_alone = np.count_nonzero(numerator.linear) == 1 and not (numerator.constant or gain.linear[column])
    return bool(is_alone and numerator.linear[column] < 0 and not norm.is_absolute)


def _is_over_fewer_squares(problem: Problem) -> bool:
    """Whether the gain is a few squares, which the provers can split, and the risk has more."""
    numerator, gain = problem.parts
    has_more = numerator.matrix is not None or len(numerator.signs) > len(gain.signs)
    if problem.norms or gain.is_affine or gain.matrix is not None or not has_more:
        return False
    return gain.is_sum_of_squares and numerator.negated.is_sum_of_squares


def _as_sharpe_ratio(problem: Problem) -> Problem | None:
    """The root's cone becomes the denominator, and its column stays idle. None if a constraint holds it."""
    (numerator, gain), feasible, (column,) = problem.parts, problem.feasible, problem.norms
    is_root, one = np.arange(feasible.size + 1) == column, np.eye(1, feasible.size + 1, feasible.size)
    others = tuple(cone for cone in feasible.cones if not dense(cone[:, [column]]).any())
    if len(others) != len(feasible.cones) - 1 or dense(feasible.rows[:, [column]]).any():
        return None
    (cone,) = (cone for cone in feasible.cones if not any(cone is other for other in others))
    head, tail = dense(cone[:1])[0], cone[1:]
    squares = as_ellipsoid(stack([one, tail]), np.arange(feasible.size), one[0])
    if squares is None or head[~is_root].any():
        return None
    offsets, factors, rest = tail @ one[0], squares.matrix.factors, squares.matrix.rest
    matrix = as_matrix(rest) if rest.count_nonzero() else None
    variance = Quadratic(2 * squares.slope, float(offsets @ offsets), factors, np.ones(len(factors)), matrix)
    ratio = Ratio(gain, variance.times((numerator.linear[column] / head[column]) ** 2), root=True)
    lower, upper = (np.where(is_root[:-1], 0.0, ends) for ends in (feasible.lower, feasible.upper))
    return Problem((ratio,), replace(feasible, lower=lower, upper=upper, cones=others), stated=problem.stated)


def _has_no_negative_gain(search: Search, turned: Problem) -> bool:
    gain = turned.ratio.numerator
    if not gain.is_affine:
        return True
    probe, found = Ratio(Quadratic.affine(np.zeros(gain.size), -1.0), gain), []
    side = search.side_search(Problem((probe,), turned.feasible), search.gap)
    attempt(side, lambda side: found.append(make_positive(side, 0)))
    return any(each is not None and each[0] is probe for each in found)
