"""Independent answers to small problems. Nothing here uses the solver."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pyscipopt
from scipy import linalg, optimize

from .small_problems import Case


def best_value(case: Case) -> tuple[float, float]:
    """The supremum of sign * objective, and the best value that a point attains."""
    if case.holdings is not None:
        parts = [
            replace(
                case, lower=np.maximum(case.lower, low), upper=np.minimum(case.upper, high), holdings=None
            )
            for low, high in case.holdings.boxes()
        ]
        found = [best_value(part) for part in parts if (part.lower <= part.upper).all()]
        return max((pair[0] for pair in found), default=-np.inf), max(
            (pair[1] for pair in found), default=-np.inf
        )
    if case.ellipsoid is not None or len(case.ratios) > 1:
        value = by_scip(case)
        return value, value
    choices = [
        range(int(low), int(high) + 1)
        for low, high in zip(case.lower[case.integer], case.upper[case.integer], strict=True)
    ]
    found = []
    for whole in product(*choices):
        lower, upper = case.lower.copy(), case.upper.copy()
        lower[case.integer] = upper[case.integer] = whole
        found.append(by_faces(replace(case, lower=lower, upper=upper)))
    return max(pair[0] for pair in found), max(pair[1] for pair in found)


def by_faces(case: Case) -> tuple[float, float]:
    """The optimum is stationary on its face of the cone over the set: a generalised eigenvector."""
    ((top, bottom),) = case.ratios
    inequalities, equalities = _cone(case)
    pencil = np.outer(_linear(top), _linear(top)) if case.root else top
    best = attained = -np.inf
    for count in range(len(top)):
        for active in combinations(inequalities, count):
            face = linalg.null_space(np.vstack([equalities, *active, np.zeros(len(top))]), 1e-11)
            vectors = face.T
            if len(vectors) > 1:
                vectors = (face @ linalg.eig(face.T @ pencil @ face, face.T @ bottom @ face)[1].real).T
            for z in (*vectors, *-vectors):
                if not z.any() or (inequalities @ z).min() < -1e-12 * np.abs(z).max():
                    continue
                z = z / np.abs(z).max()
                height = z @ bottom @ z
                if abs(height) > 1e-13:
                    value = case.sign * (
                        _linear(top) @ z / np.sqrt(height) if case.root else z @ top @ z / height
                    )
                    best = max(best, value)
                    # With the origin feasible and a homogeneous ratio, a ray's value is that of its points.
                    if z[-1] > 1e-9 or not (bottom[-1].any() or case.violation(0 * z[:-1]) > 0):
                        attained = max(attained, value)
    return best, attained


def by_scip(case: Case) -> float:
    """SCIP's global optimum, polished by SLSQP to remove its feasibility tolerance."""
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/gap": 1e-6, "limits/time": 3, "limits/memory": 2048})
    kinds = np.where(case.integer, "I", "C")
    x = [
        model.addVar(lb=low, ub=min(high, 1e3), vtype=kind)
        for low, high, kind in zip(case.lower, case.upper, kinds, strict=True)
    ]
    z = [*x, 1.0]

    def form(matrix: np.ndarray) -> pyscipopt.Expr:
        return pyscipopt.quicksum(float(c) * z[i] * z[j] for (i, j), c in np.ndenumerate(matrix))

    inequalities, equalities = _cone(case)
    for row in inequalities[:-1]:
        model.addCons(pyscipopt.quicksum(float(a) * v for a, v in zip(row, z, strict=True)) >= 0)
    for row in equalities:
        model.addCons(pyscipopt.quicksum(float(a) * v for a, v in zip(row, z, strict=True)) == 0)
    if case.ellipsoid is not None:
        model.addCons(form(case.ellipsoid) <= 0)
    terms = [model.addVar(lb=None) for _ in case.ratios]
    for term, (top, bottom) in zip(terms, case.ratios, strict=True):
        height = model.addVar(lb=None)
        model.addCons(height == (pyscipopt.sqrt(form(bottom)) if case.root else form(bottom)))
        model.addCons(term * height == case.sign * form(top))
    model.setObjective(pyscipopt.quicksum(terms), "maximize")
    model.optimize()
    if not model.getNSols():
        return np.nan
    start = np.array([model.getVal(variable) for variable in x])
    start[case.integer] = np.round(start[case.integer])
    limits = [
        {"type": "ineq", "fun": lambda x: inequalities @ np.append(x, 1)},
        {"type": "eq", "fun": lambda x: equalities @ np.append(x, 1)},
    ]
    if case.ellipsoid is not None:
        limits.append({"type": "ineq", "fun": lambda x: -np.append(x, 1) @ case.ellipsoid @ np.append(x, 1)})
    bounds = [(at, at) if whole else (None, None) for at, whole in zip(start, case.integer, strict=True)]
    polished = optimize.minimize(
        lambda x: -case.sign * case.value(x),
        start,
        method="SLSQP",
        bounds=bounds,
        constraints=limits,
        tol=1e-14,
    ).x
    points = [point for point in (polished, start) if case.violation(point) <= 1e-10]
    return max((case.sign * case.value(point) for point in points), default=np.nan)


def _linear(matrix: np.ndarray) -> np.ndarray:
    return np.append(2 * matrix[-1, :-1], matrix[-1, -1])


def _cone(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Rows G z >= 0, ending with t >= 0, and E z = 0."""
    size = len(case.lower)
    rows = np.vstack([case.A, np.eye(size)])
    inequalities, equalities = [], []
    for row, low, high in zip(rows, [*case.low, *case.lower], [*case.high, *case.upper], strict=True):
        if low == high:
            equalities.append([*row, -low])
            continue
        inequalities += [[*row, -low]] * bool(np.isfinite(low)) + [[*-row, high]] * bool(np.isfinite(high))
    if case.turnover is not None:
        weights, centre, limit = case.turnover
        for signs in product((-1, 1), repeat=size):
            inequalities.append([*(-weights * signs), limit + (weights * signs) @ centre])
    inequalities.append([0.0] * size + [1.0])
    return np.array(inequalities), np.array(equalities).reshape(-1, size + 1)
