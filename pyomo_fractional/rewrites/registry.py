"""The rewrites, in the order in which they are tried on a model that could not be read."""

from collections.abc import Callable

from ..graph.algebra import Algebra
from ..graph.statement import Statement
from .binary_products import binary_products
from .common_factors import common_factors
from .contract import Rewriting
from .convexity import by_curvature, without_hard_limits
from .definitions import definitions
from .distance import distance
from .geometric import geometric
from .monotone import monotone
from .projection import projection
from .scales import scales
from .squared_cone import squared_cone

REWRITES: list[Callable[[Statement, Algebra], Rewriting | None]] = [
    binary_products,
    squared_cone,
    projection,
    definitions,
    scales,
    distance,
    monotone,
    common_factors,
    geometric,
    by_curvature,
    without_hard_limits,
]
