"""The block of concave subproblems, one for each region, that the transformation adds."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Expression, Objective, Param, maximize, quicksum, sqrt, value
from pyomo.core.base.block import ScalarBlock
from pyomo.core.expr import SumExpression

from ..core.arrays import Array, largest
from ..core.errors import ModelError
from ..core.quadratic import Quadratic
from ..modeling.objective import written_out
from ..reading.model import Reading
from ..shapes.paper.regions import Region


class RegionSubproblems(ScalarBlock):
    """Holds `y`, and in `region[k]` the `signs` constraints and the `objective` of region k."""

    def activate_region(self, index: int) -> None:
        """Make this region's subproblem the active one, with y from a point inside it.

        Args:
            index: The region's number in `region`.

        Raises:
            ModelError: There is no such region.
        """
        if index not in self.region:
            raise ModelError(
                f"Block '{self.name}' has no region {index!r}; they are numbered 0 to {len(self.region) - 1}."
            )
        for number, region in self.region.items():
            (region.activate if number == index else region.deactivate)()
        self.y.store_values(dict(enumerate(self._starts[index])))

    def update_y(self) -> None:
        """Set y to its best values at the variables' present values.

        Raises:
            ModelError: A variable has no value, or a denominator is not positive there.
        """
        self.y.store_values(dict(enumerate(self._best_y())))

    def restore(self) -> None:
        """Remove this block and activate the original objective again."""
        self._original[0].activate()
        self.parent_block().del_component(self)

    def _best_y(self) -> list[float]:
        if any(variable.value is None for variable in self._variables if variable is not None):
            raise ModelError(
                f"Block '{self.name}': update_y() needs values for the variables; solve a subproblem first."
            )
        denominators = [value(denominator) for denominator in self.denominator.values()]
        if min(denominators) <= 0:
            raise ModelError(
                f"Objective '{self._original[0].name}': a denominator is {min(denominators):g} here; "
                "it must be positive."
            )
        heights = [abs(value(factor)) for factor in self.factor.values()]
        return [
            height ** (0.5 if root else 1) / denominators[owner]
            for height, (owner, root) in zip(heights, self._owners, strict=True)
        ]

    def _build(self, reading: Reading, squares: Sequence[Array | None], regions: Iterable[Region]) -> None:
        """`squares` holds each ratio's factors, or None for an affine numerator, whose root is its factor."""
        variables = reading.variables
        fractions = [s for s in reading.summands if s.divisor is not None]
        self._variables = variables
        self._original = [reading.objective]
        self._owners = []
        factors = []
        sizes = []
        for owner, (summand, rows) in enumerate(zip(fractions, squares, strict=True)):
            numerator = summand.ratio.numerator
            for row in [np.append(numerator.linear, numerator.constant)] if rows is None else rows:
                factors.append(_affine(row, variables))
                sizes.append(largest(row[:-1]))
                self._owners.append((owner, rows is None))
        self.factor = Expression(range(len(factors)), initialize=dict(enumerate(factors)))
        divisors = {k: written_out(summand.divisor) for k, summand in enumerate(fractions)}
        self.denominator = Expression(range(len(fractions)), initialize=divisors)
        self.y = Param(range(len(factors)), mutable=True, initialize=1.0)
        self._scale = Param(mutable=True, initialize=1.0)
        terms = [self._scale * reading.problem.offset]
        terms += [
            _weighted(self._scale, s.ratio.numerator, variables)
            for s in reading.summands
            if s.divisor is None
        ]
        for owner, summand in enumerate(fractions):
            weight = -self._scale * quicksum(
                self.y[m] ** 2 for m, own in enumerate(self._owners) if own[0] == owner
            )
            denominator = summand.ratio.denominator
            if summand.opaque or summand.ratio.root or denominator.linear[list(reading.lifts)].any():
                terms.append(weight * self.denominator[owner])
            else:
                terms.append(_weighted(weight, denominator, variables))
        self._shared = Expression(expr=SumExpression(terms))

        regions = list(regions)
        self.region = Block(range(len(regions)))
        self._starts = [self._y_at(region.point) for region in regions]
        for block, region in zip(self.region.values(), regions, strict=True):
            self._build_region(block, region.signs, sizes)
        reading.objective.deactivate()
        self.activate_region(0)

    def _build_region(self, block: Any, label: str, sizes: list[float]) -> None:
        """The sign constraints are scaled to coefficients of size 1, for the QP solver's sake."""
        signs = iter(1 if sign == "+" else -1 for sign in label)
        heights = [
            factor if root else next(signs) * factor
            for factor, (_, root) in zip(self.factor.values(), self._owners, strict=True)
        ]
        block.label = label
        block.signs = Constraint(range(len(heights)))  # without a rule, which would not pickle
        for m, size in enumerate(sizes):
            if size:
                block.signs[m] = heights[m] / size >= 0
        products = (
            self.y[m] * (sqrt(heights[m]) if root else heights[m]) for m, (_, root) in enumerate(self._owners)
        )
        block.objective = Objective(expr=2 * self._scale * quicksum(products) + self._shared, sense=maximize)

    def _y_at(self, point: Array) -> list[float]:
        pairs = [
            (variable, at)
            for variable, at in zip(self._variables, point, strict=True)
            if variable is not None
        ]
        with kept_values([variable for variable, _ in pairs]):
            for variable, at in pairs:
                variable.set_value(float(at), skip_validation=True)
            return self._best_y()


@contextmanager
def kept_values(variables: Sequence[Any]) -> Iterator[None]:
    """Put the variables' values back afterwards."""
    saved = [(variable, variable.value, variable.stale) for variable in variables]
    try:
        yield
    finally:
        for variable, held, stale in saved:
            variable.set_value(held, skip_validation=True)
            variable.stale = stale


def _affine(row: Array, variables: Sequence[Any]) -> Any:
    pairs = zip(row.tolist(), variables, strict=False)
    return quicksum(coefficient * variable for coefficient, variable in pairs if coefficient) + float(row[-1])


def _weighted(weight: Any, quadratic: Quadratic, variables: Sequence[Any]) -> Any:
    """The weight goes inside each product: Pyomo's QP interfaces read Param * (x * y) as nonlinear."""
    terms = [weight * _affine(np.append(quadratic.linear, quadratic.constant), variables)]
    if not quadratic.is_affine:
        folded = 2 * np.triu(quadratic.curvature, 1) + np.diag(quadratic.curvature.diagonal())
        rows = zip(variables, folded, strict=True)
        terms += [(weight * x) * _affine(np.append(row, 0.0), variables) for x, row in rows if row.any()]
    return SumExpression(terms)
