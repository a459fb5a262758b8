"""The shapes that a method solves as they are."""

import numpy as np

from ..core.arrays import require_dense
from ..core.effort import CHOLESKY
from ..core.search import Search
from ..core.step import PASS_ON, Ending, Method
from ..local.starts import first_point
from ..presolve.intervals import bound_by_sizes
from .convex.concave import is_concave, solve_concave
from .convex.dinkelbach import is_concave_over_convex, solve_concave_over_convex
from .integer.backend import solve_integer
from .paper.ibaraki import solve_ibaraki
from .paper.region_check import solve_exact, solve_fast, solve_local
from .paper.sums import solve_sum
from .quadratic import registry
from .quadratic.default import solve_default

METHODS = {
    "auto": solve_default,
    "local": solve_local,
    "fast": solve_fast,
    "exact": solve_exact,
    "ibaraki": solve_ibaraki,
}


class CrossedLimits(Method):
    """Every search passes here first, so this also refuses one whose test of convexity would overrun."""

    def accepts(self, search: Search) -> bool:
        return True

    def solve(self, search: Search) -> Ending:
        problem = search.problem
        is_untested = problem.floors is None and any(
            isinstance(part.matrix, np.ndarray) for part in problem.parts
        )
        search.run.spend(CHOLESKY(problem.feasible.size) * is_untested)
        if not problem.feasible.has_crossed_limits:
            return PASS_ON
        search.tighten(-np.inf, "interval")
        return None


class Concave(Method):
    def accepts(self, search: Search) -> bool:
        return not search.problem.feasible.integers and is_concave(search.problem)

    def solve(self, search: Search) -> None:
        solve_concave(search)


class ConcaveOverConvex(Method):
    """For structured problems, which the provers would make dense."""

    def accepts(self, search: Search) -> bool:
        problem = search.problem
        return problem.is_structured and problem.apex is None and is_concave_over_convex(problem)

    def solve(self, search: Search) -> Ending:
        solve_concave_over_convex(search)
        return None if search.closed else PASS_ON


class IntegerRatio(Method):
    def accepts(self, search: Search) -> bool:
        return bool(search.problem.feasible.integers) and search.problem.is_quotient

    def solve(self, search: Search) -> None:
        search.tighten(bound_by_sizes(search.problem), "interval")
        solve_integer(search)
        if search.problem.apex is not None and search.x is None:
            raise search.problem.apex


class SumByRegions(Method):
    """For the paper's methods, and for Gurobi on request."""

    def accepts(self, search: Search) -> bool:
        problem = search.problem
        is_by_regions = search.method != "auto" and not problem.feasible.integers
        return (
            not problem.is_quotient
            and not problem.is_worst
            and (is_by_regions or search.certificate != "auto")
        )

    def solve(self, search: Search) -> Ending:
        solve_sum(search)
        return None if search.method == "local" or search.certificate != "auto" or search.closed else PASS_ON


class StandardForm(Method):
    def accepts(self, search: Search) -> bool:
        return search.problem.is_enclosed

    def solve(self, search: Search) -> None:
        if not search.is_local and not registry.suited(search.problem, search.certificate):
            require_dense(search.problem.feasible.size)
        search.tighten(bound_by_sizes(search.problem), None if search.is_local else "interval")
        if first_point(search) is not None:
            METHODS[search.method](search)
