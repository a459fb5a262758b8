"""A prover whose turn is one step of a tree."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Generic

from ...core.arrays import Array
from ...core.problem import Status
from ...core.run import Run
from ...core.search import Gap, LevelTest
from ...tree.search import OwnBound, Tree
from .protocol import Assignment, Prover, Report


class TreeProver(Prover, Generic[OwnBound]):
    """Its relaxation gets a `LevelTest`, whose x is the best point, and adds to its suggestions."""

    most_stuck = 0.0  # nodes that can be neither pruned nor split, past which another prover should try

    def __init__(self, assignment: Assignment) -> None:
        super().__init__(assignment)
        self._assignment = assignment
        self._test = LevelTest(assignment.problem, assignment.run, Gap(0.0))
        self._tree: Tree[OwnBound] | None = None
        self._most_open = 0

    @abstractmethod
    def maker(self, level: float, incumbent: Array) -> Callable[[Run], OwnBound]:
        """What builds the relaxation, here and in workers."""

    def is_promising(self, tree: Tree[OwnBound]) -> bool:
        """Whether the proof seems to be on its way to closing."""
        return tree.frontier.size < 0.9 * self._most_open

    def due_suggestions(self, tree: Tree[OwnBound]) -> list[Array]:
        """The points that are worth a local solve now."""
        suggestions, self._test.suggestions = self._test.suggestions, []
        return [x for _, x in suggestions]

    def advance(self, level: float, incumbent: Array) -> Report:
        test = self._test
        work = self._run.work
        has_risen = level > test.target
        test.target, test.x = level, incumbent
        test.suggestions = [(merit, x) for merit, x in test.suggestions if merit <= 0]
        if self._tree is None:
            self._tree = Tree(test, self.maker(level, incumbent))
        tree = self._tree
        if has_risen:
            tree.reopen()
        if not test.is_beaten:
            tree.step()
        self._most_open = max(self._most_open, tree.frontier.size)
        has_ended = not tree.is_open or len(tree.frontier.stuck) > self.most_stuck
        return Report(
            max(level, test.bound),
            self._run.work - work,
            self.due_suggestions(tree) if test.bound > level else [],
            self.is_promising(tree),
            Status.UNPROVED if has_ended else None,
        )

    def close(self) -> None:
        if self._tree is not None:
            self._tree.close()
            self._tree = None
