"""Local search for several ratios."""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.problem import Form, Problem
from ..core.run import Run
from ..core.search import Search
from .ascent import Ascent


class LocalSolver:
    """Ascends from feasible points, with their integers held, and offers what it reaches."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self._ascent = Ascent(problem, run)

    def ascend(self, search: Search, x: Array, columns: Array | None = None) -> None:
        """With `columns`, the other variables stay at 0."""
        problem = search.problem
        x = problem.feasible.snapped(x)
        search.offer(x)
        is_smooth = problem.form is not Form.MINIMUM and not problem.feasible.is_integer.all()
        if not (is_smooth and problem.feasible.contains(x) and np.isfinite(problem(x))):
            return
        if columns is None and not problem.feasible.integers:
            search.offer(self._ascent.ascend(x))
            return
        columns = np.arange(len(x)) if columns is None or not len(columns) else columns
        part = problem.with_parts([each.on_columns(columns) for each in problem.parts])
        part = replace(part, feasible=problem.feasible.with_integers_at(x).on_columns(columns))
        x[columns] = Ascent(part, search.run).ascend(x[columns])
        search.offer(x)
