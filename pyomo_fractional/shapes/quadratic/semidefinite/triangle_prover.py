"""The prover for a set that is mostly its box, such as that of a box QP. Its tree splits single variables."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ....core.arrays import Array, unit_rows
from ....core.effort import TRIANGLE_STEP
from ....core.feasible_set import FeasibleSet
from ....core.problem import Problem
from ....core.run import Run
from ....core.search import LevelTest, Search
from ....core.tolerances import FEW_ROUNDINGS, POINT_GAIN, SUM_ROUNDING
from ....tree.bound import Bound
from ....tree.domain import Domain
from ....tree.node import Node, Split
from ....tree.search import Tree
from ..tree_prover import TreeProver
from .lifting import inequalities
from .triangles import STEPS, Triangles

_MOST_VARIABLES = 250  # their triangles then fill about 200 MB
_USUAL_STEPS = 100
_ROUNDINGS = 30  # random hyperplanes through the relaxation, of which the best point is suggested
_REVIEW = 4  # rounds between two looks at a node's progress
_CLOSING = 0.7  # a node goes on while each review leaves less than this share of its excess
_RESOLUTION = 1e-7  # of the objective's terms: ADMM does not remove a smaller excess, even after splits
_FEW_NODES = 20  # open ones; with more, the relaxation is too weak for the model


class TriangleBound(Bound):
    """A node's memo is its state of ADMM. Each solve is one round, and a node that stalls is split."""

    is_depth_first = True

    def __init__(self, problem: Problem, run: Run) -> None:
        super().__init__(run)
        self._problem, feasible = problem, problem.feasible
        self._numerator, self._denominator = (part.homogenized.curvature for part in problem.parts)
        self._rows = _rows_of(feasible)
        self._is_in_rows: Array = np.logical_or(self._rows[:, :-1].any(axis=0), bool(feasible.cones))
        self._splits: list[Split] = []
        self._current: Node | None = None
        self._rounds, self._least, self._reviewed = 0, np.inf, np.inf
        self._terms = 0.0  # the size of those of N - level * D on the whole box
        self.node_bytes = 4.0 * self._numerator.nbytes

    def root(self, search: Search) -> Node:
        cold = Triangles.cold(len(self._numerator), len(self._rows))
        return Node(Domain.of(self._problem.feasible), memo=cold)

    def splits(self, node: Node, search: Search) -> list[Split]:
        return self._splits

    def solve(self, nodes: list[Node], search: LevelTest) -> list[Node]:
        (node,), level = nodes, search.level()
        if node is not self._current:
            self._current, self._rounds, self._least, self._reviewed = node, 0, np.inf, np.inf
        frame = _frame(node.domain)
        cost = frame.T @ (self._numerator - level * self._denominator) @ frame
        reach = np.abs(frame).sum(axis=1)
        terms = reach @ (np.abs(self._numerator) + abs(level) * np.abs(self._denominator)) @ reach
        rows = self._rows @ frame
        rows[:, -1] += SUM_ROUNDING * np.abs(self._rows) @ reach
        self._run.spend(STEPS * TRIANGLE_STEP(len(cost)))
        self._run.iterations += STEPS
        node.memo, excess = node.memo.after_round(cost, unit_rows(rows))
        node.tighten(self._problem.bound_from(level, excess + SUM_ROUNDING * terms), "semidefinite")
        self._rounds, self._least, self._splits = self._rounds + 1, min(self._least, excess), []
        node.is_unfinished = node.bound > level
        if node.is_unfinished and self._rounds % _REVIEW == 0:
            search.suggestions.append((0.0, self._rounded(node.memo.moments, frame)))
            node.is_unfinished, self._reviewed = self._least < _CLOSING * self._reviewed, self._least
            self._terms = max(self._terms, terms)
            if not node.is_unfinished and self._least > _RESOLUTION * self._terms:
                self._splits = self._halves(node, cost, frame)
        return nodes

    def _rounded(self, moments: Array, frame: Array) -> Array:
        """The best of the mean, and of the corners that random hyperplanes pick (Goemans and Williamson)."""
        signs = np.sign(self._run.random.standard_normal((_ROUNDINGS, len(moments))) @ moments)
        points = np.vstack([np.clip(moments[-1], -1, 1), signs * signs[:, -1:]])
        return max(points[:, :-1] @ frame[:-1, :-1] + frame[:-1, -1], key=self._problem)

    def _halves(self, node: Node, cost: Array, frame: Array) -> list[Split]:
        """On the variable whose products differ most from those of the mean."""
        moments, domain = node.memo.moments, node.domain
        errors = np.abs(cost * (moments - np.outer(moments[-1], moments[-1]))).sum(axis=1)[:-1]
        j = int(errors.argmax())
        if not errors[j] > POINT_GAIN**2 * np.abs(cost).sum():
            return []
        # Along a variable in which N - level * D is convex at every higher level, an end is best.
        if self._denominator[j, j] == 0 and self._numerator[j, j] >= 0 and not self._is_in_rows[j]:
            domains = domain.split_at(j, domain.lower[j], domain.upper[j])
        else:
            domains = domain.split_at(j, frame[j, -1] + frame[j, j] * np.clip(moments[-1, j], -0.5, 0.5))
        return [Split(lambda: node.children(domains))]


def _rows_of(feasible: FeasibleSet) -> Array:
    """The rows on (x, 1) that are not negative, without the variables' bounds. An equality gives two."""
    endless = np.full(feasible.size, np.inf)
    unboxed = FeasibleSet(feasible.rows, feasible.row_lower, feasible.row_upper, -endless, endless)
    return np.vstack([inequalities(unboxed)[0], unboxed.equalities, -unboxed.equalities])


def _frame(domain: Domain) -> Array:
    """The matrix that takes (s, 1) to (x, 1). With -1 <= s <= 1 it covers the box, despite rounding."""
    lower, upper = domain.box
    radii = (upper - lower) / 2 + FEW_ROUNDINGS * np.maximum(upper, -lower) * (lower < upper)
    frame = np.diag(np.append(radii, 1.0))
    frame[:-1, -1] = (lower + upper) / 2
    return frame


class TriangleProver(TreeProver[TriangleBound]):
    """A proof file cannot hold its multipliers."""

    option = "semidefinite"

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        feasible = problem.feasible
        if not feasible.is_boxed or feasible.size > _MOST_VARIABLES:
            return f"it needs a box of at most {_MOST_VARIABLES} variables"
        # The triangles describe the box, so they say little of a set that lies in one of its corners.
        centre = (feasible.lower + feasible.upper) / 2
        return None if feasible.contains(centre) else "the constraints cut off the middle of the box"

    def expected_effort(self) -> float:
        return _USUAL_STEPS * TRIANGLE_STEP(self._problem.feasible.size)

    def maker(self, level: float, incumbent: Array) -> Callable[[Run], TriangleBound]:
        return partial(TriangleBound, self._problem)

    def is_promising(self, tree: Tree[TriangleBound]) -> bool:
        return tree.frontier.size < _FEW_NODES
