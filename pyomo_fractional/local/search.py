"""A search for good points of any model: local solves from many starts, with roundings and swaps.

It is a generator that pauses after each small piece of work, so that it can take turns with a proof.
"""

from collections import deque
from collections.abc import Generator, Iterator
from typing import TypeAlias

import numpy as np

from ..core.arrays import Array, Box
from ..core.effort import TAPE_PASS
from ..core.problem import Problem
from ..core.quadratic import Quadratic
from ..core.run import Run
from ..core.smooth import SmoothProblem
from ..core.tolerances import DATA_ROUNDING, INTEGRALITY, POINT_GAIN
from ..tree.domain import Domain
from ..tree.integers import Integers
from .moves import Moves
from .pieces import Piece
from .sqp import LocalSolve
from .steps import nearest

Working: TypeAlias = Generator[None, None, LocalSolve | None]
_BATCH = 1_000_000  # values that are computed at once, for points with nothing but integers
_WIDENING = 0.05  # of each bound
_NEAR = 3  # the kind of start that changes the best point; the others have ever fewer entries off 0
_FIND = 2.0  # what a new local optimum adds to the weight of its kind of start, which is 1 at first
_FIRST_TRIES = 12  # neighbours that get a local solve; it doubles while the best point's own give nothing


class LocalSearch:
    def __init__(self, problem: SmoothProblem, run: Run) -> None:
        self._problem, self._run, linear = problem, run, problem.linear
        self._random = np.random.default_rng(run.settings.seed)
        self.starts: deque[Array] = deque()
        self.best: LocalSolve | None = None
        self.value = -np.inf
        self.rounds = 0
        self.optima: dict[str, LocalSolve] = {}  # the stationary points, by their rounded values
        self._draws, self._finds = np.zeros((2, _NEAR + 1))  # of each kind of start
        self._whole = Piece(problem, (linear.lower, linear.upper))
        self._ends = (linear.lower, -1.0), (linear.upper, 1.0)
        if linear.integers:
            self._integers = Integers(Problem.polynomial(Quadratic.affine(1.0 * problem.is_on_tape), linear))
            self._moves = Moves(problem)
            self._tried: dict[bytes, float] = {}  # the cutoff that each choice of the integers has failed
            self._tries = _FIRST_TRIES

    def centre(self) -> Array:
        """A point off the bounds, since that is where logarithms and divisions are mostly undefined."""
        piece = self._whole
        step = np.minimum(piece.units, (piece.upper - piece.lower) / 2)
        return np.clip(piece.units, piece.lower + step, piece.upper - step)

    def work(self) -> Iterator[None]:
        """It never ends. Given starts go first, and then random ones mix with changes to the best point."""
        while True:
            if self.starts:
                yield from self._from(self.starts.popleft())
            elif self._problem.linear.integers and self.best is not None and self.rounds % 2:
                yield from self._around_best()
            else:
                kind, known = self._next_kind(), len(self.optima)
                yield from self._from(self._drawn(kind))
                self._draws[kind] += 1
                self._finds[kind] += len(self.optima) - known
            self.rounds += 1
            self._run.check()
            yield

    def _next_kind(self) -> int:
        """The kind of start that has most often led to a new local optimum. Equal ones take turns."""
        rates = (1 + _FIND * self._finds) / (1 + self._draws)
        rates[_NEAR] *= 2 * (self.best is not None and not self._problem.linear.integers)
        return int(rates.argmax())

    def _drawn(self, kind: int) -> Array:
        """A random point, in which only some of the variables differ from 0, or from the best point."""
        piece, random, size = self._whole, self._random, len(self._whole.lower)
        base = np.clip(0.0, piece.lower, piece.upper)
        reach = piece.units * np.where(piece.grows, 10.0 ** random.uniform(-1, 1), 1.0)
        x = random.uniform(np.maximum(piece.lower, base - reach), np.minimum(piece.upper, base + reach))
        if kind != _NEAR:
            return base + (x - base) * random.random(size) ** (0, 3, size / 2)[kind]
        assert self.best is not None
        best, problem = self.best.x, self._problem
        is_simple = problem.kink_columns >= 0
        if is_simple.any() and random.random() < 0.7:  # a few terms that are near their kinks change sides
            columns, places = problem.kink_columns[is_simple], problem.kink_places[is_simple]
            order = np.argsort(np.abs(best[columns] - places) * random.random(len(places)))
            chosen = order[: random.integers(1, 5)]
            x = best.copy()
            x[columns[chosen]] = 2 * places[chosen] - best[columns[chosen]]
            return x
        is_drawn = random.random(size) < 2 / size
        is_used = best != base
        is_dropped = is_used & (random.random(size) < 1 / max(int(is_used.sum()), 2))
        return np.where(is_drawn, x, np.where(is_dropped, base, best))

    def _from(self, start: Array) -> Working:
        problem, linear = self._problem, self._problem.linear
        if not linear.integers:
            start = self._inside(start, self._whole)
            if (problem.lower == problem.upper).any() and self.rounds % 3:
                # A bound that only touches a curved set, as a box does its sphere, would trap the steps.
                lower, upper = (ends + side * _WIDENING * np.abs(ends) for ends, side in self._ends)
                wider = yield from self._solved(Piece(problem, (lower, upper)), start, is_kept=False)
                start = start if wider is None else wider.x
            return (yield from self._solved(self._whole, start))
        integers, domain = self._integers, Domain.of(linear)
        if not integers.propagate(domain):
            return None
        start = np.clip(start, *domain.box)
        is_whole = (start == np.round(start))[linear.is_integer].all()
        found = (yield from self._chosen(start)) if is_whole else None
        if found is None:
            # A relaxation says nothing of an indicator, so those and their rows are left out.
            is_dropped = abs(linear.rows) @ integers.is_switch > 0
            is_relaxed = self._moves.has_continuous or not self.rounds
            for share in (1.0, 0.3, 0.3, 0.3, 0.5, 1.0):  # a plain rounding first, and then a dive
                box = domain.lower, np.where(integers.is_switch, domain.lower, domain.upper)
                if is_relaxed or share < 1:
                    piece = Piece(problem, box, is_dropped)
                    relaxed = yield from self._solved(piece, self._inside(start, piece), is_kept=False)
                    start = start if relaxed is None else relaxed.x
                if (found := (yield from self._rounded(start, domain))) is not None:
                    break
                if (narrower := self._narrowed(start, domain, share) if share < 1 else domain) is None:
                    break
                domain = narrower
        return found and (yield from self._swapped(found))

    def _rounded(self, x: Array, domain: Domain) -> Working:
        """The better of two choices: the largest entries while they fit, and the nearest whole numbers."""
        relaxed = self._integers.rounded(x, domain, INTEGRALITY).relaxed
        parts = relaxed - np.floor(relaxed + INTEGRALITY)
        sizes = np.where(np.abs(relaxed) > INTEGRALITY, np.where(parts > INTEGRALITY, parts, 1.0), 0.0)
        best = None
        for values in (np.ceil(relaxed - INTEGRALITY), np.round(relaxed)):
            self._run.spend(TAPE_PASS(len(x)) * np.count_nonzero(sizes))
            if (fixed := self._integers.fixed_in_turn(domain, values, sizes)) is not None:
                found = yield from self._chosen(np.where(self._integers.is_whole, fixed.lower, x))
                best = found if found is not None and (best is None or found.value > best.value) else best
        return best

    def _narrowed(self, x: Array, domain: Domain, share: float) -> Domain | None:
        """With this share of the open integers fixed, those that are nearest to whole numbers."""
        integers = self._integers
        x = integers.rounded(x, domain, INTEGRALITY).relaxed
        columns = np.flatnonzero(integers.is_whole & (domain.lower < domain.upper))
        columns = columns[np.argsort(np.abs(x - np.round(x))[columns])]
        return integers.fixed(domain, np.round(x), columns[: int(np.ceil(share * len(columns)))])

    def _around_best(self) -> Working:
        """More of the best point's neighbours are tried, and then those of a point a few moves away."""
        assert self.best is not None
        if self._moves.has_continuous and self._tries < len(self._problem.units) ** 2:
            self._tries *= 2
            yield from self._swapped(self.best, self._tries)
        x = self.best.x
        for _ in range(self._random.integers(2, 6)):
            if len(moves := self._moves.allowed(x, None, self._random)):
                x = self._moves.applied(x, self._random.choice(moves, 1))[:, 0]
        found = yield from self._chosen(x)
        return found and (yield from self._swapped(found))

    def _swapped(self, found: LocalSolve, tries: int = _FIRST_TRIES) -> Working:
        """Move to a better neighbour for as long as there is one."""
        while True:
            cutoff, better = found.value + POINT_GAIN * abs(found.value), None
            if self._moves.has_continuous:
                moves = self._moves.allowed(found.x, found.reduced_costs(), self._random)[:tries]
            else:
                moves = yield from self._best_moves(found.x, cutoff)
            for move in moves:
                x = self._moves.applied(found.x, move[None])[:, 0]
                if (better := (yield from self._chosen(x, cutoff))) is not None:
                    break
            if better is None:
                return found
            found = better

    def _best_moves(self, x: Array, cutoff: float) -> Generator[None, None, Array]:
        """With nothing but integers, all neighbours are evaluated, many at once."""
        problem, tape = self._problem, self._problem.tape
        moves, worths = self._moves.allowed(x, None, self._random), [np.zeros(0)]
        for batch in np.array_split(moves, len(moves) * tape.entries // _BATCH + 1):
            self._run.spend(TAPE_PASS(tape.entries * len(batch) / 10) + 10 * TAPE_PASS(len(batch)))
            values = tape.values(self._moves.applied(x, batch))
            is_met = (problem.misses(values) <= DATA_ROUNDING * np.abs(values[problem.limited].T)).all(axis=1)
            worths.append(np.where(is_met & np.isfinite(values[problem.goal]), values[problem.goal], -np.inf))
            yield
        worth = np.concatenate(worths)
        return moves[np.argsort(-worth)[: min(np.count_nonzero(worth > cutoff), _FIRST_TRIES)]]

    def _chosen(self, x: Array, cutoff: float = -np.inf) -> Working:
        """The best nearby point with the integers of x, if it beats the cutoff."""
        linear = self._problem.linear
        key = x[linear.is_integer].astype(np.int64).tobytes()
        if self._tried.get(key, np.inf) <= cutoff:
            return None
        box: Box = np.where(linear.is_integer, x, linear.lower), np.where(linear.is_integer, x, linear.upper)
        found = yield from self._solved(Piece(self._problem, box), x, cutoff)
        if found is not None and found.value > cutoff:
            return found
        if self._moves.has_continuous and cutoff > -np.inf:
            self._tried[key] = cutoff
        return None

    def _inside(self, start: Array, piece: Piece) -> Array:
        """Within the linear rows, and moved towards the centre if the model is undefined there."""
        for share in (0.0, 0.01, 0.3, 1.0):
            x = nearest(start + share * (self.centre() - start), piece.as_set(), piece.units, self._run)
            if not LocalSolve(piece, x, self._run).is_done:
                break
        return x

    def _solved(self, piece: Piece, x: Array, cutoff: float = -np.inf, is_kept: bool = True) -> Working:
        self._run.spend(TAPE_PASS(len(self._problem.row_entries[0])) * 5)
        solve = LocalSolve(piece, x, self._run, cutoff)
        is_fixed = (piece.lower == piece.upper).all()
        while True:
            if is_kept and (value := solve.value) > self.value:
                self.best, self.value = solve.snapshot(), value
            if solve.is_done or is_fixed:
                break
            solve.step()
            yield
        if is_kept and solve.is_stationary and not piece.problem.linear.integers:
            self.optima.setdefault(f"{solve.value:.6e}", solve)
        if is_kept and solve.is_stationary and solve.value >= self.value - POINT_GAIN**1.5 * abs(self.value):
            self.best, self.value = solve, solve.value
        return solve if not is_kept or solve.value > -np.inf else None
