"""Random portfolios under mandates, typed in the ways that funds type them, and judged in plain NumPy.

They are small, so that SLSQP from many starts finds the optimum. The solver is made to take the paths that
it keeps for large models.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import numpy as np
import pyomo.environ as pyo
from scipy import optimize

from pyomo_fractional import QuadraticForm

GOALS = ("forecast", "sharpe", "net sharpe", "utility", "least variance", "per variance")
RULES = ("turnover", "leverage", "tracking", "second risk", "sectors", "trade caps", "no-trade band")
TRADES = ("abs", "two rows", "purchases and sales", "self-financing", "named trades")
SHORTS = ("abs", "long and short", "negative parts")


@dataclass
class Mandate:
    """Weights add up to 1. The model is typed in `unit` times the weights."""

    goal: str
    rules: tuple[str, ...]
    ways: dict[str, str]
    unit: float
    bounds: tuple[float, float]
    held: np.ndarray
    mean: np.ndarray
    W: np.ndarray
    F: np.ndarray
    d: np.ndarray
    P: np.ndarray
    other: np.ndarray  # a second covariance
    limits: dict[str, float] = field(default_factory=dict)

    def usage(self, x: np.ndarray) -> dict[str, Any]:
        """What each rule limits from above."""
        trades = np.abs(x - self.held)
        return {
            "turnover": trades.sum(),
            "leverage": np.abs(x).sum(),
            "tracking": (x - self.held) @ self.P @ (x - self.held),
            "second risk": x @ self.other @ x,
            "sectors": np.array([x[k::3].sum() for k in range(3)]),
            "trade caps": trades,
            "no-trade band": np.maximum(trades - 0.1 / len(x), 0).sum(),
        }

    def slacks(self, x: np.ndarray) -> np.ndarray:
        usage = self.usage(x)
        return np.hstack([1.0, *(1 - usage[rule] / self.limits[rule] for rule in self.rules)])

    def value(self, x: np.ndarray) -> float:
        net = self.mean @ x - 0.002 * np.abs(x - self.held).sum()
        return _goal(self.goal, self.mean @ x, net, np.sum((self.W @ x) ** 2), x @ self.P @ x, np.sqrt)


def _goal(goal: str, mean: Any, net: Any, forecast: Any, risk: Any, root: Callable[[Any], Any]) -> Any:
    return {
        "forecast": lambda: forecast / risk,
        "sharpe": lambda: mean / root(risk),
        "net sharpe": lambda: net / root(risk),
        "utility": lambda: net - 3 * risk,
        "least variance": lambda: -risk,
        "per variance": lambda: mean / risk,
    }[goal]()


def draw_mandate(seed: int, size: int | None = None) -> Mandate:
    random = np.random.default_rng([seed, 3])
    size = size or int(random.integers(6, 13))
    ways = {
        "trades": str(random.choice(TRADES)),
        "shorts": str(random.choice(SHORTS)),
        "cone": str(random.choice(["squares", "root"])),
        "risk": str(random.choice(["dense", "factors", "singular", "float32"])),
    }
    is_singular = ways["risk"] in ("singular", "float32")
    F = 0.01 * random.standard_normal((size - 3 if is_singular else 2, size))
    F[0] += 0.03
    d = random.uniform(0.01, 0.05, size) ** 2 * (not is_singular)
    if is_singular:  # every portfolio carries the first factor, so none is free of risk
        F[0] = 0.03
    P = F.T @ F + np.diag(d)
    held = random.dirichlet(np.full(size, 3.0)) * (random.random(size) < 0.85) + np.eye(size)[0] / size
    held /= held.sum()
    sample = 0.02 * random.standard_normal((size + 2, size))
    case = Mandate(
        GOALS[seed % len(GOALS)],
        tuple(rule for rule in RULES if random.random() < 0.35) or ("turnover",),
        ways,
        float(random.choice([1, 1, 0.01, 100, 1e4])),
        (float(random.choice([0, -2 / size])), max(3 / size, held.max())),
        held,
        random.normal(random.choice([0.004, 0.004, -0.002]), 0.006, size),
        0.01 * random.standard_normal((random.integers(2, 4), size)),
        F,
        d,
        P.astype(np.float32).astype(float) if ways["risk"] == "float32" else P,
        sample.T @ sample,
    )
    # Each limit lets the present holdings pass, and a part of the way to another portfolio.
    far = np.clip(held + random.standard_normal(size) / size, *case.bounds)
    here, there = case.usage(held), case.usage(far)
    for rule in case.rules:
        case.limits[rule] = 1.02 * np.max(here[rule]) + random.uniform(0.05, 0.6) * np.max(
            np.abs(there[rule] - here[rule])
        )
    return case


def typed_mandate(case: Mandate) -> pyo.ConcreteModel:
    unit, ways, limits, each = case.unit, case.ways, case.limits, range(len(case.held))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(each, bounds=(unit * case.bounds[0], unit * case.bounds[1]))
    m.c, m.extra = pyo.ConstraintList(), pyo.VarList()
    x, held = list(m.x.values()), (unit * case.held).tolist()

    def column(lower: float | None = 0, upper: float | None = None) -> Any:
        variable = m.extra.add()
        variable.setlb(lower)
        variable.setub(upper)
        return variable

    def size_of(weight: Any, centre: float, way: str) -> tuple[Any, Any]:
        """The absolute value of weight - centre, and the same with its sign."""
        if way == "abs":
            return abs(weight - centre), weight - centre
        if way == "named trades":
            m.c.add((trade := column(None)) == weight - centre)
            return abs(trade), trade
        if way == "two rows":
            m.c.add((size := column(None)) >= weight - centre)
            m.c.add(centre - weight <= size)
            return size, weight - centre
        if way == "negative parts":
            m.c.add((below := column(None, 0)) <= weight - centre)
            return weight - centre - 2 * below, weight - centre
        m.c.add(weight == centre + (bought := column()) - (sold := column()))
        return bought + sold, bought - sold

    trades, signed = zip(*(size_of(x[i], held[i], ways["trades"]) for i in each), strict=True)
    m.c.add(sum(signed) == 0 if ways["trades"] == "self-financing" else sum(x) == unit)

    def form(matrix: np.ndarray, **terms: Any) -> Any:
        if ways["risk"] == "factors" and matrix is case.P:
            return QuadraticForm(m.x, factors=case.F / unit, diagonal=case.d / unit**2, **terms)
        return QuadraticForm(m.x, matrix=matrix / unit**2, **terms)

    def at_most(variance: Any, limit: float) -> Any:
        return pyo.sqrt(variance) <= limit**0.5 if ways["cone"] == "root" else variance <= limit

    for rule in case.rules:
        limit = float(limits[rule])
        if rule == "turnover":
            m.c.add(sum(trades) <= unit * limit)
        elif rule == "leverage":
            m.c.add(sum(size_of(weight, 0.0, ways["shorts"])[0] for weight in x) <= unit * limit)
        elif rule == "tracking":
            pull = case.P @ case.held
            m.c.add(at_most(form(case.P, linear=-2 * pull / unit, constant=float(pull @ case.held)), limit))
        elif rule == "second risk":
            m.c.add(at_most(form(case.other), limit))
        elif rule == "no-trade band":
            beyond = [column() for _ in each]
            for i, side in ((i, side) for i in each for side in (1, -1)):
                m.c.add(beyond[i] >= side * (x[i] - held[i]) - unit * 0.1 / len(x))
            m.c.add(sum(beyond) <= unit * limit)
        else:
            for term in trades if rule == "trade caps" else (sum(x[k::3]) for k in range(3)):
                m.c.add(term <= unit * limit)
    mean = sum(float(a) / unit * weight for a, weight in zip(case.mean, x, strict=True))
    net, forecast = mean - 0.002 / unit * sum(trades), QuadraticForm(m.x, factors=case.W / unit)
    m.obj = pyo.Objective(
        expr=_goal(case.goal, mean, net, forecast, form(case.P), pyo.sqrt), sense=pyo.maximize
    )
    return m


def best_by_slsqp(case: Mandate, starts: list[np.ndarray]) -> float:
    """Each point is drawn back towards the holdings until it meets every rule, so the value is attained."""
    scale = abs(case.value(case.held)) or 1.0
    limits = [{"type": "ineq", "fun": case.slacks}, {"type": "eq", "fun": lambda x: x.sum() - 1}]
    best = case.value(case.held)
    for start in starts:
        with np.errstate(all="ignore"):
            x = optimize.minimize(
                lambda x: -case.value(x) / scale,
                start,
                method="SLSQP",
                bounds=[case.bounds] * len(start),
                constraints=limits,
                options={"maxiter": 40, "ftol": 1e-10},
            ).x
        for share in 1 - np.array([0, 1e-8, 1e-6, 1e-4, 1e-2]):
            near = case.held + share * (x - case.held)
            if abs(near.sum() - 1) < 1e-12 and (case.slacks(near) >= 0).all():
                best = max(best, case.value(near))
    return best


@contextmanager
def as_if_large(is_wanted: bool = True) -> Iterator[None]:
    """Small models take the paths for kinks, ellipsoids and the perspective."""
    with ExitStack() as stack:
        if is_wanted:
            stack.enter_context(mock.patch("pyomo_fractional.convex.few_rows.SMALLEST", 0))
            stack.enter_context(mock.patch("pyomo_fractional.shapes.integer.step.PATIENCE", 0.0))
        yield


def solved_as_if_large(m: pyo.ConcreteModel, time_limit: float) -> tuple[object, str | None]:
    """The results for a model that has an optimum, and the verdict if there is no point to judge."""
    with as_if_large():
        results = pyo.SolverFactory("regioncheck").solve(m, time_limit=time_limit)
    is_denied = str(results.solver.termination_condition) in ("infeasible", "unbounded", "other")
    if is_denied or "withdrawn" in results.solver.message:
        return results, "wrong"
    return results, "unproved" if m.x[0].value is None else None


def judge_mandate(case: Mandate, time_limit: float) -> tuple[str, str]:
    m = typed_mandate(case)
    results, verdict = solved_as_if_large(m, time_limit)
    ending, message = str(results.solver.termination_condition), results.solver.message
    if verdict is not None:
        return verdict, message
    x = np.array([each.value for each in m.x.values()]) / case.unit
    value, bound = results.problem.lower_bound, results.problem.upper_bound
    noise = 2e-6 * abs(value) + 1e-9
    if case.slacks(x).min() < -1e-5 or abs(x.sum() - 1) > 1e-6 or case.value(x) < value - noise:
        return "wrong", f"the point is infeasible, or not worth {value}"
    others = np.random.default_rng(0).dirichlet(np.ones(len(x)), 2)
    if (best := best_by_slsqp(case, [x, case.held, *others])) > bound + noise:
        return "wrong", f"the bound {bound} is below {best}"
    if ending == "optimal" and bound - value > 1e-4 * abs(value) + 1e-9:
        return "wrong", f"optimal at {value} with the bound {bound}"
    return ("proved", "") if ending == "optimal" else ("unproved", message)
