"""Any model as a local search sees it: linear rows as a matrix, and all else on a tape."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array, entries
from .feasible_set import FeasibleSet
from .tape import Tape


@dataclass(frozen=True, eq=False)
class SmoothProblem:
    """Maximise the slot `goal` on the set `linear`, with the `limited` slots within their limits.

    It is smooth but for its abs() terms. One of a single variable has that `kink_column`, and any other -1.
    """

    tape: Tape
    goal: int
    linear: FeasibleSet
    limited: Array
    lower: Array
    upper: Array
    kink_columns: Array
    kink_places: Array  # the value of that variable at the kink
    units: Array  # the size that is natural to each variable

    @cached_property
    def row_entries(self) -> tuple[Array, Array, Array]:
        return entries(self.linear.rows)

    @cached_property
    def is_on_tape(self) -> Array:
        """Which variables the objective or a nonlinear constraint holds."""
        return np.isin(np.arange(self.linear.size), np.append(self.tape.partials.indices, self.goal))

    def misses(self, values: Array) -> Array:
        """By how much each nonlinear constraint is missed. With several points, a row for each."""
        heights = values[self.limited].T
        return np.maximum(np.maximum(self.lower - heights, heights - self.upper), 0.0)
