"""What the rows say of the integers: the bounds that follow from a split, and how to round a relaxed point.

An integer is *passive* if only rows hold it, as they do the indicator of a holding. A relaxation leaves such
an integer anywhere in its free range, or leaves it out. So it is judged by the value that the rows demand.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..convex.propagation import HalfRows
from ..core.arrays import Array, entries, largest
from ..core.feasible_set import FeasibleSet
from ..core.problem import Problem
from ..core.tolerances import FEASIBILITY, INTEGRALITY, SUM_ROUNDING
from .domain import Domain

_MOST_ROUNDS = 20  # of propagation; a longer chain of rows is left to the relaxation
_SLIGHT = 1e-6  # the fractionality of an integer that stands in a missed row, and that the point does not use


class Rounding(NamedTuple):
    """A relaxed point with whole integers. An integer's `fractionality` is positive if it is in the way."""

    point: Array
    relaxed: Array  # with each passive integer at the least that the rows demand
    fractionality: Array
    is_outside: bool  # whether the point misses a row that no choice of the integers can repair

    @property
    def is_whole(self) -> bool:
        return not (self.is_outside or self.fractionality.any())


class _Terms(NamedTuple):
    """Entries of rows that read value @ x <= limit.

    With `ends` = (lower, -upper), each term is at least size * ends[near]. A bound that follows from its row
    goes to ends[far].
    """

    row: Array
    column: Array
    value: Array
    size: Array
    near: Array
    far: Array

    def only(self, kept: Array) -> "_Terms":
        return _Terms(*(each[kept] for each in self))


class Integers:
    """A *link* is a row with one continuous variable. A *switch* is a passive integer with links alone."""

    def __init__(self, problem: Problem) -> None:
        self._problem, feasible = problem, problem.feasible
        self.is_whole = is_whole = feasible.is_integer
        own = _telling_rows(feasible)
        halves, size = HalfRows(own), feasible.size
        row, column, value = halves.row, halves.column, halves.value
        terms = _Terms(
            row, column, value, np.abs(value), column + size * (value < 0), column + size * (value > 0)
        )
        self._limits, self._count = halves.limit, len(halves.limit)
        self._errors = 0.0 if own.limit_errors is None else halves.side * own.limit_errors[halves.source]
        self._whole = whole = terms.only(is_whole[column])
        self._continuous = continuous = terms.only(~is_whole[column])
        integers, others = (self._sums(each, 1.0 + 0 * each.size) for each in (whole, continuous))
        self._links = continuous.only(((others == 1) & (integers > 0))[continuous.row])

        def any_of(rows: Array) -> Array:
            return np.bincount(whole.column[rows[whole.row]], minlength=size) > 0

        is_short = (others > 0) & (integers <= 2)  # two for a long and a short position
        is_bounded = np.isfinite(feasible.upper - feasible.lower)
        self.is_passive = any_of(is_short) & is_bounded & ~_is_curved(problem)
        self.is_switch = self.is_passive & ~any_of((others > 0) & ~(is_short & (others == 1)))
        self._is_side_row = (others > 1) & (integers > 0)
        self._is_passive_term = self.is_passive[whole.column]
        self._is_demand = self._is_passive_term & is_short[whole.row]
        self._demands = whole.only(self._is_demand)
        self._passive, self._active = (
            np.flatnonzero(self.is_passive),
            np.flatnonzero(is_whole & ~self.is_passive),
        )
        # A passive integer leans the way that the other rows prefer, or else down.
        rises = (np.bincount(whole.column, np.sign(whole.value) * ~is_short[whole.row], size) < 0)[
            self._passive
        ]
        self._signs = np.where(rises, -1.0, 1.0)
        self._rest, self._opposite = self._passive + size * rises, self._passive + size * ~rises
        self._noise_weights = self._sums(continuous, continuous.size)
        self._noise_weights += self._sums(whole, whole.size * ~self._is_passive_term) * (others > 0)
        self._tolerances = FEASIBILITY * self._sums(continuous, continuous.size)
        self._tolerances += SUM_ROUNDING * (self._sums(whole, whole.size) + np.abs(self._limits))
        self._tolerances += FEASIBILITY * np.minimum(np.abs(self._limits), 1.0) * (others == 0)

    def propagate(self, domain: Domain) -> bool:
        """Narrow the integers, and the variables that they govern, in place. False if no point is left."""
        if not self._count:
            return bool((domain.lower <= domain.upper).all())
        whole, continuous, links = self._whole, self._continuous, self._links
        ends = np.concatenate([domain.lower, -domain.upper])
        for _ in range(_MOST_ROUNDS):
            nearest = ends[whole.near]
            room = self._room(whole.size * nearest)
            np.maximum.at(ends, links.far, -room[links.row] / links.size)
            least = continuous.size * ends[continuous.near]
            slack = room + self._tolerances - self._sums(continuous, least - FEASIBILITY * np.abs(least))
            if slack.min() < 0:
                return False
            steps = slack[whole.row] / whole.size + INTEGRALITY
            forced = np.flatnonzero(steps < -nearest - ends[whole.far])
            if not len(forced):
                break
            np.maximum.at(ends, whole.far[forced], -nearest[forced] - np.floor(steps[forced]))
        size = len(domain.lower)
        lower, domain.upper = ends[:size], 0.0 - ends[size:]
        domain.lower = np.minimum(lower, domain.upper)  # a continuous variable's may cross by rounding
        return not (lower > domain.upper)[self.is_whole].any()

    def rounded(self, x: Array, domain: Domain, noise: float) -> Rounding:
        """`noise` is the share by which x may be off."""
        point, relaxed, fractionality = x.copy(), x.copy(), np.zeros(len(x))
        if len(active := self._active):
            point[active] = np.round(x[active])
            distances = np.abs(x[active] - point[active])
            fractionality[active] = distances * (distances > noise) * (domain.lower < domain.upper)[active]
        if not self._count:
            return Rounding(point, relaxed, fractionality, False)
        whole, continuous, demands, passive = self._whole, self._continuous, self._demands, self._passive
        ends = np.concatenate([domain.lower, -domain.upper])
        spare = self._tolerances + noise * self._noise_weights
        spare -= self._sums(continuous, continuous.value * x[continuous.column])

        # Each passive integer goes as far as its rows demand, even with the others at their most lenient.
        lenient = whole.size * ends[whole.near]
        slack = self._room(np.where(self._is_passive_term, lenient, whole.value * x[whole.column])) + spare
        demanded = ends.copy()
        np.maximum.at(demanded, demands.far, -ends[demands.near] - slack[demands.row] / demands.size)
        needs = np.minimum(demanded[self._rest], -ends[self._opposite])
        allowed, whole_needs = -demanded[self._opposite], np.ceil(needs)
        # A holding below its least size goes to the nearer of its two states.
        whole_needs -= (
            (whole_needs > allowed) & (needs + allowed < 2 * whole_needs - 1) & (needs < whole_needs)
        )
        relaxed[passive], point[passive] = self._signs * needs, self._signs * whole_needs

        terms = whole.value * point[whole.column]
        is_missed = self._room(terms) + spare < 0
        if is_missed.any():
            if (own := self._as_it_stands(x, spare, noise)) is not None:
                return Rounding(own, x, 0 * fractionality, False)
            # Of the indicators that overfill a count, that of the largest holding matters most.
            usage = np.full(len(x), _SLIGHT)
            usage[passive] = np.maximum((needs > ends[self._rest]) * (1 + needs - np.ceil(needs)), _SLIGHT)
            blamed = whole.column[is_missed[whole.row] & (terms > lenient)]
            fractionality[blamed] = np.maximum(fractionality[blamed], usage[blamed])
        return Rounding(point, relaxed, fractionality, bool((slack[self._is_side_row] < 0).any()))

    def allows_relaxed(self, rounding: Rounding, noise: float) -> bool:
        """Whether the rows hold with the passive integers at what is demanded of them, whole or not."""
        x, whole, continuous = rounding.relaxed, self._whole, self._continuous
        rest = self._sums(continuous, continuous.value * x[continuous.column])
        room = self._room(whole.value * x[whole.column]) - rest
        return bool((room >= -2 * (self._tolerances + noise * self._noise_weights) - INTEGRALITY).all())

    def fixed_in_turn(self, domain: Domain, values: Array, merits: Array) -> Domain | None:
        """With each integer at its value if that still fits, the highest merit first. None if stuck."""
        columns = np.flatnonzero(self.is_whole & (domain.lower < domain.upper))
        has_tried_all = False
        for column in columns[np.argsort(-merits[columns], kind="stable")].tolist():
            if domain.lower[column] == domain.upper[column]:
                continue
            if not (merits[column] > 0 or has_tried_all):
                has_tried_all = True
                if (rest := self.fixed(domain, values, self.is_whole)) is not None:
                    return rest
            wanted = min(max(values[column], domain.lower[column]), domain.upper[column])
            for value in (wanted, wanted - 1 if wanted > domain.lower[column] else wanted + 1):
                trial = domain.copy()
                trial.lower[column] = trial.upper[column] = value
                if self.propagate(trial):
                    break
            else:
                return None
            domain = trial
        return domain.copy()

    def fixed(self, domain: Domain, values: Array, which: Array) -> Domain | None:
        """With these integers at the nearest to their values. None if no point is left."""
        domain = domain.copy()
        domain.lower[which] = domain.upper[which] = np.clip(values, domain.lower, domain.upper)[which]
        return domain if self.propagate(domain) else None

    def holdings(self, x: Array) -> Array:
        """The variables that a link governs and that are not 0 at x, the smallest first."""
        columns = np.unique(self._links.column)
        columns = columns[np.abs(x[columns]) > FEASIBILITY * largest(x[columns])]
        return columns[np.argsort(np.abs(x[columns]))]

    def governing(self, columns: Array) -> Array:
        """Which integers share a link with these variables."""
        rows = self._links.row[np.isin(self._links.column, columns)]
        return (
            np.bincount(self._whole.column[np.isin(self._whole.row, rows)], minlength=len(self.is_whole)) > 0
        )

    def governed_by(self, integers: Array) -> Array:
        """Which variables share a link with these integers."""
        rows = self._whole.row[integers[self._whole.column]]
        return np.bincount(self._links.column[np.isin(self._links.row, rows)], minlength=len(integers)) > 0

    def without(self, dropped: Array) -> tuple[Problem, Array]:
        """The continuous relaxation without these passive integers and their rows, and its columns."""
        problem, feasible = self._problem, self._problem.feasible.relaxed()
        kept = np.flatnonzero(~dropped)
        if not dropped.any():
            return replace(problem, feasible=feasible), kept
        self.propagate(domain := Domain.of(feasible))
        # A row that the bounds imply, such as x >= 0 * z, would only slow the warm methods.
        row, column, value = entries(feasible.rows)
        terms = np.sort(value * np.array(domain.box)[:, column], axis=0)
        low, high = (np.bincount(row, each, len(feasible.row_lower)) for each in terms)
        is_needed = ~((feasible.row_lower <= low) & (high <= feasible.row_upper))
        is_needed &= abs(feasible.rows) @ dropped == 0
        rest = domain.restricted(feasible).on_rows(np.flatnonzero(is_needed))
        smaller = problem.with_parts([part.on_columns(kept) for part in problem.parts])
        return replace(smaller, feasible=rest.on_columns(kept)), kept

    def _as_it_stands(self, x: Array, spare: Array, noise: float) -> Array | None:
        """x with its own integers, if those are whole and fit."""
        point = np.where(self.is_whole, np.round(x), x)
        if largest(point - x) > noise:
            return None
        return (
            point if (self._room(self._whole.value * point[self._whole.column]) + spare >= 0).all() else None
        )

    def _room(self, whole_terms: Array) -> Array:
        """What the integers leave of each limit. A big-M must cancel before the small terms are added."""
        return self._limits - self._sums(self._whole, whole_terms) + self._errors

    def _sums(self, terms: _Terms, values: Array) -> Array:
        return np.bincount(terms.row, values, self._count).astype(float, copy=False)


def _telling_rows(feasible: FeasibleSet) -> FeasibleSet:
    """The rows with integers, and those that bounds on their variables can break, such as a budget."""
    sizes = abs(feasible.rows)
    has_integers = sizes @ feasible.is_integer > 0
    is_affected = sizes @ (has_integers @ sizes > 0) > 0
    is_bounded = sizes @ ~np.isfinite(feasible.upper - feasible.lower) == 0
    return feasible.on_rows(np.flatnonzero(has_integers | (is_affected & is_bounded)))


def _is_curved(problem: Problem) -> Array:
    """Which variables the objective or a nonlinear constraint holds."""
    feasible, is_curved = problem.feasible, problem.used
    blocks = [*feasible.cones, *(limit.kinks for limit in feasible.nonconvex)]
    blocks += [feasible.atoms.first, feasible.atoms.second] if feasible.atoms else []
    for rows in blocks:
        is_curved |= abs(rows).sum(axis=0)[:-1] > 0
    for limit in feasible.nonconvex:
        is_curved |= limit.function.used
    return is_curved
