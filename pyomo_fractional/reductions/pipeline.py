"""The order in which reductions are tried, down to a method for the standard form."""

from dataclasses import replace

import numpy as np

from .. import effort
from ..certificates.intervals import bound_by_sizes
from ..convex.extent import bounded
from ..methods import concave
from ..methods.default import solve_default
from ..methods.ibaraki import solve_ibaraki
from ..methods.integer import solve_integer
from ..methods.region_check import solve_exact, solve_fast, solve_local
from ..methods.starts import first_point
from ..methods.sums import solve_sum
from ..problem import Problem
from ..search import Search, ValueMap
from . import integer_tree, linear_fractional, projective, rank_one, sharpe, unbounded
from .denominator import Indeterminate, make_positive

METHODS = {
    "auto": solve_default,
    "local": solve_local,
    "fast": solve_fast,
    "exact": solve_exact,
    "ibaraki": solve_ibaraki,
}


def solve(search: Search, on_section: bool = False) -> None:
    """`on_section` says that the set is already a cross-section of a cone."""
    problem = search.problem
    feasible, offset = problem.feasible, problem.offset
    curved = any(part.matrix is not None for part in problem.parts)
    search.run.spend(effort.CHOLESKY(feasible.size) * curved)  # to tell whether it is convex
    if feasible.has_crossed_limits:
        search.tighten(-np.inf, "interval")
    elif offset:
        solve(
            search.reduced(
                replace(problem, offset=0.0), values=ValueMap(lambda v: v + offset, lambda v: v - offset)
            )
        )
    elif len(problem.ratios) > 1 or (problem.ratio.root and not sharpe.accepts(problem)):
        _solve_sum(search)
    elif sharpe.accepts(problem):
        sharpe.solve(search, solve)
    elif not feasible.integers and concave.accepts(search):
        concave.solve_concave(search)
    else:
        _solve_ratio(search, on_section)


def _solve_ratio(search: Search, on_section: bool) -> None:
    feasible = search.problem.feasible
    try:
        found = make_positive(search, 0, solve, never_negative=on_section)
    except Indeterminate as error:
        if on_section or feasible.integers or not _solve_at_apex(search, error):
            raise
        return
    if found is None:
        return
    search = search.reduced(replace(search.problem, ratios=(found[0],), least_denominator=found[1]))
    if integer_tree.accepts(search.problem):
        integer_tree.solve(search, solve)
    elif feasible.integers:
        search.tighten(bound_by_sizes(search.problem), "interval")
        solve_integer(search)
    elif linear_fractional.accepts(search.problem):
        linear_fractional.solve(search)
    elif (
        search.method == search.certificate == "auto" and not on_section and rank_one.accepts(search.problem)
    ):
        rank_one.solve(search)
        if not search.closed and search.limit < search.value:
            _solve_standard(search, on_section)
    else:
        _solve_standard(search, on_section)


def _solve_at_apex(search: Search, error: Indeterminate) -> bool:
    """Solve a ratio that is 0 / 0 at a point, if it is constant along the rays from there."""
    search = search.reduced(Problem((error.ratio,), search.problem.feasible))
    if linear_fractional.accepts(search.problem):
        linear_fractional.solve(search)
        return search.x is not None
    return projective.solve(search, _solve_section)


def _solve_section(search: Search) -> None:
    solve(search, on_section=True)


def _solve_standard(search: Search, on_section: bool) -> None:
    if first_point(search) is None:
        return
    boxed = _boxed(search)
    if boxed is not None:
        boxed.tighten(
            bound_by_sizes(boxed.problem), None if search.method in ("local", "fast") else "interval"
        )
        METHODS[search.method](boxed)
    elif on_section or not (unbounded.solve_if_concave(search) or projective.solve(search, _solve_section)):
        unbounded.solve(search)


def _solve_sum(search: Search) -> None:
    ratios, floors = [], []
    for index in range(len(search.problem.ratios)):
        found = make_positive(search, index, solve)
        if found is None:
            return
        ratios.append(found[0])
        floors.append(found[1])
    search = search.reduced(replace(search.problem, ratios=tuple(ratios)))
    if integer_tree.accepts(search.problem):
        integer_tree.solve(search, solve)
        return
    boxed = _boxed(search)
    solve_sum(boxed or search, floors, is_bounded=boxed is not None)


def _boxed(search: Search) -> Search | None:
    """The same search with finite bounds on the variables of the objective, if there are any."""
    problem = search.problem
    needed = np.any([(part.term_sizes > 0) | (part.linear != 0) for part in problem.parts], axis=0)
    feasible = bounded(problem.feasible, needed, search.run)
    return None if feasible is None else search.reduced(replace(problem, feasible=feasible))
