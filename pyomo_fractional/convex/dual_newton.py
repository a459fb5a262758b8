"""Many convex programs on one set of few rows, by Newton's method on their duals.

Each minimises x'Hx / 2 - (base + s * g) @ x, where x is made of pieces within bounds (see `kinks`).
Write H = d + G with a diagonal d. For a guess y and multipliers v of the rows A, the Lagrangian with G
linearised at y is separable, and least at

    pieces = clip(y - (Hy - base - s * g + A'v) / d).

Its value is a concave, piecewise quadratic function of (y, v). A semismooth Newton step (Qi and Sun, 1993)
solves the program on the face of those pieces, as block pivoting does. A line search keeps it from cycling.

A quadratic constraint is a row, linearised at y, and its multiplier times its matrix joins H (Wilson, 1963).
Where H has no diagonal to spare, a proximal term about y gives it one (Rockafellar, 1976).
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, row_products
from ..core.effort import DUAL_NEWTON_STEP, ROW_PIVOTS
from ..core.run import Run
from ..core.tolerances import BACKEND_TOLERANCE, NEGLIGIBLE, TINY, TYPED_TOLERANCE
from .curvature import Curvature


class Program(NamedTuple):
    """What a batch has in common. The last of the rows' limits are those of the quadratic constraints.

    With the `constant` of D = x'Hx - 2 base @ x + constant, s moves until s * g @ (x, 1) = D, or to its most.
    """

    curvature: Curvature
    ridges: Array  # for each matrix, the weights of its proximal term
    shift: Array  # x is the sum of its pieces less this
    rows: Array  # by row, segment and variable
    row_sizes: Array  # the largest entry of each
    slopes: Array  # each quadratic constraint is on x'Qx / 2 + slope @ x
    row_lower: Array
    row_upper: Array
    base: Array
    constant: float | None = None


@dataclass(eq=False)
class Batch:
    """One row for each program. `y`, `v` and `s` are first a guess, and at last the solution."""

    y: Array
    v: Array
    s: Array
    most_s: Array
    g: Array  # by program, segment and variable
    g_constant: Array
    lower: Array  # of the pieces; one row may serve for all
    upper: Array
    extra: Array  # a diagonal that is added to H; one row may serve for all

    def only(self, kept: Array) -> Batch:
        parts = (getattr(self, field.name) for field in fields(self))
        return Batch(*(part[kept] if len(part) == len(kept) else part for part in parts))


def solve(program: Program, batch: Batch, run: Run) -> Array:
    """Returns which programs were solved."""
    is_solved = np.zeros(len(batch.s), dtype=bool)
    places = np.arange(len(batch.s))
    state = _Iteration(program, batch.only(~is_solved))
    with np.errstate(all="ignore"):  # a program that runs away is dropped
        for _ in range(100):  # a warm start mostly takes five, and a cold one twenty
            error = state.evaluate()
            is_done = (error <= NEGLIGIBLE) | ((error <= BACKEND_TOLERANCE) & (error > state.error / 2))
            is_done |= (state.error <= error) & (error <= TYPED_TOLERANCE)  # rounding allows no better
            state.error = error
            done = places[is_done]
            batch.y[done], batch.v[done], batch.s[done] = (
                state.x[is_done],
                state.batch.v[is_done],
                state.batch.s[is_done],
            )
            is_solved[done] = True
            if not (is_going := ~is_done & np.isfinite(error)).all():
                if not is_going.any():
                    break
                places = places[is_going]
                state.keep(is_going)
            state.step(run)
    return is_solved


class _Iteration:
    """Each array that is an attribute has one row for each program that is still going."""

    def __init__(self, program: Program, batch: Batch) -> None:
        self.program, self.batch = program, batch
        self.linear = len(program.rows)
        self.curved = program.curvature.times(batch.y)  # each matrix times y
        self.fade = np.ones(len(batch.s))  # of the proximal terms
        self.error = np.full(len(batch.s), np.inf)
        self.stride = np.full(len(batch.s), 4.0)  # the factor by which s may move
        self.last_move = np.zeros(len(batch.s))

    def keep(self, kept: Array) -> None:
        self.batch = self.batch.only(kept)
        vars(self).update(
            {name: each[kept] for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        )

    def _pull(self, v: Array) -> Array:
        """A'v, by program, segment and variable."""
        rows = self.program.rows
        pull = (v[:, : self.linear] @ rows.reshape(len(rows), self.batch.g[0].size)).reshape(
            self.batch.g.shape
        )
        if self.normals.size:
            pull += v[:, None, self.linear :] @ self.normals
        return pull

    def _weighted(self, products: Array) -> Array:
        if products.shape[1] == 1:
            return products[:, 0]
        return (self.weights[:, None] @ products)[:, 0]

    def evaluate(self) -> Array:
        """Find the pieces. Returns how far they are from optimal, relative to the terms of each condition."""
        program, batch = self.program, self.batch
        count = len(batch.s)
        self.weights = np.column_stack([np.ones(count), batch.v[:, self.linear :]])
        self.normals = self.curved[:, 1:] + program.slopes
        self.spared = self.weights @ program.curvature.diagonals
        self.ridge = self.fade[:, None] * self.weights @ program.ridges
        own = self.spared + self.ridge
        self.diagonal = own + batch.extra
        self.unclipped = batch.s[:, None, None] * batch.g
        self.unclipped -= self._pull(batch.v)
        self.unclipped += (program.base - self.curved[:, 0] + own * batch.y)[:, None]
        self.unclipped /= self.diagonal[:, None]
        self.pieces = np.minimum(np.maximum(self.unclipped, batch.lower), batch.upper)
        self.x = self.pieces.sum(axis=1) - program.shift
        self.lead = self.x - batch.y
        self.pushes = program.curvature.times(self.lead)
        self.residual = self.spared * self.lead - self._weighted(self.pushes)
        flat, rows = self.pieces.reshape(count, -1), program.rows.reshape(self.linear, self.pieces[0].size)
        activity = [flat @ rows.T]
        sizes = [np.outer(np.abs(self.x).sum(axis=1) + np.abs(program.shift).sum(), program.row_sizes)]
        curved = self.curved[:, 0] + self.pushes[:, 0] + batch.extra * self.x
        bends = np.zeros(batch.v.shape)  # what the linearised constraints leave out
        if self.normals.size:
            halves = np.einsum("bjn,bn->bj", self.curved[:, 1:], batch.y) / 2
            activity.append(np.einsum("bjn,bn->bj", self.normals, self.x) - halves)
            sizes.append(halves + np.abs(self.x) @ np.abs(program.slopes.T))
            bends[:, self.linear :] = np.einsum("bjn,bn->bj", self.pushes[:, 1:], self.lead) / 2
        self.activity = np.hstack(activity)
        limits = self._limits(batch.v, np.clip(self.activity, self.program.row_lower, self.program.row_upper))
        misses = (np.abs(self.activity - limits) + bends) / (np.hstack(sizes) + np.abs(limits) + TINY)
        scale = np.abs(curved).max(axis=1) + batch.s * np.abs(batch.g[:, 0]).max(axis=1) + TINY
        error = np.abs(self.residual - self.ridge * self.lead).max(axis=1) / scale
        error = np.maximum(error, misses.max(axis=1, initial=0.0))
        if self.program.constant is not None:
            self.mean = row_products(batch.g.reshape(count, -1), flat) + batch.g_constant
            risk = row_products(curved - 2 * program.base, self.x) + self.program.constant
            excess = (batch.s * self.mean - risk) / (np.abs(batch.s * self.mean) + np.abs(risk) + TINY)
            error = np.maximum(error, np.where(batch.s < batch.most_s, np.abs(excess), excess))
        # On an empty set the multipliers run away.
        pull = np.abs(batch.v[:, : self.linear]) @ program.row_sizes
        return np.where(pull < 1e9 * (scale + own[:, 0]), error, np.inf)

    def _limits(self, v: Array, otherwise: Array) -> Array:
        """Those that the multipliers lean on."""
        return np.where(v > 0, self.program.row_upper, np.where(v < 0, self.program.row_lower, otherwise))

    def step(self, run: Run) -> None:
        program, batch = self.program, self.batch
        count, size = batch.y.shape
        # The free pieces of each program come first in its row, and the rest of the row is padding.
        is_free = (self.unclipped > batch.lower) & (self.unclipped < batch.upper)
        # Under a huge diagonal a piece hardly moves, and it follows the others by itself.
        is_free &= (batch.extra <= 1e5 * self.spared)[:, None]
        owner, piece = np.nonzero(is_free.reshape(count, -1))
        counts = np.bincount(owner, minlength=count)
        pivoting = count * ROW_PIVOTS(batch.v.shape[1])
        run.spend(DUAL_NEWTON_STEP(self.pieces.size) + program.curvature.effort(counts) + pivoting)
        is_used = np.arange(counts.max()) < counts[:, None]
        pieces = np.zeros(is_used.shape, dtype=np.intp)
        pieces[is_used] = piece
        free, each = pieces % size, np.arange(count)[:, None]
        sides = np.empty((count, 2 + batch.v.shape[1], counts.max()))
        sides[:, 0], sides[:, 1] = self.residual[each, free], batch.g.reshape(count, -1)[each, pieces]
        sides[:, 2 : 2 + self.linear] = program.rows.reshape(self.linear, batch.g[0].size)[
            :, pieces
        ].swapaxes(0, 1)
        sides[:, 2 + self.linear :] = self.normals[each, :, free].swapaxes(1, 2)
        sides *= is_used[:, None]
        solved = program.curvature.solve(free, counts, self.weights, self.ridge + batch.extra, sides)
        gram = sides @ solved.swapaxes(1, 2)
        dual_steps = self._dual_steps(gram)
        # The first move is Newton's step at this s, and the second is the change for each unit of s.
        on_face = solved[:, :2] - dual_steps @ solved[:, 2:]
        moves = np.zeros((2, count, size))
        moves[:, owner, piece % size] = on_face.swapaxes(0, 1)[:, is_used]
        curved_move = self.pushes + program.curvature.times(moves[0])
        move = moves[0] + self.lead
        length = self._length(move, self._weighted(curved_move) - self.spared * move, dual_steps[:, 0])
        if self.program.constant is not None:
            gains = (on_face @ sides[:, 1, :, None])[:, :, 0]
            change = self._balanced(move, curved_move, gains, length) - batch.s
            batch.s = np.minimum(batch.s + change, batch.most_s)
            batch.y = batch.y + change[:, None] * moves[1]
            self.curved += program.curvature.times(change[:, None] * moves[1])
        v = batch.v + length[:, None] * dual_steps[:, 0]
        if self.program.constant is not None:
            v += change[:, None] * dual_steps[:, 1]
        batch.v = np.where(np.isfinite(self._limits(v, 0 * v)), v, 0.0)
        batch.y = batch.y + length[:, None] * move
        self.curved += length[:, None, None] * curved_move
        # The proximal terms fade while whole steps succeed, since they slow the last ones.
        self.fade = np.clip(self.fade * np.where(length == 1, 0.3, 1.5), 1e-3, 1.0)

    def _dual_steps(self, gram: Array) -> Array:
        """The changes of v that keep the active rows at their limits. Pivoting finds which are active."""
        batch, rows = self.batch, self.program.rows
        v, identity = batch.v, np.eye(batch.v.shape[1])
        # The ridge lets a face with too few free pieces take a long step, which the line search then cuts.
        spans = (1 / self.diagonal) @ (rows**2).sum(axis=1).T
        spans = np.hstack([spans, (self.normals**2 / self.diagonal[:, None]).sum(axis=2)])
        share = np.full(len(v), NEGLIGIBLE)
        activity = self.activity + gram[:, 2:, 0]
        is_equality = self.program.row_lower == self.program.row_upper
        beyond = np.sign(
            self.activity - np.clip(self.activity, self.program.row_lower, self.program.row_upper)
        )
        sides = np.where(is_equality, 1.0, np.where(v != 0, np.sign(v), beyond))
        for attempt in range(12):
            schur = gram[:, 2:, 2:] + identity * (share[:, None] * spans + (spans == 0))[:, None]
            is_active = sides != 0
            wanted = np.stack(
                [np.where(is_active, activity - self._limits(sides, v), -v), gram[:, 2:, 1] * is_active], 2
            )
            steps = np.linalg.solve(np.where(is_active[:, :, None], schur, identity), wanted)
            steps[:, :, 0] = np.where(is_active, steps[:, :, 0], -v)
            steps[:, :, 1] *= is_active
            after = activity - (schur @ steps[:, :, :1])[:, :, 0]
            is_wrong = (sides * (v + steps[:, :, 0]) < 0) & ~is_equality
            beyond = np.sign(after - np.clip(after, self.program.row_lower, self.program.row_upper))
            moved = np.where(is_active, sides * ~is_wrong, beyond)
            if (moved == sides).all():
                break
            if attempt > 2:  # a larger ridge ends any cycle
                share = np.where((moved == sides).all(axis=1), share, 100 * share)
            sides = moved
        steps[:, :, 0] = np.where(is_wrong, -v, steps[:, :, 0])
        return steps.swapaxes(1, 2)

    def _length(self, move: Array, bent: Array, dual_step: Array) -> Array:
        """1 where the whole step gains enough, and else the best length. `bent` is G times the move."""
        batch = self.batch
        before, after = (
            self.activity - self._limits(v, self.activity) for v in (batch.v, batch.v + dual_step)
        )
        slope = row_products(bent, self.lead) + (dual_step * after + batch.v * (after - before)).sum(axis=1)
        bend = np.maximum(row_products(bent, move), 0.0)
        force = self._pull(dual_step)
        force += bent[:, None]
        unclipped = force * (-1 / self.diagonal[:, None])
        unclipped += self.unclipped
        pieces = np.maximum(unclipped, batch.lower)
        change = np.minimum(pieces, batch.upper, out=pieces) - self.pieces
        # The dual's slope at the length t is slope - t * bend + force @ (the change of the pieces at t).
        unclipped -= pieces
        unclipped += 0.5 * change
        unclipped *= change
        loss = bend / 2 + (unclipped @ self.diagonal[:, :, None]).sum(axis=(1, 2))
        length = np.ones(len(slope))
        for index in np.flatnonzero((loss > 0.6 * slope) & (slope > 0)).tolist():
            moving = np.nonzero(change[index])
            pull = force[index][moving]
            rate = pull / self.diagonal[index, moving[1]]
            ends = np.array([self.pieces[index][moving], pieces[index][moving]])
            times = ((self.unclipped[index][moving] - ends) / rate).ravel()
            order = np.argsort(times)
            # Each piece adds to the curvature while it is between its bounds.
            bends = np.cumsum(np.append(bend[index], np.outer([1, -1], pull * rate).ravel()[order]))
            times = np.concatenate([[0.0], times[order], [1.0]])
            falls = np.append(0.0, np.cumsum(np.maximum(bends * np.diff(times), 0.0)))
            length[index] = np.interp(slope[index], falls, times)
        return length

    def _balanced(self, move: Array, curved_move: Array, gains: Array, length: Array) -> Array:
        """The next s. On one face s * g @ (x, 1) - D is linear in s, since its squares cancel."""
        batch, s = self.batch, self.batch.s
        risk = (
            row_products(self.curved[:, 0] - 2 * self.program.base, batch.y + 2 * move)
            + self.program.constant
        )
        risk += row_products(self._weighted(curved_move) + 2 * self.program.base, move)
        risk += (batch.extra * (batch.y + move) ** 2).sum(axis=1)
        rate = self.mean + gains[:, 0] - s * gains[:, 1]
        wanted = np.where(rate > 0, (risk - s**2 * gains[:, 1]) / rate, np.inf)
        # Each reversal shortens the stride, so that s cannot swing between two faces for ever.
        self.stride = np.where((wanted - s) * self.last_move < 0, self.stride**0.7, self.stride)
        self.last_move = wanted - s
        wanted = np.minimum(np.clip(wanted, s / self.stride, s * self.stride), batch.most_s)
        # After a short step the face is still a poor guess, and so is its s.
        return np.where(length == 1, wanted, s + length**3 * (wanted - s))
