"""The rewrites, in the order in which they are tried on a model that could not be read."""

from collections.abc import Callable

from ..graph.algebra import Algebra
from ..graph.statement import Statement
from .binary_products import binary_products
from .contract import Rewriting
from .defined_variable import defined_variable
from .distance import distance
from .log_rates import log_rates
from .monotone import monotone
from .normalised_weights import normalised_weights
from .squared_cone import squared_cone
from .unit_norm import unit_norm

REWRITES: list[Callable[[Statement, Algebra], Rewriting | None]] = [
    binary_products,
    squared_cone,
    unit_norm,
    defined_variable,
    distance,
    monotone,
    normalised_weights,
    log_rates,
]
