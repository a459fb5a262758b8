"""The perspective bound on a Sharpe ratio under a cardinality limit (Frangioni and Gentile, 2006).

Write D = z'Gz + d @ x^2, with G semidefinite. With each d_i divided by a share 0 < y_i <= 1, the tangency
program gives a vector p and, by duality, scores a with

    g @ z <= p'Gz + (sqrt(d) * a) @ x + e        on the whole set.

By Cauchy and Schwarz, no choice of variables then has a squared ratio above p'Gp plus the sum of its a_i^2.
So the largest scores bound them all, whatever the shares were. The bound is least where the shares maximise
the program's value, which is concave in them and has the gradient a^2 (Bertsimas and Cory-Wright, 2022).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...convex.few_rows import Iterate
from ...convex.tangency import TangencyProgram
from ...core.arrays import Array, Box
from ...core.effort import DUAL_NEWTON_STEP
from ...core.run import Run
from ...core.tolerances import NEGLIGIBLE
from ...tree.bound import Unsuitable
from .indicators import FREE, ON, IndicatorModel

_LEAST_SHARE = 1e-7  # stands for 0, so that a variable which is left out still gets a score
_MOST_STEPS = 40  # of the ascent on the shares; the bound is valid wherever it stops


@dataclass(frozen=True, eq=False)
class Guess:
    """A warm start for one vector g."""

    iterate: Iterate
    s: float
    shares: Array
    pace: float = 1.0  # of the ascent on the shares


@dataclass(frozen=True, eq=False)
class Scores:
    """The inequality above. `image` is Gp. `value` is the squared ratio of a point of the relaxation."""

    p: Array
    image: Array
    multipliers: Array | None  # of the rows
    a: Array
    error: float
    value: float
    x: Array
    guess: Guess

    def merits(self) -> Array:
        """How much each indicator matters: its share, and among equal shares its score."""
        return self.guess.shares * (1 + self.a**2 / self.value)

    def height(self, state: Array, picks: int) -> float:
        """The bound on the squared ratio, if the error is 0."""
        (picked,) = sum_of_largest(self.a[None] ** 2, state, picks)
        return float(self.p @ self.image + picked) * (1 + NEGLIGIBLE)


def sum_of_largest(terms: Array, state: Array, picks: int) -> Array:
    """For each row, the largest sum over the indicators that are on and at most `picks` free ones."""
    free = terms[:, state == FREE]
    if 0 < picks < free.shape[1]:
        free = np.partition(free, -picks, axis=1)[:, -picks:]
    return terms[:, state == ON].sum(axis=1) + np.maximum(free, 0.0).sum(axis=1) * (picks > 0)


class Perspective:
    @staticmethod
    def effort(model: IndicatorModel) -> float:
        """Of the root for one vector. Infinite unless a count is limited, and the denominator is convex."""
        problem = model.relaxed
        denominator, count = problem.ratio.denominator, len(model.columns)
        is_limited = model.picks(np.full(count, FREE)) < count and problem.least_denominator > 0
        if not is_limited or denominator.linear.any() or denominator.is_affine:
            return np.inf
        if not denominator.is_sum_of_squares or not denominator.term_sizes[model.columns].all():
            return np.inf
        # A factor model has a large diagonal, whose bound mostly needs no restart.
        return (1 if denominator.is_structured else 3) * _MOST_STEPS * DUAL_NEWTON_STEP(denominator.size)

    @classmethod
    def of(cls, model: IndicatorModel, run: Run) -> Perspective:
        """For a model that has a finite `effort`. It is unsuitable without a diagonal to spare."""
        problem, denominator = model.relaxed, model.relaxed.ratio.denominator
        program = TangencyProgram(denominator, problem.feasible, run, needs_newton=True)
        if program.newton is None:
            raise Unsuitable
        diagonal = program.newton.certain_diagonal(problem.feasible.size)[model.columns]
        # A small diagonal tightens the bound too little to pay for itself.
        if not diagonal.all() or np.median(diagonal / denominator.term_sizes[model.columns] ** 2) <= 0.02:
            raise Unsuitable
        return cls(model, program, diagonal, run)

    def __init__(self, model: IndicatorModel, program: TangencyProgram, diagonal: Array, run: Run) -> None:
        self._model, self._program, self.diagonal, self._run = model, program, diagonal, run

    def guess_at(self, g: Array, x: Array | None) -> Guess:
        """Shares in proportion to the weights of a point, or else equal ones."""
        relaxed = self._model.relaxed
        x = relaxed.feasible.snapped(np.ones(relaxed.feasible.size) if x is None else x)
        typical = max(g[:-1] @ x + g[-1], np.abs(g).mean() * np.abs(x).sum())
        sizes = np.abs(x[self._model.columns])
        shares = sizes / (np.median(sizes[sizes > 0]) if sizes.any() else 1.0)
        return Guess(self._program.start_at(x), relaxed.ratio.denominator(x) / (typical or 1.0), shares)

    def solve(
        self, vectors: Array, states: Array, guesses: list[Guess], goal: float, slack: float, most: float
    ) -> list[Scores | None]:
        """For each vector, the best scores that a projected gradient ascent on the shares meets.

        It ends once the bound is within the share `slack` of the way from the value to the `goal`, which is a
        squared ratio. A `slack` of 1 asks only on which side of the goal the bound lies.
        """
        picks = np.array([self._model.picks(state) for state in states])
        box = self._model.box(states)
        shares = _projected(np.array([guess.shares for guess in guesses]), states, picks)
        latest, pace = list(guesses), np.array([guess.pace for guess in guesses])
        best: list[Scores | None] = [None] * len(guesses)
        bounds, values = np.full(len(best), np.inf), np.full(len(best), -np.inf)
        base, slopes = shares.copy(), np.zeros(shares.shape)  # the best shares so far, and the gradient there
        todo = np.arange(len(best))
        for _ in range(_MOST_STEPS):
            own = box[0][todo], box[1][todo]
            found = self._scores(vectors[todo], shares[todo], [latest[k] for k in todo], most, own)
            for k, scores in zip(todo.tolist(), found, strict=True):
                if scores is None:
                    pace[k] /= 4
                    continue
                if (height := scores.height(states[k], picks[k])) < bounds[k]:
                    bounds[k], best[k] = height, scores
                slope, step = scores.a**2, shares[k] - base[k]
                unit = _marginal(slope, states[k], picks[k])
                bend = -(step @ (slope - slopes[k]))
                if step.any():  # Barzilai and Borwein's step, 1988
                    pace[k] = min(unit * (step @ step) / bend if bend > 0 else np.inf, 10 * pace[k], 1e4)
                if scores.value > values[k]:
                    values[k], base[k], slopes[k], latest[k] = scores.value, shares[k], slope, scores.guess
                else:
                    pace[k] /= 2
            with np.errstate(invalid="ignore"):
                room = np.where(values > goal, min(slack, 0.3) * (values - goal), slack * (goal - values))
                is_open = bounds - values > np.maximum(room if goal > 0 else 1e-3 * values, 1e-7 * values)
            todo = todo[(is_open & np.isfinite(values) & ~(bounds <= goal * (slack == 1)))[todo]]
            if not len(todo):
                break
            units = np.array([_marginal(slopes[k], states[k], picks[k]) for k in todo])
            moved = base[todo] + (pace[todo] / units)[:, None] * slopes[todo]
            shares[todo] = _projected(moved, states[todo], picks[todo])
        return [
            scores and replace(scores, value=value, guess=replace(guess, pace=own))
            for scores, value, guess, own in zip(best, values.tolist(), latest, pace.tolist(), strict=True)
        ]

    def _scores(
        self, vectors: Array, shares: Array, guesses: list[Guess], most: float, box: Box
    ) -> list[Scores | None]:
        columns, diagonal = self._model.columns, self.diagonal
        self._run.iterations += len(guesses)
        weights = diagonal / np.maximum(shares, _LEAST_SHARE)
        extra = np.zeros(box[0].shape)
        extra[:, columns] = weights - diagonal
        s = np.minimum([guess.s for guess in guesses], most)
        solved = self._program.solve_warm(vectors, [guess.iterate for guess in guesses], s, most, box, extra)
        found: list[Scores | None] = []
        for tangency, share, weight in zip(solved, shares, weights, strict=True):
            if tangency is None or tangency.x is None:
                found.append(None)
                continue
            pull, image, x = weight * tangency.p[columns], tangency.image.copy(), tangency.x.copy()
            image[columns] -= pull
            x[columns] *= share > _LEAST_SHARE
            guess = Guess(tangency.start, 1 / tangency.p[-1], share.copy())
            a = pull / np.sqrt(diagonal)
            found.append(
                Scores(
                    tangency.p,
                    image,
                    tangency.multipliers,
                    a,
                    max(tangency.error, 0.0),
                    tangency.height,
                    x,
                    guess,
                )
            )
        return found


def _marginal(slopes: Array, state: Array, picks: int) -> float:
    """The least score that is still picked, which is the price of the limit."""
    free = slopes[(state == FREE) & (slopes > 0)]
    return float(np.partition(free, -min(picks, len(free)))[-min(picks, len(free))]) if len(free) else 1.0


def _projected(points: Array, states: Array, picks: Array) -> Array:
    """The nearest shares that obey the states, and whose free ones add up to at most `picks`."""
    points = np.where(states == FREE, points, -1.0)
    width = min(points.shape[1], 3 * int(picks.max()) + 40)  # no others come near the threshold
    places = np.argpartition(-points, width - 1, axis=1)[:, :width]
    top = np.take_along_axis(points, places, axis=1)
    # The sum of clip(top - threshold, 0, 1) is piecewise linear in the threshold.
    corners = np.hstack([top, top - 1])
    order = np.argsort(-corners, axis=1)
    corners = np.take_along_axis(corners, order, axis=1)
    rates = np.cumsum(np.where(order < width, 1, -1), axis=1)[:, :-1]
    sums = np.pad(np.cumsum(rates * -np.diff(corners, axis=1), axis=1), ((0, 0), (1, 0)))
    thresholds = [np.interp(*each) for each in zip(picks - 1e-12, sums, corners, strict=True)]
    shares = (states == ON).astype(float)
    own = np.clip(top - np.maximum(thresholds, 0.0)[:, None], 0.0, 1.0)
    np.put_along_axis(shares, places, np.maximum(own, np.take_along_axis(shares, places, axis=1)), axis=1)
    return shares
