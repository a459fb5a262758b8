"""The cells prover: when it applies, and what it is expected to cost."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ....core.arrays import Array
from ....core.effort import CELL_TEST, FACTOR_PASS, PIVOT
from ....core.problem import Problem, Status
from ....core.quadratic import few_squares
from ....core.run import Run
from ....proofs.check.tree import Cells
from ....tree.search import Tree
from ..protocol import Assignment, RecordingProver, Report
from ..tree_prover import TreeProver
from .cones import CellBound

MOST_RANK = 12  # the test takes 2^rank eliminations, and the cells grow faster still


class CellsProver(TreeProver[CellBound], RecordingProver):
    option = "cells"
    leaves_room = True
    most_stuck = np.inf  # the other cells still lower the bound

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        numerator, denominator = problem.ratio.numerator, problem.ratio.denominator
        if few_squares(numerator, MOST_RANK) is None:
            return f"its numerator is not a sum of at most {MOST_RANK} squares, to be maximised"
        if denominator.is_affine or not denominator.is_sum_of_squares or problem.least_denominator <= 0:
            return "its denominator is not a sum of squares that keeps away from 0"
        return None

    def __init__(self, assignment: Assignment) -> None:
        super().__init__(assignment)
        rows = few_squares(self._problem.ratio.numerator, MOST_RANK)
        assert rows is not None
        self._factors = rows
        self._rank = len(self._factors)
        self._free = assignment.free

    def expected_effort(self) -> float:
        """On the benchmarks an orthant takes ten programs of five rounds, and cells grow as 5^rank."""
        size = self._problem.feasible.size
        denominator = self._problem.ratio.denominator
        one_round = (
            FACTOR_PASS(size * len(denominator.signs)) if denominator.is_structured else PIVOT(self._free)
        )
        return 50 * 2**self._rank * one_round + CELL_TEST(10.0**self._rank)

    def maker(self, level: float, incumbent: Array) -> Callable[[Run], CellBound]:
        return partial(CellBound, self._problem, self._factors, incumbent, self._assignment.is_recorded)

    def is_promising(self, tree: Tree[CellBound]) -> bool:
        return 2 * tree.frontier.size < self._most_open

    def advance(self, level: float, incumbent: Array) -> Report:
        return super().advance(level, incumbent) if level > 0 else Report(gave_up=Status.UNPROVED)

    def proof(self) -> Cells:
        assert self._tree is not None
        return self._tree.plugin.proof()
