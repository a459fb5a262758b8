"""Constraints on one ratio whose denominator may be 0. People mean those multiplied out."""

from functools import cached_property
from typing import Any

from ..core.run import Run
from ..core.settings import Settings
from .algebra import Algebra
from .nodes import Expression
from .statement import Limit, Statement


class Quotients:
    def __init__(self, statement: Statement | None = None) -> None:
        self._statement = statement
        self.signs: dict[int, float] = {}  # of the denominators that were proved, by the constraints' ids

    def of(self, constraint: Any) -> tuple[Expression, Expression] | None:
        """Its N and D, with D >= 0, if it is such a constraint."""
        limit = self._limits.get(constraint)
        if limit is None or (parts := self._algebra.as_quotient(limit.body)) is None:
            return None
        low, high = self._algebra.range(parts[1])
        sign = self._algebra.evident_sign(parts[1]) or self.signs.get(id(constraint))
        return (sign * parts[0], sign * parts[1]) if sign and low <= 0 <= high else None

    @cached_property
    def _limits(self) -> dict[Any, Limit]:
        return {each.typed: each for each in self._statement.constraints} if self._statement else {}

    @cached_property
    def _algebra(self) -> Algebra:
        """Off the clock, since the last check comes after the time is up."""
        return Algebra(Run(Settings()))
