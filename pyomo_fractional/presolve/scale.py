"""Variables whose common scale the objective ignores, as weights do in data envelopment analysis.

Their limits then only say which multiples of a point are allowed. So the search takes place on a bounded
section of their cone, and its point is scaled back.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..core.arrays import Array, largest
from ..core.feasible_set import FeasibleSet
from ..core.problem import Fact, Form, Problem
from ..core.run import Run
from ..core.search import Gap, Search, WorkBudget
from ..core.step import PASS_ON, Ending, Step, attempt
from ..core.tolerances import NEGLIGIBLE
from ..core.trust import Fidelity
from ..tree.bound import SubproblemBound
from ..tree.domain import Domain
from ..tree.node import Node, Split
from ..tree.search import branch_and_bound
from .bounds import HUGE
from .scaling import solve_rescaled

_MOST_FREE = 12  # variables without a sign, each of which gives the section two faces
_DWARFING = 1e7  # times a feasible point that is added to it: the size at which a point keeps its value


class ScaleFree(Step):
    """For several ratios. One alone has methods of its own that work on the cone."""

    words = "the scale is free"
    forms = (Form.SUM, Form.MINIMUM)
    needs = (Fact.NO_PENALTIES, Fact.NO_NORMS)
    gives = Fact.SCALE_FIXED

    def accepts(self, search: Search) -> bool:
        problem = search.problem
        return Fact.POSITIVE_DENOMINATORS not in problem.facts and search.method == "auto"

    def solve(self, search: Search) -> Ending:
        for group in scale_free_groups(search.problem):
            cone = _cone_of(search.problem.feasible, group)
            if cone is not None and (group & (cone.lower < 0) & (cone.upper > 0)).sum() <= _MOST_FREE:
                branch_and_bound(search, partial(_FaceBound, cone, group))
                break
        return None if search.closed else PASS_ON


def scale_free_groups(problem: Problem, is_stopped: bool = False) -> list[Array]:
    """Sets of continuous variables, linked by ratios and constraints, whose multiples are all as good.

    With `is_stopped` they are wanted only if some limit can stop their growth.
    """
    feasible = problem.feasible
    is_free = [ratio.ignores_scale and not ratio.denominator.is_constant for ratio in problem.ratios]
    limits = np.concatenate([feasible.row_lower, feasible.row_upper, feasible.lower, feasible.upper])
    if not any(is_free) or (
        is_stopped and not (limits[np.isfinite(limits)].any() or feasible.cones or feasible.integers)
    ):
        return []
    uses = np.array([ratio.numerator.used | ratio.denominator.used for ratio in problem.ratios])
    is_forcing = (feasible.row_lower == feasible.row_upper) & (feasible.row_lower != 0)
    is_pinned = ((abs(feasible.rows).T @ is_forcing > 0) & ~feasible.is_integer) | uses[
        ~np.array(is_free)
    ].any(axis=0)
    is_pinned |= feasible.is_integer & uses.any(axis=0)
    if all(is_pinned[use].any() for use in uses):
        return []
    others = [*feasible.cones, *(limit.kinks for limit in problem.feasible.nonconvex)]
    links = [uses, feasible.rows, *((abs(rows).sum(axis=0) > 0)[None, :-1] for rows in others)]
    graph = abs(sparse.vstack([sparse.csr_array(each, dtype=float) for each in links])) @ sparse.diags_array(
        1.0 * ~feasible.is_integer
    )
    labels = connected_components(sparse.block_array([[None, graph.T], [graph, None]]) != 0, directed=False)[
        1
    ][: feasible.size]
    groups = [labels == label for label in np.unique(labels[uses.any(axis=0)])]
    return [group for group in groups if not is_pinned[group].any()]


def multiples_that_fit(problem: Problem, x: Array) -> Iterator[Array]:
    """x with each group at the largest multiple that the limits allow; else where a floor is just met."""
    groups = scale_free_groups(problem)
    yield (x := largest_multiple(problem, x, groups))
    for limit in problem.feasible.nonconvex if len(groups) == 1 else ():
        own, rest = x * groups[0], x * ~groups[0]
        at = [limit(rest + multiple * own) for multiple in (0.0, 1.0, 2.0)]
        curve = (at[2] - 2 * at[1] + at[0]) / 2
        for multiple in np.roots(
            [curve * (abs(curve) > NEGLIGIBLE * largest(np.array(at))), at[1] - at[0] - curve, at[0]]
        ).real:
            if multiple > 0:
                yield rest + multiple * own


def largest_multiple(problem: Problem, x: Array, groups: list[Array]) -> Array:
    """A group that no limit stops is left as it is."""
    for group in groups:
        most = _multiples(problem.feasible, x, group)[1]
        if 0 < most * largest(x[group]) < HUGE:
            x = np.where(group, most * x, x)
    return x


def _multiples(feasible: FeasibleSet, x: Array, group: Array) -> tuple[float, float]:
    """The least and the largest that the limits allow. Limits of 0 are taken to hold for all."""
    own, rest = x * group, x * ~group
    rates, starts = np.append(feasible.rows @ own, own), np.append(feasible.rows @ rest, rest)
    ends = (
        np.array(
            [np.append(feasible.row_lower, feasible.lower), np.append(feasible.row_upper, feasible.upper)]
        )
        - starts
    )
    with np.errstate(all="ignore"):
        reach = np.where(ends != 0, ends / rates, np.nan)
    is_moving = np.append(abs(feasible.rows) @ group > 0, group)
    floors, caps = np.where(rates >= 0, reach, reach[::-1])[:, is_moving]
    least, most = np.fmax.reduce(floors, initial=0.0), np.fmin.reduce(caps, initial=np.inf)
    for cone in feasible.cones:
        start, rate = cone @ np.append(rest, 1.0), cone @ np.append(own, 0.0)
        signs = np.append(-1.0, np.ones(len(start) - 1))
        curve, slope, height = signs @ rate**2, 2 * signs @ (start * rate), signs @ start**2
        if curve > 0 > height:
            most = min(most, (np.sqrt(slope**2 - 4 * curve * height) - slope) / (2 * curve))
    return float(least), float(most)


def _cone_of(feasible: FeasibleSet, group: Array) -> FeasibleSet | None:
    """The set with the group's limits at 0 or gone. None unless all are caps, or all are floors."""
    is_own = abs(feasible.rows) @ group > 0
    is_mixed = is_own & (abs(feasible.rows) @ ~group > 0)
    is_shifted = any(
        (abs(cone).sum(axis=0)[:-1] @ group) and abs(cone[:, [-1]]).sum() for cone in feasible.cones
    )
    is_own = np.append(is_own, group)
    low, high = np.append(feasible.row_lower, feasible.lower), np.append(feasible.row_upper, feasible.upper)
    ends = np.array([-low[is_own], high[is_own]])
    if is_mixed.any() or is_shifted or ((ends < 0).any() and ((ends > 0) & (ends < np.inf)).any()):
        return None
    low, high = (
        np.where(is_own, np.where(low >= 0, 0.0, -np.inf), low),
        np.where(is_own, np.where(high <= 0, 0.0, np.inf), high),
    )
    count = len(feasible.row_lower)
    return replace(
        feasible, row_lower=low[:count], row_upper=high[:count], lower=low[count:], upper=high[count:]
    )


def _bounded_one_by_one(search: Search) -> Search:
    """A search with no more than the bound from each ratio's own best."""
    problem = search.problem
    pieces = [
        search.side_search(Problem((ratio,), problem.feasible.relaxed()), Gap(0.01))
        for ratio in problem.ratios
    ]
    for piece in pieces:
        piece.budget = WorkBudget(0.1)
        if not piece.problem.is_single or attempt(piece) is not None or piece.x is None:
            piece.bound = np.inf
    whole = search.side_search(problem, search.gap)
    whole.tighten(problem.combined(piece.bound for piece in pieces) + problem.offset, "outcomes")
    return whole


class _FaceBound(SubproblemBound):
    """The section is where the largest coordinate is 1, and each node is one face of it.

    The sum of the signed variables' sizes counts as one coordinate, and each other variable as another.
    """

    def __init__(self, cone: FeasibleSet, group: Array, run: Run) -> None:
        super().__init__(run)
        self._group = group
        signs = group * ((cone.lower == 0) * 1.0 - (cone.upper == 0))
        free = np.eye(cone.size)[group & (cone.lower < 0) & (cone.upper > 0)]
        self._directions = [*([signs] if signs.any() else []), *free, *-free]
        boxed = replace(
            cone,
            lower=np.where(group, cone.lower.clip(-1), cone.lower),
            upper=np.where(group, cone.upper.clip(max=1), cone.upper),
        )
        self._inside = boxed.with_rows(signs[None], -np.inf, 1.0) if len(free) and signs.any() else boxed
        is_held = abs(cone.rows) @ group > 0
        self._is_symmetric = not (signs.any() or cone.cones) and bool(
            (cone.row_lower == -cone.row_upper)[is_held].all()
        )
        self._anywhere: Search | None = None

    def root(self, search: Search) -> Node:
        whole = Domain.of(self._inside)
        return Node(whole.cut(self._directions[0], 1.0, 1.0) if len(self._directions) == 1 else whole)

    def visit(self, node: Node, search: Search) -> tuple[Search, list[Split]]:
        problem, domain = search.problem, node.domain
        if not domain.cuts:
            # Where x and -x are alike, one of each pair of opposite faces will do.
            is_even = self._is_symmetric and not any(part.linear[self._group].any() for part in problem.parts)
            faces = self._directions[: len(self._directions) // 2] if is_even else self._directions
            return _bounded_one_by_one(search), [
                Split(lambda: node.children(domain.cut(face, 1.0, 1.0) for face in faces))
            ]
        section = replace(problem, feasible=domain.restricted(self._inside)).stating(Fact.SCALE_FIXED)
        piece = search.reduced(section, partial(self._scaled_back, search), fidelity=Fidelity.POINTS)
        return (
            piece if attempt(piece, solve_rescaled) is None else search.side_search(problem, search.gap)
        ), []

    def _scaled_back(self, search: Search, x: Array) -> Array | None:
        feasible, group = search.problem.feasible, self._group
        least, most = _multiples(feasible, x, group)
        if least * largest(x[group]) < HUGE:
            return np.where(group, np.clip(1.0, least, most) * x, x)
        # No multiple of a weight of 0 reaches its floor, so a point that does is added.
        if self._anywhere is None:
            self._anywhere = search.side_search(Problem.feasibility(feasible), Gap(1.0))
            attempt(self._anywhere)
        start = self._anywhere.x
        return None if start is None else np.where(group, start + _DWARFING * largest(start[group]) * x, x)
