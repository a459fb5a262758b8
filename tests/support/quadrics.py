"""Small ratios under quadratic constraints of any kind, in any units, judged by SLSQP's best point."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from scipy import optimize

KINDS = ("floor", "indefinite", "sphere", "circles", "orthonormal", "ellipsoid")


@dataclass
class Quadrics:
    """Each function is a matrix on (x, 1). `limits` are at least 0, and `equalities` are 0."""

    kind: str
    numerator: np.ndarray
    denominator: np.ndarray
    is_sharpe: bool
    limits: list
    equalities: list
    bounds: tuple
    unit: float
    sign: int

    def value(self, x):
        z = np.append(x, 1.0)
        height = z @ self.denominator @ z
        return self.numerator[-1] @ z / height**0.5 if self.is_sharpe else z @ self.numerator @ z / height

    def heights(self, x, matrices):
        return np.array([np.append(x, 1.0) @ each @ np.append(x, 1.0) for each in matrices])

    def miss(self, x):
        return max([0.0, *-self.heights(x, self.limits), *np.abs(self.heights(x, self.equalities))])

    def model(self):
        m = pyo.ConcreteModel()
        bounds = [end and end * self.unit for end in self.bounds]
        m.x, m.rows = pyo.Var(range(len(self.numerator) - 1), bounds=tuple(bounds)), pyo.ConstraintList()
        z = [*(v / self.unit for v in m.x.values()), 1.0]

        def typed(matrix):
            return sum(float(c) * z[i] * z[j] for (i, j), c in np.ndenumerate(matrix) if c)

        for each in self.limits:
            m.rows.add(typed(each) >= 0)
        for each in self.equalities:
            m.rows.add(typed(each) == 0)
        gain = sum(float(c) * v for c, v in zip(self.numerator[-1], z, strict=True))
        height = typed(self.denominator)
        goal = gain / pyo.sqrt(height) if self.is_sharpe else typed(self.numerator) / height
        m.obj = pyo.Objective(expr=self.sign * goal, sense=pyo.maximize if self.sign > 0 else pyo.minimize)
        return m

    def best(self, random, starts=12):
        size, best = len(self.numerator) - 1, -np.inf
        kinds = (("ineq", self.limits), ("eq", self.equalities))
        rows = [{"type": kind, "fun": self.heights, "args": (own,)} for kind, own in kinds if own]
        for x in random.uniform(-1, 1, (starts, size)):
            x = optimize.minimize(
                lambda x: -self.value(x), x, bounds=[self.bounds] * size, constraints=rows, tol=1e-11
            ).x
            best = max(best, self.value(x)) if self.miss(x) < 1e-9 else best
        return best


def _through(point, matrix, slack=0.0):
    """The same quadratic terms, with a constant that gives this slack at the point."""
    z = np.append(point, 1.0)
    matrix[-1, -1] += slack - z @ matrix @ z
    return matrix


def draw_quadrics(seed):
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    size = 6 if kind == "orthonormal" else 2 * int(random.integers(1, 4))

    def drawn(is_convex):
        own = random.normal(size=(size + 1, size + 1))
        return own @ own.T / size if is_convex else (own + own.T) / 2

    def products(left, right, constant):
        matrix = np.zeros((size + 1, size + 1))
        matrix[left, right] += 0.5
        matrix[-1, -1] = -constant / 2
        return matrix + matrix.T

    inside, limits, equalities = random.uniform(0, 0.8, size), [], []
    bounds = (random.choice([-1.0, 0.0]) if kind in ("floor", "indefinite") else -1.0, 1.0)
    if kind in ("floor", "indefinite"):
        limits = [_through(inside, drawn(kind == "floor"), 0.05) for _ in range(random.integers(1, 3))]
    elif kind == "ellipsoid":
        limits, bounds = [_through(inside, -drawn(True) - 0.1 * np.eye(size + 1), 0.3)], (None, None)
    elif kind == "orthonormal":
        columns = np.arange(size).reshape(2, 3)
        equalities = [products(columns[i], columns[j], i == j) for i, j in ((0, 0), (1, 1), (0, 1))]
    else:
        groups = np.arange(size).reshape(1 if kind == "sphere" else size // 2, -1)
        equalities = [products(each, each, 1.0) for each in groups]
    numerator, denominator = drawn(random.random() < 0.5), drawn(True) + 0.1 * np.eye(size + 1)
    unit, sign = float(random.choice([1, 1, 0.01, 300])), int(random.choice([1, -1]))
    return Quadrics(
        kind, numerator, denominator, random.random() < 0.3, limits, equalities, bounds, unit, sign
    ), random
