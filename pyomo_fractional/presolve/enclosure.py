"""A bounded set gets finite bounds on the variables of the objective, which the provers need."""

from dataclasses import replace

from ..convex.extent import bounded
from ..core.search import Search
from ..core.step import PASS_ON, Ending, Reduction, Solving
from ..core.trust import Fidelity
from ..local.starts import first_point


class Enclosure(Reduction):
    def accepts(self, search: Search) -> bool:
        return not search.problem.is_enclosed and search.problem.apex is None

    def reduce(self, search: Search) -> Solving[Ending]:
        problem = search.problem
        if not problem.feasible.integers and first_point(search) is None:
            return None
        feasible = bounded(problem.feasible, problem.used, search.run)
        if feasible is None:
            return PASS_ON
        enclosed = replace(problem, feasible=feasible, is_enclosed=True, is_as_typed=False)
        yield search.reduced(enclosed, fidelity=Fidelity.EXACT)
        return None
