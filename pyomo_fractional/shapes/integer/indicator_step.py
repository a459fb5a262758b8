"""Binaries that switch variables on and off, as in "at most k assets", get a tree of their own."""

from dataclasses import replace

from ...core.errors import DenominatorError
from ...core.search import Search
from ...core.step import PASS_ON, Ending, Reduction, Solving
from ...presolve.denominator import make_positive
from ...presolve.intervals import bound_by_sizes
from .backend import is_linear
from .indicator_tree import solve_selection
from .indicators import recognised
from .ratio_nodes import RatioNodes
from .sharpe_nodes import SharpeNodes
from .spectral_nodes import SpectralNodes


class Indicators(Reduction):
    """Whatever it does not recognise, or leaves open, goes on to the general tree."""

    def accepts(self, search: Search) -> bool:
        problem = search.problem
        is_new = problem.floors is None and not problem.suits_backend and not search.asks_for_gurobi
        return (
            bool(problem.feasible.integers) and len(problem.ratios) == 1 and is_new and not is_linear(problem)
        )

    def reduce(self, search: Search) -> Solving[Ending]:
        selection = recognised(search.problem)
        if selection is None:
            return PASS_ON
        if SpectralNodes.suits(selection):
            solve_selection(search, selection, SpectralNodes, None)
            return None if search.closed else PASS_ON
        sign_test = search.aside(selection.relaxed, search.gap)
        try:
            found = yield from make_positive(sign_test, 0)
        except DenominatorError:  # the switches may keep it from zero, which the general tree can tell
            return PASS_ON
        if found is None:
            return PASS_ON
        selection = replace(
            selection, relaxed=replace(selection.relaxed, ratios=(found[0],), floors=(found[1],))
        )
        search.tighten(bound_by_sizes(selection.relaxed), "interval")
        for relaxation in (SharpeNodes, RatioNodes):
            if relaxation.suits(selection):
                solve_selection(search, selection, relaxation, sign_test.x)
        return None if search.closed else PASS_ON
