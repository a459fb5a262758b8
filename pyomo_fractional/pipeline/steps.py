"""The order in which the reductions are tried, and the one loop over it."""

from ..core.search import Search
from ..core.step import PASS_ON, Reduction, Result, Solving
from ..presolve.absolute_values import AbsoluteValues
from ..presolve.common_denominator import CommonDenominator
from ..presolve.denominator import PositiveDenominators
from ..presolve.dust import Dust
from ..presolve.enclosure import Enclosure
from ..presolve.loose_limits import LooseLimits
from ..presolve.offset import Offset
from ..presolve.penalties import Penalties
from ..shapes.convex.linear_fractional import LinearFractional
from ..shapes.convex.rank_one import RankOne
from ..shapes.convex.sharpe import Sharpe
from ..shapes.direct import (
    Concave,
    ConcaveOverConvex,
    CrossedLimits,
    IntegerRatio,
    StandardForm,
    SumByRegions,
)
from ..shapes.integer.general import IntegerTree
from ..shapes.integer.indicator_step import Indicators
from ..shapes.quadratic.projective import CrossSection
from ..shapes.quadratic.unbounded import ConcaveInPlace, Unbounded
from ..shapes.sums.concave_fractions import ConcaveFractions
from ..shapes.sums.max_min import WorstCase
from ..shapes.sums.step import SeveralRatios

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
