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

    If there is a `stricter` one, this one leaves out some bounds, and counts only if they hold.
    """

    words: str  # for the log
    statement: Statement
    complete: Callable[[Evaluate], list[tuple[Any, float]]] = (
        lambda _: []
    )  # the variables that need new values
    values: ValueMap = field(default_factory=ValueMap)
    stricter: Rewriting | None = None
