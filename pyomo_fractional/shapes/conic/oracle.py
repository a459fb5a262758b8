"""One concave numerator over one convex denominator, set up once for a tree and solved warm at each node.

That covers quadratic programs, scenarios, kinks and cones. The caller does not know which engine answers.
"""

from functools import cached_property

import numpy as np

from ...convex.engines import DinkelbachEngine, Engine, Relaxed, Request, SchaibleEngine, TangencyEngine
from ...core.arrays import largest
from ...core.effort import CLARABEL
from ...core.problem import Problem
from ...core.quadratic import Quadratic
from ...core.run import Run
from ...core.runaway import has_run_away
from ...core.tolerances import FINEST_GAP
from .section import Scaling, Section


class ConeEngine(Engine):
    """Any such ratio as one cone program (Charnes and Cooper, 1962). It starts cold each time."""

    def __init__(self, problem: Problem, run: Run, scaling: Scaling | None = None) -> None:
        super().__init__(problem, run)
        self._section = Section.of(problem, run, scaling)
        self._solves = 0

    @staticmethod
    def effort(problem: Problem) -> float:
        entries = sum((rows != 0).sum() for rows in (problem.feasible.rows, *problem.feasible.cones))
        entries += sum(map(_nonzeros, problem.parts))
        return CLARABEL(float(entries)) / 2  # most solves are rough

    def maximize(self, request: Request) -> Relaxed | None:
        if (section := self._section) is None:
            return None
        form, feasible = section.form, self._problem.feasible
        self._solves += 1
        if self._solves == 3:  # a tree, so rough solves will pay
            section.enclose((feasible.lower, feasible.upper), request.rows[:0])
        cost, unit = section.cost, form.scale
        if request.gain is not None:
            (cost,) = section.rows_of(request.gain[None])
            unit = (length := largest(cost) or 1.0) / form.denominator_units[0]
            cost = cost / length
        cutoff = (request.cutoff - form.offset) / unit
        found, noise = section.maximize(
            cost, request._replace(rows=section.rows_of(request.rows), cutoff=cutoff)
        )
        bound = form.offset + unit * found.bound
        if found.z is None:
            return Relaxed(bound)
        x = section.point(found.z)
        bound = np.inf if has_run_away(self._problem, x) else bound
        return Relaxed(bound, form.offset + unit * float(cost @ found.z), x, noise)


def _nonzeros(part: Quadratic) -> int:
    return sum(int((each != 0).sum()) for each in (part.factors, part.matrix) if each is not None)


_TRIAL = 20  # cone programs, whose work a warm engine may lose while it starts
_WARM_ENGINES: list[type[Engine]] = [SchaibleEngine, DinkelbachEngine, TangencyEngine]


class ConvexOracle:
    """The engine with the least expected work goes first. The cone program settles what it leaves open."""

    def __init__(self, problem: Problem, run: Run, scaling: Scaling | None = None) -> None:
        self._problem, self._run, self._scaling = problem, run, scaling
        efforts = {engine: engine.effort(problem) for engine in _WARM_ENGINES}
        self._cold_effort = ConeEngine.effort(problem)
        self._savings = _TRIAL * self._cold_effort  # of the warm engine, which is dropped if they run out
        quicker = sorted(
            (each for each in efforts if efforts[each] < self._cold_effort), key=efforts.__getitem__
        )
        engines = (each(problem, run) for each in quicker if not problem.offset and scaling is None)
        self._warm = next((engine for engine in engines if engine.is_ready), None)

    @staticmethod
    def effort(problem: Problem) -> float:
        """The nominal seconds of one solve."""
        return min(ConeEngine.effort(problem), *(engine.effort(problem) for engine in _WARM_ENGINES))

    @cached_property
    def _cones(self) -> ConeEngine:
        return ConeEngine(self._problem, self._run, self._scaling)

    def maximize(self, request: Request) -> Relaxed:
        self._run.iterations += self._warm is not None
        before = self._run.work
        first = (self._warm and self._warm.maximize(request)) or Relaxed(np.inf)
        self._savings += self._cold_effort - (self._run.work - before)
        if self._savings < 0:
            self._warm = None
        if _is_decisive(first, request):
            return first
        self._run.fallbacks += self._warm is not None
        second = self._cones.maximize(request) or Relaxed(np.inf)
        better = (
            second
            if first.x is None or (second.x is not None and first.estimate <= request.cutoff)
            else first
        )
        return better._replace(bound=min(first.bound, second.bound))


def _is_decisive(answer: Relaxed, request: Request) -> bool:
    """Whether it closes the node, or shows that a better solve would not."""
    if answer.bound <= request.cutoff:
        return True
    if (
        request.is_precise
        and not request.is_guess
        and answer.bound - answer.estimate > FINEST_GAP * abs(answer.bound)
    ):
        return False
    return answer.x is not None and (request.is_guess or answer.estimate > request.cutoff)
