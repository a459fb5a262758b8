"""Linear columns that an equality defines, taken out of a set.

With x - bought + sold = held, sold is held - x + bought. Its bounds become the limits of that row, and what
is left says bought >= x - held, which is a kink. A cash position or a named total goes in the same way.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..core.arrays import Array, entries
from ..core.feasible_set import FeasibleSet


class Substitution:
    """`feasible` has the same rows and columns, but the defined columns are 0 and stand in no row."""

    def __init__(self, feasible: FeasibleSet, is_eligible: Array) -> None:
        row, column, value = entries(feasible.rows)
        lengths = np.bincount(row)
        # Each column offers its shortest equality, and each of those takes one column.
        offers = np.flatnonzero(is_eligible[column] & (feasible.row_lower == feasible.row_upper)[row])
        offers = offers[np.argsort(lengths[row[offers]], kind="stable")]
        for key in (column, row):
            offers = offers[np.unique(key[offers], return_index=True)[1]]
        defined_in_row = np.bincount(row, np.isin(column, column[offers]))
        chosen = offers[defined_in_row[row[offers]] == 1]
        self._rows, self._columns, self._pivots = row[chosen], column[chosen], value[chosen]
        self.feasible = feasible
        if not len(chosen):
            return
        matrix = sparse.csr_array(feasible.rows)
        self._definitions = sparse.diags_array(1 / self._pivots) @ matrix[self._rows]
        self._values = feasible.row_lower[self._rows] / self._pivots
        self._uses = matrix[:, self._columns]
        places = np.ones(len(chosen)), (self._rows, np.arange(len(chosen)))
        in_place = sparse.csr_array(places, shape=self._uses.shape)
        is_kept = np.ones(feasible.size)
        is_kept[self._columns] = 0.0
        rows = (matrix + (in_place - self._uses) @ self._definitions) @ sparse.diags_array(is_kept)
        row_lower, row_upper = np.array([feasible.row_lower, feasible.row_upper]) - self._uses @ self._values
        row_lower[self._rows] = self._values - feasible.upper[self._columns]
        row_upper[self._rows] = self._values - feasible.lower[self._columns]
        lower, upper = (np.where(is_kept, bounds, 0.0) for bounds in (feasible.lower, feasible.upper))
        self.feasible = replace(
            feasible, rows=rows, row_lower=row_lower, row_upper=row_upper, lower=lower, upper=upper
        )

    def costs(self, costs: Array) -> tuple[Array, Array]:
        """Rows of costs in the columns that are left, and their constants."""
        own = costs[:, self._columns]
        if not own.any():
            return costs, np.zeros(len(costs))
        left = costs - own @ self._definitions
        left[:, self._columns] = 0.0
        return left, own @ self._values

    def restore(self, points: Array, multipliers: Array, costs: Array) -> None:
        """Fill in the defined columns, and the multipliers of their equalities, in place."""
        if len(self._columns):
            points[:, self._columns] = self._values - (self._definitions @ points.T).T
            on_bounds = multipliers[:, self._rows]
            multipliers[:, self._rows] = 0.0
            reduced = costs[:, self._columns] - multipliers @ self._uses
            multipliers[:, self._rows] = (on_bounds + reduced) / self._pivots
