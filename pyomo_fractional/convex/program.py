"""Concave maximisation with a checked point, a recomputed bound, and fallbacks between backends."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from ..backends import clarabel, highs
from ..backends.answer import Answer
from ..core.arrays import Array, Box, dense, largest, row_products
from ..core.effort import CLARABEL, COLD_LP
from ..core.feasible_set import FeasibleSet
from ..core.matrices import Hessian, symmetric_times
from ..core.run import Run, Stopped
from ..core.tolerances import FEASIBILITY, INTERIOR_NOISE, NEGLIGIBLE, NOISE_FLOOR, SUM_ROUNDING
from .dense_program import MOST_ENTRIES, DenseProgram, is_mostly_slack
from .duality import DualBound, Duals
from .few_rows import FewRows, Iterate
from .working_set import WorkingSet

Result = TypeVar("Result")
_NOISE = 1e-10  # multipliers below this share of the largest are an interior point's noise
_MAGNIFIED = 1e6  # a second try, for costs that were below the tolerance of HiGHS
_GARBAGE = 1e100  # a backend's number this large would overflow when squared and summed


@dataclass(frozen=True, eq=False)
class Solution:
    """A cut: weight * (linear_term @ x - x'Hx) - box_dual @ (directions @ x) <= dual_bound on the whole set.

    `x` is feasible, or None, and `value` is the objective there. `empty` means that the cut, with
    weight 0, excludes the box. The dual_bound was computed from `point` and `multipliers`.
    """

    x: Array | None
    dual_bound: float
    box_dual: Array
    point: Array
    multipliers: Array
    accurate: bool = False
    empty: bool = False
    columns: Array | None = None
    value: float = -np.inf
    cone_multipliers: tuple[Array, ...] = ()


def is_large_lp(feasible: FeasibleSet) -> bool:
    """Whether an interior-point solver goes first. HiGHS then settles what that leaves inexact."""
    return len(feasible.row_lower) >= 4000  # the simplex method takes a pivot or more for each


class ConvexProgram:
    """Maximises linear_term @ x - x'Hx over a set, optionally within a box on `directions @ x`.

    An `elastic` box may be missed at a price, so that it never makes the problem infeasible.
    """

    def __init__(
        self,
        feasible: FeasibleSet,
        hessian: Hessian | None,
        run: Run,
        directions: Array | None = None,
        elastic: bool = False,
    ) -> None:
        self._feasible = feasible = feasible.relaxed()
        self._hessian = hessian
        self._run = run
        self._elastic = elastic
        self._directions = np.zeros((0, feasible.size)) if directions is None else directions
        self._row_count = len(feasible.row_lower)
        self._extended = feasible.with_rows(self._directions, -np.inf, np.inf)
        self._curvature_size = 0.0 if hessian is None else largest(hessian.diagonal())
        self._dual_bound = DualBound(self._extended, hessian, unpriced=len(self._directions))
        is_small = len(self._extended.row_lower) * feasible.size <= MOST_ENTRIES
        self._suits_daqp = isinstance(hessian, np.ndarray) and not feasible.cones and is_small
        self._last: tuple[bytes, FewRows, Iterate] | None = None

    def maximize(self, linear_term: Array, box: Box | None = None, columns: Array | None = None) -> Solution:
        free = np.full(len(self._directions), np.inf)
        low, high = box or (-free, free)
        return self.maximize_many(linear_term[None], low[None], high[None], [columns])[0]

    def maximize_many(
        self, linear_terms: Array, lows: Array, highs: Array, columns: list[Array | None]
    ) -> list[Solution]:
        """One problem for each row. Each goes to the backends in turn until an answer checks out."""
        self._run.check()
        first: list[Solution | None] = [None] * len(linear_terms)
        if self._suits_daqp and self.few_rows is None:
            answers = _guarded(self._by_daqp, linear_terms, lows, highs, columns) or [None] * len(
                linear_terms
            )
            first = self._checked(answers, linear_terms, lows, highs)
        return [
            solution if solution is not None and solution.accurate else self._by_others(solution, *problem)
            for solution, *problem in zip(first, linear_terms, lows, highs, strict=True)
        ]

    def columns_of(self, x: Array) -> Array | None:
        """A hint for `maximize` from a feasible point."""
        return self._working_set.columns_of(x) if self._suits_daqp and self.few_rows is None else None

    def _by_others(self, best: Solution | None, linear_term: Array, low: Array, high: Array) -> Solution:
        backends: list[Callable[..., Answer | None]] = [self._by_clarabel, self._by_feasibility]
        if self._hessian is None and not self._feasible.cones:
            is_spread = (np.abs(linear_term[linear_term != 0]) * _MAGNIFIED < largest(linear_term)).any()
            backends = [
                self._by_highs,
                *[partial(self._by_highs, size=_MAGNIFIED)] * int(is_spread),
                self._by_clarabel,
            ]
            if is_large_lp(self._feasible):
                backends.insert(0, backends.pop())
            elif not len(low) and self._soft_rows is not None:
                backends.insert(0, self._by_soft_rows)
        elif self._suits_daqp and len(linear_term) <= 400:  # on more, Clarabel is faster
            backends.insert(0, self._by_cold_daqp)
        if self.few_rows is not None:
            backends.insert(0, self._by_few_rows)
        for index, backend in enumerate(backends):
            self._run.check()
            self._run.fallbacks += bool(index) or (self._suits_daqp and self.few_rows is None)
            (solution,) = self._checked(
                [_guarded(backend, linear_term, low, high)], linear_term[None], low[None], high[None]
            )
            if solution is not None and solution.accurate:
                return solution
            if (
                solution is not None
                and solution.x is not None
                and self._hessian is None
                and not linear_term.any()
            ):
                # Without an objective any point is the best, as multipliers of 0 show.
                idle = {name: 0 * getattr(solution, name) for name in ("multipliers", "box_dual")}
                cones = tuple(0 * each for each in solution.cone_multipliers)
                return replace(solution, dual_bound=0.0, accurate=True, cone_multipliers=cones, **idle)
            if solution is not None:
                best = solution if best is None else self._better(best, solution)
        self._run.check()
        return best or Solution(
            None, np.inf, np.zeros(len(low)), np.zeros(len(linear_term)), np.zeros(self._row_count)
        )

    @cached_property
    def _working_set(self) -> WorkingSet:
        assert isinstance(self._hessian, np.ndarray)
        return WorkingSet(
            self._hessian,
            replace(self._extended, rows=dense(self._extended.rows)),
            len(self._directions),
            self._elastic,
            self._run,
        )

    @cached_property
    def few_rows(self) -> FewRows | None:
        """The solver for kinks, ellipsoids and factors, if the program has any and suits it."""
        if self._hessian is None or self._elastic:
            return None
        return FewRows.of(self._feasible, self._hessian, self._run)

    def _by_few_rows(self, linear_term: Array, low: Array, high: Array) -> Answer | None:
        """Each solve starts from the last. A box makes other rows, so it gets a solver of its own."""
        limits = low.tobytes() + high.tobytes()
        if self._last is None or self._last[0] != limits:
            boxed = self._feasible.with_rows(self._directions, low, high)
            assert self._hessian is not None
            solver = FewRows.of(boxed, self._hessian, self._run) if len(low) else self.few_rows
            if solver is None:
                return None
            self._last = limits, solver, solver.start_at(boxed.snapped(np.zeros(boxed.size)))
        _, solver, start = self._last
        if (found := solver.maximize(linear_term, start)) is None:
            return None
        self._last = limits, solver, found.starts[0]
        return Answer(
            found.points[0], found.multipliers[0], tuple(each[0] for each in found.cone_multipliers)
        )

    @cached_property
    def _linear_solver(self) -> highs.LinearSolver:
        self._run.expect(COLD_LP(self._extended.rows.size))
        return highs.LinearSolver(self._extended, self._run.keep_going)

    def _by_daqp(
        self, linear_terms: Array, lows: Array, highs: Array, hints: list[Array | None]
    ) -> list[Answer | None]:
        working_set = self._working_set
        if working_set.prefers_whole:
            return [
                working_set.solve_whole(*problem) for problem in zip(linear_terms, lows, highs, strict=True)
            ]
        starts = []
        for hint, linear_term, low, high in zip(hints, linear_terms, lows, highs, strict=True):
            if hint is None:
                box = (low - np.inf, high + np.inf) if self._elastic else (low, high)
                vertex = self._by_highs(np.zeros(len(linear_term)), *box)
                if vertex is None or vertex.x is None:
                    return [vertex] * len(linear_terms)
                hint = working_set.columns_of(vertex.x)
            starts.append(hint if len(hint) else linear_term.argmax(keepdims=True))
        return working_set.solve(linear_terms, lows, highs, starts)

    @cached_property
    def _soft_rows(self) -> DenseProgram | None:
        return DenseProgram(self._feasible, None, self._run) if is_mostly_slack(self._feasible) else None

    def _by_soft_rows(self, linear_term: Array, *_: Array) -> Answer | None:
        feasible = self._feasible
        assert self._soft_rows is not None
        row_limits = feasible.row_lower, feasible.row_upper
        return self._soft_rows.maximize(linear_term, (feasible.lower, feasible.upper), row_limits)

    def _by_cold_daqp(self, linear_term: Array, low: Array, high: Array) -> Answer | None:
        return self._working_set.solve_whole(linear_term, low, high, cold=True)

    def _by_highs(self, linear_term: Array, low: Array, high: Array, size: float = 1.0) -> Answer | None:
        self._linear_solver.limit_rows(self._row_count, low, high)
        unit = (largest(linear_term) or 1.0) / size
        answer = self._linear_solver.maximize(linear_term / unit, self._run.remaining())
        return None if answer is None else Answer(answer.x, answer.multipliers * unit)

    def _by_feasibility(self, linear_term: Array, low: Array, high: Array) -> Answer | None:
        """The last resort: the simplex method can still find the rows empty, or a point in them."""
        answer = self._by_highs(np.zeros(len(linear_term)), low, high)
        idle = tuple(np.zeros(cone.shape[0]) for cone in self._feasible.cones)
        return None if answer is None else replace(answer, cone_multipliers=idle)

    def _by_clarabel(self, linear_term: Array, low: Array, high: Array) -> Answer | None:
        feasible = self._feasible.with_rows(self._directions, low, high)
        unit = max(largest(linear_term), self._curvature_size) or 1.0
        hessian = None if self._hessian is None else (1 / unit) * self._hessian
        self._run.spend(
            CLARABEL(int(np.count_nonzero(hessian)) if isinstance(hessian, np.ndarray) else len(linear_term))
        )
        answer = clarabel.maximize(hessian, linear_term / unit, feasible, self._run)
        if answer is None:
            return None
        return Answer(answer.x, answer.multipliers * unit, tuple(unit * d for d in answer.cone_multipliers))

    def _checked(
        self, answers: Sequence[Answer | None], linear_terms: Array, lows: Array, highs: Array
    ) -> list[Solution | None]:
        solutions: list[Solution | None] = [None] * len(answers)
        given = {}
        for index, answer in enumerate(answers):
            if answer is not None and answer.x is None:
                solutions[index] = self._checked_emptiness(answer, lows[index], highs[index])
            elif answer is not None:
                given[index] = answer
        if not given:
            return solutions
        chosen = list(given)
        points = self._feasible.snapped(np.array([answer.x for answer in given.values()]))
        duals = np.array([answer.multipliers for answer in given.values()])
        usable = (np.abs(points).max(axis=1) < _GARBAGE) & (np.abs(duals).max(axis=1, initial=0.0) < _GARBAGE)
        points[~usable] = 0.0
        duals[~usable] = 0.0
        curved = np.zeros(points.shape) if self._hessian is None else symmetric_times(self._hessian, points)
        images = points @ self._directions.T
        linear_terms = linear_terms[chosen]
        values = row_products(linear_terms - curved, points)
        # Cones come one answer at a time.
        on_cones = tuple(np.array(each, ndmin=2) for each in given[chosen[0]].cone_multipliers)
        proof = Duals(points if self._feasible.is_boxed else points.copy(), curved, duals, on_cones)
        dual_bounds, sizes = self._dual_bound(linear_terms, proof)
        multipliers, box_duals = duals[:, : self._row_count], duals[:, self._row_count :]
        inside = self._feasible.contains(points)
        if not self._elastic and images.size:
            room = FEASIBILITY * (np.abs(points) + NOISE_FLOOR) @ np.abs(self._directions.T)
            inside &= ((images >= lows[chosen] - room) & (images <= highs[chosen] + room)).all(axis=1)
        slack = dual_bounds - values + row_products(box_duals, images)
        accurate = inside & (slack <= INTERIOR_NOISE * sizes + SUM_ROUNDING * self._curvature_size)
        for row in np.flatnonzero(usable):
            solutions[chosen[row]] = Solution(
                x=points[row] if inside[row] else None,
                dual_bound=dual_bounds[row],
                box_dual=box_duals[row],
                point=proof.points[row],
                multipliers=multipliers[row],
                accurate=accurate[row],
                columns=given[chosen[row]].columns,
                value=values[row],
                cone_multipliers=tuple(each[row] for each in on_cones),
            )
        return solutions

    def _checked_emptiness(self, answer: Answer, low: Array, high: Array) -> Solution | None:
        duals = (answer.multipliers, *answer.cone_multipliers)
        if not (size := max(map(largest, duals))) < _GARBAGE:
            return None
        on_rows, *on_cones = (np.where(np.abs(dual) > _NOISE * size, dual, 0.0)[None] for dual in duals)
        multipliers, box_dual = on_rows[0, : self._row_count], on_rows[0, self._row_count :]  # views
        limits = np.where(box_dual > 0, high, low)
        box_dual[np.isinf(limits)] = 0.0
        origin = np.zeros((1, self._feasible.size))
        without_objective = DualBound(self._extended, None, unpriced=len(low))
        (dual_bound,), (size,) = without_objective(origin, Duals(origin, origin, on_rows, tuple(on_cones)))
        terms = box_dual * np.where(box_dual != 0, limits, 0.0)
        if not dual_bound + terms.sum() < -NEGLIGIBLE * (size + np.abs(terms).sum()):
            return None
        ray = Solution(None, dual_bound, box_dual, origin[0], multipliers, accurate=True, empty=True)
        return replace(ray, cone_multipliers=tuple(each[0] for each in on_cones))

    def _better(self, first: Solution, second: Solution) -> Solution:
        """The better feasible point, with the cut that is tighter at its own point."""
        cut = min(first, second, key=lambda s: s.dual_bound + s.box_dual @ self._directions @ s.point)
        best = max(first, second, key=lambda s: -np.inf if s.x is None else s.value)
        return replace(cut, x=best.x, value=best.value)


def _guarded(backend: Callable[..., Result], *arguments: Any) -> Result | None:
    try:
        return backend(*arguments)
    except (Stopped, MemoryError):
        raise
    except Exception:  # whatever a backend raises, the next one may do better
        return None
