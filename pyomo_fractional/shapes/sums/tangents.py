"""Outer approximation (Duran and Grossmann, 1986) of a sum of concave fractions with integers.

For every vector p, |Rz|^2 / D >= 2 p'Rz - |p|^2 D, with equality at p = Rz / D. With each fraction replaced
by the largest of such tangents, the problem is a mixed-integer linear relaxation. Its best point adds more.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ...convex.extent import with_implied_bounds
from ...core.arrays import Array, from_entries
from ...core.feasible_set import FeasibleSet
from ...core.problem import Fact, Form, Problem
from ...core.quadratic import Quadratic
from ...core.ranges import linear_range
from ...core.search import Search
from ...core.step import PASS_ON, Ending, Step, attempt
from ...core.tolerances import FEASIBILITY
from ...presolve.scaling import solve_rescaled
from ...tree.search import branch_and_bound
from .concave_sum import ConcaveSum
from .marginal_gains import MarginalGains

_MOST_ROUNDS = 40  # after which the cone program's tree is the better bet
_FIRST_TANGENTS = 12  # spread over the range of each denominator


class ConcaveIntegers(Step):
    """By marginal gains where they apply, and else by tangents."""

    words = "concave fractions of integers"
    forms = (Form.SUM,)
    needs = (Fact.POSITIVE_DENOMINATORS,)

    def accepts(self, search: Search) -> bool:
        is_node = Fact.SAFE_FOR_BACKEND in search.problem.facts  # of the general tree, which comes after this
        return bool(search.problem.feasible.integers) and not (is_node or search.asks_for_gurobi)

    def solve(self, search: Search) -> Ending:
        if (form := ConcaveSum.of(search)) is None:
            return PASS_ON
        if MarginalGains.suits(search.problem.feasible, form):
            branch_and_bound(search, partial(MarginalGains, search.problem.feasible, form))
        if not search.closed:
            solve_by_tangents(search, form)
        return None if search.closed else PASS_ON


def solve_by_tangents(search: Search, form: ConcaveSum) -> None:
    """Does nothing unless the rest is linear, and the fractions are finite on a box."""
    feasible, size = with_implied_bounds(search.problem.feasible), search.problem.feasible.size
    used, count = search.problem.used, len(form.fractions)
    is_boxed = np.isfinite(feasible.upper - feasible.lower)[used].all()
    if feasible.cones or not (form.rest.is_affine and is_boxed and all(f.floor > 0 for f in form.fractions)):
        return
    middle = np.ones(size + 1)
    middle[:-1][used] = (feasible.lower[used] + feasible.upper[used]) / 2
    tangents, units = [], np.ones(count)
    for index, (rows, denominator, floor) in enumerate(form.fractions):
        most = max(
            float(linear_range(denominator.linear, feasible.lower, feasible.upper)[1]) + denominator.constant,
            floor,
        )
        tangents += [(index, rows @ middle / each) for each in np.geomspace(floor, most, _FIRST_TANGENTS)]
        units[index] = np.sum((np.abs(rows) @ np.abs(middle)) ** 2) / (floor * most) ** 0.5 or 1.0
    objective = Quadratic.affine(np.append(form.rest.linear, -units), form.rest.constant + form.offset)
    master = feasible.with_columns(np.zeros(count), np.full(count, np.inf))
    is_whole = False  # the continuous relaxation places the tangents first, at little cost
    for _ in range(_MOST_ROUNDS):
        master = _with_tangents(master, form, tangents, units)
        posed = Problem.polynomial(objective, master if is_whole else replace(master, integers=()))
        piece = search.reduced(posed, lambda z: z[:size])
        attempt(piece, solve_rescaled)
        if search.closed or piece.x is None:
            return
        x, heights = piece.x[:size], piece.x[size:] * units
        images = [each.rows @ np.append(x, 1.0) for each in form.fractions]
        denominators = [max(each.denominator(x), each.floor) for each in form.fractions]
        misses = np.array([image @ image for image in images]) / denominators - heights
        missed = np.flatnonzero(misses > FEASIBILITY * units).tolist()
        tangents = [(k, images[k] / denominators[k]) for k in missed]
        if is_whole and not tangents:
            return
        is_whole |= not tangents or piece.value <= search.gap.aim(piece.value - misses.sum())


def _with_tangents(
    master: FeasibleSet, form: ConcaveSum, tangents: list[tuple[int, Array]], units: Array
) -> FeasibleSet:
    """Each is the number of a fraction and its vector p. The fractions' own columns come last."""
    if not tangents:
        return master
    cuts, owners = [], np.array([index for index, _ in tangents])
    for index, p in tangents:
        rows, denominator, _ = form.fractions[index]
        cuts.append(
            (2 * p @ rows - p @ p * np.append(denominator.linear, denominator.constant)) / units[index]
        )
    slopes, constants = np.array(cuts)[:, :-1], np.array(cuts)[:, -1]
    row, column = np.nonzero(slopes)
    rows = from_entries(
        np.append(row, np.arange(len(cuts))),
        np.append(column, slopes.shape[1] + owners),
        np.append(slopes[row, column], -np.ones(len(cuts))),
        (len(cuts), master.size),
    )
    return master.with_rows(rows, -np.inf, -constants)
