"""Any sum of ratios, or the worst of them: a search in the space of their numerators and denominators."""

from dataclasses import replace

import numpy as np

from ...convex.cut_off import box_where_reached
from ...core.arrays import Array
from ...core.problem import Problem, Ratio
from ...core.quadratic import Quadratic
from ...core.search import Gap, Patience, Search
from ...core.step import Reduction, Solving, attempt
from ...core.tolerances import LAST_DIGITS, TINY
from ...core.trust import Fidelity
from ...local.sums import Climber
from ...presolve.intervals import bounds_by_sizes
from ...tree.best_first import explore
from ..paper.sums import require_suited_options
from .hull import Cut, Hull, Mixture
from .outcomes import OutcomeTree, Ranges

_WIDE_GAP = 0.01  # for the range of one ratio, which the tree narrows anyway
_PATIENCE = 0.3  # nominal seconds for that
_CUT_EFFORT = 0.02  # nominal seconds, typical of the benchmark's cuts
_DEEP = 0.3  # of the way from the best point to the outcome: where a cut for a sum is proved
_SHALLOW = 0.9  # for the worst ratio, where one cut is the whole proof
_LEVERAGE = 0.5  # how much a change in a denominator alone counts, beside one in the ratio
_LINEARISATIONS = 5  # to find or to polish the best point of linear ratios
_UNBOUNDED = (
    "Several ratios on an unbounded set may have no optimum, so none is claimed; bound the variables."
)


class SeveralRatios(Reduction):
    def accepts(self, search: Search) -> bool:
        return not search.problem.is_quotient

    def reduce(self, search: Search) -> Solving[None]:
        require_suited_options(search)
        problem = search.problem
        hull = Hull(problem, [], [], [])
        climber = Climber(search)
        highest = yield from _highest_ratios(search, hull)
        if search.x is None or search.closed:
            return
        yield from _first_points(search, hull, climber)
        if search.is_local:
            return
        ranges = yield from _ranges(search, highest)
        if search.closed or search.patience.is_spent:
            return
        if ranges is None:
            yield from _within_reach(search, highest)
        elif problem.is_affine:

            def on_point(x: Array, columns: Array) -> None:
                if search.offer(x):
                    climber.climb(x, columns)

            OutcomeTree(search, ranges, on_point).next_outcome()
            yield from _follow_vertices(search, climber)
        else:
            yield from explore(search, hull, lambda own: _visit(search, own, ranges, climber))


def _bound_of(search: Search, ratio: Ratio, floor: float) -> Solving[Search]:
    problem = search.problem
    alone = Problem((ratio,), problem.feasible.relaxed(), floors=(floor,), is_enclosed=problem.is_enclosed)
    size = ratio.numerator.magnitude(np.ones(problem.feasible.size)) / max(
        ratio.denominator.magnitude(np.ones(problem.feasible.size)) ** ratio.power, TINY
    )
    piece = search.aside(alone, Gap(_WIDE_GAP, zero=max(search.gap.zero, LAST_DIGITS * size)))
    piece.patience = Patience(_PATIENCE)
    if search.x is not None:
        piece.offer(search.x)
    if alone.is_single:
        yield from attempt(piece)
    return piece


def _highest_ratios(search: Search, hull: Hull) -> Solving[Array]:
    """A bound on each ratio. Its best point is a start for the local search."""
    problem = search.problem
    assert problem.floors is not None
    highest = bounds_by_sizes(problem)
    total = np.min if problem.is_worst else np.sum
    for index, (ratio, floor) in enumerate(zip(problem.ratios, problem.floors, strict=True)):
        search.tighten(float(total(highest)), "outcomes")
        piece = yield from _bound_of(search, ratio, floor)
        highest[index] = min(
            highest[index], piece.bound + LAST_DIGITS * abs(piece.value if piece.x is not None else 0)
        )
        if piece.x is not None:
            hull.add(piece.x)
            search.offer(piece.x)
    search.tighten(-np.inf if -np.inf in highest else float(total(highest)), "outcomes")
    if search.x is None and not search.closed:
        anywhere = search.aside(
            Problem.polynomial(Quadratic.affine(np.zeros(problem.feasible.size)), problem.feasible), Gap(1.0)
        )
        yield anywhere
        if anywhere.x is not None:
            search.offer(anywhere.x)
        elif anywhere.bound == -np.inf:
            search.tighten(-np.inf, anywhere.prover)
    return highest


def _first_points(search: Search, hull: Hull, climber: Climber) -> Solving[None]:
    problem = search.problem
    assert search.x is not None
    if not problem.is_affine:
        for x in [
            search.x,
            *search.starts,
            *hull.points,
            *([np.mean(hull.points, axis=0)] if hull.points else []),
        ]:
            climber.climb(x)
        hull.add(search.x)
    else:
        yield from _follow_vertices(search, climber)


def _follow_vertices(search: Search, climber: Climber) -> Solving[None]:
    """Climb among the variables of the best point and of the vertex that its gradient favours."""
    problem = search.problem
    for _ in range(_LINEARISATIONS):
        x = search.x
        before = search.value
        assert x is not None
        slope = Problem.polynomial(Quadratic.affine(problem.gradient(x)), problem.feasible)
        vertex = search.aside(slope, Gap(_WIDE_GAP))
        yield from attempt(vertex)
        if vertex.x is not None:
            search.offer(vertex.x)
            climber.climb(x, np.flatnonzero((x != 0) | (vertex.x != 0)))
        if not search.value > before + LAST_DIGITS * abs(before):
            break


def _extent(part: Quadratic, problem: Problem) -> tuple[float, float]:
    """From the variables' bounds alone."""
    used = part.used
    lower, upper = (
        np.where(used, limits, 0.0) for limits in (problem.feasible.lower, problem.feasible.upper)
    )
    if not np.isfinite(upper - lower).all():
        return -np.inf, np.inf
    curved = replace(part, linear=0 * part.linear, constant=0.0).most(np.maximum(-lower, upper))
    ends = np.sort([part.linear * lower, part.linear * upper], axis=0).sum(axis=1) + part.constant
    room = LAST_DIGITS * part.most(np.maximum(-lower, upper))
    return ends[0] - curved * (not part.is_convex) - room, ends[1] + curved + room


def _lowest(search: Search, highest: Array) -> Array:
    """What each ratio must reach at a point that beats the best one."""
    is_known = np.isfinite(highest)
    known = np.where(is_known, highest, 0.0)
    others = np.where((~is_known).sum() > ~is_known, np.inf, known.sum() - known)
    return (
        search.value - (0 * known if search.problem.is_worst else others) - LAST_DIGITS * np.abs(known).sum()
    )


def _within_reach(search: Search, highest: Array) -> Solving[None]:
    """On an unbounded set, the points that beat the best one may still lie in a box."""
    problem = search.problem
    lowest = _lowest(search, highest) - _WIDE_GAP * abs(search.value)  # so that the box has an interior
    box = None if problem.is_enclosed else box_where_reached(problem, lowest, search.run)
    assert search.x is not None
    if box is None or (search.x < box.lower).any() or (search.x > box.upper).any():
        search.run.note(_UNBOUNDED)
    else:
        boxed = replace(problem, feasible=box, is_enclosed=True, is_as_typed=False)
        yield search.reduced(boxed, fidelity=Fidelity.EXACT)


def _ranges(search: Search, highest: Array) -> Solving[Ranges | None]:
    """Of the points that beat the best one. None unless all are finite."""
    problem = search.problem
    assert problem.floors is not None
    parts = np.array([_extent(part, problem) for part in problem.parts]).T
    for side, index in zip(*np.nonzero(np.isinf(parts)), strict=True):
        sign = 2.0 * side - 1
        parts[side, index] = (
            sign * (yield from _bound_of(search, Ratio.over_one(problem.parts[index].times(sign)), 1.0)).bound
        )
    parts[0, 1::2] = np.maximum(parts[0, 1::2], problem.floors)
    if not (np.isfinite(parts).all() and np.isfinite(highest).all()):
        return None
    lowest = _lowest(search, highest)
    return Ranges(parts, np.array([np.where(parts[0, ::2] >= 0, np.maximum(lowest, 0.0), lowest), highest]))


def _visit(
    search: Search, hull: Hull, ranges: Ranges, climber: Climber
) -> Solving[tuple[Search, list[Hull]]]:
    """Add cuts for one part of the set until it is proved, or until it must be split."""
    fidelity = Fidelity.EXACT if hull.problem is search.problem else Fidelity.RESTRICTION
    piece = search.reduced(hull.problem, fidelity=fidelity)
    piece.x, piece.value = search.x, search.value  # it need not lie in this part to set the level
    is_direct = hull.problem.is_worst and not any(ratio.root for ratio in hull.problem.ratios)
    tree = None if is_direct else OutcomeTree(piece, ranges, climber.climb)
    for cut in hull.cuts if tree else ():
        assert tree is not None
        tree.add_cut(cut.weights, cut.limit)
    while not piece.closed and not search.patience.is_spent:
        before = search.value
        level = search.level()
        search.patience.left -= _CUT_EFFORT
        if tree is None:
            found = yield from _separate_worst(search, hull, level)
        elif (outcome := tree.next_outcome()) is None:
            break
        else:
            found = yield from _separate_outcome(search, hull, outcome, ranges)
        if search.value > before:
            assert search.x is not None
            climber.climb(search.x)
        if isinstance(found, Mixture):
            for x in (found.shares @ found.points, found.points[found.shares.argmax()]):
                climber.climb(x)
            if not search.value > level:
                piece.value = -np.inf
                return piece, hull.halves(found)
        elif tree is None or found.limit == -np.inf:
            piece.tighten(level, "outcomes")
        else:
            tree.add_cut(found.weights, found.limit)
    return piece, []


def _separate_worst(search: Search, hull: Hull, level: float) -> Solving[Cut | Mixture]:
    """No point beats the level if some weighted sum of the N - level * D is nowhere positive."""
    count = len(hull.problem.ratios)
    view = np.kron(np.diag(1 / np.mean(hull.outcomes, axis=0)[1::2]), [1.0, -level])
    rays = -np.eye(2 * count)[::2] / view[:, ::2].diagonal()[:, None]
    return (yield from hull.separate(search, view, np.zeros(count), rays, view.sum(axis=0), _SHALLOW))


def _separate_outcome(search: Search, hull: Hull, outcome: Array, ranges: Ranges) -> Solving[Cut | Mixture]:
    """Distances are measured by each ratio's first-order change, and by its denominator's relative one."""
    powers = np.array([ratio.power for ratio in hull.problem.ratios])
    bottoms = np.maximum(outcome[1::2], LAST_DIGITS * ranges.parts[1, 1::2])
    values = outcome[::2] / bottoms**powers
    each = np.arange(len(powers))
    view = np.zeros((len(outcome), len(outcome)))
    view[2 * each, 2 * each] = bottoms**-powers
    view[2 * each, 2 * each + 1] = -powers * values / bottoms
    view[2 * each + 1, 2 * each + 1] = _LEVERAGE * (np.abs(ranges.ratios).max(axis=0).mean() or 1.0) / bottoms
    sides = np.column_stack(
        [-np.ones(len(each)), (ranges.ratios[0] >= 0) * 1.0 - (ranges.ratios[1] <= 0)]
    ).ravel()
    rays = np.diag(sides / np.linalg.norm(view, axis=0))[sides != 0]
    return (yield from hull.separate(search, view, view @ outcome, rays, view[::2].sum(axis=0), _DEEP))
