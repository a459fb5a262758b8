"""Many ratios of a few variables: branch on the variables, and bound each box in closed form.

One bound adds up each ratio's highest N over its lowest D. The other is tight to second order. With the
values r and D0 at the centre, and E = N - r D, each ratio is r + E / D0 + E (1 / D - 1 / D0). The middle
terms add up to one quadratic with the objective's slope, and the last is a product of two small factors.
"""

from contextlib import closing
from functools import partial

import numpy as np

from ...convex.extent import with_implied_bounds
from ...core.arrays import Array, dense
from ...core.effort import INDICATOR_NODE
from ...core.problem import Fact, Form, Problem
from ...core.run import Run
from ...core.search import Search
from ...core.step import PASS_ON, Ending, Step
from ...core.tolerances import FEASIBILITY, SUM_ROUNDING
from ...local.sums import LocalSolver
from ...tree.bound import Bound
from ...tree.domain import Domain
from ...tree.node import Node, Split
from ...tree.search import Tree
from .concave_sum import ConcaveSum

_FEWEST_RATIOS = 6  # fewer are quicker in the space of outcomes
_MOST_VARIABLES = 16
_MOST_OPEN = 20_000  # boxes; they multiply along a row that binds, which their bounds do not see


class FewVariables(Step):
    words = "a tree of boxes"
    forms = (Form.SUM,)
    needs = (Fact.POSITIVE_DENOMINATORS, Fact.DEFINED)

    def accepts(self, search: Search) -> bool:
        problem, feasible = search.problem, search.problem.feasible
        if search.auxiliary or Fact.SAFE_FOR_BACKEND in problem.facts:
            return False  # a node of a later tree, for which this has already given up
        is_few = feasible.size < len(problem.ratios) or feasible.is_integer.all()
        is_suited = is_few and feasible.size <= _MOST_VARIABLES and len(problem.ratios) >= _FEWEST_RATIOS
        is_plain = not any(ratio.root for ratio in problem.ratios) and min(problem.floors or (0,)) > 0
        is_default = search.method == search.certificate == "auto"
        return bool(is_suited) and is_plain and is_default and with_implied_bounds(feasible).is_boxed

    def solve(self, search: Search) -> Ending:
        if not search.problem.feasible.integers and ConcaveSum.of(search) is not None:
            return PASS_ON  # one convex program
        with closing(Tree(search, partial(_BoxBound, search.problem))) as tree:
            while tree.is_open and tree.frontier.size < _MOST_OPEN and not search.budget.is_spent:
                tree.step()
        return None if search.closed else PASS_ON


class _BoxBound(Bound):
    """A node's memo is the variable whose range costs most, or -1 if the box is a point."""

    batch = 256

    def __init__(self, problem: Problem, run: Run) -> None:
        super().__init__(run)
        self._problem, self._local_solver = problem, LocalSolver(problem, run)
        self._rows, each = dense(problem.feasible.rows), np.arange(problem.feasible.size)
        self._constants = np.array([part.constant for part in problem.parts])
        self._slopes = np.array([part.linear for part in problem.parts])
        self._curvatures = np.array([part.block(each, each) for part in problem.parts])

    def root(self, search: Search) -> Node:
        feasible = with_implied_bounds(self._problem.feasible)
        lower, upper, whole = feasible.lower, feasible.upper, feasible.is_integer
        return Node(Domain(np.where(whole, np.ceil(lower), lower), np.where(whole, np.floor(upper), upper)))

    def solve(self, nodes: list[Node], search: Search) -> list[Node]:
        self._run.spend(INDICATOR_NODE(len(nodes) * self._curvatures.size))
        feasible = self._problem.feasible
        lower, upper = (
            np.array([node.domain.lower for node in nodes]),
            np.array([node.domain.upper for node in nodes]),
        )
        centres, radii = (lower + upper) / 2, (upper - lower) / 2
        bounds, values, costs = self._bounds(centres, radii)
        activity, reach = centres @ self._rows.T, radii @ np.abs(self._rows).T
        reach += FEASIBILITY * (np.abs(centres) + radii) @ np.abs(self._rows).T
        is_empty = ((activity - reach > feasible.row_upper) | (activity + reach < feasible.row_lower)).any(
            axis=1
        )
        bounds[is_empty | (lower > upper).any(axis=1)] = -np.inf
        points = feasible.snapped(centres)
        best = int(np.where(feasible.contains(points), values, -np.inf).argmax())
        if values[best] > search.value and search.offer(points[best]) and not feasible.integers:
            self._local_solver.ascend(search, points[best])
        can_split = radii > SUM_ROUNDING * np.abs(centres)
        widest = np.where(can_split.any(axis=1), np.where(can_split, costs, -1.0).argmax(axis=1), -1)
        for node, bound, column in zip(nodes, bounds.tolist(), widest.tolist(), strict=True):
            node.tighten(bound, "boxes")
            node.memo = column
        return nodes

    def _bounds(self, centres: Array, radii: Array) -> tuple[Array, Array, Array]:
        """For each box a bound, the value at its centre, and how much the parts vary with each variable."""
        curvatures, sizes = self._curvatures, np.abs(centres) + radii
        pulls = np.einsum("kij,bj->bki", curvatures, centres)
        values = self._constants + np.einsum("bki,bi->bk", self._slopes + pulls, centres)
        slopes, radius = self._slopes + 2 * pulls, radii[:, None]
        rounding = np.abs(self._constants) + sizes @ np.abs(self._slopes).T
        rounding = SUM_ROUNDING * (rounding + np.einsum("bi,kij,bj->bk", sizes, np.abs(curvatures), sizes))
        high = values + _most(slopes, curvatures, radius) + rounding
        low = values - _most(-slopes, -curvatures, radius) - rounding
        least, most = np.maximum(low[:, 1::2], self._problem.floors or ()), high[:, 1::2]
        most = np.maximum(most, least)
        by_ranges = np.maximum(high[:, ::2] / least, high[:, ::2] / most).sum(axis=1)
        # Any positive D0 keeps the identity, so the floor stands in at a centre outside the set.
        bases = np.maximum(values[:, 1::2], least)
        ratios = values[:, ::2] / bases
        at_centre = values[:, ::2] - ratios * values[:, 1::2]
        excess_slopes = slopes[:, ::2] - ratios[..., None] * slopes[:, 1::2]
        excess_curvatures = curvatures[::2] - ratios[..., None, None] * curvatures[1::2]
        noise = rounding[:, ::2] + np.abs(ratios) * rounding[:, 1::2]
        swings = np.maximum(
            *(_most(side * excess_slopes, side * excess_curvatures, radius) for side in (1, -1))
        )
        swings += np.abs(at_centre) + noise
        slope = (excess_slopes / bases[..., None]).sum(axis=1)
        curvature = (excess_curvatures / bases[..., None, None]).sum(axis=1)
        terms = (
            ratios
            + (at_centre + noise) / bases
            + swings * np.maximum(1 / least - 1 / bases, 1 / bases - 1 / most)
        )
        by_expansion = terms.sum(axis=1) + _most(slope, curvature, radii)
        bends = np.einsum("bkii->bki", np.abs(excess_curvatures))
        costs = ((np.abs(excess_slopes) + bends * radius) / bases[..., None]).sum(axis=1) * radii
        return np.fmin(by_ranges, by_expansion), ratios.sum(axis=1), costs + SUM_ROUNDING * radii

    def splits(self, node: Node, search: Search) -> list[Split]:
        if (column := node.memo) < 0:
            return []
        domain = node.domain
        split = domain.split_integer if self._problem.feasible.is_integer[column] else domain.split_at
        return [
            Split(lambda: node.children(split(column, (domain.lower[column] + domain.upper[column]) / 2)))
        ]


def _most(slopes: Array, curvatures: Array, radii: Array) -> Array:
    """A bound on slopes @ t + t'(curvatures)t for |t| <= radii; exact if the curvature is diagonal."""
    bends, slopes = np.einsum("...ii->...i", curvatures), np.abs(slopes)
    is_inside = slopes < -2 * bends * radii
    steps = np.where(is_inside, slopes / np.where(is_inside, -2 * bends, 1.0), radii)
    crossed = np.abs(curvatures) * (1 - np.eye(slopes.shape[-1]))
    return (slopes * steps + bends * steps**2).sum(axis=-1) + np.einsum(
        "...i,...ij,...j->...", radii, crossed, radii
    )
