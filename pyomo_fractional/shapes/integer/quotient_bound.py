"""The bound for any quotient with indicators: ascend, and prove only if that does not beat the best point.

A node's relaxation has the indicators projected out. For each cap on them it gets the row
sum_j count_j |x_j| / limit_j <= room over the free ones. A free variable of either sign is split into its
two parts for that, and D gains a multiple of their product, which is 0 at every true point.
"""

from dataclasses import replace

import numpy as np

from ...core.arrays import Array, as_rows, scaled
from ...core.effort import RATIO_NODE
from ...core.errors import DenominatorError
from ...core.factorisations import eigenvalues
from ...core.problem import Fact, Problem, Status
from ...core.run import Run, Stopped
from ...core.search import Search, WorkBudget
from ...core.tolerances import DATA_ROUNDING, LAST_DIGITS, TINY
from ...core.trust import Fidelity
from ...local.ascent import Ascent
from ...local.starts import Multistart, first_point
from ...presolve.denominator import make_positive
from ...tree.bound import Look, Unsuitable
from ...tree.domain import Domain
from ...tree.node import Node
from ...tree.tiers import Formulation
from ..convex.concave import is_concave, solve_concave
from ..quadratic.default import prove
from .indicator_bound import IndicatorBound
from .indicators import FREE, ON, IndicatorModel

_NODE_PROOF = 0.1  # nominal seconds, for the provers at one node


class QuotientBound(IndicatorBound):
    sees_counts = False

    @staticmethod
    def effort(model: IndicatorModel) -> float:
        problem = model.relaxed
        is_bounded = np.isfinite(problem.feasible.upper - problem.feasible.lower)[problem.used].all()
        is_suited = (
            problem.is_quotient and problem.least_denominator > 0 and (is_bounded or is_concave(problem))
        )
        # The provers are slow with cones, and with the columns of abs() terms.
        is_slow = bool(problem.feasible.cones) or not problem.used.all()
        return RATIO_NODE(problem.feasible.size) * (100 if is_slow else 10) if is_suited else np.inf

    def __init__(self, model: IndicatorModel, formulation: Formulation, run: Run) -> None:
        super().__init__(model, formulation, run)
        self._is_signed = (model.low < 0) & (model.high > 0)
        numerator, denominator = model.relaxed.parts
        self._coupling = 0.0
        self._root_due = np.inf
        # A larger D lowers the ratio only where N is positive.
        if (
            self._is_signed.any()
            and not denominator.is_structured
            and denominator.is_convex
            and numerator.is_sum_of_squares
        ):
            # Below twice the least eigenvalue D stays convex, and near once it is best conditioned.
            self._coupling = 0.9 * max(eigenvalues(denominator.curvature)[0], 0.0)

    def prepare(self, root: Node, search: Search, look_around: Look) -> None:
        try:  # the denominator's floor may rest on the integers, and the ascent needs one without them
            found = make_positive(
                search.side_search(replace(self._model.relaxed, floors=None), search.gap), 0
            )
        except DenominatorError:
            raise Unsuitable from None
        if found is None or not found[1] > 0:
            raise Unsuitable
        self._root_due = self._run.work + 0.8  # a tree that ends sooner has no use for a bound on the way

    def relax(self, nodes: list[Node], search: Search) -> None:
        for node in nodes:
            self._attempt(node, search)
        if self._run.work > self._root_due:  # a proof at the root makes the reported bound a good one
            self._root_due = np.inf
            root = Node(Domain.of(search.problem.feasible))
            self._attempt(root, search, must_prove=True)
            search.tighten(root.bound, root.prover)

    def _attempt(self, node: Node, search: Search, must_prove: bool = False) -> None:
        try:
            self._solve(node, search, must_prove)
        except Stopped as stop:
            if stop.status != Status.FAILED:
                raise
            node.x = None

    def _solve(self, node: Node, search: Search, must_prove: bool) -> None:
        model, state = self._model, self._model.state_in(node.domain)
        problem, columns, signs = self._problem_of(state)
        self._run.spend(RATIO_NODE(len(columns)))

        def restored(y: Array) -> Array:
            return model.widened(np.bincount(columns, signs * y, model.relaxed.feasible.size))

        def offered(y: Array) -> Array | None:
            rounding = self._integers.rounded(restored(y), node.domain, node.noise)
            return rounding.point if rounding.is_whole else None

        piece = search.reduced(problem, offered, fidelity=Fidelity.POINTS)
        piece.auxiliary = True
        if is_concave(problem):
            solve_concave(piece)
        elif node.x is not None:
            start = problem.feasible.snapped(node.x[model.kept[columns]] * signs)
            if problem.ratio.denominator(start) > 0:
                piece.offer(Ascent(problem, self._run).step(start))
        must_split = piece.x is not None and piece.value > search.level() and offered(piece.x) is None
        if not (must_split or is_concave(problem)) and first_point(piece) is not None:
            multistart = Multistart(piece)
            if (
                node.x is None
                or node.is_guess
                or piece.value >= search.value * (1 - np.sign(search.value) * LAST_DIGITS)
            ):
                multistart.begin()
            if (state == FREE).any():
                piece.budget = WorkBudget(
                    _NODE_PROOF, lambda: piece.value > search.level() and not must_prove
                )
            if not (node.is_guess or piece.budget.is_spent):
                prove(piece, multistart)
        node.tighten(piece.bound, piece.prover)
        node.estimate = min(node.bound, piece.value)
        node.x = None if piece.x is None else restored(piece.x)

    def _problem_of(self, state: Array) -> tuple[Problem, Array, Array]:
        """The node's relaxation, and for each of its variables the column and the sign that it stands for."""
        model = self._model
        relaxed = model.relaxed
        feasible = model.relaxed.feasible
        (lower,), (upper,) = model.box(state[None])
        caps, limits = model.counts, model.most + DATA_ROUNDING
        counts = caps * (state == FREE)
        room = limits - caps @ (state == ON)
        is_tight = counts.sum(axis=1) > room
        counts = counts[is_tight]
        room = room[is_tight]
        split = model.columns[self._is_signed & counts.any(axis=0)]
        is_used = (lower != 0) | (upper != 0)
        used = np.flatnonzero(is_used) if is_used.any() else np.zeros(1, dtype=int)
        columns = np.append(used, split)
        signs = np.append(np.ones(len(used)), -np.ones(len(split)))
        halves = np.searchsorted(used, split)
        lower, upper = np.append(lower[used], np.zeros(len(split))), np.append(upper[used], -lower[split])
        lower[halves] = 0.0
        weights = np.zeros((len(counts), feasible.size))
        weights[:, model.columns] = counts
        ends = np.where(upper > 0, upper, lower)
        ends_and_one = np.append(columns, feasible.size), np.append(signs, 1.0)
        part = replace(
            feasible,
            rows=as_rows(scaled(feasible.rows[:, columns], None, signs)),
            lower=lower,
            upper=upper,
            cones=tuple(
                as_rows(scaled(cone[:, ends_and_one[0]], None, ends_and_one[1])) for cone in feasible.cones
            ),
        )
        rows = weights[:, columns] / np.where(ends != 0, ends, np.inf)
        sizes = np.maximum(np.abs(rows).max(axis=1, initial=0.0), TINY)
        part = part.with_rows(rows / sizes[:, None], -np.inf, room / sizes)
        numerator, denominator = (
            each.on_columns(columns, signs if len(split) else None) for each in relaxed.parts
        )
        if len(split) and self._coupling:
            matrix = denominator.curvature.copy()
            twins = len(used) + np.arange(len(split))
            matrix[halves, twins] += self._coupling
            matrix[twins, halves] += self._coupling
            denominator = replace(
                denominator, factors=denominator.factors[:0], signs=denominator.signs[:0], matrix=matrix
            )
        problem = replace(relaxed.with_parts([numerator, denominator]), feasible=part).stating(Fact.BOXED)
        return problem, columns, signs
