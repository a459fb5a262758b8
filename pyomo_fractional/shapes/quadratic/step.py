"""One quadratic over another on a bounded set, by the method that the options name."""

from ...core.arrays import require_dense
from ...core.problem import Fact, Form
from ...core.search import Search
from ...core.step import Step
from ...local.starts import first_point
from ...presolve.intervals import bound_by_sizes
from ..paper.ibaraki import solve_ibaraki
from ..paper.region_check import solve_exact, solve_fast, solve_local
from . import registry
from .default import solve_default
from .eigenvalue import eigenvalue_bound

METHODS = {
    "auto": solve_default,
    "local": solve_local,
    "fast": solve_fast,
    "exact": solve_exact,
    "ibaraki": solve_ibaraki,
}


class StandardForm(Step):
    words = "a ratio of quadratics"
    forms = (Form.RATIO,)
    needs = (Fact.POSITIVE_DENOMINATORS, Fact.BOXED, Fact.CONTINUOUS)

    def solve(self, search: Search) -> None:
        if not search.is_local and not registry.suited(search.problem, search.certificate):
            require_dense(search.problem.feasible.size)
        search.tighten(bound_by_sizes(search.problem), None if search.is_local else "interval")
        if search.method == search.certificate == "auto" and not search.auxiliary:
            search.tighten(eigenvalue_bound(search.problem, search.run), "eigenvalue")
        if first_point(search) is not None:
            METHODS[search.method](search)
