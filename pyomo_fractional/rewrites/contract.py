"""What every rewrite gives: another statement, how faithful that is, and the way back from its points."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ..core.search import ValueMap
from ..core.trust import Fidelity
from ..graph.statement import Statement

_MOST_NAMED = 3
Evaluate = Callable[[Any], float]  # an expression's value at a point of the new statement
Completion = Callable[[Evaluate], list[tuple[Any, float]]]  # the variables that need new values, with those


class Case(NamedTuple):
    """Points that a rewriting leaves out. There are none if the `probe` has none."""

    words: str
    probe: Statement
    whole: Statement | None  # the old statement on just those points, if that can be stated


@dataclass(frozen=True, eq=False)
class Rewriting:
    """`values` maps the new objective's value to the old one's, each as it is maximised.

    The new statement must be a relaxation at least: for each point of the old one it has a point that is
    worth as much, but for the points of its `cases`.
    If it does not settle the model, the `stricter` one is tried.
    """

    words: str  # for the log
    statement: Statement
    complete: Completion = lambda _: []
    values: ValueMap = field(default_factory=ValueMap)
    fidelity: Fidelity = Fidelity.RELAXATION
    stricter: Rewriting | None = None
    is_last: bool = False  # whether the new statement is only to be read, and not rewritten again
    obstacle: str = ""  # the component to blame if it does not settle the model, and why
    cases: tuple[Case, ...] = ()
    is_checkable: bool = False  # whether `verify` follows it

    def beside(self, bound: float) -> Rewriting:
        """For cases that have points, with this bound on them."""
        values = ValueMap(lambda value: max(self.values.outward(value), bound))
        stricter = self.stricter and self.stricter.beside(bound)
        return replace(self, values=values, fidelity=Fidelity.RELAXATION, stricter=stricter)


def exact_if(condition: bool) -> Fidelity:
    return Fidelity.EXACT if condition else Fidelity.RELAXATION


def listed(names: list[str]) -> str:
    """The first few, for the log."""
    return ", ".join(names[:_MOST_NAMED] + ["..."] * (len(names) > _MOST_NAMED))
