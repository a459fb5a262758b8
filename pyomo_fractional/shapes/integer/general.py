"""Branch and bound on the integers (Land and Doig, 1960), for any shape.

A piece's bound is that of its continuous relaxation, solved as any other problem. Linear pieces go to
HiGHS whole, and others to Gurobi on request, once the backend can be trusted: its tolerance lets a
big-M leak, and a nonconvex problem without bounds can end with any status. A row with a huge big-M
is left out until its switch is fixed, which only widens the set.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from ...convex.extent import with_implied_bounds
from ...core.arrays import Array, largest
from ...core.feasible_set import FeasibleSet
from ...core.problem import Problem
from ...core.rays import Ray
from ...core.search import Gap, Patience, Search
from ...core.step import Reduction, Solving, attempt
from ...core.tolerances import DISTANCES, FEASIBILITY
from ...core.trust import Fidelity
from ...presolve.bounds import HUGE, big_m_sizes, presolved
from ...presolve.denominator import Indeterminate
from ...presolve.scaling import rescaled
from ...tree.best_first import explore
from .backend import find_integer_point, is_linear

_LEAKY = 1e4  # from here on a big-M times the backend's 1e-9 can show in the gap
_UNSAFE = 1e7  # and from here on the backend's bounds and claims of emptiness go wrong
_PATIENCE = 0.05  # nominal seconds for the proof of a piece that can be split instead
_ROUNDING_PERIOD = 10  # pieces between two tries to round a relaxed point, each of which costs a solve
_FRACTIONAL = 1e-6  # further from a whole number than a relaxation's noise
_MOST_UNBOXED = 2000  # pieces without bounds: such a tree need not end
_LONGEST_PERIOD = 10**4  # the largest denominator tried when a ray is made whole
_CUTOFF_MARGIN = 1e-9  # of its terms, so that the best point itself is never cut off


@dataclass(frozen=True, eq=False)
class _Box:
    lower: Array
    upper: Array


class IntegerTree(Reduction):
    def accepts(self, search: Search) -> bool:
        problem = search.problem
        if not problem.feasible.integers or problem.suits_backend:
            return False
        is_safe = largest(big_m_sizes(problem.feasible)[2]) < _LEAKY and _is_boxed(problem)
        return not (is_safe and _has_backend(search))

    def reduce(self, search: Search) -> Solving[None]:
        feasible = search.problem.feasible
        yield from explore(search, _Box(feasible.lower, feasible.upper), _Visitor(search))
        if search.problem.apex is not None and search.x is None:
            raise search.problem.apex


class _Visitor:
    def __init__(self, search: Search) -> None:
        self._search = search
        self._unboxed = 0
        self._visits = 0

    def __call__(self, box: _Box) -> Solving[tuple[Search, list[_Box]]]:
        search = self._search
        self._visits += 1
        before = search.value
        feasible = self._presolved(box)
        row, column, size = big_m_sizes(feasible)
        problem = _without_rows(replace(search.problem, feasible=feasible), row[size >= _UNSAFE])
        search.rejected = None
        piece = yield from self._bound(problem, is_widened=largest(size) >= _UNSAFE)
        if piece.bound <= search.level(search.limit) or search.limit == np.inf:
            return piece, []
        leak = None if search.rejected is None else feasible.snapped(search.rejected)
        misses = (
            np.zeros(len(row))
            if leak is None
            else np.maximum(feasible.misses(leak), 0.0)[row] * size * (size >= _LEAKY)
        )
        if leak is not None and misses.any():
            yield from self._complete(feasible, leak)
            if search.value > before == -np.inf:
                return piece, [box]  # with a cutoff its big-Ms may shrink
            return piece, _split(feasible, column[misses.argmax()], leak)
        x = feasible.snapped(np.zeros(feasible.size)) if piece.x is None else piece.x
        if largest(size) >= _UNSAFE:
            return piece, _split(feasible, column[size.argmax()], x)
        unfixed = feasible.is_integer & (feasible.lower < feasible.upper)
        if piece.problem.feasible.integers or not unfixed.any() or self._unboxed > _MOST_UNBOXED:
            return piece, []
        if self._visits < _ROUNDING_PERIOD or self._visits % _ROUNDING_PERIOD == 0:
            yield from self._complete(feasible, feasible.snapped(x))
        fractions = np.abs(x - np.round(x)) * unfixed
        widths = np.where(unfixed, feasible.upper - feasible.lower, -1.0)
        return piece, _split(
            feasible, (fractions if largest(fractions) > _FRACTIONAL else widths).argmax(), x
        )

    def _presolved(self, box: _Box) -> FeasibleSet:
        """Points that are worse than the best one may be lost, which bounds what the objective pays for."""
        search = self._search
        problem = search.problem
        feasible = replace(search.problem.feasible, lower=box.lower, upper=box.upper)
        if search.x is None or not problem.is_quotient or not all(part.is_affine for part in problem.parts):
            return presolved(feasible)
        excess = problem.ratio.numerator.plus(problem.ratio.denominator.times(-search.value))
        rounding = _CUTOFF_MARGIN * excess.magnitude(search.x)
        return presolved(
            feasible, feasible.with_rows(excess.linear[None], -excess.constant - rounding, np.inf)
        )

    def _bound(self, problem: Problem, is_widened: bool) -> Solving[Search]:
        """By the backend where it can be trusted, and else by the continuous relaxation."""
        search = self._search
        feasible = problem.feasible
        is_boxed = _is_boxed(problem)
        is_fixed = bool((feasible.lower == feasible.upper)[feasible.is_integer].all())
        has_backend = _has_backend(search)
        if is_fixed or not (is_boxed and has_backend):
            self._unboxed += not is_boxed
            piece = yield from self._relax(problem, is_leaf=is_fixed and not is_widened)
            if piece.ray is not None:
                finder = search.reduced(replace(problem, suits_backend=True), fidelity=Fidelity.POINTS)
                if not feasible.cones and not find_integer_point(finder) and finder.bound == -np.inf:
                    return finder
                self._follow(problem, piece.ray)
            if (
                is_boxed
                or piece.bound <= search.level(search.limit)
                or not (has_backend and _is_convex(problem))
            ):
                return piece
            if piece.ray is not None and problem.ratio.denominator.is_constant:
                return piece
        piece = search.reduced(
            replace(problem, suits_backend=True, is_as_typed=not is_boxed), fidelity=Fidelity.POINTS
        )
        yield from attempt(piece, rescaled(piece))
        return piece

    def _relax(self, problem: Problem, is_leaf: bool) -> Solving[Search]:
        """A proof is moot once the relaxation beats the best point, unless the piece cannot be split."""
        search = self._search
        continuous = replace(problem.on(problem.feasible.relaxed()), is_as_typed=True, apex=None)
        piece = search.reduced(continuous, fidelity=Fidelity.POINTS)
        piece.auxiliary = True
        if not is_leaf:
            is_root = self._visits == 1  # its proof gives the first bound
            piece.patience = Patience(
                _PATIENCE, lambda: not is_root and piece.value > search.level(search.limit)
            )
        fault = yield from attempt(piece, rescaled(piece))
        if fault is not None and is_leaf:
            if not (isinstance(fault, Indeterminate) and (yield from self._is_undefined(continuous))):
                raise fault
            piece.tighten(-np.inf, "convex")  # as where nothing is chosen
        return piece

    def _is_undefined(self, problem: Problem) -> Solving[bool]:
        """Whether the denominator is 0 throughout."""
        bottom = problem.ratios[0].denominator
        zero = FEASIBILITY * bottom.magnitude(np.ones(bottom.size))
        highest = self._search.aside(Problem.polynomial(bottom, problem.feasible), Gap(0.5, zero=zero))
        yield from attempt(highest)
        return highest.bound <= zero

    def _follow(self, problem: Problem, ray: Ray) -> None:
        """Offer the relaxation's ray in whole steps."""
        search = self._search
        feasible = problem.feasible
        direction = _in_whole_steps(ray.cleaned(feasible).direction, feasible.is_integer)
        for start in (search.x, feasible.snapped(ray.start)):
            if start is not None and search.offer_ray(whole := Ray(start, direction)):
                for distance in DISTANCES:
                    if search.level() < search.limit < np.inf:
                        search.offer(whole.at(distance))

    def _complete(self, feasible: FeasibleSet, x: Array) -> Solving[None]:
        """Fix the integers as at x, but for the switches of the rows that it misses, and solve the rest."""
        row, column, size = big_m_sizes(feasible)
        missed = (size >= _LEAKY) & (feasible.misses(x) > 0)[row]
        x = x.copy()
        switched = column[missed]
        x[switched] += np.where(x[switched] < feasible.upper[switched], 1.0, -1.0)
        fixed = feasible.with_integers_at(x)
        rest = replace(self._search.problem, feasible=presolved(fixed).relaxed(), is_as_typed=True)
        rest = rest if rest.apex is None else replace(rest, apex=None, floors=None)
        piece = self._search.reduced(rest, fidelity=Fidelity.POINTS)
        piece.auxiliary = True
        piece.patience = Patience(0.0)
        yield from attempt(piece, rescaled(piece))
        self._search.offer_ray(piece.ray)


def _has_backend(search: Search) -> bool:
    problem = search.problem
    return problem.is_affine or (search.asks_for_gurobi and not problem.is_worst)


def _is_boxed(problem: Problem) -> bool:
    feasible = with_implied_bounds(problem.feasible)
    return largest(np.maximum(-feasible.lower, feasible.upper)[problem.used]) < HUGE


def _is_convex(problem: Problem) -> bool:
    """Whether each of Dinkelbach's problems is convex but for its integers."""
    if not problem.is_quotient:
        return False
    return is_linear(problem) or (
        problem.ratio.numerator.negated.is_convex and problem.ratio.denominator.is_affine
    )


def _without_rows(problem: Problem, rows: Array) -> Problem:
    if not len(rows):
        return problem
    row_lower, row_upper = problem.feasible.row_lower.copy(), problem.feasible.row_upper.copy()
    row_lower[rows], row_upper[rows] = -np.inf, np.inf
    feasible = replace(problem.feasible, row_lower=row_lower, row_upper=row_upper)
    return problem.on(feasible)


def _split(feasible: FeasibleSet, column: int | np.integer, x: Array) -> list[_Box]:
    """Below and above x[column]; and at it, if it is whole."""
    at = float(np.clip(x[column], feasible.lower[column], feasible.upper[column]))
    ranges = [(-np.inf, math.floor(at)), (math.ceil(at), np.inf)]
    if abs(at - round(at)) <= _FRACTIONAL:
        ranges = [(-np.inf, round(at) - 1), (round(at) + 1, np.inf), (round(at), round(at))]
    boxes = []
    for low, high in ranges:
        lower, upper = feasible.lower.copy(), feasible.upper.copy()
        lower[column], upper[column] = max(lower[column], low), min(upper[column], high)
        if lower[column] <= upper[column]:
            boxes.append(_Box(lower, upper))
    return boxes


def _in_whole_steps(direction: Array, whole: Array) -> Array:
    if not direction[whole].any():
        return direction
    direction = direction / largest(direction[whole])
    steps = [Fraction(entry).limit_denominator(_LONGEST_PERIOD) for entry in direction[whole].tolist()]
    direction = direction * min(math.lcm(*(step.denominator for step in steps)), _LONGEST_PERIOD**2)
    return np.where(whole, np.round(direction), direction)
