"""The branch prover: boxes on the few directions in which N - level * D is convex."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ....convex.split import rising_factors, split_at
from ....core.arrays import Array
from ....core.effort import BOX_NODE, CHOLESKY, CLARABEL, PIVOT
from ....core.problem import Problem
from ....core.run import Run
from ....proofs.check.tree import Proof
from ....tree.search import Tree
from ..protocol import Assignment, RecordingProver, Report, dense_delay, dense_obstacle
from ..tree_prover import TreeProver
from .boxes import SecantBound

_SHORTEST_WAIT = 0.1  # nominal seconds, in which an easy semidefinite proof ends
_LONGEST_WAIT = 5.0  # nominal seconds, after which a hard semidefinite proof should have company
_NODES_PER_ORTHANT = 10  # typical of the benchmark families
_HOPELESS_RANK = 60  # keeps the estimate finite


class BranchProver(TreeProver[SecantBound], RecordingProver):
    option = "branch"
    most_stuck = 200

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        return dense_obstacle(problem)

    def __init__(self, assignment: Assignment) -> None:
        super().__init__(assignment)
        self._free = assignment.free
        self._rank = len(rising_factors(assignment.problem, assignment.level))
        # With cones, or with many columns that have no curvature, each program may go to Clarabel.
        problem = assignment.problem
        nonzeros = sum(cone.size for cone in problem.feasible.cones)
        nonzeros += int(np.sum(~problem.used)) ** 2 * (not problem.ratio.denominator.is_affine)
        self._interior_effort = CLARABEL(nonzeros) if problem.feasible.cones or nonzeros > 400 else 0.0
        self._solved = 0
        self._next_suggestion = SecantBound.batch

    def expected_effort(self) -> float:
        node = 2 * BOX_NODE(self._problem.feasible.size) + self._interior_effort
        if self._free > 60:  # a node then needs factorisations
            node += 40 * PIVOT(self._free)
        return node * _NODES_PER_ORTHANT * 2.0 ** min(self._rank, _HOPELESS_RANK) + dense_delay(self._problem)

    def head_start(self, least: float) -> float:
        """A tree may be far smaller than its rank suggests, so it never waits long."""
        wait = min(self.expected_effort(), 2 * least + _SHORTEST_WAIT, _LONGEST_WAIT)
        return wait + dense_delay(self._problem) + 4 * self._rank * self._interior_effort

    def maker(self, level: float, incumbent: Array) -> Callable[[Run], SecantBound]:
        self._run.spend(CHOLESKY(self._problem.feasible.size))
        return partial(
            SecantBound, self._problem, split_at(self._problem, level), self._assignment.is_recorded
        )

    def advance(self, level: float, incumbent: Array) -> Report:
        """Pruned boxes stay pruned as the level rises. But a new split is closer, and D may need one."""
        is_kept = self._solved >= 4 * SecantBound.batch and self._problem.ratio.denominator.is_convex
        if level > self._test.target:
            self._test.suggestions.clear()
            if not is_kept:
                self.close()
        nodes = self._run.nodes
        report = super().advance(level, incumbent)
        self._solved += self._run.nodes - nodes
        return report

    def due_suggestions(self, tree: Tree[SecantBound]) -> list[Array]:
        """A point that beats the level at once; otherwise the best one each time the tree doubles."""
        test = self._test
        test.suggestions = sorted(test.suggestions, key=lambda each: each[0])[-1:]
        if not (test.is_beaten or tree.frontier.stuck or self._solved >= self._next_suggestion):
            return []
        self._next_suggestion = 2 * self._solved
        return super().due_suggestions(tree)

    def proof(self) -> Proof:
        assert self._tree is not None
        return self._tree.plugin.proof()
