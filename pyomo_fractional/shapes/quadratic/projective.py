"""Unbounded sets, and ratios that are 0 / 0 at a point such as the origin.

On the cone over the set, the ratio of the homogenised forms is the same along each ray. So one
cross-section of the cone, a bounded set, holds every value, with those at infinity. Two things
stand in the way of a cross-section, which generalises that of Charnes and Cooper (1962):

- Idle rays, on which both forms vanish with their gradients. Moving along one changes nothing,
  so the limits that it leaves behind are dropped, and restored afterwards by moving along it.
- Whole lines in the cone. At a level above their best, N - level * D is concave along them, so
  its maximum is where its slope along them is zero. Those equalities are added.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ...convex.program import ConvexProgram
from ...core.arrays import Array, dense, largest, unit_rows
from ...core.errors import DenominatorError, VanishingError
from ...core.factorisations import cholesky, eigh, row_and_null_space
from ...core.feasible_set import FeasibleSet
from ...core.problem import Fact, Form, Problem, Ratio
from ...core.run import Run
from ...core.search import Search
from ...core.step import PASS_ON, Ending, Step
from ...core.tolerances import BACKEND_TOLERANCE, FEW_ROUNDINGS, NEARBY, NEGLIGIBLE, SUM_ROUNDING
from ...core.trust import Fidelity
from ...local.ascent import Ascent
from ..convex.perspective import cone_over, follow_ray, point_of, settle_ray

_NOISE = 1e-11  # in an entry of a unit vector of the null space
_LONGEST_RAY = 1e5  # lets a slack of 1e-5 reach its cap, and keeps the program bounded
_SLACK = 1e-3  # a slack is 0 or 1 in theory, so any value between them will do
_ABOVE_THE_AIM = 0.03  # of the gap, so that the section's proof fits under the level
_RISING = 1e-9  # of the numerator's curvature: safely above rounding


class CrossSection(Step):
    words = "an unbounded set is cut across"
    forms = (Form.RATIO,)
    needs = (Fact.POSITIVE_DENOMINATORS, Fact.CONTINUOUS)
    gives = Fact.SECTION

    def solve(self, search: Search) -> Ending:
        if _solve_on_cone(search):
            return None
        if search.problem.apex is not None:
            raise search.problem.apex
        return PASS_ON


def _solve_on_cone(search: Search) -> bool:
    """Solve on a cross-section; False when the ratio is not defined on all of it."""
    feasible = search.problem.feasible
    ratio = search.problem.ratio
    forms = Ratio(ratio.numerator.homogenized, ratio.denominator.homogenized)
    curvatures = [
        part.curvature / (largest(part.curvature) or 1.0) for part in (forms.numerator, forms.denominator)
    ]
    cone = _Cone.over(feasible, row_and_null_space(np.vstack(curvatures), SUM_ROUNDING)[1], search.run)

    def restore(z: Array) -> Array | None:
        return point_of(feasible, cone.restored(z))

    on_cone = search.reduced(Problem((forms,), cone.relaxed), restore)
    if search.x is not None:
        on_cone.offer(_unit(np.append(search.x, 1.0)))
    lines = _lines(cone.relaxed)
    busy, idle = (lines @ part for part in row_and_null_space(np.vstack(curvatures) @ lines, NEGLIGIBLE))
    if len(lines.T) and largest(np.vstack(curvatures) @ lines) < SUM_ROUNDING:
        busy = lines[:, :0]
        idle = lines
    try:
        solved = _solve_sections(on_cone, busy, idle)
    except VanishingError as error:
        point = restore(error.point)
        if point is not None:
            raise VanishingError(0, point) from None
        follow_ray(search, cone.restored(error.point)[:-1])
        return search.limit == np.inf
    except DenominatorError:
        return False
    if on_cone.x is not None and restore(on_cone.x) is None:
        settle_ray(search, cone.restored(on_cone.x)[:-1], on_cone.value)
    return solved and (search.x is not None or search.bound == -np.inf)


@dataclass(frozen=True, eq=False)
class _Cone:
    """`relaxed` is `whole` without the limits that are slack on the `idle` ray."""

    whole: FeasibleSet
    relaxed: FeasibleSet
    idle: Array

    @classmethod
    def over(cls, feasible: FeasibleSet, null_space: Array, run: Run) -> "_Cone":
        whole = cone_over(feasible)
        whole = replace(whole, rows=unit_rows(dense(whole.rows)), cones=tuple(map(dense, whole.cones)))
        if not null_space.size:
            return cls(whole, whole, np.zeros(whole.size))
        signs = _signs(whole)
        equal = whole.row_upper == 0
        rows = np.vstack([whole.rows, np.diag(signs)]) @ null_space
        rows[np.abs(rows) < _NOISE] = 0.0
        # Maximise the sum of the slacks, each capped at 1: on a cone all that can be positive reach it.
        count = len(rows) + len(whole.cones)
        width = null_space.shape[1]
        can_be_slack = np.concatenate([~equal, signs != 0, np.ones(len(whole.cones), dtype=bool)])
        pinned = (whole.lower == whole.upper)[:, None] * null_space
        cones = []
        for index, cone in enumerate(whole.cones):
            cones.append(np.pad(cone[:, :-1] @ null_space, ((0, 0), (0, count + 1))))
            cones[-1][0, width + len(rows) + index] = -1.0
        slacks = FeasibleSet(
            np.hstack([rows, -np.eye(len(rows), count)]),
            np.zeros(len(rows)),
            np.concatenate([whole.row_upper, np.full(whole.size, np.inf)]),
            np.concatenate([np.full(width, -_LONGEST_RAY), np.zeros(count)]),
            np.concatenate([np.full(width, _LONGEST_RAY), can_be_slack]),
            tuple(cones),
        ).with_rows(np.pad(np.where(np.abs(pinned) < _NOISE, 0.0, pinned), ((0, 0), (0, count))), 0.0, 0.0)
        found = ConvexProgram(slacks, None, run).maximize(np.concatenate([np.zeros(width), np.ones(count)])).x
        if found is None or found[width:].max() < _SLACK:
            return cls(whole, whole, np.zeros(whole.size))
        kept, free, kept_cones = np.split(found[width:] < _SLACK, [len(equal), len(rows)])
        idle = _unit(null_space @ found[:width])
        idle[np.abs(idle) < _NOISE] = 0.0
        # A tiny limit leaves a slack too small for the program to see. It is dropped too, or else made 0.
        moving = np.abs(idle) > _SLACK
        cleaned = np.where(moving & moving[-1] & (np.abs(whole.rows) < _NOISE), 0.0, whole.rows)
        kept &= equal | (cleaned @ (idle * moving) <= _least_rates(cleaned, idle))
        relaxed = FeasibleSet(
            cleaned[kept],
            whole.row_lower[kept],
            whole.row_upper[kept],
            np.where(free, whole.lower, -np.inf),
            np.where(free, whole.upper, np.inf),
            tuple(cone for cone, keep in zip(whole.cones, kept_cones, strict=True) if keep),
        )
        return cls(whole, relaxed, idle)

    def restored(self, z: Array) -> Array:
        """z moved along the idle ray just far enough to meet the dropped limits."""
        if not self.idle.any():
            return z
        z = _unit(z)
        rows = np.vstack([self.whole.rows, np.diag(_signs(self.whole))])
        rates = rows @ self.idle
        rising = rates > np.minimum(_least_rates(rows, self.idle), BACKEND_TOLERANCE)
        distance = (-(rows @ z)[rising] / rates[rising]).max(initial=-np.inf)
        if self.idle[-1] > 0:
            distance = max(distance, (1 - z[-1]) / self.idle[-1])
        distance = distance if np.isfinite(distance) else 0.0
        for _ in range(60):
            if self.whole.contains(self.whole.snapped(z + distance * self.idle)):
                break
            distance += max(abs(distance), 1.0)
        return z + distance * self.idle


def _least_rates(rows: Array, ray: Array) -> Array:
    """A rate along the ray above this is real, however small: it is not what is left of terms that cancel."""
    return np.maximum(np.abs(rows) @ np.abs(ray), _NOISE) / 2


def _solve_sections(on_cone: Search, busy: Array, idle: Array) -> bool:
    cone = on_cone.problem.feasible
    ratio = on_cone.problem.ratio
    numerator, denominator = ratio.numerator.curvature, ratio.denominator.curvature
    normal = (
        dense(cone.rows)[cone.row_upper > 0].sum(axis=0) + _signs(cone) + sum(c[0, :-1] for c in cone.cones)
    )
    section = cone.with_rows(idle.T, 0.0, 0.0).with_rows(_unit(normal)[None], 1.0, 1.0)
    if not busy.size:
        piece = on_cone.reduced(Problem((ratio,), section).stating(Fact.SECTION), lambda z: z)
        piece.solve()
        return piece.x is not None
    _offer_best_line(on_cone, busy)
    ascent = Ascent(replace(on_cone.problem, feasible=cone.within(NEARBY)), on_cone.run)  # else steps run off
    for _ in range(30):  # each round finds a better point, so few are needed
        if on_cone.x is None:
            return False
        on_cone.offer(_unit(ascent.ascend(_unit(on_cone.x))))
        before = on_cone.value
        level = on_cone.level() + _ABOVE_THE_AIM * (on_cone.level() - before)
        slopes = busy.T @ (level * denominator - numerator)
        if cholesky(slopes @ busy, -FEW_ROUNDINGS * largest(slopes)) is None:
            return False
        stationary = section.with_rows(row_and_null_space(slopes, 0.0)[0].T, 0.0, 0.0)
        piece = on_cone.reduced(
            Problem((ratio,), stationary).stating(Fact.SECTION), lambda z: z, fidelity=Fidelity.POINTS
        )
        if normal.any():
            piece.solve()
        if piece.bound <= level or not normal.any():
            on_cone.tighten(level, piece.prover or "convex")
            return True
        if not on_cone.value > before:
            break
    return True


def _offer_best_line(on_cone: Search, lines: Array) -> None:
    ratio = on_cone.problem.ratio
    numerator, denominator = (
        lines.T @ part.curvature @ lines for part in (ratio.numerator, ratio.denominator)
    )
    sizes, axes = eigh(denominator)
    positive = sizes > SUM_ROUNDING * largest(ratio.denominator.curvature)
    flat = axes[:, ~positive]
    if flat.size:
        heights, directions = eigh(flat.T @ numerator @ flat)
        if heights[-1] > _RISING * largest(ratio.numerator.curvature):
            raise VanishingError(0, lines @ flat @ directions[:, -1])
    if positive.any():
        whitening = axes[:, positive] / np.sqrt(sizes[positive])
        on_cone.offer(_unit(lines @ whitening @ linalg.eigh(whitening.T @ numerator @ whitening)[1][:, -1]))


def _lines(cone: FeasibleSet) -> Array:
    """A basis of the directions that the cone holds with both signs."""
    free = np.isinf(cone.lower) & np.isinf(cone.upper)
    limits = np.vstack([dense(cone.rows), *(part[:, :-1] for part in cone.cones)])
    return np.eye(cone.size)[:, free] @ row_and_null_space(limits[:, free])[1]


def _signs(cone: FeasibleSet) -> Array:
    return (cone.lower == 0).astype(float) - (cone.upper == 0)


def _unit(z: Array) -> Array:
    return z / (largest(z) or 1.0)
