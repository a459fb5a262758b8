"""The work at a node of a tree on the problem's own variables: propagate, bound, round and split.

It is the same for every bound. A node that one bound can neither close nor split goes to the next.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..convex.repair import offer_repaired
from ..core.problem import Problem
from ..core.run import Run
from ..core.search import Search
from ..core.tolerances import FEASIBILITY, INTERIOR_NOISE, POINT_GAIN
from .bound import Bound
from .branching import Pseudocosts
from .chords import Chords
from .domain import Domain
from .heuristics import Heuristics
from .integers import Integers
from .node import URGENT, Node

_MOST_SPATIAL = 200  # splits of squares in nonconvex limits; SCIP has stronger bounds for a longer search


@dataclass(frozen=True, eq=False)
class Formulation:
    """What the bounds of one tree share: the problem, and its nonconvex limits as terms to branch on."""

    problem: Problem
    chords: Chords
    integers: Integers
    screen: Callable[[Node, float], None] | None = (
        None  # narrows a node for a cutoff, more cheaply than any bound
    )

    @classmethod
    def of(cls, problem: Problem, chords: Chords | None = None) -> "Formulation":
        return cls(problem, chords or Chords.none(problem.feasible.size), Integers(problem))


MakeBound = Callable[[Formulation, Run], Bound]


class Tiers(Bound):
    """The bounds are listed from the quickest to the most general. Each is built when it is first needed."""

    def __init__(self, formulation: Formulation, makers: Sequence[MakeBound], run: Run) -> None:
        super().__init__(run)
        self._formulation, self._makers = formulation, makers
        self._integers, self._chords = formulation.integers, formulation.chords
        first, feasible = makers[0](formulation, run), formulation.problem.feasible
        self._bounds = {0: first}
        self.batch, self.plunges, self.is_depth_first = first.batch, first.plunges, first.is_depth_first
        self.node_bytes = first.node_bytes + 3 * feasible.lower.nbytes
        self._pseudocosts = Pseudocosts(feasible.size)
        self._finders = Heuristics(self._integers, self._chords, first, self.solve)
        self.heuristics = self._finders.schedule()
        self._spatial = 0
        self.likely_nodes = (
            1.0  # a rough guess from the root, which doubles with every two fractional integers
        )
        self.has_noisy_point = False  # whether the best point came from an interior-point solver

    def root(self, search: Search) -> Node:
        root = Node(Domain.of(self._formulation.problem.feasible), is_root=True)
        if self._integers.propagate(root.domain):
            self._bounds[0].prepare(root, search, self._look_around)
        root.x = root.rounding = None
        return root

    def rank(self, node: Node) -> Any:
        return self._bounds[0].rank(node)

    def solve(self, nodes: list[Node], search: Search) -> list[Node]:
        due: dict[int, list[Node]] = {}
        for node in nodes:
            node.rounding = None
            if not self._narrow(node, search):
                node.tighten(node.cut_off, "interval" if node.cut_off == -np.inf else "convex")
                node.x = None
            elif not self._keeps_its_point(node):
                node.may_inherit = False
                due.setdefault(node.tier, []).append(node)
        for tier, own in due.items():
            if tier not in self._bounds:
                self._bounds[tier] = self._makers[tier](self._formulation, self._run)
            self._bounds[tier].solve(own, search)
        for node in nodes:
            self._pseudocosts.observe(node, search.level())
            # A relaxation's search may inherit a bound from a narrower problem, and its points may beat that.
            if node.bound < min(search.value, search.bound) and _holds_best_point(node, search):
                search.audit(node.bound)
            self._round(node, search)
            if node.is_root and node.rounding is not None:
                self.likely_nodes = 2.0 ** min(np.count_nonzero(node.rounding.fractionality) / 2, 100)
        return nodes

    def branch(self, nodes: list[Node], search: Search) -> list[Sequence[Node] | None]:
        families = [self._children(node, search) for node in nodes]
        for node, children in zip(nodes, families, strict=True):
            for child in children or ():
                child.noise = node.noise
        return families

    def _narrow(self, node: Node, search: Search) -> bool:
        """False if no point is left that matters."""
        screen, propagate = self._formulation.screen, self._integers.propagate
        if not propagate(node.domain):
            return False
        if screen is None:
            return True
        screen(node, search.level())
        return node.cut_off == -np.inf or (node.bound > search.level() and propagate(node.domain))

    def _look_around(self, nodes: list[Node], search: Search) -> None:
        for node in nodes:
            self._round(node, search)
        self._finders.look_around(nodes, search)

    def _keeps_its_point(self, node: Node) -> bool:
        """Whether the parent's point is still the best, as when an indicator that it uses is turned on."""
        if node.x is None or not node.may_inherit or not self._bounds[0].ignores_counts:
            return False
        integers, domain = self._integers, node.domain
        moved = np.minimum(np.maximum(node.x, domain.lower), domain.upper)
        if (np.abs(moved - node.x) > node.noise)[~integers.is_passive].any():
            return False
        node.x, node.rounding = moved, integers.rounded(moved, domain, node.noise)
        if node.rounding.is_outside:
            node.rounding = None
        return node.rounding is not None

    def _round(self, node: Node, search: Search) -> None:
        if node.x is None or node.bound <= search.value:
            return
        rounding = node.rounding = node.rounding or self._integers.rounded(node.x, node.domain, node.noise)
        if not rounding.is_whole:
            return
        if node.noise <= POINT_GAIN and offer_repaired(search, rounding.point):
            self.has_noisy_point = node.noise >= INTERIOR_NOISE
        if min(node.estimate, node.bound) > search.level() and not (node.is_guess and node.is_precise):
            self._finders.polish(node, search)

    def _children(self, node: Node, search: Search) -> Sequence[Node] | None:
        """Split on whatever hides most of the distance from the cutoff. Failing that, solve it better."""
        bound = self._bounds.get(node.tier, self._bounds[0])
        own = max(bound.splits(node, search), key=lambda split: split.score, default=None)
        if own is not None and own.score >= URGENT:
            return own.children()
        if (children := self._on_variable(node, bound)) is not None:
            return children
        if own is not None:
            return own.children()
        again = Node(node.domain, node.x, node.memo, tier=node.tier, is_precise=node.is_precise)
        if node.stale_from < search.level() or node.may_inherit:
            return [again]
        if node.rounding is not None and not node.rounding.is_outside and bound.priorities(node) is None:
            if not node.is_precise:
                again.is_precise = True
                return [again]
            # What was taken for noise may be all that keeps the node open.
            assert node.x is not None
            node.rounding = self._integers.rounded(node.x, node.domain, 0.0)
            if node.rounding.fractionality.max() > FEASIBILITY:
                return self._on_variable(node, bound)
        if node.tier + 1 == len(self._makers):
            return None
        return [Node(node.domain, memo=node.memo, tier=node.tier + 1)]

    def _on_variable(self, node: Node, bound: Bound) -> list[Node] | None:
        """The children of a split on an integer, or else on a term of a nonconvex limit."""
        domain, rounding, is_passive = node.domain, node.rounding, self._integers.is_passive
        if rounding is not None and rounding.is_outside:
            return None
        if (priorities := bound.priorities(node)) is not None:
            # Such a bound sees only the integers, so a whole point that misses a limit is beyond it.
            is_open = self._integers.is_whole & (domain.lower < domain.upper)
            is_beyond = (
                rounding is not None
                and rounding.is_whole
                and (self._chords.misses(rounding.point) > POINT_GAIN).any()
            )
            if is_beyond or not is_open.any():
                return None
            column = int(np.where(is_open, priorities, -1.0).argmax())
            return node.children(domain.split_integer(column, domain.lower[column]))
        if rounding is None:
            return None
        if rounding.fractionality.any():
            return self._pseudocosts.children(node, self._pseudocosts.best(rounding, is_passive), is_passive)
        term = self._chords.worst_term(rounding.relaxed, *domain.box, max(node.noise, FEASIBILITY))
        if term is None or (term.is_square and self._spatial >= _MOST_SPATIAL):
            return None
        self._spatial += term.is_square
        halves = node.children(domain.split_at(term.column, term.place))
        for half in halves:
            half.tier = node.tier
        # A limit on abs() terms is most easily met by changing a sign, so that child comes last.
        return halves if rounding.relaxed[term.column] < term.place else halves[::-1]


def _holds_best_point(node: Node, search: Search) -> bool:
    domain, x = node.domain, search.x
    if x is None or node.is_guess or domain.cell is not None or domain.ranges is not None:
        return False
    return bool(((domain.lower <= x) & (x <= domain.upper)).all())
