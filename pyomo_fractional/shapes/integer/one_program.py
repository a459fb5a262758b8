"""A linear ratio with binaries as one mixed-integer program, after Charnes and Cooper (1962).

With t = D0 / D(x) and y = t x, the ratio is linear and the rows are homogeneous. A binary b keeps a column of
its own beside w = t b, to which it is tied by w <= T b and w >= t - T (1 - b), where T is the largest t.
"""

from dataclasses import replace

import numpy as np

from ...core.arrays import Array, entries, from_entries
from ...core.feasible_set import FeasibleSet
from ...core.problem import Fact, Form, Problem
from ...core.quadratic import Quadratic
from ...core.search import Gap, Search
from ...core.step import PASS_ON, Ending, Step, attempt
from ...core.trust import Fidelity
from ..convex.perspective import cone_over
from .backend import is_linear, offer_polished

_WIDEST = 100.0  # of T; a looser tie than that is slower than Dinkelbach's iteration


class OneProgram(Step):
    forms = (Form.RATIO,)
    needs = (Fact.POSITIVE_DENOMINATORS, Fact.DEFINED)

    def accepts(self, search: Search) -> bool:
        problem, feasible = search.problem, search.problem.feasible
        is_binary = ((feasible.lower >= 0) & (feasible.upper <= 1))[feasible.is_integer].all()
        is_ratio = is_linear(problem) and not problem.ratio.denominator.is_constant
        return bool(feasible.integers and is_binary) and is_ratio and problem.least_denominator > 0

    def solve(self, search: Search) -> Ending:
        problem, feasible = search.problem, search.problem.feasible
        denominator = problem.ratio.denominator
        continuous = problem.on(feasible.relaxed())  # the denominator's floor need not hold there
        relaxed = search.reduced(continuous, fidelity=Fidelity.POINTS)
        relaxed.auxiliary = True
        if attempt(relaxed) is not None:
            return PASS_ON
        search.tighten(relaxed.bound, relaxed.prover)
        if search.closed or relaxed.x is None:
            return None if search.closed else PASS_ON
        lowest = search.side_search(Problem.polynomial(denominator.negated, continuous.feasible), Gap(1e-3))
        attempt(lowest)
        reference = denominator(relaxed.x)
        most = reference / max(problem.least_denominator, -lowest.bound)
        if not 0 < most <= _WIDEST:
            return PASS_ON
        padding = np.zeros(len(feasible.integers))
        top, bottom = (np.concatenate([p.linear, [p.constant], padding]) / reference for p in problem.parts)
        lifted = _lifted(feasible, most).with_rows(bottom[None], 1.0, 1.0)
        posed = Problem.polynomial(Quadratic.affine(top), lifted).stating(Fact.SAFE_FOR_BACKEND)

        def restore(z: Array) -> Array | None:
            if not z[feasible.size] > 0:
                return None
            x = z[: feasible.size] / z[feasible.size]
            x[feasible.is_integer] = z[feasible.size + 1 :]
            return x

        program = search.reduced(posed, restore)
        attempt(program)
        if not search.closed and program.x is not None and (x := restore(program.x)) is not None:
            offer_polished(search, x)
        return None if search.closed else PASS_ON


def _lifted(feasible: FeasibleSet, most: float) -> FeasibleSet:
    """The columns are y, with w in the binaries' places, then t, and then the binaries."""
    size, w = feasible.size, np.flatnonzero(feasible.is_integer)
    count, each = len(w), np.arange(len(w))
    b, t, ones = size + 1 + each, np.full(len(w), size), np.ones(len(w))
    cone = cone_over(feasible)
    cone = replace(cone, upper=np.append(cone.upper[:-1], most))
    lifted = cone.with_columns(feasible.lower[w], feasible.upper[w])
    shape = count, lifted.size
    capped = from_entries(np.tile(each, 2), np.append(w, b), np.append(ones, -most * ones), shape)
    floored = from_entries(
        np.tile(each, 3), np.hstack([w, t, b]), np.hstack([ones, -ones, -most * ones]), shape
    )
    lifted = lifted.with_rows(capped, -np.inf, 0.0).with_rows(floored, -most, np.inf)
    # Rows of binaries alone also hold for the binaries' own columns, where HiGHS can make use of them.
    is_pure = abs(feasible.rows) @ ~feasible.is_integer == 0
    row, column, value = entries(feasible.rows[is_pure])
    pure = from_entries(row, b[np.searchsorted(w, column)], value, (int(is_pure.sum()), lifted.size))
    lifted = lifted.with_rows(pure, feasible.row_lower[is_pure], feasible.row_upper[is_pure])
    return replace(lifted, integers=tuple(b.tolist()))
