"""`fractional.regions`: the paper's reformulation, as a Pyomo transformation."""

from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from ..backends import highs
from ..convex.cones import as_convex
from ..core.arrays import Array
from ..core.errors import DenominatorError, ModelError, OptionError
from ..core.problem import Problem
from ..core.quadratic import Quadratic
from ..core.run import Run, Stopped
from ..core.search import Gap, Search
from ..core.settings import Settings
from ..local.starts import first_point
from ..pipeline import steps
from ..presolve.denominator import Indeterminate, make_positive
from ..reading.model import Reading, read_with_objective
from ..shapes.paper.decomposition import checked_name, decompose, fewest_regions
from ..shapes.paper.regions import Region
from .subproblems import RegionSubproblems

BLOCK_NAME = "fractional_regions"
_SURELY_MORE = 16  # times the limit: an estimate this high needs no count


class EmptySet(ModelError):
    pass


def transformed(model: Any, decomposition: str, max_regions: int) -> RegionSubproblems:
    try:
        return add_subproblems(
            model,
            Run(Settings(decomposition=checked_name(decomposition)), steps.solve),
            max_regions,
            all_or_none=True,
        )
    except Stopped:
        raise ModelError(
            f"No feasible point of model '{model.name}' could be found; check its scaling."
        ) from None


@highs.threads_released()
def add_subproblems(model: Any, run: Run, most: int, all_or_none: bool) -> RegionSubproblems:
    """Add the block, with at most `most` regions. On any error the model is left as it was."""
    if hasattr(model, BLOCK_NAME):
        raise ModelError(f"Model '{model.name}' already has '{BLOCK_NAME}'; call its restore() first.")
    reading = read_with_objective(model)
    squared = _squared_numerators(reading)
    point = _interior_start(model, reading, run)
    feasible = reading.problem.feasible.relaxed()
    numerators = [numerator for numerator in squared if numerator is not None]
    way = "given"
    regions = [Region("", (np.zeros(0), np.zeros(0)), point)]
    if numerators:
        way, tree = fewest_regions(numerators, feasible, point, run.settings.decomposition, run)
        too_many = all_or_none and tree.estimate(_SURELY_MORE * most) > _SURELY_MORE * most
        regions = [] if too_many else list(islice(tree, most + all_or_none))
        if too_many or len(regions) > most:
            raise OptionError(
                f"Objective '{reading.objective.name}' has more than {most:,} nonempty regions (up to "
                f"2^{len(tree.factors)}), and each needs a block. Raise the transformation's max_regions, or "
                "solve with regioncheck's method='auto', which does not list the regions."
            )
    block = RegionSubproblems()
    model.add_component(BLOCK_NAME, block)
    try:
        block._build(
            reading,
            [None if numerator is None else decompose(numerator, way) for numerator in squared],
            regions,
        )
    except BaseException:
        reading.objective.activate()
        model.del_component(block)
        raise
    return block


def _squared_numerators(reading: Reading) -> list[Quadratic | None]:
    """For each ratio its numerator as a sum of squares, or None for an affine one."""

    def refusal(cause: str) -> ModelError:
        return ModelError(
            f"Objective '{reading.objective.name}': {cause}. The quadratic transform maximises sums of "
            "squares or nonnegative linear terms over convex denominators; regioncheck without `subsolver` "
            "needs none of that."
        )

    numerators: list[Quadratic | None] = []
    for summand in reading.summands:
        numerator, denominator = summand.ratio.numerator, summand.ratio.denominator
        if any(numerator.linear[column] for column in reading.lifts):
            raise refusal("it has abs() or sqrt() outside a denominator")
        if summand.divisor is None:
            if len(reading.summands) == 1 or not numerator.negated.is_convex:
                raise refusal(
                    "it has no ratio" if len(reading.summands) == 1 else "its added term is not concave"
                )
        elif reading.sign < 0:
            raise refusal("it is minimised (maximise the reciprocal instead)")
        elif as_convex(denominator) is None:
            raise refusal("a denominator is not convex")
        elif numerator.is_affine:
            numerators.append(None)
        elif numerator.squares() is None:
            raise refusal("a numerator is not a sum of squares")
        else:
            numerators.append(numerator)
    return numerators


def _interior_start(model: Any, reading: Reading, run: Run) -> Array:
    """A feasible point at which the ratios are defined, after checking the denominators' signs."""
    problem: Problem = replace(reading.problem, feasible=reading.problem.feasible.relaxed())
    search = Search(problem, run, Gap(run.settings.rel_gap))
    for index, ratio in enumerate(problem.ratios):
        try:
            found = make_positive(search, index)
        except Indeterminate:
            continue
        except DenominatorError as error:
            raise reading.explained(error) from None
        if found is not None and found[0] is not ratio:
            raise ModelError(
                f"Objective '{reading.objective.name}': a denominator is negative; negate both parts."
            )
    point = None if search.bound == -np.inf else first_point(search)
    if point is None:
        raise EmptySet(f"Model '{model.name}' is infeasible, so it has no region; check its constraints.")
    return point
