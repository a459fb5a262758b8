"""The best point and the best bound so far, for a problem and for each reduction of it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from .arrays import Array, largest
from .norms import tightened
from .problem import Problem
from .rays import Ray, limit_along
from .run import Run
from .tolerances import (
    FAR_OUT,
    FEASIBILITY,
    INTERIOR_NOISE,
    LAST_DIGITS,
    NEGLIGIBLE,
    POINT_GAIN,
    SUM_ROUNDING,
)
from .trust import Fidelity, reconciled

_AIM = 0.95  # prove a little more than was asked, so that rounding cannot reopen the gap
_GAIN = 100  # times FEASIBILITY: the share of its terms that an objective can gain from a missed row


@dataclass(frozen=True)
class Gap:
    """When a bound is close enough to a value. Values within `zero` of 0 count as 0."""

    relative: float
    absolute: float = 0.0
    zero: float = 0.0
    most_zero: float = np.inf  # to which `zero` may grow where terms cancel

    def limit(self, value: float) -> float:
        """The highest bound that proves `value` optimal."""
        return self._above(value, max(self.relative, SUM_ROUNDING), 1.0)

    def aim(self, value: float) -> float:
        return self._above(value, max(self.relative, 1e-10), _AIM)  # provers would never finish a finer gap

    def _above(self, value: float, relative: float, share: float) -> float:
        if not np.isfinite(value):
            return value
        level = value + share * max(relative * abs(value), self.absolute)
        if abs(value) <= self.zero:
            return max(level, share * self.zero, value + share * relative * self.zero)
        return level


@dataclass(frozen=True)
class ValueMap:
    """An increasing map from a reduced problem's values to its parent's, and its inverse."""

    outward: Callable[[float], float] = float
    inward: Callable[[float], float] = float
    of_point: Callable[[float], float] | None = None  # if `outward` holds a margin that only bounds need


@dataclass
class WorkBudget:
    """The work, in nominal seconds, that provers may still do for a search and all below it."""

    left: float = np.inf
    is_moot: Callable[[], bool] = bool  # whether a proof is no longer of any use

    @property
    def is_spent(self) -> bool:
        return self.left < 0 or self.is_moot()


def named_together(provers: Iterable[str | None]) -> str:
    """One name for the provers of the parts of a set. A part with none was closed by its bounds alone."""
    return ", ".join(sorted({name for each in provers if each for name in each.split(", ")})) or "interval"


class Search:
    """Keeps `value <= optimum <= bound`. A bound of minus infinity says that the set is empty.

    `limit` is a value that is approached along `ray` and that no point reaches; infinity for an
    unbounded problem. An `auxiliary` search answers a side question, always by the default method.
    """

    def __init__(self, problem: Problem, run: Run, gap: Gap, auxiliary: bool = False) -> None:
        self.problem = problem
        self.run = run
        self._gap = gap
        self.auxiliary = auxiliary
        self.x: Array | None = None
        self.value = -np.inf
        self.bound = np.inf
        self.limit = -np.inf
        self.ray: Ray | None = None
        self.rejected: Array | None = None  # the latest point that missed a constraint
        self.budget = WorkBudget()
        self.notes: list[str] = []  # of a search that was only an attempt
        self.prover: str | None = None
        self._proved = np.inf  # the bound of this very problem; `bound` may be inherited from a narrower one
        self.starts: list[Array] = []

    @property
    def gap(self) -> Gap:
        return self._gap

    @property
    def method(self) -> str:
        return "auto" if self.auxiliary else self.run.settings.method

    @property
    def asks_for_gurobi(self) -> bool:
        """Integers go to Gurobi only on request, and then side questions do too."""
        return self.run.settings.certificate == "gurobi"

    @property
    def is_local(self) -> bool:
        """Whether no proof is sought."""
        return self.method in ("local", "fast") and not self.problem.feasible.integers

    @property
    def certificate(self) -> str:
        return "auto" if self.auxiliary else self.run.settings.certificate

    def level(self, value: float = -np.inf) -> float:
        """The bound to prove, given the best value known here or above."""
        return self.gap.aim(max(value, self.value))

    @property
    def closed(self) -> bool:
        level = self.level()
        return self.bound <= level + LAST_DIGITS * abs(level) if np.isfinite(level) else self.bound <= level

    @property
    def settled(self) -> bool:
        """`closed`, also by a limit at infinity, and using up the part of the gap that the aim spares."""
        best = max(self.value, self.limit)
        if not np.isfinite(best):
            return self.closed or best == np.inf
        return self.closed or self.bound <= best + (self.level(best) - best) * (1 + _AIM) / (2 * _AIM)

    def outermost(self, value: float) -> float:
        """A value of this problem as one of the problem that was first posed."""
        return value

    def solve(self) -> None:
        """Give this search to the pipeline."""
        assert self.run.pipeline is not None
        self.run.pipeline(self)

    def find_point(self) -> bool:
        """Whether there is a point, after looking for any if need be. An empty set is proved so."""
        if self.x is None:
            anywhere = self.side_search(Problem.feasibility(self.problem.feasible), Gap(1.0))
            anywhere.solve()
            if anywhere.x is not None:
                self.offer(anywhere.x)
            elif anywhere.bound == -np.inf:
                self.tighten(-np.inf, anywhere.prover)
        return self.x is not None

    def ask_for_point_near(self, x: Array) -> None:
        """Let the local search start from a relaxed point now, since a proof needs a good point first."""
        if not (self.auxiliary or self.closed) and self.run.local_round is not None:
            self.reject(x)
            self.run.poll()
            self.run.local_round()

    def expect_of_scip(self, is_helpful: bool) -> None:
        """Say whether SCIP should get turns if the tree that now begins stalls."""
        if not self.auxiliary:
            self.run.welcomes_help = is_helpful

    def side_search(self, problem: Problem, gap: Gap) -> Search:
        """A search for a side question, on the same clock."""
        side = Search(problem, self.run, gap, auxiliary=True)
        side.budget = self.budget
        return side

    def approach(self, limit: float, ray: Ray | None = None) -> None:
        if limit > self.limit or (limit == self.limit and ray is not None):
            self.limit = limit
            self.ray = ray

    def offer_ray(self, ray: Ray | None) -> bool:
        """Keep a ray if it stays in the set and goes beyond the best value."""
        limit = -np.inf if ray is None else limit_along(self.problem, ray)
        if limit > self.value:
            self.approach(limit, ray)
        return limit > self.value

    def reject(self, x: Array) -> None:
        self.rejected = x

    def offer(self, x: Array) -> bool:
        """Keep x if it is feasible and the best so far."""
        point = self.problem.completed(x)
        if point is None:
            self.reject(tightened(self.problem.norms, self.problem.feasible.snapped(x)))
            return False
        value = self.problem(point)
        if not value > self.value or self._gains_from_rounding(point, value) or self._is_noise(point):
            return False
        self.x = point
        self.value = value
        self._widen_zero(point)
        self.audit(self._proved)
        return True

    def _gains_from_rounding(self, x: Array, value: float) -> bool:
        """Whether x is so far out that it misses a row in the last digits, and that shows in its value."""
        feasible = self.problem.feasible
        if largest(x) < FAR_OUT or not (is_missed := (misses := feasible.misses(x)) > 0).any():
            return False
        with np.errstate(all="ignore"):
            share = max(largest((misses / feasible.row_weights)[is_missed]) / largest(x), LAST_DIGITS)
            gain = share * np.abs(self.problem.gradient(x)) @ np.abs(x)
        return bool(gain > POINT_GAIN * abs(value) + self.gap.zero + self.gap.absolute)

    def _is_noise(self, x: Array) -> bool:
        """Whether x is a backend's noise around a 0 / 0, and in a direction that the rows do not allow."""
        denominators = (ratio.denominator for ratio in self.problem.ratios if not ratio.denominator.constant)
        is_tiny = any(largest(x[each.used]) < INTERIOR_NOISE for each in denominators)
        return is_tiny and self.problem.feasible.is_much_missed(x)

    def audit(self, bound: float) -> None:
        """Hold a bound on a set that contains the best point to that point's value."""
        # Whether a set is empty or only just holds a point is for the last check to judge.
        if (
            self.x is not None
            and -np.inf < bound < self.value
            and not self.problem.feasible.is_beside(self.x)
        ):
            reconciled(bound, self.value, self.tolerance(), self.run)

    def tolerance(self) -> float:
        """How far the best point may be above a valid bound, since it need not be exactly feasible."""
        assert self.x is not None
        miss = self.problem.feasible.misses(self.x).max(initial=0.0)
        sizes = np.abs(self.x) + _GAIN * FEASIBILITY + min(miss / FEASIBILITY, largest(self.x))
        terms = abs(self.value)
        for ratio in self.problem.with_penalties_merged([0.0] * len(self.problem.penalties)).ratios:
            denominator = abs(ratio.denominator(self.x)) or np.inf
            cancellation = ratio.denominator.magnitude(sizes) / denominator
            terms += ratio.numerator.magnitude(sizes) / denominator**ratio.power * (1 + cancellation)
        return _GAIN * FEASIBILITY * terms + self.gap.zero

    def _widen_zero(self, x: Array) -> None:
        """A value that is only what is left when its terms cancel counts as zero too."""
        if self._gap.zero:
            terms = sum(
                r.numerator.magnitude(x) / (abs(r.denominator(x)) or np.inf) ** r.power  # 0 but for a penalty
                for r in self.problem.ratios
            )
            residue = min(NEGLIGIBLE * (terms + abs(self.problem.offset)), self._gap.most_zero)
            if max(abs(self.value), self._gap.zero) < residue:
                self._gap = replace(self._gap, zero=residue)

    def tighten(self, bound: float, prover: str | None = None) -> None:
        """Record a proved bound. Without a prover's name it is reported but claims no optimum."""
        if bound < self.bound or (bound == self.bound and self.prover is None):
            if bound < self.bound:
                self._proved = float(bound)
                self.audit(bound)
            self.bound = float(bound)
            self.prover = prover

    def reduced(
        self,
        problem: Problem,
        restore: Callable[[Array], Array | None] | None = None,
        values: ValueMap | None = None,
        fidelity: Fidelity = Fidelity.RELAXATION,
    ) -> Search:
        """A search of a restated problem, which passes up as much as its `fidelity` allows."""
        return _Reduced(self, problem, restore, values or ValueMap(), fidelity)

    def rescaled(self, units: Array, row_scales: Array) -> Search:
        """The same search in x / units."""
        return _Rescaled(self, units, row_scales)


class LevelTest(Search):
    """A search whose level is set from outside, as for a prover or in a worker.

    `suggestions` are points worth a local solve, each with a merit that is positive if it beats the level.
    """

    def __init__(self, problem: Problem, run: Run, gap: Gap) -> None:
        super().__init__(problem, run, gap)
        self.target = -np.inf
        self.suggestions: list[tuple[float, Array]] = []

    def level(self, value: float = -np.inf) -> float:
        return self.gap.aim(value) if value > self.target else self.target

    def expect_of_scip(self, is_helpful: bool) -> None:
        """That is for the tree that poses this test to say."""

    @property
    def is_beaten(self) -> bool:
        return max(self.value, self.limit) > self.target or any(merit > 0 for merit, _ in self.suggestions)


class _Reduced(Search):
    def __init__(
        self,
        parent: Search,
        problem: Problem,
        restore: Callable[[Array], Array | None] | None,
        values: ValueMap,
        fidelity: Fidelity,
    ) -> None:
        super().__init__(problem, parent.run, Gap(0.0), parent.auxiliary)
        self._parent = parent
        self._restore = restore
        self._values = values
        self._fidelity = fidelity
        self.budget = parent.budget
        if restore is None:
            self.starts = parent.starts
            self.bound = values.inward(parent.bound)
            self.prover = parent.prover
            if parent.x is not None:
                self.offer(parent.x)

    @property
    def gap(self) -> Gap:
        return self._parent.gap

    def level(self, value: float = -np.inf) -> float:
        values, best = self._values, max(value, self.value)
        level = values.inward(self._parent.level((values.of_point or values.outward)(best)))
        # A margin that leaves nothing of the gap cannot be kept.
        return level if values.of_point is None or level > best else self.gap.aim(best)

    def expect_of_scip(self, is_helpful: bool) -> None:
        if not self.auxiliary:
            self._parent.expect_of_scip(is_helpful)

    def outermost(self, value: float) -> float:
        return self._parent.outermost(self._values.outward(value))

    def approach(self, limit: float, ray: Ray | None = None) -> None:
        super().approach(limit, ray)
        # In other variables, the reduction turns the ray into one of its own.
        if Fidelity.ENDINGS in self._fidelity and self._restore is None:
            self._parent.approach(self._values.outward(limit), ray)

    def reject(self, x: Array) -> None:
        super().reject(x)
        if self._restore is None:
            self._parent.reject(x)

    def offer(self, x: Array) -> bool:
        if not super().offer(x):
            return False
        assert self.x is not None
        restored = self.x if self._restore is None else self._restore(self.x)
        if restored is not None:
            self._parent.offer(restored)
        return True

    def tighten(self, bound: float, prover: str | None = None) -> None:
        super().tighten(bound, prover)
        if Fidelity.BOUNDS in self._fidelity:
            self._parent.tighten(self._values.outward(bound), prover)


class _Rescaled(_Reduced):
    def __init__(self, parent: Search, units: Array, row_scales: Array) -> None:
        problem = parent.problem.in_units(units, row_scales)
        super().__init__(parent, problem, lambda x: x * units, ValueMap(), Fidelity.EXACT)
        self.units = units
        self.starts = [start / units for start in parent.starts]
        self.bound = parent.bound
        self.prover = parent.prover
        if parent.x is not None:
            self.offer(parent.x / units)

    def approach(self, limit: float, ray: Ray | None = None) -> None:
        Search.approach(self, limit, ray)
        self._parent.approach(limit, None if ray is None else ray.in_units(1 / self.units))

    def reject(self, x: Array) -> None:
        self._parent.reject(x * self.units)
