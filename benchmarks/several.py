"""Sums of ratios, against SCIP and Gurobi: python -m benchmarks.several [peers] [growth].

Each peer gets named numerators and denominators, one thread and a gap of 1e-4. On assortments it also gets
the linear form with McCormick's products, and its better time counts.
"""

import statistics
import sys
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_fractional import QuadraticForm

from .instances import gauss
from .markets import dot
from .reporting import print_table
from .timing import Timing, time_solve, warm_up

_GAP = 1e-4
_CAP = 20.0


@dataclass(frozen=True)
class Sum:
    """Over A x <= b and 0 <= x <= most. A part is a row on (x, 1), or factors whose squares add up."""

    name: str
    parts: list[tuple[np.ndarray, np.ndarray]]
    A: np.ndarray
    b: np.ndarray
    most: float = 1.0
    is_binary: bool = False

    def value(self, x: np.ndarray) -> float:
        def height(part: np.ndarray) -> float:
            return float(part @ np.append(x, 1) if part.ndim == 1 else np.sum((part @ x) ** 2))

        return sum(height(top) / height(bottom) for top, bottom in self.parts)

    def model(self) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.x = pyo.Var(
            range(self.A.shape[1]), bounds=(0, self.most), domain=pyo.Binary if self.is_binary else pyo.Reals
        )
        m.rows = pyo.Constraint(
            range(len(self.b)), rule=lambda m, i: dot(self.A[i], m.x.values()) <= self.b[i]
        )

        def typed(part: np.ndarray) -> Any:
            return (
                dot(part[:-1], m.x.values()) + part[-1]
                if part.ndim == 1
                else QuadraticForm(m.x, factors=part)
            )

        m.obj = pyo.Objective(
            expr=sum(typed(top) / typed(bottom) for top, bottom in self.parts), sense=pyo.maximize
        )
        return m


def linear_sum(size: int, count: int, seed: int = 1) -> Sum:
    """Ten resources, and ratios of yields to costs."""
    random = np.random.default_rng([size, count, seed])
    A = random.random((10, size))
    parts = np.append(random.random((count, 2, size)) ** 2, np.ones((count, 2, 1)), axis=2)
    return Sum(
        f"linear, n = {size}, K = {count}", [(top, bottom) for top, bottom in parts], A, 10 * A.mean(axis=1)
    )


def quadratic_sum(size: int, count: int, seed: int = 1) -> Sum:
    """A portfolio's predictability, of rank 3, in several periods."""
    periods = [gauss(size, 3, 0, seed + period) for period in range(count)]
    parts = [(period.W, np.linalg.cholesky(period.P).T) for period in periods]
    return Sum(
        f"quadratic, n = {size}, K = {count}",
        parts,
        np.outer([1, -1], np.ones(size)),
        np.array([1, -1]),
        0.25,
    )


def assortment(size: int, count: int, most: int, seed: int = 1) -> Sum:
    """A mixture of logits, drawn as by Sen, Atamturk and Kaminsky (2018)."""
    random = np.random.default_rng([size, count, seed])
    price = random.uniform(1, 3, size)
    parts = [(np.append(w * price / count, 0), np.append(w, 5)) for w in random.random((count, size))]
    return Sum(
        f"assortment, n = {size}, K = {count}", parts, np.ones((1, size)), np.array([most]), is_binary=True
    )


def by_peer(case: Sum, peer: str, is_linearised: bool, cap: float) -> Timing:
    started = time.perf_counter()
    if peer == "SCIP":
        import pyscipopt as backend

        model = backend.Model()
        model.hideOutput()
        model.setParams({"limits/gap": _GAP, "limits/time": cap, "limits/memory": 3000})
        require, most = model.addCons, model.infinity()
    else:
        import gurobipy as backend

        model = backend.Model(
            env=backend.Env(params={"OutputFlag": 0, "Threads": 1, "TimeLimit": cap, "MIPGap": _GAP})
        )
        require, most = model.addConstr, backend.GRB.INFINITY

    def line(row: np.ndarray, variables: list[Any]) -> Any:
        return backend.quicksum(a * v for a, v in zip(row.tolist(), variables, strict=True))

    def named(expression: Any, low: float = 0.0) -> Any:
        require((variable := model.addVar(lb=low)) - expression == 0)
        return variable

    def height(part: np.ndarray) -> Any:
        if part.ndim == 1:
            return named(line(part, [*x, 1]))
        return named(backend.quicksum(y * y for y in (named(line(row, x), -most) for row in part)))

    x = [model.addVar(lb=0, ub=case.most, vtype="B" if case.is_binary else "C") for _ in case.A.T]
    for row, limit in zip(case.A, case.b.tolist(), strict=True):
        require(line(row, x) <= limit)
    ratios = []
    for top, bottom in case.parts:
        if is_linearised:
            high, low = 1 / bottom[-1], 1 / (bottom[-1] + np.sort(bottom[:-1])[-int(case.b[0]) :].sum())
            y, products = model.addVar(lb=low, ub=high), [model.addVar(lb=0) for _ in x]
            for z, v, weight in zip(products, x, bottom.tolist(), strict=False):
                for row in (
                    z <= v / (bottom[-1] + weight),
                    z >= low * v,
                    z <= y - low * (1 - v),
                    z >= y - high * (1 - v),
                ):
                    require(row)
            require(line(bottom, [*products, y]) == 1)
            ratios.append(line(top, [*products, y]))
        else:
            ratios.append(model.addVar(lb=0))
            require(ratios[-1] * height(bottom) - height(top) <= 0)
    if peer == "SCIP":
        model.setObjective(backend.quicksum(ratios), "maximize")
        model.optimize()
        is_proved, value = model.getStatus() in ("optimal", "gaplimit"), model.getPrimalbound()
    else:
        model.setObjective(backend.quicksum(ratios), backend.GRB.MAXIMIZE)
        try:
            model.optimize()
        except backend.GurobiError:
            return Timing(np.inf, np.nan, "licence refused")
        is_proved, value = model.Status == backend.GRB.OPTIMAL, model.ObjVal if model.SolCount else np.nan
    return Timing(time.perf_counter() - started, value, "" if is_proved else "capped")


def peers() -> None:
    continuous = [
        linear_sum(100, 3),
        linear_sum(100, 5),
        linear_sum(1000, 3),
        quadratic_sum(15, 2),
        quadratic_sum(30, 2),
    ]
    rows = []
    for cases in (continuous, [assortment(50, 5, 10), assortment(100, 5, 10), assortment(100, 10, 10)]):
        for case in cases:
            ours, theirs, cap = time_solve(case.model(), time_limit=_CAP), [], _CAP
            for peer in ("Gurobi", "SCIP"):  # each later run is stopped once it has lost
                runs = []
                for is_linearised in (False, True)[: 1 + case.is_binary]:
                    runs.append(by_peer(case, peer, is_linearised, cap))
                    cap = min(cap, runs[-1].seconds)
                best = min(runs, key=lambda run: (bool(run.mark), run.seconds))
                theirs.append(replace(best, mark="slower") if best.mark == "capped" and cap < _CAP else best)
            if ours.mark or any(run.value > ours.value * (1 + 3 * _GAP) for run in theirs):
                sys.exit(f"{case.name}: we ended '{ours.mark}' at {ours.value}, and the peers {theirs}")
            rows.append([case.name, ours, *theirs, cap / ours.seconds])
        rows.append(
            ["geometric mean", "", "", "", statistics.geometric_mean(row[-1] for row in rows[-len(cases) :])]
        )
    print_table("several_peers", ["sum", "ours, s", "Gurobi, s", "SCIP, s", "speed-up"], rows)


def growth() -> None:
    counts = (2, 3, 4, 5)
    rows = [
        [
            f"{draw.__name__.split('_')[0]}, n = {size}",
            *(time_solve(draw(size, count).model(), time_limit=10) for count in counts),
        ]
        for draw, size in (
            (linear_sum, 100),
            (linear_sum, 1000),
            (linear_sum, 5000),
            (quadratic_sum, 15),
            (quadratic_sum, 60),
        )
    ]
    print_table("several_growth", ["sum", *(f"K = {count}, s" for count in counts)], rows)


if __name__ == "__main__":
    warm_up()
    for part in (peers, growth):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
