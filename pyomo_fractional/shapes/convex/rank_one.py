"""A single square over a convex denominator is two Sharpe ratios, one for each sign.

max (w @ x)^2 / D is the larger of (max +-(w @ x) / sqrt(D))^2, and each is convex (Schaible, 1974).
"""

import numpy as np

from ...core.problem import Fact, Form, Problem, Ratio
from ...core.quadratic import Quadratic
from ...core.search import Search, ValueMap
from ...core.step import PASS_ON, Ending, Step
from ...core.trust import Fidelity
from ..paper.regions import record_region
from . import sharpe

_SQUARE = ValueMap(sharpe.SIGNED_ROOT.inward, sharpe.SIGNED_ROOT.outward)


class RankOne(Step):
    words = "one square, as two Sharpe ratios"
    forms = (Form.RATIO,)
    needs = (Fact.POSITIVE_DENOMINATORS, Fact.DEFINED)

    def accepts(self, search: Search) -> bool:
        problem = search.problem
        is_due = problem.is_quotient and problem.facts.isdisjoint((Fact.SECTION, Fact.BOXED))
        return search.method == search.certificate == "auto" and is_due and _is_one_square(problem)

    def solve(self, search: Search) -> Ending:
        _solve_each_sign(search)
        return PASS_ON if not search.closed and search.limit < search.value else None


def _is_one_square(problem: Problem) -> bool:
    numerator = problem.ratio.numerator.factored
    if list(numerator.signs) != [1.0] or problem.ratio.denominator.is_constant:
        return False
    squares = numerator.squares()
    return squares is not None and len(squares) == 1 and sharpe.is_concave_convex(problem)


def _solve_each_sign(search: Search) -> None:
    problem = search.problem
    squares = problem.ratio.numerator.factored.squares()
    assert squares is not None
    bound = 0.0
    for label, row in (("+", squares[0]), ("-", -squares[0])):
        ratio = Ratio(Quadratic.affine(row[:-1], row[-1]), problem.ratio.denominator, root=True)
        side = search.reduced(
            Problem((ratio,), problem.feasible), values=_SQUARE, fidelity=Fidelity.RESTRICTION
        )
        if sharpe.solve_positive(side):
            record_region(side, label, side.value)
        bound = max(bound, _SQUARE.outward(side.bound))
    if np.isfinite(search.value):
        search.tighten(bound, "convex")
