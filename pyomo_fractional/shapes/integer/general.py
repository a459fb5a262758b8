"""The bound of last resort for a tree on the integers (Land and Doig, 1960), which takes any shape.

A node's bound is that of its continuous relaxation, solved as any other problem. Linear nodes go to
HiGHS whole, and others to Gurobi on request, once the backend can be trusted: its tolerance lets a
big-M leak, and a nonconvex problem without bounds can end with any status. A row with a huge big-M
is left out until its indicator is fixed, which only widens the set.
"""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from ...convex.extent import with_implied_bounds
from ...core.arrays import Array, largest
from ...core.feasible_set import FeasibleSet
from ...core.problem import Fact, Form, Problem
from ...core.rays import Ray
from ...core.run import Run
from ...core.search import Gap, Search, ValueMap, WorkBudget
from ...core.step import attempt
from ...core.tolerances import BACKEND_TOLERANCE, DISTANCES, FEASIBILITY, INTEGRALITY
from ...core.trust import Fidelity
from ...presolve.bounds import HUGE, big_m_sizes, presolved
from ...presolve.denominator import Indeterminate
from ...presolve.scaling import solve_rescaled
from ...tree.bound import SubproblemBound
from ...tree.domain import Domain
from ...tree.node import URGENT, Node, Split
from ...tree.tiers import Formulation
from .backend import find_integer_point, is_linear

LEAKY = 1e4  # from here on a big-M times the backend's 1e-9 can show in the gap
_UNSAFE = 1e7  # from a big-M of this size on, the backend's bounds and claims of emptiness go wrong
_LONGEST_PERIOD = 10**4  # the largest denominator tried when a ray is made whole


class WholeProblemBound(SubproblemBound):
    def __init__(self, formulation: Formulation, run: Run) -> None:
        super().__init__(run)
        self._unboxed = 0

    def solve(self, nodes: list[Node], search: Search) -> list[Node]:
        for guess in (node for node in nodes if node.is_guess):
            guess.x, is_whole = None, search.problem.feasible.is_integer
            if (guess.domain.lower == guess.domain.upper)[is_whole].all():
                near = np.clip(0.0, *guess.domain.box)
                solve_with_integers_at(search, search.problem.feasible, near, flips=False)
        if own := [node for node in nodes if not node.is_guess]:
            super().solve(own, search)
        return nodes

    def visit(self, node: Node, search: Search) -> tuple[Search, list[Split]]:
        before, domain = search.value, node.domain
        feasible = _presolved(domain, search)
        domain.lower, domain.upper = np.where(
            feasible.is_integer, [feasible.lower, feasible.upper], domain.box
        )
        row, column, size = big_m_sizes(feasible)
        problem = _without_rows(replace(search.problem, feasible=feasible), row[size >= _UNSAFE])
        search.rejected = None
        piece = self._bound(problem, search, largest(size) >= _UNSAFE, node.is_root)
        if piece.bound <= search.level(search.limit) or search.limit == np.inf:
            return piece, []

        def on(column: np.integer, x: Array, score: float) -> list[Split]:
            return [Split(lambda: node.children(domain.split_integer(int(column), x[column])), score)]

        if search.rejected is not None:  # a backend's tolerance may have let a big-M leak
            leak = feasible.snapped(search.rejected)
            misses = np.maximum(feasible.misses(leak), 0.0)[row] * size * (size >= LEAKY)
            if misses.any():
                solve_with_integers_at(search, feasible, leak)
                if search.value > before == -np.inf:  # with a cutoff its big-Ms may shrink
                    return piece, [Split(lambda: [Node(domain, memo=node.memo, tier=node.tier)], URGENT)]
                return piece, on(column[misses.argmax()], leak, URGENT)
        x = feasible.snapped(np.zeros(feasible.size)) if piece.x is None else piece.x
        if largest(size) >= _UNSAFE:
            return piece, on(column[size.argmax()], x, URGENT)
        unfixed = feasible.is_integer & (feasible.lower < feasible.upper)
        # Without bounds a tree need not end.
        if piece.problem.feasible.integers or not unfixed.any() or self._unboxed > 2000:
            return piece, []
        node.x, node.noise = piece.x, INTEGRALITY
        return piece, on(np.where(unfixed, feasible.upper - feasible.lower, -1.0).argmax(), x, 0.0)

    def _bound(self, problem: Problem, search: Search, is_widened: bool, is_root: bool) -> Search:
        """By the backend where it can be trusted, and else by the continuous relaxation."""
        feasible = problem.feasible
        known = search.value  # presolve may have cut off the points that are no better
        is_boxed = _is_boxed(problem)
        is_fixed = bool((feasible.lower == feasible.upper)[feasible.is_integer].all())
        is_for_backend = has_backend(search)
        if is_fixed or not (is_boxed and is_for_backend):
            self._unboxed += not is_boxed
            piece = _relax(problem, search, is_fixed and not is_widened, is_root)
            if piece.ray is not None:
                finder = search.reduced(problem.stating(Fact.SAFE_FOR_BACKEND), fidelity=Fidelity.POINTS)
                if not feasible.cones and not find_integer_point(finder) and finder.bound == -np.inf:
                    return finder
                _follow(piece.ray, feasible, search)
            is_pruned = piece.bound <= search.level(search.limit)
            if is_boxed or is_pruned or not (is_for_backend and _is_convex(problem)):
                return piece
            if piece.ray is not None and problem.ratio.denominator.is_constant:
                return piece
        problem = problem.retracting(Fact.AS_TYPED) if is_boxed else problem.stating(Fact.AS_TYPED)
        # The root is the whole set, so the backend's bounds are shown while it runs.
        fidelity = Fidelity.RELAXATION if is_root else Fidelity.POINTS
        values = ValueMap(lambda value: max(value, known))
        piece = search.reduced(problem.stating(Fact.SAFE_FOR_BACKEND), values=values, fidelity=fidelity)
        attempt(piece, solve_rescaled)
        return piece


def _presolved(domain: Domain, search: Search) -> FeasibleSet:
    """Points that are worse than the best one may be lost, which bounds what the objective pays for."""
    problem = search.problem
    feasible = domain.restricted(problem.feasible)
    if search.x is None or not problem.is_quotient or not all(part.is_affine for part in problem.parts):
        return presolved(feasible)
    excess = problem.ratio.excess(search.value)
    rounding = BACKEND_TOLERANCE * excess.magnitude(search.x)  # so that the best point is never cut off
    return presolved(feasible, feasible.with_rows(excess.linear[None], -excess.constant - rounding, np.inf))


def _relax(problem: Problem, search: Search, is_leaf: bool, is_root: bool) -> Search:
    """A proof is moot once the relaxation beats the best point, except at a leaf and for the first bound."""
    continuous = replace(problem.on(problem.feasible.relaxed()), apex=None).stating(Fact.AS_TYPED)
    piece = search.reduced(continuous, fidelity=Fidelity.POINTS)
    piece.auxiliary = True
    if not is_leaf:
        piece.budget = WorkBudget(0.05, lambda: not is_root and piece.value > search.level(search.limit))
    fault = attempt(piece, solve_rescaled)
    if fault is not None and is_leaf:
        if not (isinstance(fault, Indeterminate) and _is_undefined(continuous, search)):
            raise fault
        piece.tighten(-np.inf, "convex")  # as where nothing is chosen
    return piece


def _is_undefined(problem: Problem, search: Search) -> bool:
    """Whether the denominator is 0 throughout."""
    denominator = problem.ratios[0].denominator
    zero = FEASIBILITY * denominator.magnitude(np.ones(denominator.size))
    highest = search.side_search(Problem.polynomial(denominator, problem.feasible), Gap(0.5, zero=zero))
    attempt(highest)
    return highest.bound <= zero


def _follow(ray: Ray, feasible: FeasibleSet, search: Search) -> None:
    """Offer the relaxation's ray in whole steps."""
    direction = _in_whole_steps(ray.cleaned(feasible).direction, feasible.is_integer)
    for start in (search.x, feasible.snapped(ray.start)):
        if start is not None and search.offer_ray(whole := Ray(start, direction)):
            for distance in DISTANCES:
                if search.level() < search.limit < np.inf:
                    search.offer(whole.at(distance))


def solve_with_integers_at(search: Search, feasible: FeasibleSet, x: Array, flips: bool = True) -> None:
    """Fix the integers as at x, and solve the rest. It `flips` the indicators of the rows that x misses."""
    row, column, size = big_m_sizes(feasible)
    flipped = column[(size >= LEAKY) & (feasible.misses(x) > 0)[row] & flips]
    x = x.copy()
    x[flipped] += np.where(x[flipped] < feasible.upper[flipped], 1.0, -1.0)
    rest = replace(search.problem, feasible=presolved(feasible.with_integers_at(x)).relaxed())
    rest = rest if rest.apex is None else replace(rest, apex=None, floors=None)
    piece = search.reduced(rest.stating(Fact.AS_TYPED), fidelity=Fidelity.POINTS)
    piece.auxiliary = True
    piece.budget = WorkBudget(0.0)
    attempt(piece, solve_rescaled)
    search.offer_ray(piece.ray)


def is_safe(problem: Problem) -> bool:
    """Whether no big-M can leak through a backend's tolerance, and the objective's variables are bounded."""
    return largest(big_m_sizes(problem.feasible)[2]) < LEAKY and _is_boxed(problem)


def has_backend(search: Search) -> bool:
    problem = search.problem
    return problem.is_affine or (search.asks_for_gurobi and problem.form is not Form.MINIMUM)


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


def _in_whole_steps(direction: Array, whole: Array) -> Array:
    if not direction[whole].any():
        return direction
    direction = direction / largest(direction[whole])
    steps = [Fraction(entry).limit_denominator(_LONGEST_PERIOD) for entry in direction[whole].tolist()]
    direction = direction * min(math.lcm(*(step.denominator for step in steps)), _LONGEST_PERIOD**2)
    return np.where(whole, np.round(direction), direction)
