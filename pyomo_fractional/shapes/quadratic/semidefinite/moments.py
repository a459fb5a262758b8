"""The semidefinite bound under quadratic constraints, convex or not (Shor, 1987).

Each constraint is linear in the matrix zz', and so is each product of two inequalities. The products that the
relaxation misses are added in rounds. A Sharpe ratio is bounded through its square, where it is positive.
"""

from contextlib import closing
from functools import partial

import numpy as np
from scipy import linalg, sparse

from ....core.arrays import Array, largest, unit_rows
from ....core.effort import INTERIOR_STEP
from ....core.factorisations import row_and_null_space
from ....core.problem import Fact, Form, Problem
from ....core.run import Run
from ....core.schedule import Progress
from ....core.search import Search
from ....core.step import PASS_ON, Ending, Step
from ....core.tolerances import FAR_OUT, INTERIOR_NOISE, NEGLIGIBLE, POINT_GAIN
from ....tree.bound import Bound
from ....tree.domain import Domain
from ....tree.node import Node, Split
from ....tree.search import Tree
from .interior import Constraints, Iterate, iterates
from .lifting import Products, complement, inequalities, orthonormal_columns, quadratic_limits

_USUAL_STEPS = 20  # of the interior-point method
_MOST_EFFORT = 1.0  # nominal seconds for its first program; on a larger model the other trees do more
_PATIENCE = 4.0  # the tree is first reviewed after twice this many times the work of its root
_CLOSING = 0.7  # a round of products that leaves less than this share of the gap earns another
_ROUGH = 0.02  # of the gap: an accuracy that suffices for a node that stays open


class QuadraticLimits(Step):
    """A convex quadratic constraint may be all that bounds the set, or may not bound it at all."""

    words = "a semidefinite bound"
    forms = (Form.RATIO,)
    needs = (Fact.POSITIVE_DENOMINATORS, Fact.CONTINUOUS)

    def accepts(self, search: Search) -> bool:
        return bool(search.problem.feasible.cones) and Fact.BOXED not in search.problem.facts

    def solve(self, search: Search) -> Ending:
        bound_by_moments(search)
        return None if search.closed else PASS_ON


def bound_by_moments(search: Search) -> None:
    """Grow its tree for as long as the gap keeps closing."""
    problem, run = search.problem, search.run
    if search.closed or search.auxiliary or search.method != "auto" or not _suits(problem):
        return
    if search.certificate not in ("auto", "semidefinite"):
        return
    started = run.effort
    with closing(Tree(search, partial(MomentBound, problem))) as tree:
        tree.step()
        progress = Progress(0.0)
        progress.is_closing(_PATIENCE * (run.effort - started), search.bound - search.value)
        while tree.is_open and not search.closed:
            work = run.effort - started
            if work >= progress.next_review and not progress.is_closing(work, search.bound - search.value):
                return
            tree.step()


def _suits(problem: Problem) -> bool:
    feasible = problem.feasible
    if not problem.is_single or problem.penalties or feasible.integers:
        return False
    limits = len(feasible.cones) + sum(not limit.kinks.shape[0] for limit in feasible.nonconvex)
    terms = 8 * feasible.size + len(feasible.row_lower) + 2 * limits
    is_small = _USUAL_STEPS * INTERIOR_STEP(terms) <= _MOST_EFFORT
    return (
        limits > 0
        and is_small
        and (problem.floors is not None or problem.ratio.denominator.is_sum_of_squares)
    )


class MomentBound(Bound):
    """A node's memo lists the pairs of inequalities whose products its parent needed."""

    def __init__(self, problem: Problem, run: Run) -> None:
        super().__init__(run)
        self._problem, feasible, (numerator, denominator) = problem, problem.feasible, problem.parts
        limits, gain = quadratic_limits(feasible), np.append(numerator.linear, numerator.constant)
        self._facts = [Products.of_matrix(denominator.homogenized.curvature, False)]
        self._facts += [Products.of_matrix(*limit) for limit in limits]
        self._cost = np.outer(gain, gain) if problem.ratio.root else numerator.homogenized.curvature
        # The first inequality multiplies all others, which gives the bound of the convex relaxation.
        rows, twins = inequalities(feasible)
        constant = np.eye(1, feasible.size + 1, feasible.size)[0]
        self._rows = np.vstack([gain if problem.ratio.root else constant, rows, constant])
        self._first_pairs = np.vstack(
            [twins + 1, np.column_stack([np.zeros(len(rows), int), 1 + np.arange(len(rows))])]
        )
        self._span = row_and_null_space(feasible.equalities)[1]
        self._further = 0
        if (
            columns := orthonormal_columns([matrix for matrix, is_open in limits if not is_open])
        ) is not None:
            self._facts += complement(columns)
            self._further = columns.shape[1]
        self._splits: dict[Node, list[Split]] = {}

    def root(self, search: Search) -> Node:
        return Node(Domain.of(self._problem.feasible), memo=self._first_pairs, is_root=True)

    def splits(self, node: Node, search: Search) -> list[Split]:
        return self._splits.pop(node, [])

    def solve(self, nodes: list[Node], search: Search) -> list[Node]:
        for node in nodes:
            cuts = [
                np.append(normal, -low) if low > -np.inf else np.append(-normal, high)
                for normal, low, high in node.domain.cuts
            ]
            rows, pairs, gap = np.vstack([self._rows, *cuts]), node.memo, np.inf
            while (found := self._relaxed(node, rows, pairs, search)) is not None:
                moments, is_needed = found
                if node.bound > search.level():
                    self._suggest(moments, search, node.is_root)
                if node.is_root:
                    search.tighten(node.bound, node.prover)
                if node.bound <= search.level():
                    break
                pairs, missed = pairs[is_needed], _missed_products(unit_rows(rows), moments)
                gap, before = node.bound - search.value, gap
                pairs = np.unique(np.vstack([pairs, missed]), axis=0)
                if not (len(missed) and gap < _CLOSING * before):
                    self._splits[node] = self._halves(node, moments, pairs, len(rows))
                    break
        return nodes

    def _relaxed(self, node: Node, rows: Array, pairs: Array, search: Search) -> tuple[Array, Array] | None:
        """Tighten the node. Returns the moments of z, and which of the pairs have multipliers."""
        problem, size = self._problem, self._problem.feasible.size + 1
        # In units in which the best point has length 1, and the denominator and the objective are near 1.
        length = (0.0 if search.x is None else np.linalg.norm(search.x)) or 1.0
        if length >= FAR_OUT:  # the basis would lose the constant's direction to rounding
            return None
        units = np.append(np.full(size - 1, max(length, INTERIOR_NOISE**0.5)), 1.0)
        span = linalg.orth(self._span / units[:, None]) * units[:, None]
        basis = linalg.block_diag(span, np.eye(self._further))
        facts = [*self._facts, *(Products(np.ones(1), rows[[i]], rows[[j]]) for i, j in pairs.tolist())]
        constraints, is_kept, norms = _stacked(facts, basis)
        if not is_kept[0]:
            return None
        cost = linalg.block_diag(span.T @ self._cost @ span / norms[0], np.zeros((self._further,) * 2))
        unit, power = np.linalg.norm(cost) or 1.0, problem.ratio.power

        def outward(value: float) -> float:
            return problem.offset + (max(value * unit, 0.0) ** power if problem.ratio.root else value * unit)

        best: Iterate | None = None
        for best in iterates(cost / unit, constraints, self._run):
            self._run.iterations += 1
            node.tighten(bound := outward(best.bound), "semidefinite")
            node.estimate = outward(best.estimate)
            spare = _ROUGH * (bound - search.level()) if search.x is not None else POINT_GAIN * abs(bound)
            if node.bound <= search.level() or bound - node.estimate < spare < np.inf:
                break
        if best is None or not np.isfinite(best.moments).all():
            return None
        prices = np.zeros(len(facts))
        prices[is_kept] = np.abs(best.multipliers)
        prices = prices[len(self._facts) :]
        is_needed = prices > NEGLIGIBLE**0.25 * largest(prices)
        return (basis @ best.moments @ basis.T)[:size, :size], is_needed | (pairs[:, 0] == 0)

    def _suggest(self, moments: Array, search: Search, is_root: bool) -> None:
        """The leading eigenvector at the relaxation's own length, since a symmetric model has a mean of 0."""
        values, vectors = np.linalg.eigh(moments[:-1, :-1] / max(moments[-1, -1], NEGLIGIBLE))
        x = (
            vectors[:, -1]
            * np.sqrt(max(values.sum(), 0.0))
            * (1 if vectors[:, -1] @ moments[-1, :-1] >= 0 else -1)
        )
        if not search.offer(x) and is_root:
            search.ask_for_point_near(x)

    def _halves(self, node: Node, moments: Array, pairs: Array, count: int) -> list[Split]:
        """Split at the mean, across the axis of the largest variance."""
        moments = moments / max(moments[-1, -1], NEGLIGIBLE)
        mean = moments[-1, :-1]
        values, vectors = np.linalg.eigh(moments[:-1, :-1] - np.outer(mean, mean))
        if not values[-1] > POINT_GAIN * moments[:-1, :-1].trace():
            return []
        others = np.append(0, np.arange(len(self._rows), count))
        memo = np.vstack([pairs, np.column_stack([others, np.full(len(others), count)])])
        domains = node.domain.split_across(vectors[:, -1], float(vectors[:, -1] @ mean))
        return [Split(lambda: [Node(domain, memo=memo) for domain in domains])]


def _stacked(facts: list[Products], basis: Array) -> tuple[Constraints, Array, Array]:
    """The facts in this basis, each of size 1; which of them say anything there; and their former sizes."""
    owner = np.repeat(np.arange(len(facts)), [len(fact.weights) for fact in facts])
    weights = np.concatenate([fact.weights for fact in facts])
    left, right = (np.vstack([fact[side] @ basis[: fact.left.shape[1]] for fact in facts]) for side in (1, 2))
    lengths = np.abs(weights) * np.linalg.norm(left, axis=1) * np.linalg.norm(right, axis=1)
    typed = np.concatenate([np.linalg.norm(f.left, axis=1) * np.linalg.norm(f.right, axis=1) for f in facts])
    norms = np.sqrt(np.bincount(owner, lengths**2, len(facts)))
    is_kept = norms > INTERIOR_NOISE * np.bincount(owner, np.abs(weights) * typed, len(facts))
    used, numbers = is_kept[owner], np.cumsum(is_kept) - 1
    places = numbers[owner[used]], np.arange(np.count_nonzero(used))
    owners = sparse.csr_array((weights[used] / norms[owner[used]], places), (is_kept.sum(), used.sum()))
    signs = np.array([fact.is_inequality for fact in facts])[is_kept]
    return Constraints(left[used], right[used], owners, signs), is_kept, norms


def _missed_products(rows: Array, moments: Array) -> Array:
    """The pairs whose products are most negative: twice as many as there are variables."""
    products = np.triu(rows @ moments @ rows.T, 1)
    worst = np.argsort(products, axis=None)[: 2 * len(moments)]
    worst = worst[products.flat[worst] < -POINT_GAIN * largest(products)]
    return np.column_stack(np.unravel_index(worst, products.shape))
