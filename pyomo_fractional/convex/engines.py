"""Warm methods for a concave numerator over a convex denominator, within the bounds and rows of a node.

Each recomputes its bound from multipliers, on the problem's own set. The oracle chooses between them.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..backends import highs
from ..backends.answer import Answer
from ..core.arrays import Array, Box, dense, largest
from ..core.effort import DUAL_NEWTON_STEP, FACTOR_PASS, PIVOT, ROW_PIVOTS, WARM_LP
from ..core.feasible_set import FeasibleSet
from ..core.matrices import as_array
from ..core.problem import Problem
from ..core.run import Run
from ..core.tolerances import BACKEND_TOLERANCE, BOUND_ROUNDING, FAR_OUT, NEGLIGIBLE
from .dense_program import DenseProgram, effort_of_solve, slack_columns
from .duality import LinearBound
from .tangency import Tangency, TangencyProgram, WarmStart

_CREDIT_FOR_SUCCESS = 0.2  # of a failure, which costs a cold start
_MOST_LEVELS = 20  # of Dinkelbach's iteration; a handful is usual


class Request(NamedTuple):
    """Maximise within the `box`, and with rows @ (x, 1) >= 0. A bound of `cutoff` is as good as any lower."""

    box: Box
    rows: Array
    cutoff: float
    is_precise: bool = False
    is_guess: bool = False  # whether only a point is wanted
    gain: Array | None = None  # on (x, 1), in the place of the numerator of a Sharpe ratio
    start: object = None  # from the answer to a similar request, such as that of the node's parent


class Relaxed(NamedTuple):
    """No point beats `bound`. x is worth about `estimate`, and may be off by the share `noise`."""

    bound: float
    estimate: float = -np.inf
    x: Array | None = None
    noise: float = BACKEND_TOLERANCE
    start: object = None  # for a later request


class Engine(ABC):
    is_ready = True  # unless it has found, while it was set up, that it would not be warm

    def __init__(self, problem: Problem, run: Run) -> None:
        self._problem, self._run = problem, run

    @staticmethod
    @abstractmethod
    def effort(problem: Problem) -> float:
        """The nominal seconds of one solve. Infinite if it cannot take the problem."""

    @abstractmethod
    def maximize(self, request: Request) -> Relaxed | None:
        """None if it fails."""


def is_sharpe(problem: Problem) -> bool:
    numerator, denominator = problem.parts
    is_root = problem.ratio.root and numerator.is_affine and not denominator.is_affine
    return is_root and denominator.is_sum_of_squares and problem.feasible.atoms is None


def _dense_size(problem: Problem) -> tuple[int, int]:
    """The rows, and the columns that are no mere slacks."""
    feasible = problem.feasible
    return len(feasible.row_lower), feasible.size - len(slack_columns(feasible)[0])


class SchaibleEngine(Engine):
    """A Sharpe ratio as one quadratic program on the cone of z = t (x, 1), after Schaible (1974).

    With D = z'Pz, the most of 2 g @ z - z'Pz is the squared ratio. A bound c on a variable is the row
    z_j - c t. Such rows are kept, so that a node mostly changes only their limits. For any point p,

        g @ z  <=  p'Pz + e,        where e bounds (g - Pp) @ (x, 1) on the set,

    so by Cauchy and Schwarz the ratio is at most sqrt(p'Pp) + e / sqrt(min D).
    """

    @staticmethod
    def effort(problem: Problem) -> float:
        if problem.feasible.cones or not is_sharpe(problem):
            return np.inf
        rows, columns = _dense_size(problem)
        return effort_of_solve(rows + 2 * columns, columns)

    def __init__(self, problem: Problem, run: Run) -> None:
        super().__init__(problem, run)
        feasible, (numerator, denominator) = problem.feasible, problem.parts
        self._gain = np.append(numerator.linear, numerator.constant)
        self._form = denominator.homogenized.curvature
        self._form_sizes, self._curvature = np.abs(self._form), largest(self._form.diagonal())
        self._check = LinearBound(feasible)
        low, high = feasible.row_lower, feasible.row_upper
        capped, floored = np.flatnonzero(high < np.inf), np.flatnonzero((low > -np.inf) & (low < high))
        self._sources = np.append(capped, floored)
        self._rows = np.column_stack(
            [dense(feasible.rows)[self._sources], -np.append(high[capped], low[floored])]
        )
        self._row_limits = (
            np.append(np.where(low == high, 0.0, -np.inf)[capped], np.zeros(len(floored))),
            np.append(np.zeros(len(capped)), np.full(len(floored), np.inf)),
        )
        # Each variable has up to four rows: for the set's own bounds, and for the latest other ones.
        self._levels = np.full((4, feasible.size), np.nan)
        self._levels[:2] = _needing_rows(np.array([feasible.lower, feasible.upper]))
        self._has_row = ~np.isnan(self._levels)
        self._local = 0  # the rows that are kept for those of a node
        self._program: DenseProgram | None = None

    def maximize(self, request: Request) -> Relaxed | None:
        (lower, upper), fixed, count = request.box, len(self._sources), len(request.rows)
        gain = self._gain if request.gain is None else request.gain
        is_at = self._rows_for(request.box, count)
        program = self._program = self._program or self._built()
        if self._local:
            program.replace_rows(fixed, np.vstack([request.rows, np.zeros((self._local - count, len(gain)))]))
        on_local = np.where(np.arange(self._local) < count, 0.0, -np.inf)
        row_limits = (
            np.concatenate([self._row_limits[0], on_local, np.where(is_at[0], 0.0, -np.inf)]),
            np.concatenate(
                [self._row_limits[1], np.full(self._local, np.inf), np.where(is_at[1], 0.0, np.inf)]
            ),
        )
        signs = (
            np.append(np.where(lower >= 0, 0.0, -np.inf), 0.0),
            np.append(np.where(upper <= 0, 0.0, np.inf), np.inf),
        )
        scale = self._curvature / (largest(gain) or 1.0)  # so that z is of size 1
        if (answer := program.maximize(2 * scale * gain, signs, row_limits)) is None or answer.x is None:
            return None
        p, multipliers = answer.x / scale, answer.multipliers / (2 * scale)
        image = self._form @ p
        error = self._check(
            gain - image,
            np.abs(gain) + self._form_sizes @ np.abs(p),
            np.bincount(self._sources, multipliers[:fixed], len(self._problem.feasible.row_lower)),
            request.box,
            request.rows,
            multipliers[fixed : fixed + count],
        )
        value = max(float(p @ image), 0.0) ** 0.5
        floor = self._problem.least_denominator
        bound = value * (1 + NEGLIGIBLE) + (
            0.0 if error <= 0 else error / floor**0.5 if floor > 0 else np.inf
        )
        if not answer.x[-1] > BACKEND_TOLERANCE * max(largest(answer.x), 1.0):
            return Relaxed(bound)
        return Relaxed(bound, value, np.minimum(np.maximum(p[:-1] / p[-1], lower), upper))

    def _rows_for(self, box: Box, local: int) -> Array:
        """Give each bound a row. Returns which of the rows are lower bounds now, and which are upper ones."""
        wanted = _needing_rows(np.array(box))
        is_at = self._levels == wanted[:, None]
        is_missing = ~(is_at.any(axis=1) | np.isnan(wanted))
        if local > self._local:
            self._local, self._program = local, None
        if is_missing.any():
            self._levels[2:][is_missing] = wanted[is_missing]
            is_at = self._levels == wanted[:, None]
            if (is_missing & ~self._has_row[2:]).any():
                feasible = self._problem.feasible
                is_like = np.isfinite(feasible.upper - feasible.lower) & is_missing.any(axis=1, keepdims=True)
                self._has_row[2:] |= is_missing | is_like
                self._program = None
            elif self._program is not None:
                self._program.replace_rows(len(self._sources) + self._local, self._bound_rows())
        return is_at[:, self._has_row]

    def _bound_rows(self) -> Array:
        columns = np.nonzero(self._has_row)[1]
        rows = np.zeros((len(columns), len(self._gain)))
        rows[np.arange(len(columns)), columns], rows[:, -1] = 1.0, -np.nan_to_num(self._levels[self._has_row])
        return rows

    def _built(self) -> DenseProgram:
        lower, endless = self._problem.feasible.lower, np.full(len(self._gain), np.inf)
        cone = FeasibleSet(
            self._rows, *self._row_limits, np.append(np.where(lower == 0, 0.0, -np.inf), -np.inf), endless
        )
        cone = cone.with_rows(np.zeros((self._local, len(endless))), -np.inf, np.inf)
        return DenseProgram(cone.with_rows(self._bound_rows(), -np.inf, np.inf), self._form, self._run)


def _needing_rows(bounds: Array) -> Array:
    """nan for a bound that is infinite or 0, since that is a plain bound on the cone too."""
    return np.where(np.isfinite(bounds) & (bounds != 0), bounds, np.nan)


class DinkelbachEngine(Engine):
    """A concave quadratic over a linear denominator. One program, max N - cutoff * D, settles a node."""

    @staticmethod
    def effort(problem: Problem) -> float:
        feasible, denominator = problem.feasible, problem.ratio.denominator
        if feasible.cones or feasible.atoms or problem.ratio.root or not denominator.is_affine:
            return np.inf
        return min(effort_of_solve(*_dense_size(problem)), _effort_of_simplex(problem))

    def __init__(self, problem: Problem, run: Run) -> None:
        super().__init__(problem, run)
        hessian = problem.ratio.numerator.negated.convex_part
        self._hessian = None if hessian is None else as_array(hessian)
        self._check = LinearBound(problem.feasible)
        # The failures that DAQP may have before the simplex method takes over a linear program.
        self._credit = 3.0 * (effort_of_solve(*_dense_size(problem)) < _effort_of_simplex(problem))
        self._local = np.zeros((0, problem.feasible.size + 1))
        self._program: DenseProgram | None = None
        self._simplex: highs.LinearSolver | None = None
        # The latest value, from which the next iteration starts. At 0 the denominator would play no part.
        sizes = [largest(part.linear) or abs(part.constant) or 1.0 for part in problem.parts]
        self._level = sizes[0] / sizes[1]

    def maximize(self, request: Request) -> Relaxed | None:
        problem, (numerator, denominator) = self._problem, self._problem.parts
        if denominator.is_constant:
            excess, x = self._excess(0.0, request)
            return Relaxed(excess / denominator.constant, -np.inf if x is None else problem(x), x)
        level, bound = request.cutoff if request.cutoff > -np.inf else self._level, np.inf
        for _ in range(_MOST_LEVELS):
            excess, x = self._excess(level, request)
            bound = min(bound, -np.inf if excess == -np.inf else problem.bound_from(level, excess))
            if x is None or bound <= request.cutoff or not (height := denominator(x)) > 0:
                return Relaxed(bound, bound)
            self._level = value = numerator(x) / height
            is_enough = level == request.cutoff and not request.is_precise
            if is_enough or abs(value - level) <= BACKEND_TOLERANCE * abs(value):
                break
            level = value
        return Relaxed(bound, value, x)

    def _excess(self, level: float, request: Request) -> tuple[float, Array | None]:
        """A bound on N - level * D, and its best point."""
        (numerator, denominator), box, rows = self._problem.parts, request.box, request.rows
        lowered = level * np.append(denominator.linear, denominator.constant)
        own = np.append(numerator.linear, numerator.constant)
        cost, terms, answer = own - lowered, np.abs(own) + np.abs(lowered), None
        self._take(rows)
        if self._credit > 0:
            answer = self._by_active_set(cost[:-1], box)
        if (answer := answer or self._by_simplex(cost[:-1] * (self._hessian is None), box)) is None:
            return np.inf, None
        fixed = len(self._problem.feasible.row_lower)
        duals = answer.multipliers[:fixed], box, rows, answer.multipliers[fixed : fixed + len(rows)]
        if answer.x is None:
            return -np.inf if self._check(0 * cost, 0 * cost, *duals) < 0 else np.inf, None
        x = np.minimum(np.maximum(answer.x, box[0]), box[1])
        if self._hessian is not None:  # the tangent plane at x
            image = self._hessian @ x
            cost += np.append(-2 * image, x @ image)
            terms += np.append(2 * np.abs(image), abs(x @ image))
        return self._check(cost, terms, *duals) + BOUND_ROUNDING * terms[-1], x

    def _take(self, rows: Array) -> None:
        """Put a node's own rows after those of the set."""
        feasible, spare = self._problem.feasible, len(self._local) - len(rows)
        if spare < 0:
            self._local, self._program, self._simplex = rows, None, None
        elif len(self._local):
            rows = np.vstack([rows, np.tile(np.eye(1, feasible.size + 1, feasible.size), (spare, 1))])
            if self._program is not None:
                self._program.replace_rows(len(feasible.row_lower), rows[:, :-1])
            if self._simplex is not None:
                row, column = np.nonzero((rows != self._local)[:, :-1])
                self._simplex.set_coefficients(row + len(feasible.row_lower), column, rows[row, column])
                self._simplex.limit_rows(len(feasible.row_lower), -rows[:, -1], np.full(len(rows), np.inf))
            self._local = rows

    def _with_local_rows(self) -> FeasibleSet:
        return self._problem.feasible.with_rows(self._local[:, :-1], -self._local[:, -1], np.inf)

    def _by_active_set(self, cost: Array, box: Box) -> Answer | None:
        feasible, local = self._problem.feasible, self._local
        self._program = self._program or DenseProgram(self._with_local_rows(), self._hessian, self._run)
        limits = (
            np.append(feasible.row_lower, -local[:, -1]),
            np.append(feasible.row_upper, np.full(len(local), np.inf)),
        )
        answer = self._program.maximize(cost, box, limits)
        if self._hessian is None:
            self._credit += _CREDIT_FOR_SUCCESS if answer else -1
        return answer

    def _by_simplex(self, cost: Array, box: Box) -> Answer | None:
        """It also shows that a set is empty, which DAQP cannot."""
        run, unit = self._run, largest(cost) or 1.0
        self._simplex = self._simplex or highs.LinearSolver(self._with_local_rows(), run.keep_going)
        self._simplex.limit_columns(np.arange(len(cost)), *box)
        run.work += WARM_LP(self._problem.feasible.rows.size)
        answer = self._simplex.maximize(cost / unit, run.remaining())
        if answer is None or (answer.x is not None and self._hessian is not None):
            return None
        return replace(answer, multipliers=answer.multipliers * unit)


def _effort_of_simplex(problem: Problem) -> float:
    return 5 * WARM_LP(problem.feasible.rows.size / 5) if problem.ratio.numerator.is_affine else np.inf


class _TangencyStart(NamedTuple):
    """A point, the state of the method there, and the scale s of the costs."""

    x: Array
    state: WarmStart
    s: float


class TangencyEngine(Engine):
    """A Sharpe ratio of many variables, by the methods that keep factors and kinks."""

    @staticmethod
    def effort(problem: Problem) -> float:
        has_own_rows = (
            problem.ratio.numerator.is_constant or problem.feasible.nonconvex
        )  # as cells and chords bring
        if has_own_rows or not (is_sharpe(problem) and problem.least_denominator > 0):
            return np.inf
        denominator, size = problem.ratio.denominator, problem.feasible.size
        one_round = FACTOR_PASS(size * (len(denominator.signs) if denominator.is_structured else size / 4))
        is_plain = not problem.feasible.cones and denominator.term_sizes.all()
        if is_plain:
            return 3 * (one_round + PIVOT(min(size, 50)))
        long_rows = np.count_nonzero((problem.feasible.rows != 0).sum(axis=1) > 3)  # the rest become kinks
        return 8 * (one_round + DUAL_NEWTON_STEP(size) + ROW_PIVOTS(int(long_rows)))

    def __init__(self, problem: Problem, run: Run) -> None:
        super().__init__(problem, run)
        numerator, denominator = problem.parts
        self._gain = np.append(numerator.linear, numerator.constant)
        self._program = TangencyProgram(denominator, problem.feasible, run)
        self.is_ready = self._program.has_warm_method
        self._last: _TangencyStart | None = None

    def maximize(self, request: Request) -> Relaxed | None:
        if len(request.rows) or request.gain is not None:
            return None
        (lower, upper), gain = request.box, self._gain
        if self._last is None:
            x = np.clip(1.0, lower, upper)
            typical = max(gain[:-1] @ x + gain[-1], np.abs(gain).mean() * np.abs(x).sum())
            s = self._problem.ratio.denominator(x) / (typical or 1.0)
            self._last = _TangencyStart(x, self._program.start_at(x), s)
        x, start, s = request.start if isinstance(request.start, _TangencyStart) else self._last
        (found,) = self._program.solve_warm(
            gain[None], [start], np.array([s]), FAR_OUT * s, (lower[None], upper[None])
        )
        found = found or self._on_columns_in_use(request.box, x, s)
        bound = found.bound(self._problem.least_denominator)
        if found.x is None:
            return Relaxed(bound)
        self._last = _TangencyStart(found.x, found.start, 1 / found.p[-1])
        return Relaxed(bound, self._problem(found.x), found.x, start=self._last)

    def _on_columns_in_use(self, box: Box, guess: Array, s: float) -> Tangency:
        """With the fallbacks of the convex programs, on the variables that are not held at 0."""
        feasible, denominator = self._problem.feasible, self._problem.ratio.denominator
        is_used = (box[0] != 0) | (box[1] != 0)
        is_used[denominator.term_sizes.argmax()] = True  # so that the denominator stays curved
        used = np.flatnonzero(is_used)
        part = replace(feasible, lower=box[0], upper=box[1]).on_columns(used)
        program = TangencyProgram(denominator.on_columns(used), part, self._run)
        start = program.start_at(part.snapped(guess[used]))
        small = program.solve(self._gain[np.append(used, feasible.size)], start, s, FAR_OUT * s)
        if small.x is None:
            return small
        x = np.zeros(feasible.size)
        x[used] = small.x
        return replace(small, x=x, start=self._program.start_at(x))
