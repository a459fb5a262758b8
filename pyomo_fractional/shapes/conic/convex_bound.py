"""The bound for one ratio whose relaxation is a convex program.

That is a concave numerator over a convex denominator, or a few squares |Wz|^2 over a sum of squares. For
the squares a node has a cell, the cone of unit vectors U. There the length of Wz is at most the sum of its
weights in U, which is linear.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ...convex.engines import Relaxed, Request
from ...core.arrays import Array, unit_rows
from ...core.effort import BETWEEN_CHECKS
from ...core.problem import Problem, Ratio
from ...core.quadratic import Quadratic
from ...core.run import Run
from ...core.search import Search
from ...core.tolerances import POINT_GAIN, SUM_ROUNDING
from ...tree.bound import Bound
from ...tree.domain import Domain
from ...tree.node import URGENT, Node, Split
from ...tree.tiers import Formulation
from .conic_form import denominator_floor, few_factors
from .oracle import ConvexOracle
from .section import Scaling

_TIGHTER = 1e-3  # of the root's value: what the rows of the switches must cut off to earn their cost
_DIVE = 20  # programs, until there is a first point
_CELLS_PER_ORTHANT = 8  # typical of a continuous proof
MOST_ASCENTS = 6  # steps of a precise guess; the tree goes on from there


class ConvexBound(Bound):
    """Switches are left out of the program, unless their rows tighten the root."""

    plunges = ignores_counts = True

    def __init__(self, formulation: Formulation, run: Run, scaling: Scaling | None = None) -> None:
        super().__init__(run)
        self._formulation, self._problem = formulation, formulation.problem
        self._factors = few_factors(formulation.problem)
        integers, feasible = formulation.integers, formulation.problem.feasible
        if denominator_floor(
            self._problem, self._problem.ratio.denominator
        ):  # only the cone program keeps that
            scaling = scaling or Scaling.fitted(self._problem)
        is_needed = (
            scaling is not None or feasible.atoms is not None or (formulation.chords.indicators >= 0).any()
        )
        self._use(integers.is_switch & (not is_needed), scaling)
        if len(self._dropped) and integers.propagate(domain := Domain.of(feasible)):
            root = Node(domain, is_guess=True)
            loose = self._relaxed(root, -np.inf)
            if loose.x is not None and not integers.allows_relaxed(
                integers.rounded(loose.x, domain, loose.noise), loose.noise
            ):
                self._use(integers.is_switch & False, scaling)
                if self._relaxed(root, -np.inf).estimate > loose.estimate - _TIGHTER * abs(loose.estimate):
                    self._use(integers.is_switch, scaling)

    @staticmethod
    def effort(formulation: Formulation) -> float:
        """The nominal seconds of the root, with its first dive or its first cells."""
        factors = few_factors(formulation.problem)
        one = (
            ConvexOracle.effort(_program_of(formulation, formulation.integers.is_switch)[0]) + BETWEEN_CHECKS
        )
        return one * (_DIVE if factors is None else _CELLS_PER_ORTHANT * 2 ** len(factors))

    def _use(self, is_dropped: Array, scaling: Scaling | None) -> None:
        problem, self._kept = _program_of(self._formulation, is_dropped)
        self._dropped, self._ends = np.flatnonzero(is_dropped), np.append(self._kept, len(is_dropped))
        self._oracle = ConvexOracle(problem, self._run, scaling)

    def rank(self, node: Node) -> float:
        return -node.estimate

    def solve(self, nodes: list[Node], search: Search) -> list[Node]:
        for node in nodes:
            if self._factors is not None and node.domain.cell is None and not node.is_guess:
                node.x = None
                continue
            last = -np.inf
            for _ in range(MOST_ASCENTS if node.is_guess and node.is_precise else 1):
                found = self._relaxed(node, search.level())
                node.estimate, node.x, node.noise = found.estimate, found.x, found.noise
                node.memo = found.start or node.memo
                is_convex = self._factors is None and not self._problem.feasible.nonconvex
                if is_convex or node.x is None or found.estimate - last <= POINT_GAIN * abs(found.estimate):
                    break
                last = found.estimate
            if not node.is_guess:
                node.tighten(found.bound, "convex")
            if node.x is None or found.bound <= search.value:
                node.estimate, node.x = min(found.bound, node.bound), None
        return nodes

    def splits(self, node: Node, search: Search) -> list[Split]:
        if self._factors is None:
            return []
        children = partial(node.domain.split_cell, len(self._factors))
        if node.domain.cell is None:
            return [Split(lambda: node.children(children()), URGENT)]
        # At a 0 / 0 the error is infinite. Every cell holds that point, so no split of one would help.
        error = np.inf if node.x is None else node.estimate - self._problem(node.x)
        if not POINT_GAIN * abs(node.estimate) < error < np.inf:
            return []
        return [Split(lambda: node.children(children()), URGENT * 2 * error / (node.bound - search.level()))]

    def _relaxed(self, node: Node, cutoff: float) -> Relaxed:
        """A guess is linearised at the node's point. A precise one keeps the nonconvex limits too."""
        domain, kept, dropped, offset = node.domain, self._kept, self._dropped, self._problem.offset
        rows, gain = local_rows(self._formulation, node), None
        if self._factors is not None:
            cutoff = max(cutoff - offset, 0.0) ** 0.5 if cutoff > -np.inf else cutoff
            if node.is_guess:
                image = (
                    self._factors[:, :-1].sum(axis=1)
                    if node.x is None
                    else self._factors @ np.append(node.x, 1.0)
                )
                gain = (unit_rows(image[None]) @ self._factors)[0, self._ends]
            else:
                assert domain.cell is not None
                weights = np.linalg.solve(domain.cell.T, self._factors)
                rows, gain = np.vstack([rows, weights]), (1 + SUM_ROUNDING) * weights.sum(axis=0)[self._ends]
        if len(rows) and len(dropped):
            own = rows[:, dropped]
            most = np.maximum(own * domain.lower[dropped], own * domain.upper[dropped]).sum(axis=1)
            rows = np.column_stack([rows[:, :-1], rows[:, -1] + most])
        box = domain.lower[kept], domain.upper[kept]
        found = self._oracle.maximize(
            Request(box, rows[:, self._ends], cutoff, node.is_precise, node.is_guess, gain, node.memo)
        )
        bound, estimate, x = found.bound, found.estimate, None
        if self._factors is not None:
            bound = offset + (bound * abs(bound) if bound < 0 else bound**2)
            estimate = offset + estimate * abs(estimate)
        if found.x is not None:
            x = np.full(len(domain.lower), 0.5)  # no whole number, since the switches have no values yet
            x[kept] = found.x
        return found._replace(bound=bound, estimate=estimate, x=x)


def _program_of(formulation: Formulation, is_dropped: Array) -> tuple[Problem, Array]:
    """Squares become a Sharpe ratio, whose numerator each node supplies."""
    problem, kept = formulation.integers.without(is_dropped)
    if few_factors(problem) is not None:
        ratio = Ratio(Quadratic.affine(np.zeros(len(kept))), problem.ratio.denominator, root=True)
        problem = replace(problem, ratios=(ratio,), offset=0.0)
    return problem, kept


def local_rows(formulation: Formulation, node: Node) -> Array:
    """The chords of the nonconvex limits, on (x, 1). A precise guess gets their tangents too."""
    rows = formulation.chords.relaxation(*node.domain.box)
    if not (node.is_guess and node.is_precise) or node.x is None:
        return rows
    tangents = (limit.tangent(node.x) for limit in formulation.problem.feasible.nonconvex)
    return np.vstack([rows, *(np.append(each.linear, each.constant) for each in tangents)])
