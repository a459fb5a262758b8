"""What every rewrite gives: an equivalent statement, and the way back from its solution."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ..core.search import ValueMap
from ..reading.statement import Statement

Evaluate = Callable[[Any], float]  # an expression's value at the new statement's solution


@dataclass(frozen=True, eq=False)
class Rewriting:
    """`values` maps the new objective's value to the old one's, each as it is maximised.

    A statement may be a relaxation. It counts only if its solution `holds` and is within the variables'
    bounds; if not, the `stricter` one is tried.
    """

    words: str  # for the log
    statement: Statement
    complete: Callable[[Evaluate], list[tuple[Any, float]]] = (
        lambda _: []
    )  # the variables that need new values
    values: ValueMap = field(default_factory=ValueMap)
    holds: Callable[[Evaluate], bool] = lambda _: True
    stricter: Rewriting | None = None
