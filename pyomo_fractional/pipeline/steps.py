"""The order in which the reductions are tried, and the one loop over it."""

from ..core.search import Search
from ..reductions.absolute_values import AbsoluteValues
from ..reductions.common_denominator import CommonDenominator
from ..reductions.concave_fractions import ConcaveFractions
from ..reductions.contract import PASS_ON, Reduction, Result, Solving
from ..reductions.denominator import PositiveDenominators
from ..reductions.direct import (
    Concave,
    ConcaveOverConvex,
    CrossedLimits,
    IntegerRatio,
    StandardForm,
    SumByRegions,
)
from ..reductions.dust import Dust
from ..reductions.enclosure import Enclosure
from ..reductions.indicators import Indicators
from ..reductions.integer_tree import IntegerTree
from ..reductions.linear_fractional import LinearFractional
from ..reductions.loose_limits import LooseLimits
from ..reductions.offset import Offset
from ..reductions.penalties import Penalties
from ..reductions.projective import CrossSection
from ..reductions.rank_one import RankOne
from ..reductions.several import SeveralRatios
from ..reductions.sharpe import Sharpe
from ..reductions.unbounded import ConcaveInPlace, Unbounded
from ..reductions.worst_case import WorstCase

STEPS: list[Reduction] = [
    # The model as typed becomes one that tolerances can be applied to.
    CrossedLimits(),
    Penalties(),
    AbsoluteValues(),
    Dust(),
    LooseLimits(),
    Offset(),
    CommonDenominator(),
    # These shapes settle the sign of their denominator themselves.
    Indicators(),
    Sharpe(),
    Concave(),
    PositiveDenominators(),
    IntegerTree(),
    IntegerRatio(),
    LinearFractional(),
    ConcaveOverConvex(),
    RankOne(),
    # What is left needs a bounded set, or a way around that.
    Enclosure(),
    ConcaveFractions(),
    WorstCase(),
    SumByRegions(),
    SeveralRatios(),
    StandardForm(),
    ConcaveInPlace(),
    CrossSection(),
    Unbounded(),
]


def solve(search: Search) -> None:
    """Give the search to the first step that accepts it, and to the next if that one passes it on."""
    for step in STEPS:
        if step.accepts(search):
            route = search.run.route
            name = type(step).__name__
            is_noted = not search.auxiliary and name not in route
            route += [name] * is_noted
            if drive(step.reduce(search)) is not PASS_ON:
                return
            if is_noted:
                route.remove(name)


def drive(steps: Solving[Result]) -> Result:
    """Solve each search that is yielded. What that raises is raised in the generator."""
    try:
        simpler = next(steps)
        while True:
            try:
                solve(simpler)
            except BaseException as error:
                simpler = steps.throw(error)
            else:
                simpler = next(steps)
    except StopIteration as end:
        return end.value
