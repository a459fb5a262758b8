"""The semidefinite bound on a factor model, with multipliers of low rank. Each claim passes the checker."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from ....core.arrays import Array
from ....core.effort import FACTOR_EIGENVALUES, LOW_RANK_STEP, SEMIDEFINITE_STEP
from ....core.problem import Problem, Status
from ....core.run import Run
from ....core.search import LevelTest, Search
from ....core.tolerances import INTERIOR_NOISE, POINT_GAIN
from ....proofs.check.claims import Claim
from ....proofs.check.low_rank import low_rank_holds, numbered_rows
from ....proofs.check.tree import Branch, Proof
from ....tree.bound import Bound
from ....tree.domain import Domain
from ....tree.node import Node, Split
from ....tree.search import Tree
from ..protocol import RecordingProver, Report
from ..tree_prover import TreeProver
from .descent import descent
from .eigenvalue_model import EigenvalueModel, Spectrum
from .factor_analysis import factor_model_below, is_mostly_filled
from .kinks import Pieces

_SOFTNESSES = 0.1 * 0.3 ** np.arange(9)
_STEPS = 200  # at each softness
_PAIRS = 8  # of factors at first; they double while the eigenvalue is stuck
_MOST_PAIRS = 32
_CLOSING = 0.3  # of what is left: a fall of the eigenvalue that is worth more steps and no split
_WINDOW, _SETTLED = 10, 0.002  # a stage ends when so many steps gain less than this share of the softness
_FEW_SPLITS = 10  # more suggest that the relaxation is weak here
_MOST_ROWS = 8  # that multiply the bounds; each adds two forms
_TURN = 0.05  # nominal seconds, after which another prover may go
_USUAL_STEPS = 400
_OVERDUE = 5  # times as many, after which it is no longer favoured
_DENSE_STEPS = 80  # as the dense prover expects, so that one goes first unless there are kinks


class _Memo(NamedTuple):
    numbers: Array
    rows: Array  # those inequalities, on (x, 1)
    weights: Array
    record: Branch


class LowRankBound(Bound):
    """A node whose eigenvalue stays above 1 is split across the direction in which Wx varies most."""

    is_portable = False

    def __init__(self, pieces: Pieces, level: float, x: Array, run: Run) -> None:
        super().__init__(run)
        self._pieces, self._problem = pieces, pieces.problem
        self._model = EigenvalueModel(pieces.problem, level, x := pieces.cut(x))
        feasible = pieces.problem.feasible
        self.directions, self._record = np.zeros((0, feasible.size)), Branch()
        heights, room = feasible.rows @ x, INTERIOR_NOISE * (abs(feasible.rows) @ np.abs(x))
        is_tight = np.column_stack(
            [heights <= feasible.row_lower + room, heights >= feasible.row_upper - room]
        )
        is_tight[feasible.row_lower == feasible.row_upper] = False
        self._numbers = np.append(-1, np.flatnonzero(is_tight)[:_MOST_ROWS])
        self._working: tuple[Node, Iterator[None]] | None = None
        self._splits: list[Split] = []
        self.steps = 0
        self._random = np.random.default_rng(run.settings.seed)
        self.node_bytes = 40.0 * _PAIRS * feasible.size

    def proof(self) -> Proof:
        return Proof(self._record, self.directions, np.zeros(len(self._problem.feasible.equalities)))

    def root(self, search: Search) -> Node:
        feasible, model = self._problem.feasible, self._model
        rows = numbered_rows(feasible, self._numbers, self.directions, *np.zeros((2, 0)))
        weights = model.first_weights(rows)
        return Node(Domain.of(feasible), memo=_Memo(self._numbers, rows, weights, self._record), is_root=True)

    def splits(self, node: Node, search: Search) -> list[Split]:
        return self._splits

    def solve(self, nodes: list[Node], search: LevelTest) -> list[Node]:
        (node,), end = nodes, self._run.work + _TURN
        if self._working is None or self._working[0] is not node:
            self._working, self._splits = (node, self._lowering(node, search)), []
        try:
            node.is_unfinished = any(self._run.work > end for _ in self._working[1])
        except np.linalg.LinAlgError:
            node.is_unfinished = False
        self._working = self._working if node.is_unfinished else None
        return nodes

    def _lowering(self, node: Node, search: LevelTest) -> Iterator[None]:
        """Lower the eigenvalue ever more exactly, for as long as it may yet fall below 1."""
        weights, rows = node.memo.weights, self._model.scaled(node.memo.rows)
        stage, last = 0 if node.is_root else 1, np.inf
        if node.is_root:
            weights = self._with_more_pairs(weights, rows, self._spectrum(weights, rows, search.level(), 1e3))
        while stage < len(_SOFTNESSES):
            level, softness = search.level(), _SOFTNESSES[stage]
            steps = descent(partial(self._spectrum, rows=rows, level=level, softness=softness), weights)
            recent: list[float] = []
            for weights, spectrum in islice(steps, _STEPS):
                self._run.iterations += 1
                self.steps += 1
                if spectrum.top < 1 - POINT_GAIN / 10 and self._proves(node, weights, level):
                    return
                recent.append(spectrum.soft)
                if len(recent) > _WINDOW and recent[-_WINDOW] - recent[-1] < _SETTLED * softness:
                    break
                yield
            self._publish(node, weights, rows, spectrum, level)
            search.suggestions += [(0.0, self._pieces.joined(x)) for x in self._likely_points(spectrum)]
            yield
            if spectrum.top <= 1 + 2.5 * softness:
                stage += 1
            elif len(self._model.factors(weights, rows)[0]) - len(rows) < _MOST_PAIRS:
                weights = self._with_more_pairs(weights, rows, spectrum)
            elif search.level() == level and not last - spectrum.top > _CLOSING * (spectrum.top - 1):
                break
            last = spectrum.top
        self._splits = self._halves(node, weights, spectrum)

    def _with_more_pairs(self, weights: Array, rows: Array, spectrum: Spectrum) -> Array:
        count = max(len(self._model.factors(weights, rows)[0]) - len(rows), _PAIRS)
        mixtures = self._random.standard_normal((count, len(spectrum.vectors))) @ spectrum.vectors
        return self._model.with_pairs(weights, rows, mixtures)

    def _spectrum(self, weights: Array, rows: Array, level: float, softness: float) -> Spectrum:
        model = self._model
        self._run.spend(LOW_RANK_STEP(len(weights) + 2 * model.squares.size) + FACTOR_EIGENVALUES(model.rank))
        return self._model.spectrum(weights, rows, level, softness)

    def _proves(self, node: Node, weights: Array, level: float) -> bool:
        memo, (numerator, denominator) = node.memo, self._problem.parts
        witness = self._model.witness(weights, memo.rows, memo.numbers)
        if not low_rank_holds(
            Claim(numerator, level, denominator, self._problem.feasible), witness, memo.rows
        ):
            return False
        node.tighten(level, None)
        memo.record.witness = witness
        return True

    def _publish(self, node: Node, weights: Array, rows: Array, spectrum: Spectrum, level: float) -> None:
        """Find the level that these weights do prove, by Newton's method."""
        for _ in range(12):
            level += 1.05 * (spectrum.top - 1 + POINT_GAIN) / max(spectrum.relief, POINT_GAIN / level)
            if not level < node.bound:
                return
            spectrum = self._spectrum(weights, rows, level, POINT_GAIN)
            if spectrum.top < 1:
                self._proves(node, weights, level)
                return

    def _likely_points(self, spectrum: Spectrum) -> list[Array]:
        """The relaxation's mean, moved both ways along its main axis."""
        found = self._spread(spectrum)
        if found is None:
            return []
        mean, _, move = found
        feasible = self._problem.feasible
        return [feasible.snapped(((mean + side * move) / self._model.scales)[:-1]) for side in (1, -1)]

    def _spread(self, spectrum: Spectrum) -> tuple[Array, Array, Array] | None:
        """The mean; the form of Wx that varies most; and the move that goes with one deviation of it."""
        vectors, squares = spectrum.vectors, self._model.squares
        mass = vectors[:, -1] @ vectors[:, -1]
        if not (mass > INTERIOR_NOISE**2 and len(squares)):
            return None
        mean = vectors[:, -1] @ vectors / mass
        deviations = (vectors - np.outer(vectors[:, -1], mean)) / mass**0.5
        left, _, right = np.linalg.svd(deviations @ squares.T, full_matrices=False)
        return mean, right[0] @ squares, left[:, 0] @ deviations

    def _halves(self, node: Node, weights: Array, spectrum: Spectrum) -> list[Split]:
        if (found := self._spread(spectrum)) is None:
            return []
        (mean, form, _), memo, feasible = found, node.memo, self._problem.feasible
        direction, at = (form * self._model.scales)[:-1], float(form @ mean)
        self.directions = np.vstack([self.directions, direction])
        first = 2 * (len(feasible.row_lower) + feasible.size + len(self.directions) - 1)
        grown = self._model.with_row(weights, memo.rows)
        parts = node.domain.split_across(direction, at), memo.record.split(len(self.directions) - 1, at)
        halves = []
        for side, domain, record in zip((1, 0), *parts, strict=True):
            rows = np.vstack([memo.rows, (1 - 2 * side) * np.append(direction, -at)])
            halves.append(
                Node(domain, memo=_Memo(np.append(memo.numbers, first + side), rows, grown, record))
            )
        return [Split(halves.copy)]


class LowRankProver(TreeProver[LowRankBound], RecordingProver):
    option = "semidefinite"
    _pieces: Pieces

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        numerator, denominator = problem.parts
        has_factors = numerator.is_structured and numerator.matrix is None and denominator.matrix is not None
        return None if has_factors and not problem.feasible.cones else "it is no factor model"

    def expected_effort(self) -> float:
        problem = self._problem
        weights = problem.feasible.size * (4 * _PAIRS + 2 * len(problem.ratio.numerator.signs))
        # A dense denominator may turn out to be no factor model.
        is_dense = is_mostly_filled(problem.ratio.denominator)
        analysis = _DENSE_STEPS * SEMIDEFINITE_STEP(int(problem.used.sum())) if is_dense else 0.0
        return _USUAL_STEPS * LOW_RANK_STEP(weights) + analysis

    def maker(self, level: float, incumbent: Array) -> Callable[[Run], LowRankBound]:
        return partial(LowRankBound, self._pieces, level, incumbent)

    def is_promising(self, tree: Tree[LowRankBound]) -> bool:
        return len(tree.plugin.directions) <= _FEW_SPLITS and tree.plugin.steps < _OVERDUE * _USUAL_STEPS

    def advance(self, level: float, incumbent: Array) -> Report:
        if self._tree is None:
            problem = self._as_factor_model() if level > 0 else None
            pieces = None if problem is None else Pieces.of(problem)
            # The checker does not know the pieces of a kink.
            if pieces is None or (self._assignment.is_recorded and pieces.segments is not None):
                return Report(gave_up=Status.UNPROVED)
            self._pieces = pieces
        return super().advance(level, incumbent)

    def _as_factor_model(self) -> Problem | None:
        """A smaller denominator keeps a positive bound valid. A proof file cannot show that it is smaller."""
        problem, ratio = self._problem, self._problem.ratio
        if not is_mostly_filled(ratio.denominator):
            return problem
        below = None if self._assignment.is_recorded else factor_model_below(ratio.denominator, self._run)
        return None if below is None else replace(problem, ratios=(replace(ratio, denominator=below),))

    def proof(self) -> Proof:
        assert self._tree is not None
        return self._tree.plugin.proof()
