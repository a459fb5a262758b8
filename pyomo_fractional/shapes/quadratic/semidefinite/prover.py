"""The semidefinite prover: when it applies, and what it is expected to cost."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ....core.arrays import Array
from ....core.effort import SEMIDEFINITE_STEP
from ....core.problem import Problem
from ....core.run import Run
from ....proofs.check.tree import Proof
from ....tree.search import Tree
from ..protocol import RecordingProver, Report, dense_delay, dense_obstacle
from ..tree_prover import TreeProver
from .regions import SemidefiniteBound

_STEPS_AT_A_CORNER = 30  # a usual proof, if most variables of the best point are on their bounds


class SemidefiniteProver(TreeProver[SemidefiniteBound], RecordingProver):
    """It splits the set only if it was not asked for alone."""

    option = "semidefinite"
    records_without_bounds = True

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        return dense_obstacle(problem)

    @property
    def name(self) -> str:
        has_split = self._tree is not None and len(self._tree.plugin.directions)
        return "semidefinite+branch" if has_split else "semidefinite"

    def expected_effort(self) -> float:
        """A proof on the benchmarks takes about 80 steps, and 30 within an ellipsoid."""
        problem = self._problem
        rows = problem.feasible.size + 3 * int(
            np.sum(~problem.used)
        )  # the column of an abs() brings its rows
        return (30 if problem.feasible.cones else 80) * SEMIDEFINITE_STEP(rows) + dense_delay(problem)

    def head_start(self, least: float) -> float:
        """At a corner it needs few steps, while multipliers of low rank are slow to finish."""
        problem = self._problem
        if not (
            problem.is_structured and problem.used.all() and 4 * self._assignment.free < len(problem.used)
        ):
            return self.expected_effort()
        return _STEPS_AT_A_CORNER * SEMIDEFINITE_STEP(len(problem.used))

    def maker(self, level: float, incumbent: Array) -> Callable[[Run], SemidefiniteBound]:
        assignment = self._assignment
        return partial(SemidefiniteBound, self._problem, not assignment.is_alone, assignment.is_recorded)

    def is_promising(self, tree: Tree[SemidefiniteBound]) -> bool:
        return not tree.plugin.stalls and not len(tree.plugin.directions)

    def advance(self, level: float, incumbent: Array) -> Report:
        report = super().advance(level, incumbent)
        assert self._tree is not None
        return replace(report, gave_up=self._tree.plugin.refusal or report.gave_up)

    def proof(self) -> Proof:
        assert self._tree is not None
        return self._tree.plugin.proof()
