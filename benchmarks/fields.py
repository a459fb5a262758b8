"""Hard ratios from six fields, on made data. Most are never proved, so their points are what counts."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from .markets import dot, market

Model = pyo.ConcreteModel


def _variables(count: int, low: float, high: float, **more: Any) -> tuple[Model, list[Any]]:
    m = Model()
    m.x = pyo.Var(range(count), bounds=(low, high), **more)
    return m, list(m.x.values())


def _posed(m: Model, goal: Any, rows: Iterable[Any]) -> Model:
    m.obj, m.rows = pyo.Objective(expr=goal, sense=pyo.maximize), pyo.ConstraintList()
    for row in rows:
        m.rows.add(row)
    return m


def energy_efficiency(cells: int = 25, seed: int = 0) -> Model:
    """Radio: bits for each joule, when the cells interfere."""
    rng = np.random.default_rng(seed)
    places = rng.random((cells, 2)) * cells**0.5
    gains = (0.1 + np.linalg.norm(places[:, None] - places, axis=2)) ** -3 * (1 - np.eye(cells)) / 10
    m, x = _variables(cells, 0, 2)
    rates = [pyo.log(1 + x[i] / (0.02 + dot(gains[i], x))) for i in range(cells)]
    return _posed(m, sum(rates) / (0.3 * cells + sum(x)), [])


def skewness(assets: int = 20, seed: int = 0) -> Model:
    """Finance: the most skewed portfolio."""
    rng = np.random.default_rng(seed)
    returns = rng.standard_t(5, (120, assets)) + rng.standard_t(4, (120, 1))
    m, x = _variables(assets, 0, 0.3)
    moves = [dot(row, x) for row in returns - returns.mean(axis=0)]
    return _posed(m, 120**0.5 * sum(r**3 for r in moves) / sum(r**2 for r in moves) ** 1.5, [sum(x) == 1])


def effective_bets(assets: int = 60, seed: int = 0) -> Model:
    """Finance: the return times the effective number of risks, under a cap."""
    data, (m, x) = market(assets, seed=seed), _variables(assets, 0, 0.1)
    risks = [1e4 * (v * dot(row, x)) for v, row in zip(x, data.F.T @ data.F + np.diag(data.d), strict=True)]
    return _posed(m, dot(100 * data.mean, x) * sum(risks) ** 2 / sum(r**2 for r in risks), [sum(x) == 1])


def projection_pursuit(size: int = 15, seed: int = 0) -> Model:
    """Statistics: the direction with the largest kurtosis."""
    rng = np.random.default_rng(seed)
    sample = rng.laplace(size=(200, size)) @ rng.normal(size=(size, size))
    m, x = _variables(size, -1, 1)
    images = [dot(row, x) for row in sample - sample.mean(axis=0)]
    kurtosis = 200 * sum(y**4 for y in images) / sum(y**2 for y in images) ** 2
    return _posed(m, kurtosis, [sum(v**2 for v in x) == 1])


def sparse_correlation(size: int = 15, count: int = 3, seed: int = 0) -> tuple[Model, np.ndarray]:
    """Statistics: a few white signals on each side, whose sums agree best. Also gives their covariances."""
    cross = np.random.default_rng(seed).normal(size=(size, size)) / (2 * size**0.5)
    m, x = _variables(2 * size, -1, 1)
    m.on = pyo.Var(range(2 * size), domain=pyo.Binary)
    on, a, b = list(m.on.values()), x[:size], x[size:]
    rows = [side * v <= z for v, z in zip(x, on, strict=True) for side in (1, -1)]
    lengths = pyo.sqrt(sum(v**2 for v in a)) * pyo.sqrt(sum(v**2 for v in b))
    goal = sum(v * dot(row, b) for v, row in zip(a, cross, strict=True)) / lengths
    return _posed(m, goal, [*rows, sum(on[:size]) <= count, sum(on[size:]) <= count]), cross


def isoperimetric_polygon(corners: int = 30, seed: int = 0) -> Model:
    """Geometry: the area over the squared perimeter, with each corner near a given point."""
    rng, angles = np.random.default_rng(seed), np.linspace(0, 2 * np.pi, corners, endpoint=False)
    given = (np.c_[np.cos(angles), np.sin(angles)] * rng.uniform(0.5, 1.5, (corners, 1))).tolist()
    m, x = _variables(2 * corners, -2, 2)
    points = list(zip(x[::2], x[1::2], strict=True))
    sides = list(zip(points, points[1:] + points[:1], strict=True))
    area = sum(p[0] * q[1] - p[1] * q[0] for p, q in sides) / 2
    perimeter = sum(pyo.sqrt((p[0] - q[0]) ** 2 + (p[1] - q[1]) ** 2) for p, q in sides)
    rows = [(p[0] - g[0]) ** 2 + (p[1] - g[1]) ** 2 <= 0.01 for p, g in zip(points, given, strict=True)]
    return _posed(m, 4 * np.pi * area / perimeter**2, rows)


def reactor_train(stages: int = 40, seed: int = 0) -> Model:
    """Chemistry: the yield of A to B to C for each unit of volume, in stirred tanks at their own heats."""
    speeds = np.random.default_rng(seed).uniform(0.8, 1.2, stages).tolist()
    m, x = _variables(4 * stages, 0, 1)
    rows, a_in, b_in = [], 1.0, 0.0
    for speed, a, b, time, heat in zip(speeds, x[::4], x[1::4], x[2::4], x[3::4], strict=True):
        made, lost = speed * time * pyo.exp(2 * heat - 1) * a, time * pyo.exp(5 * heat - 4) * b
        rows += [a == a_in - made, b == b_in + made - lost]
        a_in, b_in = a, b
    return _posed(m, b_in / (5 + sum(x[2::4])), rows)


def normalised_cut(nodes: int = 45, parts: int = 3, seed: int = 0) -> Model:
    """Networks: groups that keep most of their links inside."""
    rng = np.random.default_rng(seed)
    places = rng.random((nodes, 2))
    is_linked = np.linalg.norm(places[:, None] - places, axis=2) < 0.25
    m, x = _variables(nodes * parts, 0, 1, domain=pyo.Binary)
    groups = [x[k::parts] for k in range(parts)]
    shares = [sum(g[i] * g[j] for i, j in np.argwhere(is_linked)) / dot(is_linked.sum(0), g) for g in groups]
    rows = [sum(x[k * parts : (k + 1) * parts]) == 1 for k in range(nodes)]
    return _posed(m, sum(shares), [*rows, *(sum(g) >= 5 for g in groups)])


MODELS: dict[str, Callable[[], Model]] = {
    "radio: energy efficiency": energy_efficiency,
    "finance: skewness": skewness,
    "finance: effective bets": effective_bets,
    "statistics: projection pursuit": projection_pursuit,
    "statistics: sparse correlation": lambda: sparse_correlation()[0],
    "geometry: roundest polygon": isoperimetric_polygon,
    "chemistry: reactor train": reactor_train,
    "networks: normalised cut": normalised_cut,
}
