"""What is known of the values that the numerators and the denominators can take together.

Points of the set give their convex hull from within. A proof for one weighted sum of the parts, which is
a single quadratic, gives a cut from without. Where the hull itself is too good, the set must be split.
"""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import optimize

from ...core.arrays import Array, largest
from ...core.feasible_set import FeasibleSet
from ...core.problem import Fact, Problem
from ...core.quadratic import Quadratic, combination
from ...core.search import Gap, Search, WorkBudget
from ...core.step import attempt
from ...core.tolerances import LAST_DIGITS
from ...tree.cuts import CutPool

_MOST_POINTS = 60  # that one separation may add
_LEAST_DEPTH = 0.4  # of the distance from the known points to the target
_STIFFNESS = 1e2  # of the equation that makes the weights of a mixture add up to 1
_FINE = 1e-7  # relative, for a backend that needs a gap of its own


@dataclass(frozen=True)
class _Toward(Gap):
    """Aims a `share` of the way to the target, and at nothing once a point has reached it."""

    target: float = 0.0
    share: float = 0.0

    def aim(self, value: float) -> float:
        if value == -np.inf:
            return value
        return value + self.share * (self.target - value) if value < self.target else np.inf

    def limit(self, value: float) -> float:
        return self.aim(value)


@dataclass(frozen=True, eq=False)
class Ranges:
    """Lower and upper limits on the `parts` and on the ratios. The denominators' are not negative."""

    parts: Array
    ratios: Array


@dataclass(frozen=True, eq=False)
class Mixture:
    """Points whose mean outcome is too good to be cut off, and the parts' weights that favour it."""

    points: Array
    shares: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Hull:
    problem: Problem
    points: list[Array]
    outcomes: list[Array]
    cuts: CutPool  # on the parts

    def add(self, x: Array) -> None:
        self.points.append(x)
        self.outcomes.append(np.array([part(x) for part in self.problem.parts]))

    def separate(
        self, search: Search, view: Array, target: Array, rays: Array, weights: Array, share: float
    ) -> float | Mixture:
        """Cut off `target`, which is view @ outcome. Moving an outcome along `rays` makes it no better.

        `weights`, on the parts, are the objective's slope there. Returns the new cut's limit, which is
        minus infinity if the set is empty; or the mixture that no cut can remove.
        """
        search.budget.left -= 0.02  # nominal seconds, typical of the benchmark's cuts
        for _ in range(_MOST_POINTS):
            seen = np.array(self.outcomes) @ view.T - target
            shares, nearest = _projected(seen, rays @ view.T)
            mixture = Mixture(np.array(self.points)[shares > 0], shares[shares > 0], weights)
            if (
                self.problem.value_of(shares @ self.outcomes) > (search.value + search.level()) / 2
                or not nearest.any()
            ):
                break
            direction = -nearest / largest(nearest)
            # A point that gets this far changes the direction, since the cut would be too shallow.
            goal = float(direction @ target + (1 - share) * _LEAST_DEPTH * min((seen @ direction).max(), 0.0))
            own = direction @ view
            piece = search.side_search(self._weighted(own), _Toward(_FINE, target=goal, share=share))
            piece.budget = WorkBudget(0.5)  # splitting the set makes the next cut easier
            piece.offer(self.points[(seen @ direction).argmax()])
            attempt(piece)
            if piece.x is not None:
                self.add(piece.x)
                search.offer(piece.x)
            if piece.bound < goal and (piece.x is None or piece.bound > -np.inf):
                if piece.bound > -np.inf:
                    self.cuts.add(own, piece.bound)
                return piece.bound
            if piece.value < goal:  # the proof is too hard on a set of this size
                return replace(mixture, weights=own)
        return mixture

    def separate_outcome(self, search: Search, outcome: Array, ranges: Ranges) -> float | Mixture:
        """Distances count each ratio's first-order change, and its denominator's relative one."""
        powers = np.array([ratio.power for ratio in self.problem.ratios])
        denominators = np.maximum(outcome[1::2], LAST_DIGITS * ranges.parts[1, 1::2])
        values = outcome[::2] / denominators**powers
        each = np.arange(len(powers))
        view = np.zeros((len(outcome), len(outcome)))
        view[2 * each, 2 * each] = denominators**-powers
        view[2 * each, 2 * each + 1] = -powers * values / denominators
        view[2 * each + 1, 2 * each + 1] = (
            (np.abs(ranges.ratios).max(axis=0).mean() or 1.0) / 2 / denominators
        )
        # A smaller numerator is worse, and so is a larger denominator under a positive ratio.
        worse = [-np.ones(len(each)), (ranges.ratios[0] >= 0) * 1.0 - (ranges.ratios[1] <= 0)]
        sides = np.column_stack(worse).ravel()
        rays = np.diag(sides / np.linalg.norm(view, axis=0))[sides != 0]
        # The cut is proved close to the best point, so that it removes many later outcomes too.
        return self.separate(search, view, view @ outcome, rays, view[::2].sum(axis=0), share=0.3)

    def separate_level(self, search: Search, level: float) -> float | Mixture:
        """No point beats the level if some weighted sum of the N - level * D is nowhere positive."""
        count = len(self.problem.ratios)
        view = np.kron(np.diag(1 / np.mean(self.outcomes, axis=0)[1::2]), [1.0, -level])
        rays = -np.eye(2 * count)[::2] / view[:, ::2].diagonal()[:, None]
        # One cut is the whole proof, so the shallowest will do.
        found = self.separate(search, view, np.zeros(count), rays, view.sum(axis=0), share=0.9)
        return (self._best_mixture(view) or found) if isinstance(found, Mixture) else found

    def _best_mixture(self, view: Array) -> Mixture | None:
        """The one whose least entry of view @ outcome is highest, if that is positive, with its duals.

        Any mixture beyond the level stops a cut. But only a split of the best one lowers the hull.
        """
        seen = view @ np.array(self.outcomes).T
        count, size = seen.shape
        rows, is_share = (
            np.hstack([-seen / (largest(seen) or 1.0), np.ones((count, 1))]),
            np.append(np.ones(size), 0.0),
        )
        best = optimize.linprog(is_share - 1, rows, np.zeros(count), is_share[None], [1.0])
        if not best.success or best.x[-1] <= 0:
            return None
        shares = best.x[:-1]
        return Mixture(np.array(self.points)[shares > 0], shares[shares > 0], -best.ineqlin.marginals @ view)

    def dividing_plane(self, mixture: Mixture) -> tuple[Array, Array] | None:
        """A normal and a point. It cuts the direction in which mixing gains most, or changes any part."""
        parts = self.problem.parts
        forms = [
            combination(mixture.weights, parts),
            *(side for part in parts for side in (part, part.negated)),
        ]
        samples = [(mixture.points, mixture.shares), (np.array(self.points), None)]
        for (points, shares), form in product(samples, forms):
            mean = np.average(points, axis=0, weights=shares)
            spread = (points - mean) * (1.0 if shares is None else np.sqrt(shares)[:, None])
            pulls = form.curvature_times(spread)
            gains, axes = np.linalg.eigh(pulls @ spread.T)
            if gains[-1] > _FINE**2 * form.magnitude(mean):
                normal = axes[:, -1] @ pulls
                return normal / largest(normal), mean
        return None

    def within(self, feasible: FeasibleSet, x: Array) -> Hull:
        """The hull of a part of the set, which holds x."""
        kept = [index for index, point in enumerate(self.points) if feasible.contains(point)]
        points, outcomes = ([each[index] for index in kept] for each in (self.points, self.outcomes))
        hull = Hull(replace(self.problem, feasible=feasible), points, outcomes, deepcopy(self.cuts))
        hull.add(x)
        return hull

    def _weighted(self, weights: Array) -> Problem:
        form: Quadratic = combination(weights, self.problem.parts)
        return replace(
            Problem.polynomial(form, self.problem.feasible), stated=self.problem.stated & {Fact.BOXED}
        )


def _projected(points: Array, rays: Array) -> tuple[Array, Array]:
    """The shares of the points in the nearest point to 0 of their hull plus the rays, and that point."""
    size = np.linalg.norm(points, axis=1).min() or 1.0
    columns = np.vstack([points / size, rays])
    is_point = np.arange(len(columns)) < len(points)
    system = np.vstack([columns.T, _STIFFNESS * is_point])
    amounts = optimize.nnls(
        system, _STIFFNESS * np.eye(len(system))[-1], maxiter=_MOST_POINTS * len(columns)
    )[0]
    amounts /= amounts[is_point].sum()
    return amounts[is_point], amounts @ columns
