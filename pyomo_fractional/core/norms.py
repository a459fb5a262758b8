"""The value of an abs() or sqrt() term, which a column of its own bounds from above."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .arrays import Array, Rows, scaled


@dataclass(frozen=True, eq=False)
class Norm:
    """|rows @ (x[columns], 1)|."""

    columns: Array
    rows: Rows

    @property
    def is_absolute(self) -> bool:
        return bool(self.rows.shape[0] == 1)

    def __call__(self, x: Array, t: float = 1.0) -> float:
        """With t = 0, the rate at which it grows along the direction x."""
        return float(np.linalg.norm(self.rows @ np.append(x[self.columns], t)))

    def most(self, reach: Array) -> float:
        sizes = np.append(reach[self.columns], 1.0)
        return float(np.linalg.norm(abs(self.rows) @ sizes)) if np.isfinite(sizes).all() else np.inf

    def in_units(self, units: Array, own: float) -> Norm:
        return Norm(self.columns, scaled(self.rows, None, np.append(units[self.columns], 1.0) / own))


def tightened(norms: dict[int, Norm], x: Array, t: float = 1.0) -> Array:
    """x with each term's column at the term's value."""
    if norms:
        x = x.copy()
        for column, norm in norms.items():
            x[column] = norm(x, t)
    return x
