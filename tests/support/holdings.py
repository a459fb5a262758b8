"""Small portfolios with a limit on holdings, and a judge that enumerates the holdings with SLSQP."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pyomo.environ as pyo
from scipy import optimize

from benchmarks.markets import at_most, dot
from pyomo_fractional import QuadraticForm

from .mandates import solved_as_if_large


@dataclass(frozen=True)
class Holdings:
    """The objective is a Sharpe ratio if W has one row, and otherwise |Wx|^2 over the variance."""

    W: np.ndarray
    F: np.ndarray
    d: np.ndarray
    k: int
    least: float  # of a weight that is held
    most: float
    rule: str
    is_dense: bool
    unit: float

    def __str__(self) -> str:
        return (
            f"rank {len(self.W)}, {self.k} of {len(self.d)}, from {self.least}, {self.rule}, unit {self.unit}"
        )

    def value(self, x: np.ndarray) -> float:
        variance, forecast = np.sum((self.F @ x) ** 2) + self.d @ x**2, self.W @ x
        return forecast[0] / variance**0.5 if len(self.W) == 1 else forecast @ forecast / variance

    def slack(self, x: np.ndarray) -> float:
        if self.rule == "sector":
            return 0.45 - x[::2].sum()
        return 1.2 - np.abs(x).sum() if self.rule == "leverage" else 1.0

    def allows(self, held: tuple[int, ...]) -> bool:
        return self.rule != "few of a sector" or sum(j < 5 for j in held) <= 1

    def model(self) -> pyo.ConcreteModel:
        m, unit = pyo.ConcreteModel(), self.unit
        m.x = pyo.Var(range(len(self.d)), bounds=(min(self.least, 0) * unit, self.most * unit))
        x = list(m.x.values())
        m.budget = pyo.Constraint(expr=sum(x) == unit)
        at_most(m, self.k, self.least * unit, self.most * unit)
        if self.rule == "sector":
            m.side = pyo.Constraint(expr=sum(x[::2]) <= 0.45 * unit)
        elif self.rule == "leverage":
            m.side = pyo.Constraint(expr=sum(map(abs, x)) <= 1.2 * unit)
        elif self.rule == "few of a sector":
            m.side = pyo.Constraint(expr=sum(m.held[j] for j in range(5)) <= 1)
        dense, factors = (
            {"matrix": self.F.T @ self.F + np.diag(self.d)},
            {"factors": self.F, "diagonal": self.d},
        )
        risk = QuadraticForm(m.x, **(dense if self.is_dense else factors))
        ratio = (
            dot(self.W[0], x) / pyo.sqrt(risk)
            if len(self.W) == 1
            else QuadraticForm(m.x, factors=self.W) / risk
        )
        m.obj = pyo.Objective(expr=ratio, sense=pyo.maximize)
        return m

    def best_on(self, held: tuple[int, ...], start: np.ndarray) -> float:
        columns = np.eye(len(self.d))[:, held]
        rules = [
            {"type": "eq", "fun": lambda y: y.sum() - 1},
            {"type": "ineq", "fun": lambda y: self.slack(columns @ y)},
        ]
        bounds = [(self.least, self.most)] * len(held)
        y = optimize.minimize(lambda y: -self.value(columns @ y), start, bounds=bounds, constraints=rules).x
        is_feasible = abs(y.sum() - 1) < 1e-9 and self.slack(columns @ y) > -1e-9
        return self.value(columns @ y) if is_feasible else -np.inf


def draw_holdings(seed: int) -> Holdings:
    random = np.random.default_rng([seed, 20])
    size, rank = int(random.integers(7, 10)), int(random.choice([1, 1, 2, 3]))
    F = random.choice([0.3, 1.0]) * random.standard_normal((int(random.integers(1, 4)), size))
    return Holdings(
        random.standard_normal((rank, size)) + (rank == 1),
        F,
        random.uniform(0.3, 2.0, size),
        int(random.integers(2, 4)),
        float(random.choice([0.0, 0.0, 0.15, -0.4])),
        float(random.choice([0.6, 1.0, 1.5])),
        str(random.choice(["no rule", "sector", "leverage", "few of a sector"])),
        bool(random.integers(2)),
        float(random.choice([1, 1, 0.01, 100, 1e4])),
    )


def judge_holdings(case: Holdings, time_limit: float) -> tuple[str, str]:
    m = case.model()
    results, verdict = solved_as_if_large(m, time_limit)
    ending, message = str(results.solver.termination_condition), results.solver.message
    if verdict is not None:
        return verdict, message
    x = np.array([each.value for each in m.x.values()]) / case.unit
    held = tuple(np.flatnonzero(np.abs(x) > 1e-7))
    is_within = case.least - 1e-6 <= x[[*held]].min() and x.max() <= case.most + 1e-6
    is_feasible = len(held) <= case.k and case.allows(held) and is_within and case.slack(x) > -1e-6
    if not is_feasible or abs(x.sum() - 1) > 1e-6 or case.value(x) < results.problem.lower_bound - 1e-6:
        return "wrong", "the point is infeasible, or not worth its value"
    choices = (held for k in range(1, case.k + 1) for held in combinations(range(len(x)), k))
    best = max(case.best_on(held, np.full(len(held), 1 / len(held))) for held in choices if case.allows(held))
    if best > results.problem.upper_bound + 1e-7 * abs(best):
        return "wrong", f"a point of value {best} beats the bound {results.problem.upper_bound}"
    return ("proved", "") if ending == "optimal" else ("unproved", message)
