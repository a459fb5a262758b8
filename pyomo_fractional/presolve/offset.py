"""A constant that is added to the ratios moves every value and every bound, and nothing else."""

from dataclasses import replace

from ..core.problem import Fact
from ..core.search import Search, ValueMap
from ..core.step import Step
from ..core.trust import Fidelity


class Offset(Step):
    words = "a constant joins the ratio"
    needs = (Fact.NO_PENALTIES,)
    gives = Fact.NO_OFFSET

    def solve(self, search: Search) -> None:
        offset = search.problem.offset
        values = ValueMap(lambda value: value + offset, lambda value: value - offset)
        search.reduced(replace(search.problem, offset=0.0), values=values, fidelity=Fidelity.EXACT).solve()
