"""Where to start a local solve."""

from collections.abc import Callable

import numpy as np

from ..convex.program import ConvexProgram
from ..convex.split import rising_factors
from ..core.arrays import Array, largest
from ..core.problem import Status
from ..core.run import Stopped
from ..core.search import Search
from ..core.tolerances import NEARBY
from .ascent import Ascent

_STEP_EFFORT = 1e-3  # nominal seconds of Python around one step


def first_point(search: Search) -> Array | None:
    """A feasible point at which the objective is defined; None for a set that is proved empty."""
    feasible = search.problem.feasible
    if search.x is not None:
        return search.x
    program = ConvexProgram(feasible, None, search.run)
    points: list[Array] = []
    for attempt in range(20):  # if the objective is undefined at the mean of so many, it is so everywhere
        linear_term = (
            np.zeros(feasible.size) if attempt == 0 else search.run.random.standard_normal(feasible.size)
        )
        solution = program.maximize(linear_term)
        if solution.empty:
            search.tighten(-np.inf, "convex")
            return None
        if attempt == 1 and points:
            program = ConvexProgram(feasible.within(NEARBY * (1 + largest(points[0]))), None, search.run)
        if solution.x is not None:
            points.append(solution.x)
            if search.offer(np.mean(points, axis=0)):
                return search.x
    search.run.note("No backend found a feasible point or proved that there is none.")
    raise Stopped(Status.FAILED)


class Multistart:
    """Ascends from candidates and from random directions, and offers each local maximum to the search."""

    def __init__(self, search: Search, on_local_maximum: Callable[[Array], None] | None = None) -> None:
        self._search = search
        self._ascent = Ascent(search.problem, search.run, publish=search.offer)
        self.effort = 0.0
        self._on_local_maximum = on_local_maximum

    def begin(self) -> None:
        """Ascend from the warm starts and from the best point so far."""
        assert self._search.x is not None
        for start in self._search.starts:
            self.follow(start)
        before = self._spent()
        self._reach(self._ascent.ascend(self._search.x), before)

    def follow(self, candidate: Array, slope: Array | None = None) -> None:
        assert self._search.x is not None
        before = self._spent()
        self._reach(self._ascent.follow(candidate, self._search.x, slope), before)

    def restart(self) -> None:
        """Take the first step as though the factors pointed in a random direction."""
        problem = self._search.problem
        x = self._search.x
        random = self._search.run.random
        assert x is not None
        if (ascent := self._ascent.by_directions) is not None and (length := np.linalg.norm(ascent.image(x))):
            before, u = self._spent(), random.standard_normal(len(ascent.image(x)))
            reached = ascent.ascend(u * length / np.linalg.norm(u), x, self._search.offer)
            self._reach(x if reached is None else reached, before)
            return
        slope = problem.gradient(x)
        single = problem.is_quotient
        factors = rising_factors(problem, self._search.value) if single else np.zeros((0, len(x)))
        image = factors @ x
        if image.any():
            turned = random.standard_normal(len(image))
            turned *= np.linalg.norm(image) / np.linalg.norm(turned)
            slope += 2 * (turned - image) @ factors / problem.ratio.denominator(x)
        else:
            # The factor makes the random slope prevail.
            slope = random.standard_normal(len(x)) * 10 * (largest(slope) + abs(self._search.value))
        self.follow(x, slope)

    def _reach(self, x: Array, spent_before: float) -> None:
        self._search.offer(x)
        if self._on_local_maximum is not None:
            self._on_local_maximum(x)
        self.effort += _STEP_EFFORT + self._spent() - spent_before

    def _spent(self) -> float:
        return _STEP_EFFORT * self._search.run.iterations + self._search.run.work
