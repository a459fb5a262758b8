"""The judge of the combined models. It uses NumPy and SciPy's SLSQP, and nothing of Pyomo or the solver.

Its search finds feasible points. They refute a false bound or ending, although they prove no true one.
"""

import re
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import minimize

from pyomo_fractional import FractionalError

from .combined import Combined, typed
from .respelling import multiply_out

Score = Callable[[np.ndarray], np.ndarray]  # of points, one a column
_SAMPLES = 3000
_STARTS = 4
_NEAR, _FAR = 30.0, 1e6  # stand for a missing bound
_STRICT = 1e-10  # by which the judge's own points may miss a constraint
_LENIENT = 1e-5  # and the solver's, relative to the point's size
_OVERRUN = 1.0  # seconds
# The solver's point may also miss the domain of a square root by that much.
_AT_EDGES = SimpleNamespace(
    exp=np.exp, log=np.log, sqrt=lambda square: np.sqrt(0.0 if -_LENIENT < square < 0 else square)
)


def slacks(case: Combined, x: np.ndarray, fn: Any = np) -> tuple[list[Any], list[Any]]:
    """What must be 0, and what must not be negative, if the defined variable takes its best value."""
    limits = [(body(list(x), fn), low, high) for body, low, high in case.limits]
    if case.definition is not None:
        low, high = case.goal_bounds
        if case.definition == "limits":
            low, high = (low, np.inf) if case.sign > 0 else (-np.inf, high)
        limits.append((case.goal(list(x), fn), low, high))
    equal = [(body - low) / (1 + abs(low)) for body, low, high in limits if low == high]
    ends = [
        (body, end, side)
        for body, *pair in limits
        for end, side in zip(pair, (1, -1), strict=True)
        if pair[0] < pair[1]
    ]
    return equal, [side * (body - end) / (1 + abs(end)) for body, end, side in ends if np.isfinite(end)]


def violation(case: Combined, x: np.ndarray, fn: Any = np) -> np.ndarray:
    equal, positive = slacks(case, x, fn)
    misses = [0 * x[0], *map(np.abs, equal), *(-each for each in positive)]
    return np.nan_to_num(np.max(misses, axis=0), nan=np.inf)


def worth(case: Combined, x: np.ndarray, fn: Any = np) -> np.ndarray:
    """The objective as it is maximised, with the best defined variable and the least overshoot."""
    goal = case.goal(list(x), fn)
    if case.definition is not None:
        goal = np.clip(goal, *case.goal_bounds) + case.tilt * x[0]
    overshoot = 0.0 if case.soft_cap is None else np.maximum(x[0] - case.soft_cap, 0.0)
    return case.sign * goal - case.penalty * overshoot


def best_found(case: Combined, score: Score, reach: float, hints: Sequence[np.ndarray] = ()) -> float:
    """The highest score at a feasible point with no variable beyond `reach`."""
    random = np.random.default_rng(0)
    lower, upper = case.lower[:, None], np.minimum(case.upper, reach)[:, None]
    shares = random.random((len(lower), _SAMPLES)) ** random.choice([1, 1, 4, 20], _SAMPLES)
    shares = np.where(random.random(shares.shape) < 0.2, np.round(shares), shares)
    x = lower + (upper - lower) * shares
    x[case.integers] = np.round(x[case.integers])
    x[case.fixed] = case.anchor[case.fixed, None]
    is_held = np.ones(x.shape, dtype=bool)
    if case.holdings is not None:
        order = random.random(x.shape)
        order[case.fixed] = -1
        is_held = order.argsort(axis=0).argsort(axis=0) < case.holdings
        x *= is_held
    misses, scores = violation(case, x), np.nan_to_num(score(x), nan=-np.inf, posinf=-np.inf)
    close = np.flatnonzero(misses <= np.quantile(misses, 0.05, method="lower"))
    chosen = [*close[np.argsort(-scores[close])[: 10 * _STARTS // 2 : 10]], *close[: _STARTS // 2]]
    starts = [(x[:, k], is_held[:, k]) for k in chosen]
    for start in (case.anchor, *hints):
        if case.holdings is None or np.count_nonzero(np.abs(start) > 1e-9) <= case.holdings:
            starts.append((np.minimum(start, reach), (np.abs(start) > 1e-9) | (case.holdings is None)))
    climbed = [ascend(case, score, start, lower[:, 0], upper[:, 0] * held) for start, held in starts]
    return max(scores[misses <= _STRICT].max(initial=-np.inf), *climbed)


def ascend(case: Combined, score: Score, start: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
    """The score where SLSQP ends, or at the start if that is better. Infeasible points have none."""
    lower, upper = lower.copy(), upper.copy()
    held = case.integers + case.fixed
    lower[held] = upper[held] = start[held]
    if case.soft_cap is not None and start[0] <= case.soft_cap + _LENIENT:
        upper[0] = min(upper[0], max(case.soft_cap, lower[0]))
    start = np.clip(start, lower, upper)
    free = np.flatnonzero(lower < upper)
    scale = 1 + np.nan_to_num(abs(score(start)), posinf=0.0)
    last: dict[bytes, list[tuple[np.ndarray, np.ndarray]]] = {}

    def whole(y: np.ndarray) -> np.ndarray:
        x = start.copy()
        x[free] = y
        return np.clip(x, lower, upper)

    def with_slopes(y: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        if y.tobytes() not in last:
            steps = 1e-8 * (1 + np.abs(y)) * np.where(y < (lower + upper)[free] / 2, 1, -1)
            x = np.repeat(whole(y)[:, None], len(y) + 1, axis=1)
            x[free, 1 + np.arange(len(y))] += steps
            equal, positive = slacks(case, x)
            groups = [[-score(x) / scale], equal, [each - _STRICT for each in positive]]
            tables = [np.nan_to_num(np.reshape(group, (-1, len(y) + 1)), nan=-1e3) for group in groups]
            last[y.tobytes()] = [(table[:, 0], (table[:, 1:] - table[:, :1]) / steps) for table in tables]
        return last[y.tobytes()]

    points = [start]
    if len(free):
        constraints = [
            {
                "type": kind,
                "fun": lambda y, k=k: with_slopes(y)[k][0],
                "jac": lambda y, k=k: with_slopes(y)[k][1],
            }
            for k, kind in ((1, "eq"), (2, "ineq"))
        ]
        found = minimize(
            lambda y: tuple(each[0] for each in with_slopes(y)[0]),
            start[free],
            jac=True,
            method="SLSQP",
            bounds=np.array([lower[free], upper[free]]).T,
            constraints=constraints,
            options={"maxiter": 40, "ftol": 1e-12},
        )
        points.append(whole(found.x))
    scores = [float(score(x)) for x in points if violation(case, x) <= _STRICT]
    return max(filter(np.isfinite, scores), default=-np.inf)


@contextmanager
def _quietly() -> Iterator[None]:
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def judge_combined(case: Combined, time_limit: float, is_respelled: bool = False) -> tuple[str, str]:
    """The outcome, "proved", "refused", "not attained", "unproved" or "wrong", and a remark."""
    model = typed(case)
    if is_respelled:
        multiply_out(model, np.random.default_rng(len(case.features)))
    started = time.perf_counter()
    try:
        results = pyo.SolverFactory("regioncheck").solve(model, timelimit=time_limit)
    except FractionalError as error:
        is_true = "denominator" in str(error) and has_bad_divisor(case, _points_in(str(error), case))
        return ("refused", str(error)) if is_true else ("wrong", f"an untrue error: {error}")
    except Exception as error:
        return "wrong", f"an exception that is not ours: {error!r}"
    if (seconds := time.perf_counter() - started) > time_limit + _OVERRUN:
        return "wrong", f"past its limit: {seconds:.1f} s"
    with _quietly():
        fault = _fault(case, model, results)
    if fault is not None:
        return "wrong", fault
    outcomes = {"optimal": "proved", "unbounded": "proved", "other": "not attained"}
    return outcomes.get(str(results.solver.termination_condition), "unproved"), results.solver.message


@_quietly()
def has_bad_divisor(case: Combined, hints: Sequence[np.ndarray] = ()) -> bool:
    """Whether some divisor has both signs, or reaches 0, where the constraints that are defined hold."""
    named = [x for x in hints if violation(case, x) <= _LENIENT]  # a message has only six digits
    for divisor in case.divisors:
        if {np.sign(divisor(list(x), np)) for x in named} >= {-1, 1}:
            return True
        highs = [
            best_found(case, lambda x, s=s, d=divisor: s * d(list(x), np), _NEAR, hints) for s in (1, -1)
        ]
        if min(highs) >= -_LENIENT:
            return True
    return False


def _points_in(message: str, case: Combined) -> list[np.ndarray]:
    """The points that an error names, as starts for the search."""
    points = []
    for part in message.split(" and "):
        x = case.anchor.copy()
        for column, value in re.findall(r"y\[(\d)\] = (-?[\d.]*\d(?:e[+-]\d+)?)", part):
            x[int(column)] = float(value) / case.units[int(column)]
        points.append(x)
    return points


def _fault(case: Combined, model: Any, results: Any) -> str | None:
    ending = str(results.solver.termination_condition)
    if "withdrawn" in results.solver.message:
        return f"a withdrawn bound: {ending}"
    if ending == "infeasible":
        return "a false ending: infeasible" if np.isfinite(worth(case, case.anchor)) else None
    ends = case.sign * np.array([results.problem.lower_bound, results.problem.upper_bound])
    claimed, bound = ends[:: int(case.sign)]
    x = np.array([np.nan if v.value is None else v.value for v in model.y.values()]) / case.units
    x = np.where(np.isnan(x), case.anchor, x) if np.isfinite(claimed) and not np.isnan(x).all() else None

    def score(points: np.ndarray) -> np.ndarray:
        # log(1 + x) has no digits left for a tiny x, and a rate may be 0 / 0 there.
        size = np.abs(points).max(axis=0)
        is_lost = (size < 1e-7) & ("rate" in case.shape)
        # Dust inside abs() must not change the answer, but it alone sets a ratio this close to 0 / 0.
        is_lost |= (size > 0) & (size < 1e-8) & ("abs" in case.features)
        return np.where(is_lost, -np.inf, worth(case, points))

    near = best_found(case, score, _NEAR, [] if x is None else [x])
    best = max(near, best_found(case, score, _FAR)) if np.isinf(case.upper).any() else near
    is_scaled = case.shape in ("two ratios", "powers", "polynomial", "reciprocal", "empty share", "geometric")
    size = case.factor if is_scaled else 1.0
    noise = 1e-6 * (abs(best) + size) if np.isfinite(best) else 0.0
    figures = f"{ending}, value {claimed!r}, bound {bound!r}, reference {best!r}"
    if best > bound + noise:
        return f"a beaten bound: {figures}"
    if ending == "unbounded":
        grows = best > near + 0.1 * abs(near) or has_bad_divisor(case) or "outer log" in case.features
        return None if grows else f"a false ending: {figures}"
    if x is None:
        return f"no point: {figures}" if ending in ("optimal", "locallyOptimal") else None
    is_too_many = case.holdings is not None and (np.abs(x) > _LENIENT).sum() > case.holdings
    is_outside = (x < case.lower - _STRICT).any() or (x > case.upper + _STRICT).any()
    if is_too_many or is_outside or violation(case, x, _AT_EDGES) > _LENIENT * max(np.abs(x).max(), 1.0):
        return f"an infeasible point: {figures}"
    value = float(worth(case, x, _AT_EDGES)) + case.penalty * _forgiven_overshoot(case, x)
    if not (claimed <= value + 10 * noise + _LENIENT * abs(value) or _is_at_a_pole(case, x, value)):
        return f"a value above the point's {value!r}: {figures}"
    if ending == "optimal" and bound > claimed + 1.001e-4 * abs(claimed) + 10 * noise:
        return f"optimal outside the gap: {figures}"
    if ending == "other" and not (np.isinf(case.upper).any() or has_bad_divisor(case)):
        return f"not attained on a compact set: {figures}"
    if ending == "locallyOptimal":
        is_off = (x == 0) & (case.holdings is not None)
        lower, upper = np.maximum(case.lower, x - 0.01), np.minimum(case.upper, x + 0.01) * ~is_off
        if ascend(case, score, x, lower, upper) > value + 1e-3 * (abs(value) + size):
            return f"no local optimum: {figures}"
    return None


def _is_at_a_pole(case: Combined, x: np.ndarray, value: float) -> bool:
    """Whether the last digits of x decide its value, so that no two evaluations need agree."""
    steps = 1e-14 * np.eye(len(x)) * x
    return not np.allclose(worth(case, x[:, None] + np.hstack([steps, -steps])), value, rtol=_LENIENT)


def _forgiven_overshoot(case: Combined, x: np.ndarray) -> float:
    """The soft cap's row has a tolerance like any other, and that much is not charged."""
    return 0.0 if case.soft_cap is None else float(np.clip(x[0] - case.soft_cap, 0.0, _LENIENT))
