"""The value of an abs() or sqrt() term, which a column of its own bounds from above."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array, Rows, dense, scaled


@dataclass(frozen=True, eq=False)
class Norm:
    """|rows @ (x[columns], 1)|."""

    columns: Array
    rows: Rows

    @property
    def is_absolute(self) -> bool:
        return bool(self.rows.shape[0] == 1)

    @cached_property
    def kink(self) -> tuple[int, float, float] | None:
        """The column, the slope and the constant of an abs() of one variable."""
        return (
            (int(self.columns[0]), float(self.rows[0, 0]), float(self.rows[0, 1]))
            if self.rows.shape == (1, 2) and isinstance(self.rows, np.ndarray)
            else None
        )

    def __call__(self, x: Array, t: float = 1.0) -> float:
        """With t = 0, the rate at which it grows along the direction x."""
        if self.kink is not None:
            column, slope, constant = self.kink
            return abs(slope * x[column] + constant * t)
        slopes, constants = self._parts
        image = slopes @ x[self.columns] + t * constants
        return math.sqrt(image @ image)

    @cached_property
    def _parts(self) -> tuple[Rows, Array]:
        return self.rows[:, :-1], dense(self.rows[:, -1:])[:, 0]

    def most(self, reach: Array) -> float:
        if self.kink is not None:
            column, slope, constant = self.kink
            return abs(slope) * float(reach[column]) + abs(constant) if reach[column] < np.inf else np.inf
        sizes = np.append(reach[self.columns], 1.0)
        return float(np.linalg.norm(abs(self.rows) @ sizes)) if np.isfinite(sizes).all() else np.inf

    def in_units(self, units: Array, own: float) -> Norm:
        if own == 1 and (units[self.columns] == 1).all():
            return self
        return Norm(self.columns, scaled(self.rows, None, np.append(units[self.columns], 1.0) / own))


def tightened(norms: dict[int, Norm], x: Array, t: float = 1.0) -> Array:
    """x with each term's column at the term's value."""
    if norms:
        x = x.copy()
        for column, norm in norms.items():
            x[column] = norm(x, t)
    return x
