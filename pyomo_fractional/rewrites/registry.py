"""The rewrites, in the order in which they are tried on a model that could not be read."""

from collections.abc import Callable

from ..reading.statement import Statement
from .contract import Rewriting
from .defined_variable import defined_variable

REWRITES: list[Callable[[Statement], Rewriting | None]] = [defined_variable]
