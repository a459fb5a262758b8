"""Every objective with every mandate and every discrete rule: python -m benchmarks.grid [--seed S] [WORD ...]

Each cell is typed in one of several ways and in one of three units, which the seed draws. Words choose cells.
"""

import argparse
import time
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_fractional import FractionalError, QuadraticForm

from .reporting import print_table

STOCKS, PERIODS, SECONDS = 30, 120, 3


class Book:
    """A model in the making. `x` holds the weights, whose variables are in `unit`s of the wealth."""

    def __init__(self, seed: list[int], least: float) -> None:
        data, self.random = np.random.default_rng(seed[0]), np.random.default_rng(seed)
        loadings = np.c_[data.normal(1, 0.3, STOCKS), data.normal(0, 0.5, (STOCKS, 3))]
        noise = data.standard_t(5, (PERIODS, STOCKS)) * data.uniform(0.015, 0.04, STOCKS)
        returns = data.normal(0, 0.012, (PERIODS, 4)) @ loadings.T + noise
        returns += data.normal(0.004, 0.002, STOCKS) - returns.mean(axis=0)
        self.unit, percent = float(self.random.choice([1, 100, 1e6])), float(self.random.choice([1, 100]))
        self.returns = percent * returns
        self.mean, self.covariance, self.cost = (
            self.returns.mean(axis=0),
            np.cov(self.returns.T),
            percent * 1e-3,
        )
        self.held = np.r_[np.full(5, 0.2), np.zeros(STOCKS - 5)]
        self.model = m = pyo.ConcreteModel()
        m.x, m.extra, m.rows = (
            pyo.Var(range(STOCKS), bounds=(least * self.unit, 0.3 * self.unit)),
            pyo.VarList(),
            pyo.ConstraintList(),
        )
        self.x = [v / self.unit for v in m.x.values()]
        m.rows.add(sum(m.x.values()) == self.unit)

    def either(self, *ways: Callable[[], Any]) -> Any:
        return ways[self.random.integers(len(ways))]()

    def new(self, domain: Any = pyo.NonNegativeReals) -> Any:
        variable = self.model.extra.add()
        variable.domain = domain
        return variable

    def require(self, *rows: Any) -> None:
        for row in rows:
            self.model.rows.add(row)

    def dot(self, row: np.ndarray) -> Any:
        return pyo.quicksum(a * v for a, v in zip(row.tolist(), self.x, strict=True))

    def variance(self, matrix: np.ndarray, centre: np.ndarray | None = None) -> Any:
        x = self.x if centre is None else [v - c for v, c in zip(self.x, centre.tolist(), strict=True)]
        return self.either(
            lambda: QuadraticForm(x, matrix=matrix),
            lambda: QuadraticForm(x, factors=np.linalg.cholesky(matrix).T),
            lambda: pyo.quicksum(
                a * x[i] * x[j] for i, row in enumerate(matrix.tolist()) for j, a in enumerate(row)
            ),
        )

    def risk(self, matrix: np.ndarray | None = None) -> Any:
        variance = self.variance(self.covariance if matrix is None else matrix)
        return self.either(lambda: pyo.sqrt(variance), lambda: variance**0.5)

    def positive_parts(self, terms: list[Any]) -> list[Any]:
        def by_variables() -> list[Any]:
            parts = [self.new() for _ in terms]
            self.require(*(part >= term for part, term in zip(parts, terms, strict=True)))
            return parts

        return self.either(by_variables, lambda: [(abs(term) + term) / 2 for term in terms])

    def trades(self) -> list[Any]:
        return [abs(v - c) for v, c in zip(self.x, self.held.tolist(), strict=True)]

    def kappa(self, order: int) -> Any:
        losses = self.positive_parts([-self.dot(row) for row in self.returns])
        return self.dot(self.mean) / (sum(each**order for each in losses) / PERIODS) ** (1 / order)

    def starr(self) -> Any:
        level = self.new(pyo.Reals)
        tail = self.positive_parts([-self.dot(row) - level for row in self.returns])
        return self.dot(self.mean) / (level + sum(tail) / (0.05 * PERIODS))

    def predictable(self) -> Any:
        centred = self.returns - self.mean
        signals = np.linalg.svd(centred[:-1], full_matrices=False)[0][:, :3]
        factors = signals.T @ centred[1:] / PERIODS**0.5
        top = self.either(
            lambda: QuadraticForm(self.x, factors=factors), lambda: sum(self.dot(row) ** 2 for row in factors)
        )
        return top / self.variance(self.covariance)

    def halves(self) -> list[Any]:
        return [
            self.dot(half.mean(axis=0) + 2 * self.cost) / self.risk(np.cov(half.T))
            for half in np.split(self.returns, 2)
        ]

    def worse_half(self) -> Any:
        worst = self.new(pyo.Reals)
        self.require(*(worst <= ratio for ratio in self.halves()))
        return worst

    def floor(self) -> None:
        level = 0.25 * float(np.diag(self.covariance).mean())
        self.require(
            self.either(lambda: self.risk() >= level**0.5, lambda: self.variance(self.covariance) >= level)
        )

    def spread(self) -> None:
        """No fewer than five names in effect, by one measure or another."""
        self.require(
            self.either(
                lambda: 1 / sum(v**2 for v in self.x) >= 5,
                lambda: sum(abs(v) ** 1.5 for v in self.x) <= 5**-0.5,
            )
        )

    def holdings(self, least: float, count: int | None) -> None:
        switches = [self.new(pyo.Binary) for _ in self.x]
        for v, on in zip(self.x, switches, strict=True):
            low = self.model.x[0].lb / self.unit
            sold = self.new(pyo.Binary) if least and low else on
            self.require(v <= 0.3 * on, v >= least * on + low * sold, *([on + sold <= 1] * (sold is not on)))
        self.require(*([sum(switches) <= count] if count else []))


OBJECTIVES: dict[str, Callable[[Book], Any]] = {
    "sharpe": lambda b: b.dot(b.mean) / b.risk(),
    "net": lambda b: (b.dot(b.mean) - b.cost * sum(b.trades())) / b.risk(),
    "impact": lambda b: (b.dot(b.mean) - 2 * b.cost * sum(each**1.5 for each in b.trades())) / b.risk(),
    "sortino": lambda b: b.kappa(2),
    "kappa": lambda b: b.kappa(3),
    "starr": Book.starr,
    "predictable": Book.predictable,
    "worse": Book.worse_half,
    "sum": lambda b: sum(b.halves()),
}
# Each has its least weight.
MANDATES: dict[str, tuple[float, Callable[[Book], None]]] = {
    "long": (0, lambda b: None),
    "turnover": (0, lambda b: b.require(sum(b.trades()) <= 0.8)),
    "tracking": (
        0,
        lambda b: b.require(b.variance(b.covariance, b.held) <= 0.3 * b.held @ b.covariance @ b.held),
    ),
    "spread": (0, Book.spread),
    "floor": (0, Book.floor),
    "leverage": (-0.2, lambda b: b.require(sum(map(abs, b.x)) <= 1.4)),
    "exactly": (-0.2, lambda b: b.require(sum(map(abs, b.x)) == 1.4)),
}
RULES: dict[str, Callable[[Book], None]] = {
    "any": lambda b: None,
    "six": lambda b: b.holdings(0, 6),
    "buy-in": lambda b: b.holdings(0.08, None),
}
CELLS = list(product(OBJECTIVES, MANDATES, RULES))


def build(cell: tuple[str, str, str], seed: int) -> Any:
    least, mandate = MANDATES[cell[1]]
    book = Book([seed, CELLS.index(cell)], least)
    book.model.obj = pyo.Objective(expr=OBJECTIVES[cell[0]](book), sense=pyo.maximize)
    mandate(book)
    RULES[cell[2]](book)
    return book.model


def gap_and_seconds(model: Any) -> tuple[float | None, float]:
    """The gap is None once it is proved, and infinite without a point or a bound."""
    started = time.perf_counter()
    try:
        results = pyo.SolverFactory("regioncheck").solve(model, time_limit=SECONDS)
    except FractionalError:
        return np.inf, time.perf_counter() - started
    return None if pyo.check_optimal_termination(
        results
    ) else results.solver.gap, time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    cells = [cell for cell in CELLS if set(arguments.words) <= set(cell)]
    found = {cell: gap_and_seconds(build(cell, arguments.seed)) for cell in cells}
    shown = {
        cell: f"{seconds:.2f} s" if gap is None else f"gap {gap:.1%}"
        for cell, (gap, seconds) in found.items()
    }
    pairs = dict.fromkeys(cell[:2] for cell in cells)
    print_table(
        "grid",
        ["objective", "mandate", *RULES],
        [[*pair, *(shown.get((*pair, rule), "") for rule in RULES)] for pair in pairs],
    )
    print(f"{sum(gap is None for gap, _ in found.values())} of {len(cells)} are proved in {SECONDS} s each.")


if __name__ == "__main__":
    main()
