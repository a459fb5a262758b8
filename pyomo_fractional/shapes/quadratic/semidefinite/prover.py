"""The semidefinite prover, alone or inside the regions of a tree."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ....convex.sensitivity import sensitivity
from ....convex.split import split_at
from ....core.arrays import Array, dense, largest
from ....core.effort import SEMIDEFINITE_STEP
from ....core.problem import Problem, Ratio, Status
from ....core.quadratic import Quadratic
from ....core.run import Run, Stopped
from ....core.tolerances import TINY
from ....proofs.check.tree import Branch, Proof
from ..protocol import Assignment, RecordingProver, Report, dense_delay, dense_obstacle
from .inequalities import Inequalities
from .relaxation import Relaxation

_ANDERSON_MEMORY = 8  # steps; each costs two matrices, and more add little
_WORK_MATRICES = 12  # alive at once in a step, for the memory limit
_TURN = 0.02  # nominal seconds, after which another prover may go
_FIRST_REVIEW = 12  # steps; easy proofs end before it
_MOST_REGIONS = 2000  # each adds a row to every relaxation below it
_SLOW = 0.6  # a residual that falls only to this share between reviews calls for more rows
_STALLED = 0.9  # and one that stays above this share has met a gap
_TYPICAL_STEPS = 80  # of a proof on the benchmark families
_FLOAT_BYTES = 8  # of one entry
_LEAST_NEW_ROWS = 10  # taken in at once, since each restart loses the acceleration
_MOST_STALLS = 7  # reviews in a row, by when the steps have grown seventeen-fold
_MOST_STEPS = 20_000  # for one relaxation, however it progresses
_FINITE = 1e-6  # of a vector's size: a smaller last entry stands for a ray
_SAMPLED = 8  # conditional means that are evaluated
_NO_MASS = 1e-18  # of the squared moments: all the weight is at infinity
_NO_SPREAD = 1e-7  # of the moments: the relaxation sits at one point, and no split can help
_APEX = 1e-9  # a cone's height below which its price is undefined


@dataclass(eq=False)
class _Region:
    inequalities: Inequalities
    cuts: list[int] = field(default_factory=list)
    bound: float = np.inf
    record: Branch = field(default_factory=Branch)


class SemidefiniteProver(RecordingProver):
    """Starts with the inequalities near the incumbent and takes in others when progress slows.

    When it stalls with all that it needs, the relaxation has a gap. It then gives up or, unless it
    was asked for alone, cuts the region where the relaxation's point is most spread out and goes on.
    """

    option = "semidefinite"
    records_without_bounds = True

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        return dense_obstacle(problem)

    def __init__(self, assignment: Assignment) -> None:
        super().__init__(assignment)
        problem = assignment.problem
        self._may_split = not assignment.is_alone
        self._open = [_Region(Inequalities.of(problem.feasible))]
        self._root = self._open[0].record
        self._directions = np.zeros((0, problem.feasible.size))
        self._relaxation: Relaxation | None = None
        self._steps = self._next_review = self._stalls = 0
        self._reviewed = self._least = np.inf

    @property
    def name(self) -> str:
        return "semidefinite+branch" if len(self._directions) else "semidefinite"

    def expected_effort(self) -> float:
        return _TYPICAL_STEPS * SEMIDEFINITE_STEP(self._problem.feasible.size) + dense_delay(self._problem)

    def advance(self, level: float, incumbent: Array) -> Report:
        region = self._open[-1]
        relaxation = self._relaxation
        if relaxation is None or relaxation.level < level:
            numbers = np.union1d(region.inequalities.near(incumbent), region.cuts).astype(int)
            refusal = self._begin(numbers, level, incumbent)
            if refusal is not None:
                return Report(gave_up=refusal)
        relaxation = self._relaxation
        assert relaxation is not None
        effort = 0.0
        step_effort = SEMIDEFINITE_STEP(len(relaxation.numbers))
        while effort < _TURN and self._steps < self._next_review and not relaxation.hopeless:
            self._run.check()
            relaxation.iterate()
            self._steps += 1
            self._run.iterations += 1
            self._least = min(self._least, relaxation.residual)
            effort += step_effort
            if self._steps % 3 == 0 and relaxation.proves():
                self._open.pop().record.witness = relaxation.witness()
                self._relaxation = None
                return self._report(level, effort)
        if self._steps < self._next_review and not relaxation.hopeless:
            return self._report(level, effort)
        return self._review(relaxation, incumbent, effort + 3 * step_effort)

    def proof(self) -> Proof:
        return Proof(self._root, self._directions, np.zeros(len(self._problem.feasible.equalities)))

    def close(self) -> None:
        self._relaxation = None

    def _begin(
        self, numbers: Array, level: float, incumbent: Array, warm: Relaxation | None = None
    ) -> Status | None:
        size = max(len(numbers), self._problem.feasible.size + 1)
        matrices = int(self._run.settings.memory_bytes / 2 / (_FLOAT_BYTES * size**2))
        if matrices < _WORK_MATRICES:
            return Status.MEMORY_LIMIT
        if not self._run.can_afford(4 * SEMIDEFINITE_STEP(size)):
            return Status.TIME_LIMIT
        memory = min(_ANDERSON_MEMORY, (matrices - _WORK_MATRICES) // 2)
        self._relaxation = None
        inequalities = self._open[-1].inequalities
        problem = _with_priced_cones(self._problem, level, incumbent, self._run)
        self._relaxation = Relaxation(problem, inequalities, numbers, level, incumbent, memory, warm)
        self._steps = 0
        self._next_review = _FIRST_REVIEW
        self._stalls = 0
        self._reviewed = self._least = np.inf
        return None

    def _review(self, relaxation: Relaxation, incumbent: Array, effort: float) -> Report:
        """Judge the progress since the last review, each time the step count grows by half."""
        region = self._open[-1]
        level = relaxation.level
        progress = 1.0 if relaxation.hopeless else self._least / max(self._reviewed, TINY)
        self._reviewed = self._least
        self._next_review = self._steps + max(self._steps // 2, _FIRST_REVIEW // 2)
        if progress < _SLOW and self._steps * SEMIDEFINITE_STEP(len(relaxation.numbers)) < _TURN:
            return self._report(level, effort)
        region.bound = min(region.bound, relaxation.bound())
        if progress < _SLOW:
            return self._report(level, effort)
        candidates = self._candidates(relaxation)
        neglected = relaxation.neglected()
        if len(neglected):
            numbers = np.concatenate(
                [relaxation.numbers, neglected[: _LEAST_NEW_ROWS + len(relaxation.numbers) // 4]]
            )
            return self._report(level, effort, candidates, self._begin(numbers, level, incumbent, relaxation))
        self._stalls = self._stalls + 1 if progress > _STALLED else 0
        if self._stalls == 2:
            relaxation.aim_lower()
        if self._may_split and self._stalls >= 4 and self._split(relaxation):
            return self._report(level, effort, candidates)
        spent = self._stalls >= _MOST_STALLS or self._steps > _MOST_STEPS or relaxation.hopeless
        return self._report(level, effort, candidates, Status.UNPROVED if spent else None)

    def _report(
        self,
        level: float,
        effort: float,
        candidates: list[Array] | None = None,
        gave_up: Status | None = None,
    ) -> Report:
        bound = max([level] + [region.bound for region in self._open])
        return Report(
            bound, effort, candidates or [], not self._stalls and not len(self._directions), gave_up
        )

    def _candidates(self, relaxation: Relaxation) -> list[Array]:
        """The ray's main axis, and the best of its means conditioned on one slack each."""
        moments = relaxation.moments()
        if not moments.size:
            return []
        means = moments @ relaxation.inequalities.times(relaxation.numbers, moments).T
        vectors = np.column_stack([moments[:, 0], means])
        usable = np.abs(vectors[-1]) > _FINITE * np.abs(vectors).max(axis=0)
        points = (vectors[:-1, usable] / vectors[-1, usable]).T
        if not len(points):
            return []
        chosen = self._run.random.choice(len(points), min(len(points), _SAMPLED), replace=False)
        return [points[0], max(points[chosen], key=self._problem)]

    def _split(self, relaxation: Relaxation) -> bool:
        if self._run.nodes_left() <= 0:
            raise Stopped(Status.NODE_LIMIT)
        moments = relaxation.moments()
        factors = split_at(self._problem, relaxation.level).factors
        mass = moments[-1] @ moments[-1]
        if (
            not len(factors)
            or len(self._directions) >= _MOST_REGIONS
            or mass <= _NO_MASS * largest(moments) ** 2
        ):
            return False
        mean = moments[:-1] @ moments[-1] / mass
        axes, spreads, _ = np.linalg.svd(factors @ (moments[:-1] - np.outer(mean, moments[-1])))
        if not spreads[0] > _NO_SPREAD * largest(factors @ moments[:-1]):
            return False
        direction = axes[:, 0] @ factors
        direction /= np.linalg.norm(direction)
        self._directions = np.vstack([self._directions, direction])
        region = self._open.pop()
        at = float(direction @ mean)
        above_first = zip((1, 0), region.record.split(len(self._directions) - 1, at), strict=True)
        for side, record in above_first:
            inequalities, number = region.inequalities.cut(self._directions, side, at)
            self._open.append(_Region(inequalities, [*region.cuts, number], region.bound, record))
        self._run.nodes += 2
        self._relaxation = None
        return True


def _with_priced_cones(problem: Problem, level: float, x: Array, run: Run) -> Problem:
    """Add each cone's slack, height^2 - norm^2, to the numerator at its price at x.

    The slack is nowhere negative on the set, so a bound for the result holds for the problem.
    """
    if not problem.feasible.cones:
        return problem
    top, bottom = problem.ratio.numerator, problem.ratio.denominator
    prices = sensitivity(
        problem.feasible, top.with_gradient(x)[1] - level * bottom.with_gradient(x)[1], x, run
    )
    for cone, price in zip(
        map(dense, problem.feasible.cones), () if prices is None else prices.cones, strict=False
    ):
        height = cone[0] @ np.append(x, 1.0)
        if price > 0 and height > _APEX:
            slack = Quadratic.of_squares(cone[:1]).plus(Quadratic.of_squares(cone[1:]).negated)
            top = top.plus(slack.times(price / (2 * height)))
    return replace(problem, ratios=(Ratio(top, bottom),))
