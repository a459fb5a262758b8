"""A ratio that ignores scale, near a feasible origin: an eigenvalue on the subspace of the equalities.

One further constraint x'Cx >= 0 joins the numerator with a multiplier m >= 0. The largest eigenvalue of
N + m C against D is convex in m, and its least value is the optimum (the S-lemma; Polik and Terlaky, 2007).
"""

import numpy as np
from scipy import linalg

from ...core.arrays import Array, dense, largest
from ...core.effort import SEMIDEFINITE_STEP
from ...core.factorisations import cholesky, row_and_null_space
from ...core.problem import Fact, Form
from ...core.search import Search
from ...core.step import PASS_ON, Ending, Step
from ...core.tolerances import FINEST_GAP, SUM_ROUNDING
from ...presolve.scale import multiples_that_fit

_LEAST_SIZE = 1e-5  # a smaller point fits only between limits that are dust, and stand for 0
_MOST_VARIABLES = 1000  # the matrices are dense


class Subspace(Step):
    words = "an eigenvalue problem"
    forms = (Form.RATIO,)
    needs = (Fact.NO_PENALTIES, Fact.NO_OFFSET, Fact.CONTINUOUS)

    def accepts(self, search: Search) -> bool:
        return Fact.POSITIVE_DENOMINATORS not in search.problem.facts and _suits(search)

    def solve(self, search: Search) -> Ending:
        solve_on_subspace(search)
        return None if search.closed else PASS_ON


def _suits(search: Search) -> bool:
    problem, feasible = search.problem, search.problem.feasible
    if (
        problem.form is not Form.RATIO
        or feasible.size > _MOST_VARIABLES
        or problem.offset
        or problem.penalties
    ):
        return False
    is_default = search.method == search.certificate == "auto"
    has_origin = (feasible.row_lower <= 0).all() and (feasible.row_upper >= 0).all()
    if not (is_default and has_origin and problem.ratio.ignores_scale):
        return False
    is_two_sided = ((feasible.lower < 0) & (feasible.upper > 0))[problem.used].all()
    return bool(is_two_sided) and problem.ratio.denominator.homogeneous_degree == 2


def solve_on_subspace(search: Search) -> None:
    """The inequalities are left out, so this always bounds, and it ends the search if they can be met."""
    if not _suits(search):
        return
    problem, feasible, ratio = search.problem, search.problem.feasible, search.problem.ratio
    limits = [
        each.function
        for each in problem.feasible.nonconvex
        if each.function.homogeneous_degree == 2 and not each.kinks.shape[0]
    ]
    is_used = np.any([problem.used, *(each.used for each in limits)], axis=0)
    used = np.flatnonzero(is_used)
    is_equality = (feasible.row_lower == feasible.row_upper) & (abs(feasible.rows) @ ~is_used == 0)
    basis = row_and_null_space(dense(feasible.rows[np.flatnonzero(is_equality)])[:, used])[1]
    search.run.spend(SEMIDEFINITE_STEP(len(used)))
    slope = ratio.numerator.linear[used]
    numerator = np.outer(slope, slope) if ratio.root else ratio.numerator.block(used, used)
    denominator = basis.T @ ratio.denominator.block(used, used) @ basis
    # In a basis in which D is the identity. A D that is nearly singular would lose the gap in rounding.
    if not basis.size or cholesky(denominator, -1e-9 * denominator.diagonal()) is None:
        return
    basis = linalg.solve_triangular(np.linalg.cholesky(denominator), basis.T, lower=True).T
    rounding = (
        SUM_ROUNDING * np.square(ratio.denominator.term_sizes[used] @ np.abs(basis)).sum() / basis.shape[1]
    )
    heights = basis.T @ numerator @ basis
    floors = [basis.T @ each.block(used, used) @ basis for each in limits]

    def offer(v: Array) -> None:
        x = np.zeros(feasible.size)
        x[used] = basis @ v / largest(basis @ v)
        for sign in (1.0, -1.0):
            for multiple in multiples_that_fit(problem, sign * x):
                if largest(multiple[used]) > _LEAST_SIZE:
                    search.offer(multiple)

    def top(matrix: Array) -> Array:
        search.run.spend(SEMIDEFINITE_STEP(len(matrix)))
        (value,), vector = linalg.eigh(matrix, subset_by_index=[len(matrix) - 1] * 2, check_finite=False)
        bound = value + (rounding + FINEST_GAP / 10) * abs(value) + SUM_ROUNDING * np.linalg.norm(matrix)
        search.tighten(max(bound, 0.0) ** 0.5 if ratio.root else bound, "eigenvalue")
        return vector[:, 0]

    offer(missing := top(heights))
    floor = min(floors, key=lambda each: missing @ each @ missing / np.linalg.norm(each), default=None)
    if floor is None or missing @ floor @ missing >= 0:
        return
    low, high, meeting = 0.0, np.inf, missing
    for _ in range(60):  # doubling, and then bisection, on the sign of the eigenvalue's slope v'Cv
        if search.closed:
            return
        multiplier = (low + high) / 2 if high < np.inf else 4 * low or largest(heights) / largest(floor)
        v = top(heights + multiplier * floor)
        low, missing, high, meeting = (
            (multiplier, v, high, meeting) if v @ floor @ v < 0 else (low, missing, multiplier, v)
        )
        if high < np.inf:
            # The mixtures of the two on which the constraint is just met.
            mixes = np.roots(
                [meeting @ floor @ meeting, 2 * meeting @ floor @ missing, missing @ floor @ missing]
            )
            mixtures = [missing + mix * meeting for mix in mixes.real] + [meeting]
            best = max(
                mixtures, key=lambda v: v @ heights @ v / (v @ v or np.inf) if largest(v) > 1e-3 else -np.inf
            )
            value = best @ heights @ best / (best @ best)
            if search.level(max(value, 0.0) ** 0.5 if ratio.root else value) >= search.bound:
                offer(best)
