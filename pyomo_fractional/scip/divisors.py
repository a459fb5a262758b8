"""Refusing a model for SCIP in which a denominator has both signs, as two feasible points show."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from ..checking.ledger import Ledger
from ..checking.typed_point import changes_sign
from ..core.arrays import Array
from ..core.errors import DenominatorError, ModelError
from ..graph.algebra import Algebra
from ..graph.nodes import degree_of
from ..graph.statement import Limit, Statement
from ..graph.walks import as_typed, described
from ..reading.model import read_model
from ..rewrites.ratio_limits import sign_of
from .points import TOLERANCE
from .task import Divisor

PointFinder = Callable[[int, float | None, float | None], Array | None]
_CLEAR = 1e-4  # of its size: a divisor this far from 0 has its sign beyond SCIP's tolerances


def require_fixed_signs(
    divisors: list[Divisor], ledger: Ledger, algebra: Algebra, point_with: PointFinder
) -> None:
    """The points are sought by our own methods on the linear constraints, and then by SCIP on all."""
    reading = ledger.reading
    if ledger.statement.ordered_sets:  # the last check does not cover them
        return

    def refuse_if_true(divisor: Divisor, sides: Sequence[Array]) -> None:
        if changes_sign(as_typed(divisor.expression), sides, reading, 1.0, TOLERANCE):
            name = f"{divisor.component.ctype.__name__} '{divisor.component.name}'"
            raise ModelError(
                f"{name}: the denominator {described(divisor.expression)} must keep away from zero, but it "
                f"changes sign between {reading.describe(sides[0])} and {reading.describe(sides[1])}. "
                "Add a constraint that keeps its sign."
            )

    doubtful = {id(divisor.expression): divisor for divisor in divisors}
    quadratic = [divisor for divisor in doubtful.values() if degree_of(divisor.expression) <= 2]
    for divisor, sides in _on_linear_constraints(quadratic, ledger, algebra):
        if sides:
            refuse_if_true(divisor, sides)
        else:
            del doubtful[id(divisor.expression)]
    for divisor in list(doubtful.values())[:5]:  # each question is a solve of its own
        below = point_with(divisor.place, None, -_CLEAR)
        above = None if below is None else point_with(divisor.place, _CLEAR, None)
        if below is not None and above is not None:
            refuse_if_true(divisor, (below, above))


def _on_linear_constraints(
    divisors: list[Divisor], ledger: Ledger, algebra: Algebra
) -> Iterator[tuple[Divisor, list[Array]]]:
    """Each divisor with two points of opposite sign, or with none if its sign is proved."""
    if not divisors:
        return
    whole = ledger.reading
    constraints = ledger.statement.constraints
    linear = [each for each in constraints if degree_of(each.body) <= 1]
    limits = {Limit(each.component, None, 1 / each.expression, None): each for each in divisors}
    with suppress(ModelError):  # the sign stays open
        reading = read_model(Statement(None, [*limits, *linear]), algebra.run.check)
        for limit in reading.ratio_limits:
            points = []
            try:
                sign_of(reading, limit, algebra.run)
            except DenominatorError as error:
                points = [whole.point_from(reading.by_id(x)) for x in error.sides]
            yield limits[limit.constraint], [whole.problem.feasible.snapped(x) for x in points]
