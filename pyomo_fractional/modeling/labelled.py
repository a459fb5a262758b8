"""Users' arrays, sparse matrices, data frames and Params, lined up with a list of variables."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from traceback import walk_stack
from typing import Any

import numpy as np
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.expr.numvalue import is_potentially_variable, value
from scipy import sparse

from ..core.arrays import MOST_DENSE_VARIABLES, Array, Rows
from ..core.errors import MOST_NAMED, ModelError
from .parameters import ParamMap

_POLARS_TEXT = ("String", "Categorical", "Enum")


class Aligner:
    """Matches data to the variables `owner`, whose index values are `labels`."""

    def __init__(self, owner: str, labels: Sequence[Any]) -> None:
        self._owner = owner
        self._labels = list(labels)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_maps"}

    def param_map(self, role: str, array: Array) -> ParamMap:
        """Of an array of Params, compiled once."""
        maps = vars(self).setdefault("_maps", {})
        if maps.get(role, (None,))[0] is not array:
            maps[role] = array, ParamMap((1.0, entry) for entry in array.flat)
        return maps[role][1]

    def vector(self, data: Any, role: str) -> Array:
        table = _Table.of(data)
        if table is not None:
            data = self._line(table, role)
        elif isinstance(data, Mapping | IndexedComponent):
            data = self._looked_up(data, self._labels, role)
        array = self._array(data, role)
        return self._checked(array.ravel() if array.shape[:1] == (1,) else array, role, (len(self._labels),))

    def factors(self, data: Any, role: str) -> Array:
        table = _Table.of(data)
        if table is not None and table.values.shape[1] == 1:
            data = self._line(table, role)
        elif table is not None:
            data = table.values[:, self._order(table.columns, table.values.shape[1], role, "columns")]
        array = np.atleast_2d(self._array(data, role))
        return self._checked(array, role, (len(array), len(self._labels)))

    def matrix(self, data: Any, role: str) -> Rows:
        size = len(self._labels)
        if _is_usable_sparse(data, size):
            self._warn_of_one_triangle(data, None, role)
            return sparse.csr_array(data, dtype=float)
        if sparse.issparse(data) and size > MOST_DENSE_VARIABLES:
            raise self.error(f"`{role}` must have the shape {(size, size)} and hold finite real numbers.")
        table = _Table.of(data)
        if table is not None:
            height, width = table.values.shape
            # A square table without an index, as polars makes of a covariance, has its rows as its columns.
            index = table.columns if table.index is None and height == width else table.index
            rows = self._order(index, height, role, "index")
            data = table.values[np.ix_(rows, self._order(table.columns, width, role, "columns"))]
        elif isinstance(data, Mapping | IndexedComponent):
            keys = [(*_as_tuple(i), *_as_tuple(j)) for i in self._labels for j in self._labels]
            data = self._looked_up(data, keys, role).reshape(size, size)
        array = self._checked(self._array(data, role), role, (size, size))
        self._warn_of_one_triangle(array, table, role)
        return array

    def scalar(self, data: Any, role: str) -> Array:
        holder = np.empty((), dtype=object)
        holder[()] = data
        return self._checked(self._array(holder, role), role, ())

    def entry_name(self, role: str, position: tuple[int, ...]) -> str:
        names = [
            repr(index if role == "factors" and axis == 0 else self._labels[index])
            for axis, index in enumerate(position)
        ]
        return f"{role}[{', '.join(names)}]" if names else role

    def error(self, text: str) -> ModelError:
        return ModelError(f"QuadraticForm on {self._owner}: {text}")

    def _line(self, table: _Table, role: str) -> Array:
        """The entries of a table of one row or one column."""
        height, width = table.values.shape
        lenient = table.columns is not None
        if width == 1 and (len(self._labels) > 1 or table.columns is None):
            return table.values[self._order(table.index, height, role, "index", lenient), 0]
        if width == 1 and table.index == self._labels:
            return table.values[0]
        return table.values[:, self._order(table.columns, width, role, "columns", lenient)]

    def _order(
        self, given: list[Any] | None, count: int, role: str, axis: str, lenient: bool = False
    ) -> Array:
        """Where each variable's entry stands among the `count` that have the labels `given`."""
        if given is None:
            return np.arange(count)
        labels = self._labels
        is_polars = all(isinstance(label, _Name) for label in given)
        if is_polars:
            labels = [str(label) for label in labels]
        if lenient or is_polars:
            # Row numbers are no labels, and nor is a numbering of the variables that the data never mentions.
            unlabelled = _is_numbering(self._labels) and set(labels).isdisjoint(given)
            if unlabelled or (given == list(range(count)) and set(given) != set(labels)):
                return np.arange(count)
        places = {label: place for place, label in enumerate(given)}
        if len(places) < count:
            repeated = next(label for place, label in enumerate(given) if places[label] != place)
            raise self.error(f"the {axis} of `{role}` repeats the label {repeated!r}; make it unique.")
        known = set(labels)
        missing = [label for label in labels if label not in places]
        extra = [label for label in places if label not in known]
        if missing or extra:
            raise self.error(
                f"the labels in the {axis} of `{role}` do not match the variable's index (missing "
                f"{_some(missing)}, unexpected {_some(extra)}). Give the data the variable's labels."
            )
        return np.array([places[label] for label in labels], dtype=int)

    def _warn_of_one_triangle(self, matrix: Array, table: _Table | None, role: str) -> None:
        """The triangle is judged in the data's own order too, since aligning the labels scatters it."""
        for layout in (matrix, *(() if table is None else (table.values,))):
            if _has_one_triangle(layout):
                warnings.warn(
                    f"QuadraticForm on {self._owner}: only one triangle of `{role}` is filled, so each "
                    "entry off the diagonal counts once. If it is a covariance, fill both triangles.",
                    stacklevel=_users_level(),
                )
                return

    def _looked_up(self, data: Any, keys: list[Any], role: str) -> Array:
        values = np.empty(len(keys), dtype=object)
        for place, key in enumerate(keys):
            try:
                values[place] = data[key]
            except (KeyError, ValueError) as error:
                raise self.error(
                    f"`{role}` has no value for the label {key!r}; give one for each."
                ) from error
        return values

    def _array(self, data: Any, role: str) -> Array:
        """Floats; or objects, where entries are Params that must be read at each solve."""
        try:
            array = data.toarray() if sparse.issparse(data) else np.asarray(data)
            if np.ma.is_masked(data):
                array = np.ma.filled(data.astype(float), np.nan)
            if array.dtype == object and any(hasattr(entry, "is_expression_type") for entry in array.flat):
                if not any(is_potentially_variable(entry) for entry in array.flat):
                    return array.copy()
                raise TypeError("it holds a variable")
            if array.dtype.kind not in "biufO":
                raise TypeError(f"it holds {array.dtype} values")
            if array.dtype == object:  # pandas marks missing data with a type of its own
                array = np.where(
                    np.frompyfunc(lambda x: type(x).__name__ == "NAType", 1, 1)(array), np.nan, array
                )
            return array.astype(float, copy=False)
        except (TypeError, ValueError) as error:
            raise self.error(f"`{role}` must hold real numbers or Params, but {error}.") from error

    def _checked(self, array: Array, role: str, shape: tuple[int, ...]) -> Array:
        if array.shape != shape:
            expected = "one column for each of the" if role == "factors" else f"shape {shape} for the"
            raise self.error(
                f"`{role}` has shape {array.shape}; it needs {expected} {len(self._labels)} variables."
            )
        if array.dtype != object and not np.isfinite(array).all():
            position = tuple(int(index) for index in np.argwhere(~np.isfinite(array))[0])
            raise self.error(
                f"{self.entry_name(role, position)} is {array[position]}; fill or drop the missing data."
            )
        return array


class _Name(str):
    """The name of a polars column, which is text even where the variable's index is not."""


@dataclass(frozen=True, eq=False)
class _Table:
    """Values in two dimensions, with the labels of each, or None where there are none."""

    values: Array
    index: list[Any] | None
    columns: list[Any] | None

    @classmethod
    def of(cls, data: Any) -> _Table | None:
        if hasattr(data, "iloc") and hasattr(data, "to_numpy"):
            return cls._of_pandas(data)
        if type(data).__module__.partition(".")[0] == "polars" and hasattr(type(data), "schema"):
            return cls._of_polars(data.collect() if hasattr(data, "collect") else data)
        return None

    @classmethod
    def _of_pandas(cls, data: Any) -> _Table:
        if data.ndim == 1:
            return cls(data.to_numpy()[:, None], list(data.index), None)
        return cls(data.to_numpy(), list(data.index), list(data.columns))

    @classmethod
    def _of_polars(cls, frame: Any) -> _Table:
        """It has no index, so a single column of text stands for one."""
        texts = [name for name, kind in frame.schema.items() if str(kind).startswith(_POLARS_TEXT)]
        index = None
        if len(texts) == 1:
            index = [_Name(label) for label in frame[texts[0]]]
            frame = frame.drop(texts)
        unnamed = frame.columns == [f"column_{place}" for place in range(frame.width)]
        return cls(frame.to_numpy(), index, None if unnamed else [_Name(name) for name in frame.columns])


def _is_usable_sparse(data: Any, size: int) -> bool:
    """Any other is made dense, where its fault can be named."""
    if not sparse.issparse(data) or data.shape != (size, size) or data.dtype.kind not in "biuf":
        return False
    return bool(np.isfinite(data.tocoo().data).all())


def _users_level() -> int:
    """The stack level at which the caller's warning names the user's line."""
    packages = (frame.f_globals.get("__package__") for frame, _ in walk_stack(inspect.currentframe()))
    return next((level for level, package in enumerate(packages) if package != __package__), 1)


def _has_one_triangle(matrix: Rows) -> bool:
    if sparse.issparse(matrix):
        return bool(sparse.triu(matrix, 1).count_nonzero()) != bool(sparse.tril(matrix, -1).count_nonzero())
    if matrix.dtype != float:
        matrix = np.frompyfunc(lambda entry: value(entry, exception=False) != 0, 1, 1)(matrix).astype(bool)
    if len(matrix) < 2 or (matrix[0, -1] and matrix[-1, 0]):
        return False
    above = any(row[place + 1 :].any() for place, row in enumerate(matrix))
    below = any(row[:place].any() for place, row in enumerate(matrix))
    return above != below


def _is_numbering(labels: list[Any]) -> bool:
    return any(labels == list(range(first, first + len(labels))) for first in (0, 1))


def _some(labels: list[Any]) -> str:
    return f"{labels[:MOST_NAMED]}" + (
        f" and {len(labels) - MOST_NAMED:,} more" if len(labels) > MOST_NAMED else ""
    )


def _as_tuple(label: Any) -> tuple[Any, ...]:
    return label if isinstance(label, tuple) else (label,)
