"""Which problems the convex bounds take, and which of those bounds serves each."""

from functools import partial

from ...core.problem import Form
from ...core.search import Search
from ...tree.tiers import Formulation, MakeBound
from .conic_form import has_conic_shape
from .convex_bound import ConvexBound
from .oracle import ConeEngine
from .section import Scaling
from .sum_bound import SumBound

_MOST_SUMMANDS = 3  # the tree splits each ratio's range, and with more the space of outcomes is faster


def suits_cones(search: Search) -> bool:
    problem = search.problem
    is_few = problem.form is not Form.SUM or len(problem.ratios) <= _MOST_SUMMANDS
    is_free = search.method == search.certificate == "auto" or (
        bool(problem.feasible.integers) and problem.form is Form.RATIO and not search.asks_for_gurobi
    )
    return is_free and is_few and has_conic_shape(problem)


def conic_bound(formulation: Formulation, scaling: Scaling | None = None) -> tuple[MakeBound, float]:
    """What builds the bound for an oriented problem of a conic shape, and the nominal seconds of its root."""
    problem = formulation.problem
    if problem.form is Form.RATIO:
        return partial(ConvexBound, scaling=scaling), ConvexBound.effort(formulation)
    return partial(SumBound, scaling=scaling), 4 * len(problem.ratios) * ConeEngine.effort(problem)
