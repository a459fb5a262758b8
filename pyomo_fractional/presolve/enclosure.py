"""A bounded set gets finite bounds on the variables of the objective, which the provers need."""

from dataclasses import replace

from ..convex.extent import bounded
from ..core.problem import Fact
from ..core.search import Search
from ..core.step import PASS_ON, Ending, Step
from ..core.trust import Fidelity
from ..local.starts import first_point


class Enclosure(Step):
    words = "the variables are bounded"
    needs = (Fact.POSITIVE_DENOMINATORS, Fact.DEFINED)
    gives = Fact.BOXED

    def solve(self, search: Search) -> Ending:
        problem = search.problem
        if not problem.feasible.integers and first_point(search) is None:
            return None
        feasible = bounded(problem.feasible, problem.used, search.run)
        if feasible is None:
            return PASS_ON
        enclosed = replace(problem, feasible=feasible).stating(Fact.BOXED).retracting(Fact.AS_TYPED)
        search.reduced(enclosed, fidelity=Fidelity.EXACT).solve()
        return None
