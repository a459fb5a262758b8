"""Dinkelbach's test on Gurobi, stopped as soon as its sign is known."""

import numpy as np

from ...backends.gurobi import GlobalModel, require
from ...core.arrays import Array, largest
from ...core.effort import GUROBI_SETUP
from ...core.problem import Problem, Status
from ...core.quadratic import Quadratic
from ...core.run import Run, Stopped
from .protocol import Assignment, Prover, Report, dense_obstacle

_LEAST_UNIT = 1e-4  # of the largest coefficient: scaling further would spoil Gurobi's arithmetic
_MOST_DWARFING = 100.0  # of the objective's unit over its terms at the best point


def dinkelbach_objective(problem: Problem, level: float, x: Array | None) -> tuple[Quadratic, float]:
    """(N - level * D) / unit, with terms of size 1 near x, since tolerances are absolute; and unit."""
    numerator, denominator = problem.ratio.numerator, problem.ratio.denominator
    objective = problem.ratio.excess(level)
    coefficient = max(largest(objective.linear), largest(objective.term_sizes) ** 2)
    at_point = np.inf if x is None else abs(numerator(x)) + abs(level * denominator(x))
    unit = float(np.clip(at_point, _LEAST_UNIT * coefficient, coefficient)) or 1.0
    return objective.times(1 / unit), unit


def is_resolved(problem: Problem, level: float, x: Array, unit: float) -> bool:
    """Where the coefficients dwarf the values at x, Gurobi's tolerance is far more than a fine gap."""
    numerator, denominator = (part(x) for part in problem.parts)
    return unit <= _MOST_DWARFING * (abs(numerator) + abs(level * denominator))


def dinkelbach_model(problem: Problem, objective: Quadratic, level: float, run: Run) -> GlobalModel:
    """Naming the factors is far faster at low rank, and slower at full rank."""
    numerator, denominator = problem.ratio.numerator, problem.ratio.denominator
    low_rank = numerator.matrix is None and 0 < 4 * len(numerator.signs) <= numerator.size
    model = GlobalModel(problem.feasible, run)
    model.aim_at(objective, lifted=low_rank and level >= 0 and denominator.is_convex)
    return model


class GurobiProver(Prover):
    option = "gurobi"
    is_outside = True

    @classmethod
    def require(cls, run: Run) -> None:
        require(run)

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        return dense_obstacle(problem)

    def __init__(self, assignment: Assignment) -> None:
        super().__init__(assignment)
        self._model: GlobalModel | None = None
        self._level = -np.inf
        self._unit = 1.0
        self._work = 0.5

    def expected_effort(self) -> float:
        return self._work

    def advance(self, level: float, incumbent: Array) -> Report:
        run = self._run
        if self._model is None or level > self._level:
            if not run.can_afford(GUROBI_SETUP(self._problem.feasible.size)):
                return Report(gave_up=Status.TIME_LIMIT)
            self.close()
            objective, self._unit = dinkelbach_objective(self._problem, level, incumbent)
            self._model = dinkelbach_model(self._problem, objective, level, run)
            self._level = level
        if run.nodes_left() <= 0:
            raise Stopped(Status.NODE_LIMIT)
        self._work *= 1.5  # so that restarts cost a fixed share
        room = level * self._problem.ratio.denominator(incumbent) - self._problem.ratio.numerator(incumbent)
        may_shrink = is_resolved(self._problem, level, incumbent, self._unit)
        answer = self._model.test_level(0.0, room / self._unit, may_shrink, self._work)
        bound = self._problem.bound_from(level, answer.bound * self._unit)
        candidates = [] if answer.x is None or bound <= level else [answer.x]
        return Report(bound, self._work, candidates, gave_up=Status.UNPROVED if answer.finished else None)

    def close(self) -> None:
        if self._model is not None:
            self._model.close()
            self._model = None
