"""The steps in their three stages, and the one loop over them."""

from ..core.search import Search
from ..core.step import PASS_ON, Step
from ..presolve.absolute_values import AbsoluteValues
from ..presolve.common_denominator import CommonDenominator
from ..presolve.crossed_limits import CrossedLimits
from ..presolve.denominator import PositiveDenominators
from ..presolve.enclosure import Enclosure
from ..presolve.loose_limits import LooseLimits
from ..presolve.offset import Offset
from ..presolve.penalties import Penalties
from ..presolve.reciprocal import Reciprocal
from ..presolve.rounded_matrices import RoundedMatrices
from ..presolve.scale import ScaleFree
from ..shapes.conic.steps import ConeSection, ConeSum, ConvexTerms, RelaxAndCheck
from ..shapes.convex.concave import Concave
from ..shapes.convex.dinkelbach import ConcaveOverConvex
from ..shapes.convex.linear_fractional import LinearFractional, LinearOnCone
from ..shapes.convex.rank_one import RankOne
from ..shapes.convex.sharpe import Sharpe
from ..shapes.integer.backend import IntegerRatio
from ..shapes.integer.step import IntegersAroundOrigin, IntegerTree
from ..shapes.paper.sums import SumByRegions
from ..shapes.quadratic.projective import CrossSection
from ..shapes.quadratic.semidefinite.moments import QuadraticLimits
from ..shapes.quadratic.step import StandardForm
from ..shapes.quadratic.subspace import Subspace
from ..shapes.quadratic.unbounded import Unbounded
from ..shapes.sums.concave_fractions import ConcaveFractions
from ..shapes.sums.max_min import WorstCase
from ..shapes.sums.step import OutcomeSpace
from ..shapes.sums.tangents import ConcaveIntegers
from ..shapes.sums.variable_boxes import FewVariables

# These steps take out what would upset the tolerances or hide the shape: penalties, abs(), huge limits.
PREPARE: list[Step] = [
    CrossedLimits(),
    RelaxAndCheck(),
    ConvexTerms(),
    Penalties(),
    Reciprocal(),
    AbsoluteValues(),
    LooseLimits(),
    Offset(),
    CommonDenominator(),
    RoundedMatrices(),
]
# These make the denominators positive, branch on the integers and bound the variables.
# Convex shapes need only some of that, so their steps come early.
REFORMULATE: list[Step] = [
    ScaleFree(),
    ConeSection(),
    Subspace(),
    LinearOnCone(),
    Sharpe(),
    Concave(),
    IntegersAroundOrigin(),
    PositiveDenominators(),
    ConcaveIntegers(),
    FewVariables(),
    IntegerTree(),
    IntegerRatio(),
    LinearFractional(),
    ConcaveOverConvex(),
    RankOne(),
    Enclosure(),
]
# What is left goes to a global method. The last three are for sets that have no box.
SOLVE: list[Step] = [
    ConcaveFractions(),
    WorstCase(),
    ConeSum(),
    SumByRegions(),
    OutcomeSpace(),
    StandardForm(),
    QuadraticLimits(),
    CrossSection(),
    Unbounded(),
]
STAGES = (PREPARE, REFORMULATE, SOLVE)


def solve(search: Search) -> None:
    """Give the search to the first step that takes it, and to the next if that one passes it on."""
    form, facts = search.problem.form, search.problem.facts
    route = search.run.route
    for step in (step for stage in STAGES for step in stage):
        is_due = form in step.forms and facts.issuperset(step.needs) and step.gives not in facts
        if is_due and step.accepts(search):
            name = step.words or type(step).__name__
            is_logged = not search.auxiliary and name not in route
            if is_logged:
                route.append(name)
            if step.solve(search) is not PASS_ON:
                return
            if is_logged:
                route.remove(name)
