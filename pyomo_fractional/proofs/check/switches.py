"""Binaries that hold a variable at 0 while they are 0, and rows that limit how many are 1.

The checker finds them in the model itself, and takes none of this from the file.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, as_rows, dense, entries
from ...core.feasible_set import FeasibleSet
from .claims import Claim
from .narrowing import narrowed
from .rounding import slop_of


class Holdings(NamedTuple):
    """Of these `columns`, only those that are on and at most `picks` of the free ones can be other than 0."""

    columns: Array
    is_on: Array
    is_free: Array
    picks: int


@dataclass(frozen=True, eq=False)
class Switches:
    """Each variable is 0 if its binary is, and else in [low, high]. And counts @ binaries <= limits."""

    binaries: Array
    variables: Array
    low: Array
    high: Array
    counts: Array
    limits: Array

    @classmethod
    def of(cls, claim: Claim) -> Switches | None:
        feasible, whole = claim.feasible, claim.feasible.is_integer
        if (claim.numerator.used | claim.denominator.used)[whole].any():
            return None
        is_binary = whole & (feasible.lower == 0) & (feasible.upper == 1)
        row, column, _ = entries(feasible.rows)
        sizes, binaries, others = (
            np.bincount(row[mask], minlength=len(feasible.row_lower))
            for mask in (row >= 0, is_binary[column], ~whole[column])
        )
        links = np.flatnonzero((sizes == 2) & (binaries == 1) & (others == 1))
        ends = column[np.isin(row, links)]
        pairs = np.unique(np.column_stack([ends[whole[ends]], ends[~whole[ends]]]), axis=0)
        if not len(pairs) or len(np.unique(pairs)) < pairs.size:
            return None
        linked = _on_rows(feasible, links)
        off, on = (narrowed(linked.with_integers_at(np.where(is_binary, at, 0.0))) for at in (0.0, 1.0))
        if off is None or on is None or off.lower[pairs[:, 1]].any() or off.upper[pairs[:, 1]].any():
            return None
        chosen = np.flatnonzero((sizes == binaries) & (sizes == len(pairs)))
        counts = dense(feasible.rows[chosen])[:, pairs[:, 0]]
        counts = np.vstack([counts, -counts])
        limits = np.append(feasible.row_upper[chosen], -feasible.row_lower[chosen])
        is_cap = (counts > 0).all(axis=1) & (limits < np.inf)
        low, high = on.lower[pairs[:, 1]], on.upper[pairs[:, 1]]
        return cls(pairs[:, 0], pairs[:, 1], low, high, counts[is_cap], limits[is_cap])

    def projected(self, claim: Claim) -> tuple[Claim, Holdings]:
        """A claim in the continuous variables alone that implies this one, whose bounds may be narrower."""
        feasible, whole = claim.feasible, claim.feasible.is_integer
        lower, upper = feasible.lower.copy(), feasible.upper.copy()
        lower[self.variables] = np.maximum(lower[self.variables], np.minimum(self.low, 0.0))
        upper[self.variables] = np.minimum(upper[self.variables], np.maximum(self.high, 0.0))
        row, column, _ = entries(feasible.rows)
        plain = np.setdiff1d(np.arange(len(feasible.row_lower)), row[whole[column]])
        kept = np.flatnonzero(~whole)
        rest = replace(_on_rows(feasible, plain), lower=lower, upper=upper).on_columns(kept)
        is_on = feasible.lower[self.binaries] == 1
        is_free = ~is_on & (feasible.upper[self.binaries] == 1)
        room = self.limits - self.counts @ is_on
        room += slop_of(len(is_on)) * (np.abs(self.limits) + self.counts @ is_on)
        picks = int((room / self.counts.min(axis=1)).min(initial=np.count_nonzero(is_free)))
        holdings = Holdings(np.searchsorted(kept, self.variables), is_on, is_free, max(picks, 0))
        return Claim(
            claim.numerator.on_columns(kept), claim.level, claim.denominator.on_columns(kept), rest
        ), holdings


def _on_rows(feasible: FeasibleSet, rows: Array) -> FeasibleSet:
    low, high = feasible.row_lower[rows], feasible.row_upper[rows]
    return replace(
        feasible, rows=as_rows(feasible.rows[rows]), row_lower=low, row_upper=high, limit_errors=None
    )
