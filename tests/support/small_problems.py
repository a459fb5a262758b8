"""Small random problems of every shape, and ways to disguise them without changing the answer."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

OBJECTIVES = (
    "convex", "rank one", "rank zero", "indefinite", "indefinite denominator", "negative denominator",
    "linear", "linear over quadratic", "quadratic over linear", "sharpe", "negative sharpe", "lp", "qp",
    "zero optimum", "repeated eigenvalues", "duplicate assets", "few observations", "ill conditioned", "sum",
)  # fmt: skip
SETS = (
    "box",
    "simplex",
    "rows",
    "one point",
    "implied equality",
    "origin",
    "unbounded",
    "turnover",
    "ellipsoid",
    "integer",
)
# These denominators are positive definite, so the ratio is defined on any set.
_DEFINED_EVERYWHERE = (
    "convex",
    "rank one",
    "indefinite",
    "repeated eigenvalues",
    "sharpe",
    "negative sharpe",
)


@dataclass(frozen=True)
class Holdings:
    """Each x is 0 or held, in [low, high]. With 1 for each that is held, least <= counts @ held <= most."""

    low: np.ndarray
    high: np.ndarray
    counts: np.ndarray
    least: np.ndarray
    most: np.ndarray

    def boxes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        choices = map(np.array, product((0, 1), repeat=len(self.low)))
        return [
            (self.low * held, self.high * held)
            for held in choices
            if (self.least <= self.counts @ held).all() and (self.counts @ held <= self.most).all()
        ]


@dataclass(frozen=True)
class Case:
    """Each ratio is a pair of symmetric matrices on z = (x, 1); rows read low <= A x <= high."""

    ratios: list[tuple[np.ndarray, np.ndarray]]
    root: bool
    sign: float
    A: np.ndarray
    low: np.ndarray
    high: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    turnover: tuple[np.ndarray, np.ndarray, float] | None = None  # sum(w * |x - centre|) <= limit
    ellipsoid: np.ndarray | None = None  # z'Ez <= 0
    typed: bool = False
    holdings: Holdings | None = None

    def value(self, x: np.ndarray) -> float:
        z = np.append(x, 1.0)
        return float(
            sum(z @ top @ z / (z @ bottom @ z) ** (0.5 if self.root else 1) for top, bottom in self.ratios)
        )

    def violation(self, x: np.ndarray) -> float:
        z = np.append(x, 1.0)
        misses = [*(self.A @ x - self.high), *(self.low - self.A @ x), *(x - self.upper), *(self.lower - x)]
        misses += list(np.abs(x - np.round(x))[self.integer])
        if self.turnover is not None:
            misses.append(self.turnover[0] @ np.abs(x - self.turnover[1]) - self.turnover[2])
        if self.ellipsoid is not None:
            misses.append(z @ self.ellipsoid @ z)
        if self.holdings is not None:
            misses.append(
                min((max(*(low - x), *(x - high)) for low, high in self.holdings.boxes()), default=1.0)
            )
        return float(max(misses) / max(1.0, np.abs(x).max()))


def draw_case(random: np.random.Generator, objective: str, region: str) -> Case:
    size = int(
        random.integers(2, 4 if region in ("turnover", "integer", "ellipsoid") or objective == "sum" else 5)
    )
    if region in ("origin", "unbounded") and objective not in _DEFINED_EVERYWHERE:
        region = "rows"
    homogeneous = region == "origin" or (region in ("simplex", "turnover") and random.random() < 0.5)
    feasible = _draw_set(random, size, region)
    ratios = _draw_ratios(random, size, objective, homogeneous)
    sign = 1.0 if objective in ("zero optimum", "negative sharpe") or random.random() < 0.65 else -1.0
    return Case(ratios, "sharpe" in objective, sign, typed=bool(random.random() < 0.5), **feasible)


def with_holdings(case: Case, random: np.random.Generator) -> Case:
    """At most or exactly k variables are held, maybe with a least holding and a limit on a sector."""
    size = len(case.lower)
    low, high = np.minimum(case.lower, 0.0), np.minimum(case.upper, 1.0)
    if random.random() < 0.5:
        low = np.where(random.random(size) < 0.7, random.uniform(0.02, 0.3, size), low)
    most = float(random.integers(1, size))
    rows = [(np.ones(size), most if random.random() < 0.3 else -np.inf, most)]
    if random.random() < 0.3:
        rows.append((random.integers(0, 3, size), random.choice([-np.inf, 1.0]), 2.0))
    return replace(case, holdings=Holdings(low, high, *map(np.array, zip(*rows, strict=True))))


def _draw_ratios(
    random: np.random.Generator, size: int, kind: str, homogeneous: bool
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Denominators keep their sign where every |x| <= 1, or on the sets that they are paired with."""
    width = size + 1
    unit = np.outer(np.eye(width)[-1], np.eye(width)[-1])
    mask = np.append(np.ones(size), 0.0 if homogeneous else 1.0)

    def gram(rows: np.ndarray) -> np.ndarray:
        return (rows * mask).T @ (rows * mask)

    def normal(count: int) -> np.ndarray:
        return random.standard_normal((count, width))

    def affine(vector: np.ndarray) -> np.ndarray:
        return (np.outer(vector, unit[-1]) + np.outer(unit[-1], vector)) / 2

    def positive(matrix: np.ndarray) -> np.ndarray:
        return matrix + (np.abs(matrix).sum() + random.uniform(0.05, 1)) * unit

    definite, indefinite = gram(normal(width + 2)), gram(normal(2)) - gram(normal(2))
    convex, linear = gram(normal(int(random.integers(2, width + 1)))), affine(normal(1)[0] * mask)
    rotation = np.linalg.qr(normal(width))[0]
    twins = normal(width + 3)
    twins[:, 1] = twins[:, 0]
    choices = {
        "convex": (convex, definite),
        "rank one": (gram(normal(1)), definite),
        "rank zero": (random.choice([0.0, 2.0]) * unit, definite),
        "indefinite": (indefinite, definite),
        "indefinite denominator": (indefinite, positive(gram(normal(1)) - gram(normal(2)))),
        "negative denominator": (convex, -definite),
        "linear": (linear, positive(affine(normal(1)[0]))),
        "linear over quadratic": (linear, definite),
        "quadratic over linear": (indefinite, positive(affine(normal(1)[0]))),
        "sharpe": (linear, definite),
        "negative sharpe": (-np.abs(linear), definite),
        "lp": (linear, unit),
        "qp": (indefinite if random.random() < 0.6 else convex, unit),
        "zero optimum": (-gram((np.eye(width)[0] - np.eye(width)[1])[None]), definite),
        "repeated eigenvalues": (
            gram(np.sqrt(random.integers(1, 3, width))[:, None] * rotation),
            gram(np.eye(width)),
        ),
        "duplicate assets": (gram(twins[:2]), gram(twins) + 0.01 * unit),
        "few observations": (convex, gram(normal(size - 1)) + 0.05 * unit),
        "ill conditioned": (convex, gram(np.logspace(0, -6, width)[:, None] * rotation) + 1e-6 * unit),
    }
    if kind == "sum":
        return [
            (convex, definite),
            (affine(normal(1)[0]), positive(affine(normal(1)[0]))),
            (0.3 * linear, unit),
        ]
    return [choices[kind]]


def _draw_set(random: np.random.Generator, size: int, kind: str) -> dict[str, Any]:
    lower, upper = random.uniform(-1, 0.2, size), random.uniform(0.3, 1, size)
    centre, rows, extra = (lower + upper) / 2, [], {}
    integer = np.zeros(size, dtype=bool)
    if kind in ("simplex", "turnover"):
        lower, upper, centre = (
            np.zeros(size),
            np.full(size, random.choice([0.7, 1, np.inf])),
            np.full(size, 1 / size),
        )
        rows.append((np.ones(size), 1.0, 1.0))
    if kind == "turnover":
        extra["turnover"] = (np.ones(size), centre, random.uniform(0.1, 0.8))
    if kind == "origin":
        lower, centre = np.where(random.random(size) < 0.6, 0.0, -1.0), np.full(size, 0.1)
    if kind == "unbounded":
        lower, upper = (
            np.where(random.random(size) < 0.5, lower, -np.inf),
            np.where(random.random(size) < 0.2, upper, np.inf),
        )
    if kind == "integer":
        integer[: int(random.integers(1, size + 1))] = True
        lower[integer], upper[integer], centre[integer] = -1.0, 1.0, random.integers(-1, 2, integer.sum())
    if kind in ("rows", "origin", "unbounded", "integer"):
        for row in random.standard_normal((int(random.integers(0, 3)), size)):
            through_origin = kind == "origin" and row @ centre < 0
            rows.append((row, -np.inf, 0.0 if through_origin else row @ centre + random.uniform(0.05, 0.5)))
    if kind == "one point":
        rows.append((np.ones(size), upper.sum(), np.inf))
    if kind == "implied equality":
        row = random.standard_normal(size)
        rows += [(row, -np.inf, row @ centre), (-2 * row, -np.inf, -2 * (row @ centre))]
    if kind == "ellipsoid":
        axes = random.standard_normal((size + 1, size))
        shape = np.column_stack([axes, -axes @ centre])
        extra["ellipsoid"] = shape.T @ shape - np.diag([0] * size + [random.uniform(0.05, 0.6)])
    A = np.array([row[0] for row in rows]).reshape(len(rows), size)
    low, high = np.array([row[1] for row in rows]), np.array([row[2] for row in rows])
    return dict(A=A, low=low, high=high, lower=lower, upper=upper, integer=integer, **extra)


@dataclass(frozen=True)
class Disguise:
    """The disguised problem's variable j is x[order[j]] / units[j]; its values are `factor` times larger."""

    case: Case
    order: np.ndarray
    units: np.ndarray
    factor: float

    def original(self, y: np.ndarray) -> np.ndarray:
        return (y * self.units)[np.argsort(self.order)]


def disguise(case: Case, random: np.random.Generator, ways: tuple[str, ...]) -> Disguise:
    """`ways` holds any of "objective", "variables", "rows", "permute" and "duplicate"."""
    size, count = len(case.lower), len(case.low)

    def powers(way: str, most: float, number: int) -> np.ndarray:
        return 10.0 ** (random.uniform(-most, most, number) * (way in ways))

    order = random.permutation(size) if "permute" in ways else np.arange(size)
    units = np.where(case.integer[order], 1.0, powers("variables", 4, size))
    rows = np.tile(np.arange(count), 2 if "duplicate" in ways else 1)
    scales, (top_scale, bottom_scale) = powers("rows", 4, len(rows)), powers("objective", 9, 2)

    def moved(matrix: np.ndarray) -> np.ndarray:
        full = np.append(order, size)
        return matrix[np.ix_(full, full)] * np.outer(np.append(units, 1), np.append(units, 1))

    turnover = case.turnover and (
        case.turnover[0][order] * units,
        case.turnover[1][order] / units,
        case.turnover[2],
    )
    held = case.holdings
    changed = replace(
        case,
        ratios=[(top_scale * moved(top), bottom_scale * moved(bottom)) for top, bottom in case.ratios],
        A=case.A[np.ix_(rows, order)] * units * scales[:, None],
        low=case.low[rows] * scales,
        high=case.high[rows] * scales,
        lower=case.lower[order] / units,
        upper=case.upper[order] / units,
        integer=case.integer[order],
        turnover=turnover,
        holdings=held
        and replace(
            held, low=held.low[order] / units, high=held.high[order] / units, counts=held.counts[:, order]
        ),
        ellipsoid=None if case.ellipsoid is None else moved(case.ellipsoid) * powers("rows", 4, 1),
    )
    return Disguise(changed, order, units, top_scale / bottom_scale ** (0.5 if case.root else 1))
