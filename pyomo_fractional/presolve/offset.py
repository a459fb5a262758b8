"""A constant that is added to the ratios moves every value and every bound, and nothing else."""

from dataclasses import replace

from ..core.search import Search, ValueMap
from ..core.step import Reduction, Solving
from ..core.trust import Fidelity


class Offset(Reduction):
    def accepts(self, search: Search) -> bool:
        return bool(search.problem.offset)

    def reduce(self, search: Search) -> Solving[None]:
        offset = search.problem.offset
        values = ValueMap(lambda value: value + offset, lambda value: value - offset)
        yield search.reduced(replace(search.problem, offset=0.0), values=values, fidelity=Fidelity.EXACT)
