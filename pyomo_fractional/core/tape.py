"""Values and exact derivatives of any expressions, by a few calls of NumPy.

Each variable, constant and operation has a *slot* in one vector of values. Operations of the same depth and
kind form a block, which is evaluated at once. With L the partial derivatives of each slot in its operands,

    J = L J + (the identity on the variables),      w = L'w + seeds,      Hessian = J' W J,

where W holds each operation's own second derivatives, times its adjoint w.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .arrays import Array, Rows, dense
from .functions import FUNCTIONS
from .matrices import DENSE_UP_TO, as_matrix
from .quadratic import Quadratic

_STEEP = 1e8  # stands for an infinite slope, as that of a root at 0
_NO_SLOTS = np.zeros(0, dtype=np.intp)
Pattern = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class Sums:
    """constants + linear @ values + products @ (values[left] * values[right])."""

    slots: slice
    constants: Array
    linear: sparse.csr_array
    products: sparse.csr_array  # with one entry in each column, in order
    left: Array
    right: Array

    @cached_property
    def _owners(self) -> Array:
        return self.slots.start + _rows_of(self.products)

    def evaluate(self, values: Array) -> Array:
        total = self.linear @ values[: self.slots.start]
        if len(self.left):
            total += self.products @ (values[self.left] * values[self.right])
        return (total.T + self.constants).T

    def slope_pattern(self) -> Pattern:
        owners = [self.slots.start + _rows_of(self.linear), self._owners, self._owners]
        return np.concatenate(owners), np.concatenate([self.linear.indices, self.left, self.right])

    def slopes(self, values: Array) -> list[Array]:
        weights = self.products.data
        return [self.linear.data, weights * values[self.right], weights * values[self.left]]

    def bend_pattern(self) -> Pattern:
        return self.left, self.right

    def bends(self, values: Array, adjoints: Array) -> list[Array]:
        return [self.products.data * adjoints[self._owners]]


@dataclass(frozen=True, eq=False)
class Operations:
    """One function of `FUNCTIONS`. `arguments` has a row of slots for each of its arguments."""

    slots: slice
    name: str
    arguments: Array

    def evaluate(self, values: Array) -> Array:
        return FUNCTIONS[self.name].value(*values[self.arguments])

    def slope_pattern(self) -> Pattern:
        return np.tile(np.r_[self.slots], len(self.arguments)), self.arguments.ravel()

    def slopes(self, values: Array) -> list[Array]:
        own = values[self.slots]
        ones = np.ones(len(own))
        return [each * ones for each in FUNCTIONS[self.name].slopes(own, *values[self.arguments])]

    def bend_pattern(self) -> Pattern:
        if FUNCTIONS[self.name].bends is None:
            return _NO_SLOTS, _NO_SLOTS
        first, second = np.triu_indices(len(self.arguments))
        return self.arguments[first].ravel(), self.arguments[second].ravel()

    def bends(self, values: Array, adjoints: Array) -> list[Array]:
        if (bends := FUNCTIONS[self.name].bends) is None:
            return []
        pairs = zip((0.5, 1.0, 0.5), bends(values[self.slots], *values[self.arguments]), strict=False)
        return [share * each * adjoints[self.slots] for share, each in pairs]


@dataclass(frozen=True, eq=False)
class QuadraticOf:
    """A quadratic function of these slots, which stays a product of matrices."""

    slots: slice
    function: Quadratic
    operands: Array

    def evaluate(self, values: Array) -> Array:
        function, x = self.function, values[self.operands].T
        return ((function.curvature_times(x) + function.linear) * x).sum(axis=-1) + function.constant

    def slope_pattern(self) -> Pattern:
        return np.full(len(self.operands), self.slots.start), self.operands

    def slopes(self, values: Array) -> list[Array]:
        return [self.function.with_gradient(values[self.operands])[1]]

    def bend_pattern(self) -> Pattern:
        return _NO_SLOTS, _NO_SLOTS

    def bends(self, values: Array, adjoints: Array) -> list[Array]:
        return []


Block = Sums | Operations | QuadraticOf


class Tape:
    """The variables come first, then the constants, and then the blocks, level by level."""

    def __init__(self, variables: int, constants: Array, levels: list[list[Block]]) -> None:
        self.variables, self._constants = variables, constants
        self.blocks = blocks = [block for level in levels for block in level]
        ends = [variables + len(constants), *(level[-1].slots.stop for level in levels)]
        self.size, self.forms = ends[-1], [block for block in blocks if isinstance(block, QuadraticOf)]
        patterns = [block.slope_pattern() for block in blocks]
        self.partials, self.places = _compressed(patterns, self.size)
        self.owners = _rows_of(self.partials)
        self.levels = [(slice(*span), slice(*self.partials.indptr[[*span]])) for span in pairwise(ends)]
        self.level_rows = [self.partials[slots, : slots.start] for slots, _ in self.levels]
        self.second, self.bend_places = _compressed([block.bend_pattern() for block in blocks], self.size)
        # The slots of the abs() terms, and their places among the partial derivatives.
        kinks = [block for block in blocks if isinstance(block, Operations) and block.name == "abs"]
        self.kinks = np.concatenate([_NO_SLOTS, *(np.r_[block.slots] for block in kinks)])
        self.kink_places = self.partials.indptr[self.kinks]
        self.kink_arguments = self.partials.indices[self.kink_places]
        stored = sum(
            getattr(each.function.matrix, "size", 0) + each.function.factors.size for each in self.forms
        )
        self.entries = len(self.places) + self.size + stored // 10  # a measure of the work of one pass

    def values(self, x: Array) -> Array:
        """Of every slot, for a point or for columns of points. What is undefined is nan."""
        values = np.empty((self.size, *x.shape[1:]))
        values[: self.variables] = x
        values[self.variables : self.variables + len(self._constants)].T[...] = self._constants
        with np.errstate(all="ignore"):
            for block in self.blocks:
                values[block.slots] = block.evaluate(values)
        return values


class Derivatives:
    """Of a tape at these values. Each abs() counts as the piece on its side, which is 1 or -1."""

    def __init__(self, tape: Tape, values: Array, sides: Array) -> None:
        self._tape, self._values = tape, values
        with np.errstate(all="ignore"):
            slopes = [each for block in tape.blocks for each in block.slopes(values)]
        self._partials = _added_up(slopes, tape.places, tape.partials.nnz, _STEEP)
        self._partials[tape.kink_places] = sides

    def adjoints(self, seeds: Array) -> Array:
        """The derivative of seeds @ values in each slot. Those of the variables are its gradient."""
        tape, adjoints = self._tape, seeds.copy()
        for slots, own in reversed(tape.levels):
            flows = self._partials[own] * adjoints[tape.owners[own]]
            adjoints[: slots.start] += np.bincount(tape.partials.indices[own], flows, slots.start)
        return adjoints

    def jacobian(self, columns: Array, units: Array) -> Rows:
        """A row for each slot, in these variables over their units. It is sparse if they are many."""
        tape, count = self._tape, len(columns)
        jacobian: Rows
        if count <= DENSE_UP_TO:
            jacobian = np.zeros((tape.size, count))
            jacobian[columns, np.arange(count)] = units
        else:
            leaves = tape.levels[0][0].start if tape.levels else tape.size
            jacobian = sparse.csr_array((units, (columns, np.arange(count))), shape=(leaves, count))
        for (slots, own), rows in zip(tape.levels, tape.level_rows, strict=True):
            rows.data = self._partials[own]
            if count <= DENSE_UP_TO:
                jacobian[slots] = rows @ jacobian[: slots.start]
            else:
                jacobian = sparse.vstack([jacobian, rows @ jacobian], format="csr")
        return jacobian

    def curvature(self, adjoints: Array, jacobian: Rows) -> Quadratic:
        """The terms of second order, d'Hd / 2, in the Jacobian's variables. Dense rows stay factors."""
        tape, count = self._tape, jacobian.shape[1]
        with np.errstate(all="ignore"):
            bends = [each for block in tape.blocks for each in block.bends(self._values, adjoints)]
        tape.second.data = _added_up(bends, tape.bend_places, tape.second.nnz, _STEEP**2)
        factors, signs = [np.zeros((0, count))], [np.zeros(0)]
        if sparse.issparse(jacobian):
            matrix = _without_dense_rows(tape.second, jacobian, factors, signs)
        else:
            matrix = jacobian.T @ (tape.second @ jacobian)
        for form in tape.forms:
            function, weight, rows = form.function, adjoints[form.slots.start], jacobian[form.operands]
            factors.append(abs(weight) ** 0.5 * function.factors @ rows)
            signs.append(np.sign(weight) * function.signs)
            if function.matrix is not None and weight:
                matrix = matrix + weight * (rows.T @ (function.matrix @ rows))
        matrix = as_matrix((matrix + matrix.T) / 2)
        return Quadratic(np.zeros(count), 0.0, np.vstack(factors), np.concatenate(signs), matrix)


def _without_dense_rows(second: Any, jacobian: Any, factors: list[Array], signs: list[Array]) -> Rows:
    """J'WJ, but for the terms with a long row of J. Those are appended to the signed factors."""
    lengths = np.diff(jacobian.indptr)
    second = (second + second.T) / 2
    is_long = (lengths**2 > 4 * jacobian.shape[1]) & (np.diff(second.indptr) > 0)
    if 4 * np.count_nonzero(is_long) > jacobian.shape[1]:
        return jacobian.T @ (second @ jacobian)
    # With U the long rows and V their partners, these terms are U'V + V'U = ((U + V)^2 - (U - V)^2) / 2.
    long = dense(jacobian[is_long])
    partners = dense((second[is_long] * np.where(is_long, 0.5, 1.0)) @ jacobian)
    sizes = np.linalg.norm([long, partners], axis=2)
    is_kept = sizes.all(axis=0)
    balance = np.sqrt(sizes[1, is_kept] / sizes[0, is_kept])[:, None]
    for sign in (1.0, -1.0):
        factors.append((long[is_kept] * balance + sign * partners[is_kept] / balance) / np.sqrt(2))
        signs.append(np.full(len(balance), sign))
    short = jacobian[~is_long]
    return short.T @ (second[~is_long][:, ~is_long] @ short)


def _rows_of(matrix: sparse.csr_array) -> Array:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _compressed(patterns: list[Pattern], size: int) -> tuple[sparse.csr_array, Array]:
    """A square matrix with these entries, and the place of each in its data. Repeated ones share a place."""
    keys = np.concatenate([_NO_SLOTS, *(rows.astype(np.intp) * size + columns for rows, columns in patterns)])
    keys, places = np.unique(keys, return_inverse=True)
    starts = np.searchsorted(keys, np.arange(size + 1) * size)
    return sparse.csr_array((np.ones(len(keys)), keys % size, starts), shape=(size, size)), places


def _added_up(parts: list[Array], places: Array, count: int, most: float) -> Array:
    """An undefined derivative counts as 0, since it mostly belongs to a branch that is not taken."""
    raw = np.concatenate([np.zeros(0), *parts])
    if not np.isfinite(raw).all():
        raw = np.nan_to_num(raw, posinf=most, neginf=-most)
    return np.bincount(places, raw, count).astype(float, copy=False)
