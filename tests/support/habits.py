"""A small problem typed as a Pyomo model, with habits of users that leave its answer as it is."""

import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from pyomo_fractional import FractionalObjective, QuadraticForm

from .small_problems import Case, Disguise, Holdings

HABITS = ("shift", "loosen", "big-M", "penalty", "redundant", "abs")
PADDING = "padding"  # so many idle variables that the model counts as large, and keeps its structure
_NO_LIMIT = (1e9, float(sys.maxsize), 1e15, 1e19, 1e30)


@dataclass(frozen=True)
class Typed:
    """The case's x is `model.x` less `shift`."""

    model: pyo.ConcreteModel
    shift: np.ndarray

    def point(self) -> np.ndarray | None:
        values = [variable.value for variable in self.model.x.values()]
        return None if None in values else np.array(values) - self.shift


def suitable(habits: tuple[str, ...], case: Case) -> tuple[str, ...]:
    """Where the origin is 0 / 0, further terms in a ratio, or integers, would make another problem."""
    origin = np.zeros(len(case.lower))
    is_indeterminate = replace(case, holdings=None).violation(origin) <= 0 and not case.ratios[0][1][-1, -1]
    unsuited = {"big-M", "penalty", "abs"} if is_indeterminate else {"abs"} if case.root else set()
    if case.holdings is not None and "shift" in habits:  # a shifted 0 is lost in the rounding of its limit
        unsuited.add("shift")
    if not case.ratios[0][0].any():  # a penalty would be the whole objective, and set its scale
        unsuited.add("penalty")
    return tuple(habit for habit in habits if habit not in unsuited)


def build_model(hidden: Disguise, habits: tuple[str, ...], random: np.random.Generator) -> Typed:
    """With an ordinary Objective if the case is `typed`, else with matrices."""
    return _Typist(hidden, habits, random).finish()


class _Typist:
    def __init__(self, hidden: Disguise, habits: tuple[str, ...], random: np.random.Generator) -> None:
        self.case, self.habits, self.random = hidden.case, habits, random
        self.sizes = 1 / hidden.units
        case, size = hidden.case, len(hidden.units)
        self.shift = np.zeros(size)
        if "shift" in habits:
            distances = np.round(random.choice([-1, 1], size) * 10 ** random.uniform(2, 6, size))
            self.shift = distances * 2.0 ** np.round(np.log2(self.sizes))
        self.m = m = pyo.ConcreteModel()
        m.x = pyo.Var(range(size), domain=lambda _, j: pyo.Integers if case.integer[j] else pyo.Reals)
        m.rows, m.extra = pyo.ConstraintList(), pyo.VarList()
        self.idle = []
        if PADDING in habits:
            self.idle = [self.new_variable(0, 1) for _ in range(210)]
            m.rows.add(sum(self.idle) <= 0)
        self.x = [v - float(s) if s else v for v, s in zip(m.x.values(), self.shift, strict=True)]

    def finish(self) -> Typed:
        case, m = self.case, self.m
        for column in range(len(self.x)):
            self.add_bounds(column)
        for row, low, high in zip(case.A, case.low, case.high, strict=True):
            self.add_row(self.dot(row), low, high, np.abs(row) @ self.sizes)
        if case.turnover is not None:
            weights, centre, limit = case.turnover
            moves = (abs(v - float(c)) for v, c in zip(self.x, centre, strict=True))
            m.rows.add(sum(float(w) * move for w, move in zip(weights, moves, strict=True)) <= limit)
        if case.ellipsoid is not None:
            m.rows.add(self.quadratic(case.ellipsoid) <= 0)
        if case.holdings is not None:
            self.add_holdings(case.holdings)
        if "redundant" in self.habits:
            self.add_redundant_row()
        self.add_objective()
        return Typed(m, self.shift)

    def dot(self, row: np.ndarray) -> Any:
        return sum(float(a) * v for a, v in zip(row, self.x, strict=True))

    def quadratic(self, matrix: np.ndarray) -> Any:
        curvature, linear, constant = matrix[:-1, :-1], 2 * matrix[-1, :-1], float(matrix[-1, -1])
        if curvature.any() and self.idle and not self.shift.any():
            return self.padded(curvature, linear, constant)
        if curvature.any() and not self.case.typed and not self.shift.any():
            return QuadraticForm(self.m.x, matrix=curvature, linear=linear, constant=constant)
        products = sum(float(c) * self.x[i] * self.x[j] for (i, j), c in np.ndenumerate(curvature) if c)
        return products + self.dot(linear) + constant

    def padded(self, curvature: np.ndarray, linear: np.ndarray, constant: float) -> QuadraticForm:
        """As factors and a diagonal if it is definite, and else as factors or a sparse matrix."""
        count = len(self.idle)
        values, vectors = np.linalg.eigh(curvature * np.outer(self.sizes, self.sizes))
        rest = {"linear": np.pad(linear, (0, count)), "constant": constant}
        if values[0] > 1e-3 * values[-1] > 0:
            rest["diagonal"] = values[0] / 2 * np.append(self.sizes**-2.0, np.ones(count))
            values = values - values[0] / 2
        if values[0] < -1e-14 * values[-1]:
            matrix = sparse.block_diag([curvature, sparse.csr_array((count, count))])
            return QuadraticForm(self.x + self.idle, matrix=matrix, **rest)
        kept = values > 1e-14 * values[-1]
        factors = (vectors[:, kept] * np.sqrt(values[kept])).T / self.sizes
        return QuadraticForm(self.x + self.idle, factors=np.pad(factors, ((0, 0), (0, count))), **rest)

    def new_variable(self, low: float | None, high: float | None, domain: Any = pyo.Reals) -> Any:
        variable = self.m.extra.add()
        variable.domain, variable.bounds = domain, (low, high)
        return variable

    def no_limit(self, size: float) -> float:
        return float(self.random.choice(_NO_LIMIT)) * max(size, 1.0) if "loosen" in self.habits else np.inf

    def add_bounds(self, column: int) -> None:
        """Some become rows, so that the variable itself is left with a loose bound or with none."""
        low, high, size = self.case.lower[column], self.case.upper[column], self.sizes[column]
        if {"loosen", "big-M"} & set(self.habits) and self.random.random() < 0.5:
            self.add_row(self.x[column], low, high, size)
            low, high = (low - size, high + size) if self.random.random() < 0.3 else (-np.inf, np.inf)
        shift, loose = self.shift[column], self.no_limit(size)
        ends = np.array([max(low, -loose), min(high, loose)])
        moved = ends + shift
        lost = moved - shift != ends
        self.m.x[column].bounds = tuple(
            np.where(lost, np.nextafter(moved, [-np.inf, np.inf]), moved).tolist()
        )

    def add_row(self, body: Any, low: float, high: float, size: float) -> None:
        if "big-M" in self.habits and low < high < np.inf:
            # One of two switches must be on, and each of them enforces the limit.
            big = float(size * 10.0 ** self.random.integers(5, 14))
            first, second = (self.new_variable(0, 1, pyo.Binary) for _ in range(2))
            self.m.rows.add(body <= float(high) + big * (1 - first))
            self.m.rows.add(body - big * second <= float(high))
            self.m.rows.add(first + (1 - second) >= 1)
            high = np.inf
        loose = self.no_limit(size)
        low, high = max(low, -loose), min(high, loose)
        if np.isfinite([low, high]).any():
            self.m.rows.add((float(low), body, float(high)))

    def add_holdings(self, holdings: Holdings) -> None:
        """Each switch is typed in its own way: inverted, scaled, or with a loose big-M beside a bound."""
        random, held = self.random, []
        for x, low, high in zip(self.x, holdings.low.tolist(), holdings.high.tolist(), strict=True):
            binary = self.new_variable(0, 1, pyo.Binary)
            held.append(1 - binary if random.random() < 0.2 else binary)
            scale = float(10 ** random.uniform(-3, 3)) if random.random() < 0.3 else 1.0
            if random.random() < 0.3:
                self.m.rows.add(x <= high)
                high *= 10.0 ** int(random.integers(1, 9))
            self.m.rows.add(scale * x - scale * high * held[-1] <= 0)
            self.m.rows.add(x >= low * held[-1])
        for row, least, most in zip(holdings.counts.tolist(), holdings.least, holdings.most, strict=True):
            spare = 0 if any(row) else self.new_variable(0, 0)
            self.m.rows.add(
                (float(least), spare + sum(a * z for a, z in zip(row, held, strict=True) if a), float(most))
            )

    def add_redundant_row(self) -> None:
        """A sum of the upper limits, with weights that are not negative."""
        case = self.case
        rows, limits = np.vstack([case.A, np.eye(len(self.x))]), np.append(case.high, case.upper)
        used = np.isfinite(limits)
        weights = self.random.integers(1, 4, used.sum()) / (np.abs(rows[used]) @ self.sizes)
        if used.any():
            slack = float(self.random.choice([1e-9, 1.0, 1e9]))
            self.m.rows.add(self.dot(weights @ rows[used]) <= float(weights @ limits[used]) + slack)

    def penalty(self, may_square: bool) -> Any:
        """A term that can be 0 at any x, and that is far larger than 1 wherever it is not."""
        weight = 10.0 ** float(self.random.integers(6, 14))
        kind, first = self.random.integers(3 + may_square), self.x[0] / float(self.sizes[0])
        if kind == 0:
            over, bonus = self.new_variable(0, 1, pyo.Binary), self.new_variable(0, 1)
            self.m.rows.add(bonus <= over)
            return weight * over - bonus
        if kind == 1:
            slack, bonus = self.new_variable(0, None), self.new_variable(0, 1)
            self.m.rows.add(bonus - slack <= 0)
            return weight * slack - bonus
        if kind == 2:
            return weight * (1 - self.new_variable(0, 1))
        return weight * (self.new_variable(None, None) - first) ** 2

    def add_objective(self) -> None:
        case = self.case
        tops = [self.quadratic(top) for top, _ in case.ratios]
        bottoms = [self.quadratic(bottom) for _, bottom in case.ratios]
        scales = np.append(self.sizes, 1.0)
        top, bottom = (part * np.outer(scales, scales) for part in case.ratios[0])
        if "abs" in self.habits and np.isfinite([case.lower[0], case.upper[0]]).all():
            inner = (self.x[0] - float(case.lower[0] + case.upper[0]) / 2) / float(self.sizes[0])
            bottoms[0] = bottoms[0] + float(np.abs(bottom).max()) * (abs(inner) - abs(-inner))
        if "penalty" in self.habits:
            harm = -case.sign * np.sign(np.trace(bottom) if not bottom[-1, -1] else bottom[-1, -1])
            tops[0] = tops[0] + float(harm * (np.abs(top).max() or 1.0)) * self.penalty(not case.root)
        if case.root:
            bottoms = [pyo.sqrt(part) for part in bottoms]
        sense = pyo.maximize if case.sign > 0 else pyo.minimize
        if case.typed:
            self.m.obj = pyo.Objective(
                expr=sum(n / d for n, d in zip(tops, bottoms, strict=True)), sense=sense
            )
        else:
            self.m.obj = FractionalObjective(numerator=tops, denominator=bottoms, sense=sense)
