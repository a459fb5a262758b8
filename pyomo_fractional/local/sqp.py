"""One local solve of any smooth problem, by sequential quadratic programming (Nocedal and Wright, 2006).

Each step minimises a convex model of the Lagrangian on the linearised constraints, and is shortened until it
lowers the merit, which is -objective + penalties @ misses. If those constraints have no solution, the step
only lowers the misses. An abs() stays on one piece, until the multipliers show that the other one gains.
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Box, Rows, as_rows, dense, largest, scaled, stack
from ..core.effort import LOCAL_STEP, SPARSE_STEP, TAPE_PASS
from ..core.factorisations import least_squares
from ..core.feasible_set import FeasibleSet
from ..core.run import Run
from ..core.smooth import SmoothProblem
from ..core.tape import Derivatives
from ..core.tolerances import BACKEND_TOLERANCE, FAR_OUT, INTERIOR_NOISE, NEGLIGIBLE, NOISE_FLOOR, TINY
from .pieces import Piece
from .steps import convexified, least_missing, lowest

_MOST_STEPS = 200
_MOST_REPAIRS = 3  # steps that hardly lower the misses
_FLAT = 1e-4  # of the slope over the radius: the least curvature, which makes each step unique
_FUNNEL = 0.1  # of its terms: the most by which a step may miss a nonlinear constraint
_ENOUGH = 1e-4  # of the gain that the model predicts, for a step to be taken
_SHORTEST = 1e-6  # share of a step
_OPTIMISM = 3.0  # times the predicted gain: what a solve may still make, when it is held to a cutoff


class _Model(NamedTuple):
    """The problem to first order in the moving `columns`, which are scaled by `units`."""

    columns: Array
    units: Array
    jacobian: Rows
    slope: Array
    lengths: Array  # by which the rows were divided
    moves: FeasibleSet


class LocalSolve:
    """Call `step` until it `is_done`. It gives up once it is unlikely to beat the `cutoff`."""

    def __init__(self, piece: Piece, x: Array, run: Run, cutoff: float = -np.inf) -> None:
        self._piece, self._run, self._cutoff = piece, run, cutoff
        self._problem: SmoothProblem = piece.problem
        self.x = np.clip(x, piece.lower, piece.upper)
        self.values = self._values_at(self.x)
        self._sides = piece.sides_at(self.x, self.values)
        self._multipliers = np.zeros(len(piece.row_lower))
        self._penalties = np.zeros(len(piece.row_lower))
        self._tolerances = piece.tolerances(self.x, self.values)
        self._funnel = self._tolerances  # the misses that a step may leave
        self._radius, self._weight = 1.0, 1.0  # the objective has no weight while the steps only repair
        self._steps = self._repairs = 0
        self._softening, self._flat = 1.0, _FLAT
        self._moving = np.zeros(len(x), dtype=bool)
        self._has_turned = np.zeros(len(self._sides), dtype=bool)  # since the last real step
        self._has_settled = False
        self.is_stationary = False  # whether the optimality conditions hold
        self.is_done = piece.is_empty or not self._is_defined(self.values)

    @property
    def value(self) -> float:
        """Minus infinity while the point is not feasible."""
        is_fine = not self._piece.is_empty and self._is_defined(self.values)
        is_fine = is_fine and not self._misses(self.x, self.values).any()
        return float(self.values[self._problem.goal]) if is_fine else -np.inf

    def snapshot(self) -> "LocalSolve":
        """Its present point, which further steps leave alone."""
        return copy(self)

    def reduced_costs(self) -> Array:
        """The slope of the Lagrangian, which is minimised, in every variable."""
        return self._slopes()[2]

    def step(self) -> None:
        piece, self._steps = self._piece, self._steps + 1
        derivatives, adjoints, costs = self._slopes()
        turning = piece.turning(self.x, self._sides, adjoints, costs, self._multipliers) & ~self._has_turned
        if turning.any():
            self._has_turned |= turning
            self._sides = np.where(turning, -self._sides, self._sides)
            piece.release(self._multipliers, turning)
            derivatives, adjoints, costs = self._slopes()
        box = piece.box_on(self._sides)
        is_free = box[0] < box[1]
        is_held = ((self.x <= box[0]) & (costs >= 0)) | ((self.x >= box[1]) & (costs <= 0))
        moving = is_free & (~is_held | (self._steps == 1 and len(self._multipliers) > 0))
        if self._has_settled and not (turning.any() or (moving & ~self._moving).any()):
            self.is_done = self.is_stationary = True
            return
        self._moving = moving | (self._moving & self._has_settled & is_free)
        model = self._model(derivatives, box)
        if not self._weight:
            self._weight, self._multipliers = 1.0, 0 * self._multipliers
            adjoints = self._slopes()[1]
        is_near = self._is_near(self.x, self.values)
        found = self._newton(model, derivatives, adjoints) if is_near else None
        if found is None and (is_free & ~self._moving).any():
            self._moving = is_free
            model = self._model(derivatives, box)
            found = self._newton(model, derivatives, adjoints) if is_near else None
        if found is None:
            self._repair(model, derivatives, box)
        else:
            self._advance(model, box, *found)
        self.is_done |= self._steps >= _MOST_STEPS or largest(self.x / piece.units) > FAR_OUT**2

    def _slopes(self) -> tuple[Derivatives, Array, Array]:
        piece, tape = self._piece, self._problem.tape
        self._run.work += 2 * TAPE_PASS(tape.entries)
        derivatives = Derivatives(tape, self.values, self._sides)
        adjoints = derivatives.adjoints(piece.seeds(self._weight, self._multipliers, self._sides))
        return derivatives, adjoints, adjoints[: len(self.x)] + self._multipliers[: piece.count] @ piece.rows

    def _model(self, derivatives: Derivatives, box: Box) -> _Model:
        piece, x, columns = self._piece, self.x, np.flatnonzero(self._moving)
        units = np.maximum(piece.units, np.abs(x) * piece.grows)[columns]
        jacobian = derivatives.jacobian(columns, units)
        self._run.spend(LOCAL_STEP(self._problem.tape.entries * min(len(columns), 100)))
        own = scaled(jacobian[piece.slots], piece.signs(self._sides), np.ones(len(columns)))
        rows = as_rows(stack([scaled(piece.rows[:, columns], None, units), own]))
        lengths = np.sqrt((rows**2).sum(axis=1))
        terms = abs(rows) @ (np.abs(x[columns]) / units + NOISE_FLOOR)
        self._tolerances = piece.tolerances(x, self.values) + BACKEND_TOLERANCE * terms
        lengths[lengths == 0] = 1.0
        self._funnel = _FUNNEL * (terms + np.abs(np.clip(0.0, piece.row_lower, piece.row_upper)))
        self._funnel[: piece.count] = np.inf
        # A row that is met within its tolerance needs no repair, which it might not allow.
        heights = piece.heights(x, self.values, self._sides)
        inside = np.clip(heights, piece.row_lower, piece.row_upper)
        heights = np.where(np.abs(heights - inside) <= NOISE_FLOOR * self._tolerances, inside, heights)
        moves = FeasibleSet(
            scaled(rows, 1 / lengths, np.ones(len(columns))),
            (piece.row_lower - heights) / lengths,
            (piece.row_upper - heights) / lengths,
            np.maximum((box[0] - x)[columns] / units, -self._radius),
            np.minimum((box[1] - x)[columns] / units, self._radius),
        )
        return _Model(columns, units, jacobian, -dense(jacobian[[self._problem.goal]])[0], lengths, moves)

    def _newton(
        self, model: _Model, derivatives: Derivatives, adjoints: Array
    ) -> tuple[Array, Array, Array | None] | None:
        """The step, the multipliers, and perhaps a direction in which the Lagrangian bends down."""
        moves = model.moves
        if not len(model.columns):
            return None if self.value == -np.inf else (model.slope, self._multipliers, None)
        is_active = (self._multipliers != 0) | (moves.row_lower == moves.row_upper)
        curvature = derivatives.curvature(adjoints, model.jacobian)
        if not np.isfinite(curvature.term_sizes.sum() + model.slope.sum() + model.lengths.sum()):
            return None
        floor = (
            self._flat * (largest(model.slope) or largest(curvature.term_sizes) ** 2 or 1.0) / self._radius
        )
        self._run.work += SPARSE_STEP(len(model.columns)) * curvature.is_structured
        hessian, falling = convexified(curvature, moves.rows[np.flatnonzero(is_active)], floor, self._run)
        found = lowest(model.slope, self._softening * hessian, moves, self._run)
        if found is None:
            return None
        # A sparse matrix is made convex only roughly, so it is scaled to what held along the last step.
        if curvature.is_structured and (bend := found[0] @ hessian @ found[0]) > 0:
            self._softening = min(max(curvature(found[0]) / bend, self._softening / 4, _FLAT), 1.0)
        else:
            self._softening = 1.0
        multipliers = found[1] * (np.abs(found[1]) > BACKEND_TOLERANCE * largest(found[1]))
        return found[0], multipliers / model.lengths, falling

    def _advance(
        self, model: _Model, box: Box, move: Array, multipliers: Array, falling: Array | None
    ) -> None:
        goal, misses = self._problem.goal, self._misses(self.x, self.values)
        wanted = 1.5 * np.abs(multipliers) + 1e-3 * largest(model.slope) / model.lengths
        self._penalties = np.maximum(wanted, (self._penalties + wanted) / 2)
        self._multipliers, penalties = multipliers, self._penalties
        gain = penalties @ misses - model.slope @ move
        size = abs(self.values[goal]) + np.abs(model.slope) @ np.abs(self.x[model.columns] / model.units)
        is_feasible = not misses.any()
        self._has_settled = is_feasible and (gain <= NEGLIGIBLE * size or largest(move) <= BACKEND_TOLERANCE)
        if self._has_settled:
            self._has_settled = falling is None or not self._escapes(model, box, falling, size)
            return
        is_last = largest(move) < self._radius / 2 and self._steps > 1
        if is_last and self.values[goal] + _OPTIMISM * (gain + np.abs(multipliers) @ misses) < self._cutoff:
            self.is_done = True
            return
        merit, share = penalties @ misses - self.values[goal], 1.0
        while share > _SHORTEST:
            x, values = self._moved(model, box, share * move)
            for is_corrected in (False, True):
                if not self._is_defined(values):
                    break
                reached = penalties @ self._misses(x, values) - values[goal]
                if reached <= merit - _ENOUGH * share * gain and self._is_near(x, values):
                    self._take(x, values, share, move)
                    return
                if not is_corrected and share > 0.1 and len(self._piece.slots):
                    x, values = self._corrected(model, box, share * move, x, values)
                else:
                    break
            share /= 3
        self._has_settled = is_feasible and gain <= INTERIOR_NOISE * size
        self.is_done = not self._has_settled

    def _corrected(
        self, model: _Model, box: Box, move: Array, x: Array, values: Array
    ) -> tuple[Array, Array]:
        """The step with a correction for the curvature of the active constraints (Fletcher, 1982)."""
        piece, moves = self._piece, model.moves
        active = np.flatnonzero((self._multipliers != 0) | (self._misses(x, values) > 0))
        inner = np.flatnonzero(((box[0] < x) & (x < box[1]))[model.columns])
        if not 0 < len(active) * len(inner) <= 1e5:  # a dense solve of more would cost more than it saves
            return x, values
        change = piece.heights(x, values, self._sides) - piece.heights(self.x, self.values, self._sides)
        errors = (change / model.lengths - moves.rows @ move)[active]
        move = move.copy()
        move[inner] -= least_squares(dense(moves.rows[active][:, inner]), errors)
        return self._moved(model, box, move)

    def _escapes(self, model: _Model, box: Box, direction: Array, size: float) -> bool:
        """Whether a step leaves this saddle, at which all slopes are 0."""
        goal, before = self._problem.goal, self._piece.heights(self.x, self.values, self._sides)
        for length in (0.1, -0.1, 0.01, -0.01):
            x, values = self._moved(model, box, length * direction)
            if self._is_defined(values) and self._radius > _SHORTEST:
                x, values = self._corrected(model, box, length * direction, x, values)
                gain = values[goal] - self.values[goal] - self._penalties @ self._misses(x, values)
                gain -= np.abs(self._multipliers @ (self._piece.heights(x, values, self._sides) - before))
                if gain > INTERIOR_NOISE * size + TINY:
                    self._take(x, values, 1.0, direction)
                    return True
        return False

    def _repair(self, model: _Model, derivatives: Derivatives, box: Box) -> None:
        self._has_settled, self._weight, moves = False, 0.0, model.moves
        excess = -np.clip(0.0, moves.row_lower, moves.row_upper) / model.lengths
        adjoints = derivatives.adjoints(self._piece.seeds(0.0, excess, self._sides))
        curvature = derivatives.curvature(adjoints, model.jacobian)
        is_usable = len(model.columns) and np.isfinite(model.lengths.sum() + curvature.term_sizes.sum())
        if not is_usable or (found := least_missing(moves, curvature, self._run)) is None:
            self.is_done = True
            return
        move, self._multipliers = found[0], found[1] / model.lengths
        before = np.linalg.norm(self._misses(self.x, self.values) / model.lengths)
        after = before
        for share in 3.0 ** -np.arange(8):
            x, values = self._moved(model, box, share * move)
            if self._is_defined(values):
                after = np.linalg.norm(self._misses(x, values) / model.lengths)
                if after < before:
                    self._take(x, values, share, move)
                    break
        self._repairs += not after < 0.9 * before and largest(move) < self._radius / 4
        self.is_done = self._repairs > _MOST_REPAIRS

    def _take(self, x: Array, values: Array, share: float, move: Array) -> None:
        self.x, self.values = x, values
        length = share * largest(move)
        self._radius = max(self._radius, 3 * length) if share == 1 else max(3 * length, self._radius / 10)
        self._radius = min(max(self._radius, _SHORTEST), 10.0)
        self._flat = max(self._flat / 5, _FLAT**2) if share == 1 else _FLAT
        self._has_turned[:] = False
        self._sides = self._piece.sides_at(x, values, self._sides)

    def _moved(self, model: _Model, box: Box, move: Array) -> tuple[Array, Array]:
        """A variable that ends next to a bound is put on it."""
        x, columns = self.x.copy(), model.columns
        own, near = x[columns] + model.units * move, NEGLIGIBLE * 10 * model.units
        low, high = box[0][columns], box[1][columns]
        x[columns] = np.where(own <= low + near, low, np.where(own >= high - near, high, own))
        return x, self._values_at(x)

    def _values_at(self, x: Array) -> Array:
        self._run.work += TAPE_PASS(self._problem.tape.entries)
        return self._problem.tape.values(x)

    def _is_near(self, x: Array, values: Array) -> bool:
        """Far from the nonlinear constraints the objective means nothing, and may well be unbounded."""
        return bool((self._misses(x, values) <= self._funnel).all())

    def _is_defined(self, values: Array) -> bool:
        return bool(np.isfinite(values[self._problem.goal] + values[self._piece.slots].sum()))

    def _misses(self, x: Array, values: Array) -> Array:
        """Of each row, or 0 within its tolerance. A kink may be crossed."""
        piece = self._piece
        heights = piece.heights(x, values, None)
        misses = np.maximum(piece.row_lower - heights, heights - piece.row_upper)
        return np.where(misses > self._tolerances, misses, 0.0)
