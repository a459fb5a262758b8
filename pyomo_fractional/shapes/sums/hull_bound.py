"""Parts of the feasible set of nonlinear ratios. Each is split until its hull no longer beats the level."""

from contextlib import closing
from functools import partial

import numpy as np

from ...core.problem import Form
from ...core.run import Run
from ...core.search import LevelTest, Search
from ...core.trust import Fidelity
from ...local.sums import LocalSolver
from ...tree.bound import SubproblemBound
from ...tree.domain import Domain
from ...tree.node import Node, Split
from ...tree.search import Tree
from .hull import Hull, Mixture, Ranges
from .outcomes import OutcomeBound, improving

_NARROW = 0.01  # a relative gap below which a part is only split


class HullBound(SubproblemBound):
    def __init__(self, hull: Hull, ranges: Ranges, run: Run) -> None:
        super().__init__(run)
        self._whole = hull
        self._ranges = ranges

    def root(self, search: Search) -> Node:
        return Node(Domain.of(self._whole.problem.feasible), memo=self._whole)

    def visit(self, node: Node, search: Search) -> tuple[Search, list[Split]]:
        hull: Hull = node.memo
        piece = search.reduced(
            hull.problem, fidelity=Fidelity.EXACT if hull is self._whole else Fidelity.RESTRICTION
        )
        piece.x, piece.value = search.x, search.value  # it need not lie in this part to set the level
        if hull.problem.form is Form.MINIMUM and not any(ratio.root for ratio in hull.problem.ratios):
            mixture = _by_one_cut(piece, hull)
            if mixture is not None:
                _bound_above(piece, hull, node.bound)
        else:
            mixture = _by_outcomes(piece, hull, self._ranges)
        if mixture is None:
            return piece, []
        piece.value = -np.inf
        if (plane := hull.dividing_plane(mixture)) is None:
            return piece, []
        normal, mean = plane
        whole, domains = self._whole.problem.feasible, node.domain.split_across(normal, float(normal @ mean))
        return piece, [
            Split(lambda: [Node(each, memo=hull.within(each.restricted(whole), mean)) for each in domains])
        ]


def _by_outcomes(search: Search, hull: Hull, ranges: Ranges) -> Mixture | None:
    assert search.x is not None
    with closing(Tree(search, partial(OutcomeBound, hull, ranges, search.x))) as tree:
        while tree.is_open and tree.plugin.mixture is None and not search.budget.is_spent:
            tree.step()
        return tree.plugin.mixture


def _by_one_cut(search: Search, hull: Hull) -> Mixture | None:
    local_solver = LocalSolver(hull.problem, search.run)
    while not search.closed and not search.budget.is_spent:
        level = search.level()
        found = improving(search, local_solver, partial(hull.separate_level, search, level))
        if not isinstance(found, Mixture):
            search.tighten(level, "outcomes")
        elif not search.value > level:
            return found
    return None


def _bound_above(search: Search, hull: Hull, known: float) -> None:
    """A part that no cut closes would keep its parent's bound. So cut at a level above its hull."""
    low, known = search.level(), min(known, search.bound)
    for _ in range(3):  # halvings of the gap; the node's children go on from there
        if not known - low > _NARROW * abs(low) or known == np.inf or search.budget.is_spent:
            return
        test = LevelTest(hull.problem, search.run, search.gap)
        test.target = level = (low + known) / 2
        test.value = level - _NARROW * (level - low)  # a mixture that gets this near ends the test
        if isinstance(hull.separate_level(test, level), Mixture):
            return
        search.tighten(known := level, "outcomes")
