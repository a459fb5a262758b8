"""The nodes of the semidefinite prover: the whole set, and parts of it where its relaxation has a gap."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....convex.sensitivity import cone_prices
from ....convex.split import split_at
from ....core.arrays import Array, dense, largest
from ....core.effort import SEMIDEFINITE_STEP
from ....core.problem import Problem, Ratio, Status
from ....core.quadratic import Quadratic
from ....core.run import Run
from ....core.search import LevelTest, Search
from ....core.tolerances import TINY
from ....proofs.check.tree import Branch, Proof
from ....tree.bound import Bound
from ....tree.domain import Domain
from ....tree.node import Node, Split
from .inequalities import Inequalities
from .splitting import Iteration

_WORK_MATRICES = 12  # alive at once in a step, for the memory limit
_TURN = 0.02  # nominal seconds, after which another prover may go
_FIRST_REVIEW = 12  # steps; easy proofs end before it
_MOST_REGIONS = 2000  # each adds a row to every relaxation below it
_SLOW = 0.6  # a residual that falls only to this share between reviews calls for more rows
_MOST_STALLS = 7  # reviews in a row, by when the steps have grown seventeen-fold
_MOST_STEPS = 20_000  # for one relaxation, however it progresses
_NO_MASS = 1e-18  # of the squared moments: all the weight is at infinity
_NO_SPREAD = 1e-7  # of the moments: the relaxation sits at one point, and no split can help


class _Memo(NamedTuple):
    inequalities: Inequalities
    numbers: list[int]  # of those that stand for the domain's cuts
    record: Branch


class SemidefiniteBound(Bound):
    """A region starts with the inequalities near the best point, and takes in others when progress slows.

    When it stalls with all that it needs, the relaxation has a gap. If it `may_split`, the region is then
    cut where the relaxation's point is most spread out. Each solve is one short turn.
    """

    is_depth_first = True

    def __init__(self, problem: Problem, may_split: bool, is_recorded: bool, run: Run) -> None:
        super().__init__(run)
        self.is_portable = not is_recorded
        self.refusal: Status | None = None  # the limit that the last region would have passed
        self.stalls = 0  # reviews in a row without progress
        self.directions = np.zeros((0, problem.feasible.size))  # of all the splits
        self._problem = problem
        self._may_split = may_split
        self._record = Branch()
        self._splits: list[Split] = []
        self._current: tuple[Node, Iteration] | None = None
        self._steps = self._next_review = 0
        self._reviewed = self._least = np.inf

    def proof(self) -> Proof:
        return Proof(self._record, self.directions, np.zeros(len(self._problem.feasible.equalities)))

    def root(self, search: Search) -> Node:
        return Node(
            Domain.of(self._problem.feasible),
            memo=_Memo(Inequalities.of(self._problem.feasible), [], self._record),
        )

    def splits(self, node: Node, search: Search) -> list[Split]:
        return self._splits

    def solve(self, nodes: list[Node], search: LevelTest) -> list[Node]:
        (region,) = nodes
        assert search.x is not None
        self._splits = []
        # A level that has hardly risen is not worth a new start, since the old one proves it too.
        least = search.level() - 0.05 * (search.level() - self._problem(search.x))
        if self._current is None or self._current[0] is not region or self._current[1].level < least:
            self._begin(
                region,
                np.union1d(region.memo.inequalities.near(search.x), region.memo.numbers).astype(int),
                search,
            )
        if self._current is None:
            return nodes
        iteration = self._current[1]
        end = self._run.work + _TURN
        while self._run.work < end and self._steps < self._next_review and not iteration.hopeless:
            self._run.poll()
            self._run.work += iteration.step_effort
            iteration.iterate()
            self._steps += 1
            self._run.iterations += 1
            self._least = min(self._least, iteration.residual)
            if self._steps % (3 + 3 * (self._steps // 50)) == 0 and iteration.proves():
                region.bound = iteration.level
                region.memo.record.witness = None if self.is_portable else iteration.witness()
                self._current = None
                return nodes
        region.is_unfinished = True
        if self._steps >= self._next_review or iteration.hopeless:
            self._run.work += 3 * SEMIDEFINITE_STEP(len(iteration.numbers))
            region.is_unfinished = self._review(region, iteration, search)
        return nodes

    def _begin(self, region: Node, numbers: Array, search: Search, warm: Iteration | None = None) -> None:
        assert search.x is not None
        size = max(len(numbers), self._problem.feasible.size + 1)
        matrices = int(self._run.settings.memory_bytes / 2 / (8 * size**2))
        self._current = self.refusal = None
        if matrices < _WORK_MATRICES:
            self.refusal = Status.MEMORY_LIMIT
        elif not self._run.can_afford(4 * SEMIDEFINITE_STEP(size)):
            self.refusal = Status.TIME_LIMIT
        else:
            # Each remembered step costs two matrices, and more add little.
            memory = min(8, (matrices - _WORK_MATRICES) // 2)
            level = search.level()
            problem = _with_priced_cones(self._problem, level, search.x, self._run)
            self._current = (
                region,
                Iteration(problem, region.memo.inequalities, numbers, level, search.x, memory, warm),
            )
            self._steps, self._next_review, self.stalls = 0, _FIRST_REVIEW, 0
            self._reviewed = self._least = np.inf

    def _review(self, region: Node, iteration: Iteration, search: LevelTest) -> bool:
        """Judge the progress, each time the step count grows by half. Returns whether to go on."""
        progress = 1.0 if iteration.hopeless else self._least / max(self._reviewed, TINY)
        self._reviewed = self._least
        self._next_review = self._steps + max(self._steps // 2, _FIRST_REVIEW // 2)
        if progress < _SLOW and self._steps * SEMIDEFINITE_STEP(len(iteration.numbers)) < _TURN:
            return True
        region.tighten(iteration.bound(), None)
        if progress < _SLOW:
            return True
        search.suggestions += [(0.0, x) for x in self._likely_points(iteration)]
        if len(neglected := iteration.neglected()):
            new = neglected[: 10 + len(iteration.numbers) // 4]  # each restart loses the acceleration
            self._begin(region, np.concatenate([iteration.numbers, new]), search, iteration)
            return self._current is not None
        self.stalls = self.stalls + 1 if progress > 0.9 else 0  # so little progress means a gap
        if self.stalls == 2:
            iteration.aim_lower()
        if self._may_split and self.stalls >= 4 and (halves := self._halves(region, iteration)):
            self._splits, self._current = [Split(halves.copy)], None
            return False
        return not (self.stalls >= _MOST_STALLS or self._steps > _MOST_STEPS or iteration.hopeless)

    def _likely_points(self, iteration: Iteration) -> list[Array]:
        """The ray's main axis, and the best of its means conditioned on one slack each."""
        moments = iteration.moments()
        if not moments.size:
            return []
        means = moments @ iteration.inequalities.times(iteration.numbers, moments).T
        vectors = np.column_stack([moments[:, 0], means])
        # A smaller last entry stands for a ray.
        usable = np.abs(vectors[-1]) > 1e-6 * np.abs(vectors).max(axis=0)
        points = (vectors[:-1, usable] / vectors[-1, usable]).T
        if not len(points):
            return []
        chosen = self._run.random.choice(len(points), min(len(points), 8), replace=False)
        return [points[0], max(points[chosen], key=self._problem)]

    def _halves(self, region: Node, iteration: Iteration) -> list[Node]:
        """Split at the mean of the relaxation's point, across the axis of its largest variance."""
        moments = iteration.moments()
        factors = split_at(self._problem, iteration.level).factors
        mass = moments[-1] @ moments[-1]
        if (
            not len(factors)
            or len(self.directions) >= _MOST_REGIONS
            or mass <= _NO_MASS * largest(moments) ** 2
        ):
            return []
        mean = moments[:-1] @ moments[-1] / mass
        axes, spreads, _ = np.linalg.svd(factors @ (moments[:-1] - np.outer(mean, moments[-1])))
        if not spreads[0] > _NO_SPREAD * largest(factors @ moments[:-1]):
            return []
        direction = axes[:, 0] @ factors
        direction /= np.linalg.norm(direction)
        self.directions = np.vstack([self.directions, direction])
        # A proof file numbers the directions across the whole tree.
        own = (
            np.vstack([region.memo.inequalities.directions, direction])
            if self.is_portable
            else self.directions
        )
        at = float(direction @ mean)
        halves = []
        domains, records = (
            region.domain.split_across(direction, at),
            region.memo.record.split(len(own) - 1, at),
        )
        for side, domain, record in zip((1, 0), domains, records, strict=True):
            inequalities, number = region.memo.inequalities.cut(own, side, at)
            halves.append(Node(domain, memo=_Memo(inequalities, [*region.memo.numbers, number], record)))
        return halves


def _with_priced_cones(problem: Problem, level: float, x: Array, run: Run) -> Problem:
    """Add each cone's slack, height^2 - norm^2, to the numerator at its price at x.

    The slack is nowhere negative on the set, so a bound for the result holds for the problem.
    """
    if not problem.feasible.cones:
        return problem
    numerator, denominator = problem.ratio.numerator, problem.ratio.denominator
    prices = cone_prices(
        problem.feasible, numerator.with_gradient(x)[1] - level * denominator.with_gradient(x)[1], x, run
    )
    for cone, price in zip(map(dense, problem.feasible.cones), prices, strict=True):
        height = cone[0] @ np.append(x, 1.0)
        if price > 0 and height > 1e-9:  # at the apex the price is undefined
            slack = Quadratic.of_squares(cone[:1]).plus(Quadratic.of_squares(cone[1:]).negated)
            numerator = numerator.plus(slack.times(price / (2 * height)))
    return replace(problem, ratios=(Ratio(numerator, denominator),))
