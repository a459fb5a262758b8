"""Constraints, domains and abs() or sqrt() terms, gathered into a `FeasibleSet`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Reals
from scipy import sparse

from ..convex import cones
from ..core.arrays import Array, Rows, entries, from_entries, stack
from ..core.atoms import Atoms
from ..core.errors import ModelError
from ..core.feasible_set import FeasibleSet
from ..core.nonconvex import NonconvexLimit
from ..core.norms import Norm
from ..core.quadratic import Quadratic
from ..core.tolerances import DATA_ROUNDING, INFINITE
from ..graph.statement import Epigraph, Limit, Nonconvex
from ..modeling.constants import Unreadable, Unshaped, naming, number
from .expressions import ExpressionReader
from .terms import Terms

_LARGEST = 1e150
NONCONVEX_KINK = (
    "abs() or sqrt() stands in a nonconvex position, where a larger value of it helps. "
    "Only limit it from above or penalise it, or model its sign with a binary variable"
)


class _Row(NamedTuple):
    linear: dict[int, float]
    lower: float
    upper: float
    source: Any = None
    limit_error: float = 0.0


class Builder:
    def __init__(
        self,
        check: Callable[[], None],
        origin: dict[int, float],
        expands: bool = False,
    ) -> None:
        self.reader = ExpressionReader(check, origin, expands)
        self._check = check
        self.rows: list[_Row] = []
        self.cone_sources: list[Any] = []
        self.rounded_cones: list[cones.RoundedCone] = []
        self.lifts: dict[int, Norm] = {}
        self.with_ratios: list[tuple[Any, Terms, float, float]] = []  # constraints, terms and limits
        self._curved: list[tuple[Any, Terms, float, float]] = []
        self._atoms: list[tuple[Any, ...]] = []  # a column, an exponent and two arguments
        self._nonconvex: list[tuple[Terms, list[Terms]]] = []
        self._absolutes: dict[int, Terms] = {}
        self._roots: dict[int, tuple[Any, Terms]] = {}

    def add_objective(self, objective: Any, expression: Any, sign: float) -> Terms:
        terms = self.reader.read(expression)
        _require_convex_position(terms.roots, sign)
        self._lift(terms, objective)
        for weight, fraction in terms.fractions:
            denominator = fraction.denominator
            # Other positions of sqrt() depend on signs over the set, and are judged at the solution.
            is_positive = denominator is not None and fraction.root
            _require_convex_position(fraction.numerator.roots, sign * weight * is_positive)
            self._lift(fraction.numerator, objective)
            if denominator is not None:
                self._lift(denominator, objective)
        return terms

    def add_constraint(self, limit: Limit) -> None:
        for variable in limit.new_variables or ():
            self.reader.column(variable)
        if isinstance(limit, Epigraph):
            arguments = map(self.reader.read, limit.arguments)
            self._atoms.append((self.reader.column(limit.variable), limit.exponent, *arguments))
            return
        constraint, terms = limit.typed, self.reader.read(limit.body)
        lower = -np.inf if limit.lower is None else limit.lower
        upper = np.inf if limit.upper is None else limit.upper
        if math.isnan(lower) or math.isnan(upper) or not math.isfinite(terms.constant):
            raise Unreadable("a limit or the constant term is nan or infinite; check the data")
        if isinstance(limit, Nonconvex):
            rising = [Terms().add(inner, weight) for weight, inner in terms.absolutes if weight > 0]
            terms.absolutes = [(weight, inner) for weight, inner in terms.absolutes if weight < 0]
            self._lift(terms, constraint)
            self._nonconvex.append((terms, rising))
            return
        if terms.fractions:
            for _, fraction in terms.fractions:
                for part in filter(None, (fraction.numerator, fraction.denominator)):
                    self._lift(part, constraint)
            self._lift(terms, constraint)
            self.with_ratios.append((constraint, terms, lower, upper))
            return
        if not math.isfinite(sum(terms.linear.values())):
            self.require_finite(Quadratic.affine(terms.vector(len(self.reader.variables))), "")
        if terms.is_affine and not any(terms.linear.values()):
            room = DATA_ROUNDING * (1 + abs(terms.constant))
            holds = lower - room <= terms.constant <= upper + room
            self.rows.append(_Row({}, *((-np.inf, np.inf) if holds else (1.0, -1.0)), constraint))
            return
        if not terms.is_polynomial:
            kinks = terms.absolutes + terms.roots
            if (
                not terms.linear
                and not terms.is_curved
                and all(w >= 0 for w, _ in kinks)
                and lower <= terms.constant
            ):
                lower = -np.inf  # as in 0 <= abs(x) <= c
            for end, wanted in ((lower, 1.0), (upper, -1.0)):
                if math.isfinite(end):
                    _require_convex_position(kinks, wanted)
            self._lift(terms, constraint)
        if terms.is_curved:
            self._curved.append((constraint, terms, lower, upper))
        elif lower == np.inf or upper == -np.inf:
            self.rows.append(_Row({}, 1.0, -1.0, constraint))
        else:
            limits = lower - terms.constant, upper - terms.constant
            self.rows.append(_Row(terms.linear, *limits, constraint, _limit_error(terms, lower, upper)))

    def _lift(self, terms: Terms, component: Any) -> None:
        """Replace each abs() and sqrt() by a column that is at least its value."""
        for weight, inner in terms.absolutes:
            column = self.reader.column(None)
            terms.linear[column] = weight
            self._absolutes[column] = inner
            for side in (1.0, -1.0):
                linear = {key: side * coefficient for key, coefficient in inner.linear.items()}
                if not math.isfinite(sum(linear.values()) + inner.constant):
                    raise Unreadable("a term inside abs() is nan or infinite; check the data")
                self.rows.append(_Row({**linear, column: -1.0}, -np.inf, -side * inner.constant))
        for weight, inner in terms.roots:
            column = self.reader.column(None)
            terms.linear[column] = weight
            self._roots[column] = (component, inner)
        terms.absolutes = []
        terms.roots = []

    def feasible_set(self, size: int) -> FeasibleSet:
        lower, upper, integers = self._domains(size)
        cone_list = []
        for constraint, terms, low, high in self._curved:
            self._check()
            with naming(constraint):
                cone_list += self._quadratic_limits(constraint, terms, low, high, size)
        reach = np.maximum(-lower, upper)
        for column, inner in self._absolutes.items():
            self.lifts[column] = Norm(
                np.array([*inner.linear], dtype=int), np.array([[*inner.linear.values(), inner.constant]])
            )
        for column, (component, inner) in self._roots.items():
            self._check()
            losses: list[Array] = []
            with naming(component):
                rows = cones.norm_rows(self.require_finite(inner.quadratic(size), " under sqrt()"), losses)
                if rows is None:
                    raise Unshaped(
                        "sqrt() is supported only of a sum of squares or a positive semidefinite form"
                    )
            used = np.flatnonzero(abs(rows[:, :-1]).sum(axis=0))
            self.lifts[column] = Norm(used, rows[:, [*used, -1]])
            cone_list.append(stack([np.eye(1, size + 1, column), rows]))
            self.rounded_cones += [cones.RoundedCone(len(self.cone_sources), each, None) for each in losses]
            self.cone_sources.append(None)
        for column, norm in self.lifts.items():
            upper[column] = 2 * norm.most(reach)  # never active, and a finite bound helps the provers
        counts = [len(row.linear) for row in self.rows]
        matrix = from_entries(
            np.repeat(np.arange(len(counts)), counts),
            np.array([column for row in self.rows for column in row.linear], dtype=int),
            np.array([value for row in self.rows for value in row.linear.values()], dtype=float),
            (len(counts), size),
        )
        row_lower = np.array([row.lower for row in self.rows])
        row_upper = np.array([row.upper for row in self.rows])
        errors = np.array([row.limit_error for row in self.rows]) if integers else None
        return FeasibleSet(matrix, row_lower, row_upper, lower, upper, tuple(cone_list), integers, errors)

    def with_side_constraints(self, feasible: FeasibleSet) -> FeasibleSet:
        size = feasible.size
        nonconvex = tuple(
            NonconvexLimit(self.require_finite(terms.quadratic(size), ""), _affine_rows(kinks, size))
            for terms, kinks in self._nonconvex
        )
        if not self._atoms:
            return replace(feasible, nonconvex=nonconvex)
        columns, exponents, *arguments = zip(*self._atoms, strict=True)
        first, second = (_affine_rows(each, size) for each in arguments)
        atoms = Atoms(np.array(columns), np.ones(len(columns)), first, second, np.array(exponents))
        return replace(feasible, atoms=atoms, nonconvex=nonconvex)

    def _quadratic_limits(
        self, constraint: Any, terms: Terms, lower: float, upper: float, size: int
    ) -> list[Array]:
        body = self.require_finite(terms.quadratic(size), "")
        found = []
        if body.is_affine:
            self.rows.append(
                _Row(dict(enumerate(body.linear)), lower - body.constant, upper - body.constant, constraint)
            )
            return []
        for limit, side in ((upper, 1.0), (lower, -1.0)):
            if math.isinf(limit):
                continue
            excess = body.plus(Quadratic.affine(np.zeros(size), -limit)).times(side)
            losses: list[Array] = []
            cone = cones.sublevel_cone(excess, losses)
            if cone is not None:
                place = len(self.cone_sources)
                self.rounded_cones += [
                    cones.RoundedCone(place, np.append(each, 0.0), excess) for each in losses
                ]
                found.append(cone)
                self.cone_sources.append(constraint)
            elif cones.norm_rows(excess.negated, []) is None:  # else it always holds, as in 0 <= x**2
                raise Unshaped(
                    "this quadratic constraint is not convex. A convex quadratic may have an upper limit "
                    "and a concave one a lower limit; write a cone as sqrt(quadratic) <= linear"
                )
        return found

    def _domains(self, size: int) -> tuple[Array, Array, tuple[int, ...]]:
        lower = np.zeros(size)
        upper = np.zeros(size)
        integers = []
        for column, variable in enumerate(self.reader.variables):
            if variable is None:
                continue
            try:
                low, high = variable.bounds
            except (ValueError, TypeError) as error:
                with naming(variable):
                    for bound in (variable.lower, variable.upper):
                        number(0 if bound is None else bound)
                    raise Unreadable(f"its bounds cannot be read ({error})") from error
            lower[column], upper[column] = -np.inf if low is None else low, np.inf if high is None else high
            if variable.domain is not Reals and not variable.is_continuous():
                if not variable.is_integer():
                    raise ModelError(
                        f"Var '{variable.name}': its domain {variable.domain} is not supported; use an "
                        "interval of reals or integers."
                    )
                integers.append(column)
        for column in np.flatnonzero(np.isnan(lower) | np.isnan(upper)).tolist():
            raise ModelError(
                f"Var '{self.reader.variables[column].name}': a bound is nan; give a number or None."
            )
        for column in np.flatnonzero(
            np.isfinite(nearest := np.maximum(lower, -upper)) & (nearest > _LARGEST)
        ).tolist():
            raise ModelError(
                f"Var '{self.reader.variables[column].name}': its bounds keep it beyond {_LARGEST:g}, "
                "where its square overflows; give it a larger unit."
            )
        lower[lower <= -INFINITE], upper[upper >= INFINITE] = -np.inf, np.inf
        lower[integers] = np.ceil(lower[integers] - DATA_ROUNDING)
        upper[integers] = np.floor(upper[integers] + DATA_ROUNDING)
        origin = self.origin(size)
        return lower - origin, upper - origin, tuple(integers)

    def origin(self, size: int) -> Array:
        if not self.reader.origin:
            return np.zeros(size)
        return np.array([self.reader.origin.get(id(variable), 0.0) for variable in self.reader.variables])

    def require_finite(self, part: Quadratic, place: str) -> Quadratic:
        for array in (part.matrix, part.factors, part.linear):
            if array is not None and not np.isfinite(array.sum()):
                *places, values = entries(array) if array.ndim == 2 else (np.arange(len(array)), array)
                first = np.flatnonzero(~(np.abs(values) <= 1e300))[0]
                position = [place[first] for place in places]
                columns = position if array is part.matrix else position[-1:]
                names = "*".join(
                    getattr(self.reader.variables[column], "name", "abs()") for column in columns
                )
                raise Unreadable(f"the coefficient of {names}{place} is {values[first]}; check the data")
        if not math.isfinite(part.constant):
            raise Unreadable(f"the constant term{place} is {part.constant}; check the data")
        return part


def _affine_rows(functions: Sequence[Terms], size: int) -> Rows:
    """On (x, 1)."""
    rows = [{**each.linear, size: each.constant} for each in functions]
    values = np.array([value for row in rows for value in row.values()], dtype=float)
    if not np.isfinite(values).all():
        raise ModelError("A coefficient inside a nonlinear term is nan or infinite; check the data.")
    columns = np.array([column for row in rows for column in row], dtype=int)
    return sparse.csr_array((values, columns, np.cumsum([0, *map(len, rows)])), (len(rows), size + 1))


def _limit_error(terms: Terms, lower: float, upper: float) -> float:
    """What rounding takes from a row's one limit when the constant is moved across."""
    if not terms.constant or (lower != upper and math.isinf(lower) == math.isinf(upper)):
        return 0.0
    limit = lower if math.isinf(upper) else upper
    return math.fsum([limit, -terms.constant, -terms.constant_error, -(limit - terms.constant)])


def _require_convex_position(kinks: list[tuple[float, Terms]], wanted: float) -> None:
    """A larger sum is wanted if `wanted` is positive; then abs() and sqrt() must lower it."""
    if any(weight * wanted > 0 for weight, _ in kinks):
        raise Unshaped(NONCONVEX_KINK)
