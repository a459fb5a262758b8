"""Binaries that switch variables on and off, as in "at most k assets", get a tree of their own."""

from dataclasses import replace
from functools import partial

from ...core.arrays import Array
from ...core.errors import DenominatorError
from ...core.problem import Fact, Form
from ...core.search import Search
from ...core.step import PASS_ON, Ending, Step
from ...presolve.denominator import make_positive
from ...presolve.intervals import bound_by_sizes
from ...tree.search import branch_and_bound
from ..conic.posing import has_conic_shape
from .backend import is_linear
from .indicators import IndicatorModel, recognised
from .perspective import Perspective
from .perspective_cells import PerspectiveCells
from .perspective_nodes import PerspectiveNodes, narrowed
from .ratio_nodes import RatioNodes
from .sharpe_nodes import SharpeNodes
from .spectral_nodes import SpectralNodes

FEWEST_FOR_PERSPECTIVE = 100  # indicators; with fewer, the plain bounds are quicker


class Indicators(Step):
    """Whatever it does not recognise, or leaves open, goes on to the general tree."""

    forms = (Form.RATIO,)
    needs = (Fact.NO_OFFSET, Fact.NO_NORMS)

    def accepts(self, search: Search) -> bool:
        problem = search.problem
        is_new = problem.facts.isdisjoint(
            (Fact.CONTINUOUS, Fact.POSITIVE_DENOMINATORS, Fact.SAFE_FOR_BACKEND)
        )
        return is_new and not search.asks_for_gurobi and not is_linear(problem)

    def solve(self, search: Search) -> Ending:
        model = recognised(search.problem)
        if model is None:
            return PASS_ON
        if SpectralNodes.suits(model):
            branch_and_bound(search, partial(SpectralNodes, model, None))
            return None if search.closed else PASS_ON
        sign_test = search.side_search(model.relaxed, search.gap)
        try:
            found = make_positive(sign_test, 0)
        except DenominatorError:  # the indicators may keep it from zero, which the general tree can tell
            return PASS_ON
        if found is None:
            return PASS_ON
        model = replace(model, relaxed=replace(model.relaxed, ratios=(found[0],), floors=(found[1],)))
        search.tighten(bound_by_sizes(model.relaxed), "interval")
        if len(model.columns) >= FEWEST_FOR_PERSPECTIVE:
            _by_perspective(model, sign_test.x, search)
        problem = model.relaxed
        is_plain = not problem.feasible.cones and problem.ratio.denominator.term_sizes.all()
        if has_conic_shape(problem) and not is_plain and len(model.columns) < FEWEST_FOR_PERSPECTIVE:
            return PASS_ON  # the tree on cones solves such nodes faster
        for relaxation in (SharpeNodes, RatioNodes):
            if relaxation.suits(model) and not search.closed:
                branch_and_bound(search, partial(relaxation, model, sign_test.x))
        return None if search.closed else PASS_ON


def _by_perspective(model: IndicatorModel, start: Array | None, search: Search) -> None:
    if SharpeNodes.suits(model):
        if (found := narrowed(model, start, search)) is not None and not search.closed:
            branch_and_bound(search, partial(PerspectiveNodes, *found))
    elif start is not None and PerspectiveCells.suits(model) and Perspective.of(model, search.run):
        branch_and_bound(search, partial(PerspectiveCells, model, start))
