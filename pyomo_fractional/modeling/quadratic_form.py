"""`QuadraticForm`: a quadratic expression that stays a matrix."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.var import VarData
from pyomo.core.expr import LinearExpression, MonomialTermExpression, ProductExpression, SumExpression
from pyomo.core.expr.numvalue import value
from pyomo.repn import generate_standard_repn
from scipy import sparse

from ..core.arrays import Array, Rows
from ..core.errors import ModelError
from ..core.matrices import as_matrix
from ..core.quadratic import Quadratic
from .constants import Unreadable, brief, number
from .labelled import Aligner
from .walking import nodes_in


class QuadraticForm(NamedExpressionData):
    """x'(matrix)x or |factors @ x|^2, plus diagonal @ x^2 + linear @ x + constant.

    It can stand anywhere in a Pyomo expression. `regioncheck` reads the arrays directly; the
    n^2 terms are written out only when another solver asks for them.

    Arrays are matched to the variables by position; data frames, dicts and indexed Params by label.
    Numbers are copied, and mutable Params are read at each solve.

    Args:
        variables: An indexed Var or Expression, or a sequence of variables or affine expressions.
        matrix: A square matrix, which need not be symmetric. One of SciPy's sparse types stays sparse.
        factors: In its place, a matrix with one column for each variable.
        diagonal: A coefficient for each variable's square. With `factors` this is a factor model,
            which is never multiplied out. It may also stand alone.
        linear: A coefficient for each variable.
        constant: A number or a Param.

    Raises:
        ModelError: The data has the wrong shape, other labels than the variables, or a missing value.

    Warns:
        UserWarning: Only one triangle of `matrix` is filled.
    """

    __slots__ = ("_aligner", "_data", "_expansion", "_given", "_variables")

    def __init__(
        self,
        variables: Any,
        *,
        matrix: Any = None,
        factors: Any = None,
        diagonal: Any = None,
        linear: Any = None,
        constant: Any = 0.0,
    ) -> None:
        if (matrix is None) == (factors is None) and (matrix is not None or diagonal is None):
            raise ModelError(
                "QuadraticForm needs exactly one of `matrix` and `factors`, or a `diagonal` alone."
            )
        data = {
            "matrix": matrix,
            "factors": factors,
            "diagonal": diagonal,
            "linear": linear,
            "constant": constant,
        }
        self._given: tuple[Any, dict[str, Any]] | None = (variables, data)
        self._variables: list[Any] = []
        self._data: dict[str, Rows] = {}
        self._aligner = Aligner("", [])
        self._expansion = None
        parts = (variables, *data.values())
        if all(part.is_constructed() for part in parts if isinstance(part, IndexedComponent)):
            self._bind()  # else it is part of an AbstractModel, and binds in each instance

    def _bind(self) -> None:
        if self._given is None:
            return
        given, data = self._given
        if isinstance(given, IndexedComponent) and given.is_indexed():
            owner = f"'{given.name}'"
            labels = list(given.keys())
            variables = list(given.values())
        else:
            many = isinstance(given, Iterable) and not hasattr(given, "is_variable_type")
            variables = list(given) if many else [given]
            owner = "a list of variables"
            labels = list(range(len(variables)))
        held = [_variables_in(item) for item in variables]
        if not any(held) or not all(map(_is_numeric, variables)):
            raise ModelError(
                "QuadraticForm's first argument must be an indexed Var, or a list of variables or affine "
                "expressions, not empty."
            )
        # An expression in one variable, such as an active weight, goes by that variable's label.
        if owner.startswith("a list") and all(len(own) == 1 for own in held):
            owner = f"['{held[0][0].name}', ...]"
            indices = [own.index() for (own,) in held]
            is_unique = len(set(indices)) == len(indices) and None not in indices
            labels = indices if is_unique else [own.name for (own,) in held]
        self._aligner = Aligner(owner, labels)
        self._data = self._aligned(data)
        self._variables = variables
        self._given = None

    def update(
        self,
        *,
        matrix: Any = None,
        factors: Any = None,
        diagonal: Any = None,
        linear: Any = None,
        constant: Any = None,
    ) -> None:
        """Replace the data that is given, wherever the form stands. The rest stays.

        It is checked and matched as at first, and after an error nothing has changed. A `matrix` takes the
        place of `factors`, and the other way round.
        """
        self._bind()
        if matrix is not None and factors is not None:
            raise ModelError("QuadraticForm needs at most one of `matrix` and `factors`.")
        new = self._aligned(
            {
                "matrix": matrix,
                "factors": factors,
                "diagonal": diagonal,
                "linear": linear,
                "constant": constant,
            }
        )
        replaced = {"matrix", "factors"} if new.keys() & {"matrix", "factors"} else set()
        self._data = {role: array for role, array in self._data.items() if role not in replaced} | new
        self._expansion = None

    def _aligned(self, data: dict[str, Any]) -> dict[str, Rows]:
        aligner = self._aligner
        readers = {"matrix": aligner.matrix, "factors": aligner.factors, "constant": aligner.scalar}
        arrays = {
            role: readers.get(role, aligner.vector)(given, role)
            for role, given in data.items()
            if given is not None
        }
        return {
            role: _symmetric(array) if role == "matrix" and array.dtype != object else array.copy()
            for role, array in arrays.items()
        }

    def _read(self) -> tuple[list[Any], Quadratic]:
        """The variables, and the function of them at the Params' present values."""
        self._bind()
        data = {role: self._numbers(role, array) for role, array in self._data.items()}
        size = len(self._variables)
        matrix = data.get("matrix")
        if "diagonal" in data:
            diagonal = sparse.diags_array(data["diagonal"], format="csr")
            matrix = as_matrix(diagonal if matrix is None else matrix + diagonal)
        factors = data.get("factors", np.zeros((0, size)))
        linear = data.get("linear", np.zeros(size))
        constant = float(data.get("constant", 0.0))
        function = Quadratic(linear, constant, factors, np.ones(len(factors)), matrix)
        return (self._variables, function) if self._has_only_variables else self._in_variables(function)

    @property
    def _has_only_variables(self) -> bool:
        return all(issubclass(kind, VarData) for kind in set(map(type, self._variables)))

    def _in_variables(self, function: Quadratic) -> tuple[list[Any], Quadratic]:
        """The function of the expressions as one of the variables in them."""
        variables = _variables_in(*self._variables)
        columns = {id(variable): column for column, variable in enumerate(variables)}
        offsets, slopes, places, ends = [], [], [], [0]
        for position, item in enumerate(self._variables):
            try:
                terms = generate_standard_repn(item, quadratic=False)
                numbers = [float(each) for each in (terms.constant, *terms.linear_coefs)]
            except (ArithmeticError, ValueError, TypeError):
                terms, numbers = None, [np.nan]
            if not np.isfinite(numbers).all() or not terms.is_linear():
                cause = (
                    "is not affine"
                    if np.isfinite(numbers).all()
                    else "holds a number that is missing or not finite"
                )
                raise self._aligner.error(f"expression {position}, {brief(item)}, {cause}.")
            offsets.append(numbers[0])
            slopes += numbers[1:]
            places += [columns[id(variable)] for variable in terms.linear_vars]
            ends.append(len(places))
        constant, linear = function.with_gradient(np.array(offsets))
        rows = sparse.csr_array((slopes, places, ends), (len(offsets), len(variables)), dtype=float)
        return variables, replace(function, linear=linear, constant=constant).composed(rows)

    def _operands(self) -> list[Any]:
        self._bind()
        return self._variables

    def _numbers(self, role: str, array: Array) -> Array:
        if array.dtype != object:
            return array
        if (numbers := self._aligner.param_map(role, array)()) is not None:
            numbers = numbers.reshape(array.shape)
            return _symmetric(numbers) if role == "matrix" else numbers
        numbers = np.empty(array.shape)
        for position, entry in np.ndenumerate(array):
            try:
                numbers[position] = number(entry)
                if not np.isfinite(numbers[position]):
                    raise Unreadable(f"it is {numbers[position]}; give it a finite value")
            except Unreadable as error:
                raise self._aligner.error(
                    f"in {self._aligner.entry_name(role, position)}, {error}."
                ) from None
        return _symmetric(numbers) if role == "matrix" else numbers

    def _expand(self) -> Any:
        self._bind()
        variables = self._variables
        data = self._data

        is_plain = self._has_only_variables
        add, times = (
            (LinearExpression, MonomialTermExpression) if is_plain else (SumExpression, ProductExpression)
        )

        def dot(row: Array) -> Any:
            pairs = zip(row.tolist(), variables, strict=True)
            return add([times(pair) for pair in pairs if not _is_zero(pair[0])])

        def sparse_rows(matrix: Any) -> Iterable[Any]:
            for start, end in pairwise(matrix.indptr):
                pairs = zip(matrix.data[start:end].tolist(), matrix.indices[start:end], strict=True)
                yield add([times((entry, variables[j])) for entry, j in pairs])

        terms = [dot(row) ** 2 for row in data.get("factors", ())]
        matrix = data.get("matrix", ())
        rows = zip(
            variables, sparse_rows(matrix) if sparse.issparse(matrix) else map(dot, matrix), strict=False
        )
        squares = zip(data["diagonal"].tolist(), variables, strict=True) if "diagonal" in data else ()
        terms += [ProductExpression((weight, x**2)) for weight, x in squares if not _is_zero(weight)]
        terms += [ProductExpression((variable, row)) for variable, row in rows if row.nargs()]
        if "linear" in data:
            terms.append(dot(data["linear"]))
        if "constant" in data and not _is_zero(data["constant"].item()):
            terms.append(data["constant"].item())
        return SumExpression(terms or [0.0])

    # The rest is Pyomo's protocol for named expressions.

    @property
    def args(self) -> tuple[Any]:
        if self._expansion is None:
            self._expansion = self._expand()
        return (self._expansion,)

    _args_ = args  # Pyomo 6.10 reads this name

    def __call__(self, exception: Any = True) -> float | None:
        variables, quadratic = self._read()
        values = [value(variable, exception=bool(exception)) for variable in variables]
        return None if None in values else quadratic(np.array(values, dtype=float))

    def create_node_with_local_data(self, values: Any, classtype: Any = None) -> Any:
        return values[0]

    def set_value(self, expr: Any) -> None:
        raise ModelError(
            "A QuadraticForm takes no expression; give it new data with update(), or use mutable Params."
        )

    def is_fixed(self) -> bool:
        self._bind()
        return all(variable.fixed for variable in _variables_in(*self._variables))

    def getname(self, *args: Any, **options: Any) -> str:
        shape = next(
            (
                f"{role}={self._data[role].shape}"
                for role in ("matrix", "factors", "diagonal")
                if role in self._data
            ),
            "",
        )
        return f"QuadraticForm({shape})"

    def __str__(self) -> str:
        return self.getname()


def _variables_in(*items: Any) -> list[Any]:
    if len(items) == 1 and isinstance(items[0], VarData):
        return [*items]
    return [node for node in nodes_in(*items) if isinstance(node, VarData)]


def _is_numeric(item: Any) -> bool:
    return isinstance(item, Real) or getattr(item, "is_numeric_type", bool)()


def _symmetric(matrix: Rows) -> Rows:
    total = matrix + matrix.T
    total /= 2
    return as_matrix(total) if sparse.issparse(total) else np.ascontiguousarray(total)


def _is_zero(entry: Any) -> bool:
    return isinstance(entry, int | float) and entry == 0
