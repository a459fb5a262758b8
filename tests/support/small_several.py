"""Small random problems with several ratios, and the campaign's judgement of each.

The reference is the best of a grid, or of all whole points, improved by SLSQP. It is a feasible value, so no
valid bound lies below it.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import optimize

SHAPES = ("hard sum", "linear sum", "concave sum", "worst case", "ratio constraint", "unbounded sum")
_GRID = {2: 121, 3: 31}


@dataclass(frozen=True)
class Term:
    """weight * N / D, or over sqrt(D), with each part a sum of weighted squares plus an affine term."""

    weight: float
    top: tuple[np.ndarray, np.ndarray, np.ndarray]
    bottom: tuple[np.ndarray, np.ndarray, np.ndarray]
    root: bool = False

    def __call__(self, x: Any) -> Any:
        def affine(row: np.ndarray) -> Any:
            return sum(a * v for a, v in zip(row[:-1].tolist(), x, strict=True) if a) + float(row[-1])

        top, bottom = (
            sum(sign * affine(row) ** 2 for sign, row in zip(signs.tolist(), rows, strict=True))
            + affine(linear)
            for signs, rows, linear in (self.top, self.bottom)
        )
        return self.weight * top / (bottom**0.5 if self.root else bottom)


@dataclass(frozen=True)
class Several:
    """Over |x| <= reach and row @ x <= limit, with low <= side(x) <= high if there is a `side`."""

    terms: list[Term]
    is_worst: bool
    sign: float
    integer: np.ndarray
    row: np.ndarray
    limit: float
    side: tuple[Term, float, float] | None
    reach: float = 1.0

    def value(self, x: Any) -> Any:
        values = self.sign * np.array([term(x) for term in self.terms])
        return values.min(axis=0) if self.is_worst else values.sum(axis=0)

    def slacks(self, x: Any) -> np.ndarray:
        slacks = [self.limit - self.row @ x]
        if self.side is not None:
            slacks += [self.side[0](x) - max(self.side[1], -1e3), min(self.side[2], 1e3) - self.side[0](x)]
        return np.array(slacks)

    def best(self) -> float:
        axes = [(-1, 0, 1) if whole else np.linspace(-1, 1, _GRID[len(self.row)]) for whole in self.integer]
        grid = np.array(list(product(*axes)), dtype=float).T * min(self.reach, 4)
        grid = grid[:, (self.slacks(grid) >= 0).all(axis=0)]
        points = list(grid.T[np.argsort(-self.value(grid))[:4]])
        for x in points[:] if not self.integer.all() else ():
            bounds = [
                (at, at) if whole else (-self.reach, self.reach)
                for at, whole in zip(x, self.integer, strict=True)
            ]
            limits = {"type": "ineq", "fun": self.slacks}
            points.append(
                optimize.minimize(
                    lambda y: -self.value(y), x, method="SLSQP", bounds=bounds, constraints=limits, tol=1e-12
                ).x
            )
        return max(float(self.value(x)) for x in points if self.slacks(x).min() >= -1e-12)

    def model(self, random: np.random.Generator) -> tuple[pyo.ConcreteModel, list[Any], float]:
        """The model, maybe rescaled; x in its terms; and the factor on its objective."""
        size = len(self.row)
        units = np.where(
            self.integer, 1.0, 10 ** (random.uniform(-3, 3, size) * (random.random() < 0.3))
        ).tolist()
        factor = float(10 ** (random.uniform(-5, 5) * (random.random() < 0.3)))
        m = pyo.ConcreteModel()
        m.x = pyo.Var(
            range(size),
            bounds=lambda _, j: (-self.reach * units[j], self.reach * units[j]),
            domain=lambda _, j: pyo.Integers if self.integer[j] else pyo.Reals,
        )
        x = [m.x[j] / units[j] for j in range(size)]
        m.rows, m.named = pyo.ConstraintList(), pyo.VarList()
        m.rows.add(sum(a * v for a, v in zip(self.row.tolist(), x, strict=True)) <= self.limit)
        if self.side is not None:
            m.rows.add((self.side[1], self.side[0](x), self.side[2]))
        terms = [factor * term(x) for term in self.terms]
        if random.random() < 0.3:
            names = [m.named.add() for _ in terms]
            for name, term in zip(names, terms, strict=True):
                m.rows.add(name == term)
            terms = names
        if self.is_worst:
            worst = m.named.add()
            for term in terms:
                m.rows.add(worst <= term if self.sign > 0 else term <= worst)
            terms = [worst]
        m.obj = pyo.Objective(expr=sum(terms), sense=pyo.maximize if self.sign > 0 else pyo.minimize)
        return m, x, factor


def draw_several(random: np.random.Generator, shape: str) -> Several:
    size = int(random.integers(2, 4))
    sign = float(random.choice([-1, 1]))

    def normal(count: int) -> np.ndarray:
        return random.standard_normal((count, size + 1))

    def part(signs: list[float], linear: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.array(signs), normal(len(signs)), linear

    def term(kind: str) -> Term:
        line, last = normal(1)[0], np.eye(size + 1)[-1]
        line[-1] = np.abs(line[:-1]).sum() + random.uniform(0.1, 1)
        curved, flip = part([1.0] * (size + 1), 0.1 * last), random.choice([-1, 1])
        weight = float(random.choice([-1, 1]) * random.uniform(0.3, 2))
        return {
            "linear": Term(weight, part([], normal(1)[0]), part([], flip * line)),
            "quadratic": Term(weight, part([1.0, float(flip)], 0 * last), curved),
            "sharpe": Term(weight, part([], normal(1)[0]), curved, root=True),
            "polynomial": Term(weight, part([float(flip)], normal(1)[0]), part([], last)),
            "concave": Term(sign, part([], weight * line - random.random() * last), part([], line)),
            "square over linear": Term(-sign, part([1.0], 0 * last), part([], line)),
        }[kind]

    mixed = ["linear", "quadratic", "sharpe", "polynomial"]
    kinds = {
        "linear sum": ["linear"],
        "concave sum": ["concave", "square over linear"],
        "unbounded sum": ["quadratic", "sharpe"],
    }.get(shape, mixed)
    if shape == "worst case" and random.random() < 0.6:
        kinds = [str(random.choice(mixed[:3]))]
    count = int(
        random.integers(1, 3) if shape == "ratio constraint" else random.integers(2, 4 + (kinds != mixed))
    )
    terms = [term(str(random.choice(kinds))) for _ in range(count)]
    integer = random.random(size) < random.choice([0, 0, 0.5, 1])
    row = normal(1)[0, :-1]
    side = None
    if shape == "unbounded sum":  # a cost that grows in every direction
        cost = Term(
            -sign * random.uniform(0.02, 0.5),
            part([1.0] * (size + 1), normal(1)[0]),
            part([], np.eye(size + 1)[-1]),
        )
        return Several(
            [*terms[:2], cost], False, sign, integer & False, row, random.uniform(0.05, 1), None, np.inf
        )
    if shape == "ratio constraint":
        ratio = term("linear")
        ends = ratio(np.zeros(size)) + random.uniform(0.01, 0.5, 2) * [-1, 1]
        side = (
            ratio,
            *np.where(random.permutation([True, random.random() < 0.4]), ends, [-np.inf, np.inf]).tolist(),
        )
    return Several(terms, shape == "worst case", sign, integer, row, random.uniform(0.05, 1), side)


def judge_several(case: Several, random: np.random.Generator, **options: Any) -> tuple[str, str]:
    """The outcome, as in the campaign's table, and a remark."""
    model, typed, factor = case.model(random)
    results = pyo.SolverFactory("regioncheck").solve(model, fallback="none", **options)
    condition = str(results.solver.termination_condition)
    if model.x[0].value is None:
        return "wrong" if condition in ("infeasible", "unbounded") else "unproved", results.solver.message
    x = np.array([pyo.value(each) for each in typed])
    value, best = float(case.value(x)), case.best()
    bound = max(case.sign * results.problem.lower_bound, case.sign * results.problem.upper_bound) / factor
    noise = 2e-7 * abs(value) + 1e-7
    faults = {
        "the point is infeasible": case.slacks(x).min() < -1e-6 or np.abs(x).max() > case.reach + 1e-9,
        "the value is not the point's": abs(case.sign * pyo.value(model.obj) / factor - value) > noise,
        "the bound is beaten": best > bound + noise,
        "optimal, but outside the gap": condition == "optimal" and bound > value + 1e-4 * abs(value) + noise,
        "the bound was withdrawn": "withdrawn" in results.solver.message,
    }
    for fault in (name for name, found in faults.items() if found):
        return "wrong", f"{fault}: {condition}, value {value!r}, bound {bound!r}, reference {best!r}"
    return "proved" if condition == "optimal" else "unproved", results.solver.message
