"""Make each denominator positive on the set, or say where it is not.

N / D = (-N) / (-D) covers a denominator that is negative throughout. It may also be zero where
the numerator is negative, since the ratio is worst there.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..convex.program import is_large_lp
from ..core.arrays import Array, Rows, largest, stack
from ..core.errors import DenominatorError, VanishingError
from ..core.factorisations import row_and_null_space
from ..core.feasible_set import FeasibleSet
from ..core.matrices import Structured
from ..core.problem import Fact, Problem, Ratio, Status
from ..core.quadratic import Quadratic
from ..core.ranges import quadratic_range
from ..core.run import Stopped
from ..core.search import Gap, Search
from ..core.step import Step
from ..core.tolerances import (
    BACKEND_TOLERANCE,
    FEW_ROUNDINGS,
    NEARBY,
    PRODUCT_ROUNDING,
    RUNAWAY,
    SUM_ROUNDING,
)
from ..core.trust import Fidelity
from ..tree.integers import Integers
from .intervals import bounds_by_sizes

_UNSETTLED = 10  # times the denominator's noise: a bound further below 0 leaves the sign open
_NOISE_FLOOR = 0.1  # in all is spread over the variables' sizes, so that the origin has a noise too


class Indeterminate(DenominatorError):
    """`ratio`, whose denominator is nowhere negative, is 0 / 0 at the point."""

    def __init__(self, ratio: Ratio, index: int, point: Array) -> None:
        super().__init__("it vanishes together with the numerator", index, point)
        self.ratio = ratio


class PositiveDenominators(Step):
    words = "the denominator's sign is proved"
    needs = (Fact.NO_OFFSET, Fact.NO_NORMS)
    gives = Fact.POSITIVE_DENOMINATORS

    def solve(self, search: Search) -> None:
        problem = search.problem
        ratios = []
        floors = []
        for index in range(len(problem.ratios)):
            search.run.check()
            try:
                found = make_positive(search, index)
            except Indeterminate as error:
                if (
                    Fact.SECTION in problem.facts
                    or len(problem.ratios) > 1
                    or (problem.ratio.root and not problem.feasible.integers)
                ):
                    raise
                with_apex = replace(problem, ratios=(error.ratio,), floors=(0.0,), apex=error)
                search.reduced(with_apex, fidelity=Fidelity.EXACT).solve()
                return
            if found is None:
                return
            ratios.append(found[0])
            floors.append(found[1])
        positive = replace(problem, ratios=tuple(ratios), floors=tuple(floors))
        if len(ratios) > 1:  # their proofs are long, so a first bound comes before the first point
            search.tighten(
                problem.combined(bounds_by_sizes(positive)), None if search.is_local else "interval"
            )
        if not any(ratio.numerator.magnitude(np.ones(problem.feasible.size)) for ratio in ratios):
            search.tighten(problem.offset, "interval")
        search.reduced(positive, fidelity=Fidelity.EXACT).solve()


def make_positive(search: Search, index: int) -> tuple[Ratio, float] | None:
    """An equal ratio and a lower bound on its denominator; None when the set is empty."""
    ratio = search.problem.ratios[index]
    feasible = search.problem.feasible
    if ratio.denominator.is_constant:
        return ratio, ratio.denominator.constant
    is_costly = is_large_lp(feasible) or len(search.problem.ratios) > 1
    if is_costly and (floor := _floor_by_bounds(ratio, feasible)) is not None:
        return ratio, floor
    if Fact.SECTION in search.problem.facts:
        lowest = _maximize(search, ratio.denominator.opposite(), feasible, known_bound=0.0)
        if lowest.x is None:
            search.tighten(-np.inf, lowest.prover)
            return None
        return ratio, _floor(search, ratio, lowest, index)
    if feasible.integers and (found := floor_without_integers(search, index)) is not None:
        return found
    return _oriented(search, ratio, feasible, index)


def floor_without_integers(search: Search, index: int) -> tuple[Ratio, float] | None:
    """A positive floor on a relaxation, which is cheap and mostly enough. The first has no indicators."""
    integers, ratio, notes = Integers(search.problem), search.problem.ratios[index], len(search.run.notes)
    is_passive = integers.is_passive
    for dropped in (is_passive, is_passive & False)[not is_passive.any() :]:
        relaxed, _ = integers.without(dropped)
        try:
            found = _oriented(
                search.side_search(relaxed, search.gap), relaxed.ratios[index], relaxed.feasible, index
            )
        except DenominatorError:
            continue
        except Stopped as stop:
            if stop.status != Status.FAILED:
                raise
            del search.run.notes[notes:]
            continue
        if found is not None and found[1] > 0:
            is_negated = found[0] is not relaxed.ratios[index]
            return Ratio(ratio.numerator.negated, ratio.denominator.negated) if is_negated else ratio, found[
                1
            ]
    return None


def _floor_by_bounds(ratio: Ratio, feasible: FeasibleSet) -> float | None:
    """Where the variables' bounds alone settle a linear ratio, which saves two linear programs."""
    if not (ratio.numerator.is_affine and ratio.denominator.is_affine):
        return None
    floor = quadratic_range(ratio.denominator, feasible.lower, feasible.upper)[0]
    if floor > 0 or (floor == 0 and quadratic_range(ratio.numerator, feasible.lower, feasible.upper)[1] < 0):
        return floor
    return None


def _oriented(search: Search, ratio: Ratio, feasible: FeasibleSet, index: int) -> tuple[Ratio, float] | None:
    denominator = ratio.denominator
    lowest = None
    if denominator.is_convex:
        lowest = _maximize(
            search, denominator.opposite(), feasible, known_bound=-_least_by_squares(denominator)
        )
    seen = lowest or _maximize(search, Quadratic.affine(np.zeros(feasible.size)), feasible)
    if seen.x is None:
        search.tighten(-np.inf, seen.prover)
        return None
    if lowest is None and (ratio.root or denominator(seen.x) >= 0):
        lowest = _maximize(search, denominator.opposite(), feasible)
    if lowest is None or _reaches_above_zero(lowest):
        below = seen.x if lowest is None else _witness(lowest)
        if ratio.root:
            raise DenominatorError("the expression under its square root is negative", index, below)
        lowest = _maximize(search, denominator, feasible)
        if _reaches_above_zero(lowest):
            raise sign_change(denominator, index, below, _witness(lowest), feasible)
        ratio = Ratio(ratio.numerator.negated, denominator.negated)
    return ratio, _floor(search, ratio, lowest, index)


def _least_by_squares(convex: Quadratic) -> float:
    """A positive constant that is added to a sum of squares is a lower bound, however small it is."""
    if not convex.linear.any():
        return convex.constant if convex.constant > 0 else -np.inf
    if convex.matrix is not None or not len(convex.signs):
        return -np.inf
    form = convex.homogenized
    if form.matrix is not None or (form.signs < 0).any():
        return -np.inf
    alone = form.factors[~form.factors[:, :-1].any(axis=1), -1]
    return float(alone @ alone) - FEW_ROUNDINGS * convex.constant if alone.any() else -np.inf


def _floor(search: Search, ratio: Ratio, lowest: Search, index: int) -> float:
    """The least denominator, after checking the numerator where that is zero."""
    numerator = ratio.numerator
    denominator = ratio.denominator
    x = lowest.x
    assert x is not None
    if lowest.bound < 0 and -lowest.value > SUM_ROUNDING * denominator.magnitude(x):
        if len(search.problem.ratios) == 1:
            search.offer(x)
        return -lowest.bound
    if not lowest.bound <= _UNSETTLED * _noise(denominator, x):
        search.run.note("The sign of the denominator on the feasible set could not be proved.")
        raise Stopped(Status.FAILED)
    if -lowest.value > _noise(denominator, x) or lowest.limit > lowest.value:
        search.offer(x)
        return 0.0
    height = numerator(x)
    if denominator.is_convex:
        level_set = stack(
            [_normals(denominator), denominator.linear[None] / (largest(denominator.linear) or 1)]
        )
        feasible = lowest.problem.feasible.with_rows(level_set, level_set @ x, level_set @ x)
        if height <= _noise(numerator, x):
            highest = _maximize(search, numerator, feasible, start=x)
            x = _witness(highest)
            height = min(numerator(x), highest.bound)  # a point gains a little by missing the rows
    if height > _noise(numerator, x):
        raise VanishingError(index, x)
    if height >= -_noise(numerator, x):
        raise Indeterminate(ratio, index, x)
    return 0.0


def _normals(convex: Quadratic) -> Rows:
    """Rows that span the directions in which it is curved."""
    hessian = convex.convex_part
    if hessian is None:
        return np.zeros((0, convex.size))
    if isinstance(hessian, Structured):
        return stack([hessian.factors, hessian.rest[np.flatnonzero(hessian.rest.diagonal())]])
    return row_and_null_space(hessian)[0].T


def _maximize(
    search: Search,
    objective: Quadratic,
    feasible: FeasibleSet,
    start: Array | None = None,
    known_bound: float = np.inf,
) -> Search:
    """Only the sign matters much, so the gap is wide."""
    gap = Gap(0.25, zero=_noise(objective, np.zeros(feasible.size)))
    side = search.side_search(Problem.polynomial(objective, feasible), gap)
    side.tighten(known_bound, "interval")
    if start is not None:
        side.offer(start)
    side.solve()
    if side.x is None and side.bound > -np.inf:
        search.run.note("No backend found a feasible point or proved that there is none.")
        raise Stopped(Status.FAILED)
    return side


def _noise(quadratic: Quadratic, x: Array) -> float:
    return BACKEND_TOLERANCE * quadratic.magnitude(np.abs(x) + _NOISE_FLOOR / len(x))


def _reaches_above_zero(found: Search) -> bool:
    assert found.x is not None
    return max(found.value, found.limit) > _noise(found.problem.ratio.numerator, found.x)


def _witness(found: Search) -> Array:
    """The search's point; for an unbounded objective, a point far enough out to be positive."""
    assert found.x is not None
    objective = found.problem.ratio.numerator
    reach = 1 + largest(found.x)
    while found.limit == np.inf and found.value <= _noise(objective, found.x) and reach < RUNAWAY:
        reach *= NEARBY
        boxed = found.side_search(
            replace(found.problem, feasible=found.problem.feasible.within(reach)), found.gap
        )
        boxed.solve()
        if boxed.x is not None:
            found.offer(boxed.x)
    return found.x


def sign_change(
    height: Callable[[Array], float], index: int, negative: Array, positive: Array, feasible: FeasibleSet
) -> DenominatorError:
    """The error for a denominator that has both signs; without integers it names a zero between them."""
    cause = "it changes sign on the feasible set"
    sides = (negative, positive)
    if feasible.integers:
        return DenominatorError(f"{cause}, and is positive", index, positive, sides)
    for _ in range(60):  # enough to reach the last bit
        middle = (negative + positive) / 2
        negative, positive = (middle, positive) if height(middle) < 0 else (negative, middle)
    zero = np.where(np.abs(positive) < PRODUCT_ROUNDING, 0.0, positive)
    return DenominatorError(f"{cause}, passing through zero", index, zero, sides)
