"""Small random models that combine features, for the soundness campaign.

A model is a set of formulas, which take Pyomo's variables or NumPy's arrays alike. So it can be typed in
any units and judged without Pyomo. Each is built around a point that meets all its constraints.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo

Formula = Callable[[list[Any], Any], Any]  # of the variables, and of a module with log, exp and sqrt
UNITS = (1.0, 1.0, 0.01, 100.0, 1e4)
SHAPES = (
    *("linear ratio", "quadratic ratio", "Sharpe", "Sharpe", "two ratios", "rate", "cost over rate"),
    *("powers", "polynomial", "shares", "reciprocal"),
)
LIMITS = ("row", "turnover", "ball", "sphere", "product", "ratio", "net ratio", "root", "log", "exposure")


@dataclass
class Combined:
    """Optimise `goal` - `penalty` * overshoot of x[0] over `soft_cap`, with at most `holdings` nonzeros.

    With a `definition`, the goal is a variable that equals the formula or is limited by it, and that has
    `goal_bounds`; the objective then also has a linear `tilt`.
    """

    shape: str
    sign: float
    anchor: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integers: list[int]
    fixed: list[int]
    goal: Formula = lambda x, fn: 0.0
    limits: list[tuple[Formula, float, float]] = field(default_factory=list)
    divisors: list[Formula] = field(default_factory=list)
    features: list[str] = field(default_factory=list)
    holdings: int | None = None
    soft_cap: float | None = None
    penalty: float = 0.0
    definition: str | None = None  # "equals" or "limits"
    goal_bounds: tuple[float, float] = (-np.inf, np.inf)
    tilt: float = 0.0
    unit: float = 1.0  # of the continuous variables, as they are typed
    factor: float = 1.0  # of the data in numerators and denominators

    @property
    def units(self) -> np.ndarray:
        return np.array([1.0 if j in self.integers else self.unit for j in range(len(self.anchor))])


class Terms:
    """Random building blocks with round coefficients, as people type them."""

    def __init__(self, random: np.random.Generator, size: int) -> None:
        self.random = random
        self._size = size

    def number(self, low: float, high: float) -> float:
        return round(float(self.random.uniform(low, high)), 2)

    def affine(self, low: float = -2.0, constant: float = 0.0) -> Formula:
        weights = [self.number(low, 3) for _ in range(self._size)]
        return lambda x, fn: sum(w * v for w, v in zip(weights, x, strict=True)) + constant

    def squares(self, constant: float = 0.0) -> Formula:
        factor, weights = self.affine(), [self.number(0.2, 2) for _ in range(self._size)]
        return lambda x, fn: (
            factor(x, fn) ** 2 + sum(w * v**2 for w, v in zip(weights, x, strict=True)) + constant
        )

    def indefinite(self) -> Formula:
        first, second, third = self.affine(), self.affine(), self.affine(constant=self.number(-1, 2))
        return lambda x, fn: first(x, fn) ** 2 - 0.5 * second(x, fn) ** 2 + third(x, fn)

    def trades(self) -> Formula:
        """From old weights, some of which are dust."""
        old = [
            self.number(0, 1.5) if self.random.random() < 0.7 else 10 ** self.random.uniform(-15, -9)
            for _ in range(self._size)
        ]
        return lambda x, fn: sum(abs(v - held) for v, held in zip(x, old, strict=True))


def draw_combined(seed: int) -> Combined:
    random = np.random.default_rng([seed, 3])
    size = int(random.integers(2, 5))
    terms = Terms(random, size)
    has_holdings = size > 2 and random.random() < 0.3
    lower = np.full(size, 0.0 if has_holdings else random.choice([0.0, 0.0, 0.0, 0.5, 0.5, -2.0]))
    upper = random.integers(2, 6, size).astype(float)
    anchor = np.round(random.uniform(np.maximum(lower, 0.2), upper), 1)
    integers = [size - 1] * (random.random() < 0.15)
    lower[integers], anchor[integers] = np.ceil(lower[integers]), np.ceil(anchor[integers])
    fixed = [1] * (size > 2 and random.random() < 0.15)
    shape = SHAPES[seed % len(SHAPES)]
    case = Combined(shape, random.choice([1.0, 1.0, -1.0]), anchor, lower, upper, integers, fixed)
    case.unit, case.factor = (float(random.choice(UNITS)) for _ in range(2))
    case.features = ["integer"] * len(integers) + ["fixed"] * len(fixed)
    if has_holdings:
        case.holdings = size - 1 - int(size > 3 and random.random() < 0.5)
        anchor[case.holdings :] = 0.0
        case.features.append("cardinality")
    elif random.random() < 0.15:
        upper[random.random(size) < 0.7] = np.inf
        case.features.append("open")
    _draw_goal(case, terms)
    if random.random() < 0.5:
        total = float(anchor.sum())
        case.limits.append((lambda x, fn: sum(x), total if random.random() < 0.7 else -np.inf, total))
    for kind in random.choice(LIMITS, random.choice([0, 1, 1, 2]), replace=False).tolist():
        draw_limit(case, terms, kind)
    if random.random() < 0.2:
        case.soft_cap = float(anchor[0]) + terms.number(0, 0.5)
        case.penalty = float(random.choice([1e2, 1e6, 1e9]))
        case.features.append("penalty")
    if random.random() < 0.25:
        _draw_definition(case, terms)
    return case


def _draw_goal(case: Combined, terms: Terms) -> None:
    random = terms.random
    top, bottom, is_root = _draw_parts(case, terms)
    cost, trades = 0.0, terms.trades()
    if random.random() < 0.25:
        cost = case.sign * float(random.choice([0.3, 0.3, 0.3, -0.3]))
        case.features.append("abs")
    factor = case.factor

    def ratio(x: list[Any], fn: Any) -> Any:
        net = factor * (top(x, fn) - cost * trades(x, fn) if cost else top(x, fn))
        if bottom is None:
            return net
        return net / (fn.sqrt(factor**2 * bottom(x, fn)) if is_root else factor * bottom(x, fn))

    case.divisors += [bottom] * (bottom is not None)
    case.goal = ratio
    if random.random() < 0.15 and 0 < at_anchor(case, ratio) < np.inf:
        outer = str(random.choice(["log", "sqrt", "square"]))
        case.goal = lambda x, fn: ratio(x, fn) ** 2 if outer == "square" else getattr(fn, outer)(ratio(x, fn))
        case.features.append(f"outer {outer}")


def _draw_parts(case: Combined, terms: Terms) -> tuple[Formula, Formula | None, bool]:
    """The numerator, the denominator if there is one, and whether that stands under a root."""
    random = terms.random
    floor = float(random.choice([0.0, 0.5, 1.0, 3.0]))
    shift = 1.0 - min(case.lower.min(), 0.0)  # keeps the argument of a logarithm at 1 or more
    gain, cost = terms.affine(-0.5, terms.number(-1, 1) * bool(floor)), terms.affine(0.2, floor)
    if case.shape == "linear ratio":
        return gain, cost, False
    if case.shape == "quadratic ratio":
        return terms.indefinite() if random.random() < 0.5 else terms.squares(), terms.squares(floor), False
    if case.shape == "Sharpe":
        return gain, terms.squares(floor), True
    if case.shape == "two ratios":
        other, risk = terms.affine(), terms.squares(1.0)
        case.divisors.append(cost)
        return lambda x, fn: gain(x, fn) / cost(x, fn) + other(x, fn) / risk(x, fn), None, False
    if case.shape in ("rate", "cost over rate"):
        slopes = [terms.number(0.3, 2) for _ in case.anchor]
        charge = float(random.choice([0.0, 0.0, 1.0]))

        def rate(x: list[Any], fn: Any) -> Any:
            return sum(a * fn.log(shift + v) for a, v in zip(slopes, x, strict=True)) - charge * (1 + x[0])

        return (rate, cost, False) if case.shape == "rate" else (cost, rate, False)
    if case.shape == "powers":
        a, b = terms.number(0.2, 0.6), float(random.choice([0.4, 0.5, 1.5, 3]))
        bottom = cost if random.random() < 0.5 else None
        return lambda x, fn: (x[0] + (shift - 1)) ** a * (x[1] + (shift - 1)) ** b, bottom, False
    if case.shape == "polynomial":
        return terms.indefinite() if random.random() < 0.5 else gain, None, False
    if case.shape == "shares":
        means, risk = terms.affine(0.1), terms.squares()
        case.divisors.append(lambda x, fn: sum(x))

        def in_shares(part: Formula) -> Formula:
            return lambda x, fn: part([v / sum(x) for v in x], fn)

        return in_shares(means), in_shares(risk), random.random() < 0.5
    power = int(random.integers(1, 3))
    case.divisors.append(lambda x, fn: x[0] + floor)
    return lambda x, fn: gain(x, fn) - case.sign * (2 / (x[0] + floor)) ** power, None, False


def draw_limit(case: Combined, terms: Terms, kind: str) -> None:
    random = terms.random
    line, positive, risk, trades = terms.affine(), terms.affine(0.5, 1.0), terms.squares(), terms.trades()
    shift = 1.0 - min(case.lower.min(), 0.0)

    def net(x: list[Any], fn: Any) -> Any:
        return positive(x, fn) - 0.2 * trades(x, fn)

    body, sides = {
        "row": (line, "<>"),
        "turnover": (trades, "<<<>"),
        "ball": (risk, "<<>"),
        "sphere": (lambda x, fn: sum(v**2 for v in x), "="),
        "product": (lambda x, fn: x[0] * x[1], "==<>"),
        "ratio": (lambda x, fn: line(x, fn) / positive(x, fn), "<>="),
        "net ratio": (lambda x, fn: risk(x, fn) / net(x, fn), "<"),
        "root": (lambda x, fn: fn.sqrt(risk(x, fn)) - line(x, fn), "<<>"),
        "log": (lambda x, fn: fn.log(shift + x[0]) + fn.log(shift + x[1]), ">><"),
        "exposure": (lambda x, fn: sum(abs(v) for v in x), "<="),
    }[kind]
    case.divisors += {"ratio": [positive], "net ratio": [net]}.get(kind, [])
    level, side = at_anchor(case, body), random.choice(list(sides))
    room = terms.number(0.05, 0.5) * (0.2 + abs(level))
    ends = {"<": (-np.inf, level + room), ">": (level - room, np.inf), "=": (level, level)}[side]
    case.limits.append((body, *ends))
    case.features.append(f"{kind} {side}")


def _draw_definition(case: Combined, terms: Terms) -> None:
    level = at_anchor(case, case.goal)
    if not np.isfinite(level):
        return
    case.definition = str(terms.random.choice(["equals", "limits"]))
    below, above = (terms.number(0.1, 2) * (abs(level) + 0.1) for _ in range(2))
    is_floored, is_capped = terms.random.random(2) < 0.4
    case.goal_bounds = (level - below if is_floored else -np.inf, level + above if is_capped else np.inf)
    case.tilt = float(terms.random.choice([0.0, -0.1])) * case.sign * (abs(level) + 0.1)
    case.features.append(f"defined, {case.definition}")


def at_anchor(case: Combined, formula: Formula) -> float:
    with np.errstate(all="ignore"):
        return float(formula(list(case.anchor), np))


def typed(case: Combined) -> Any:
    """The Pyomo model, in the case's units."""
    m = pyo.ConcreteModel()
    units = case.units.tolist()
    columns = range(len(units))
    m.y = pyo.Var(
        columns,
        bounds=lambda _, j: (float(case.lower[j] * units[j]), float(case.upper[j] * units[j])),
        domain=lambda _, j: pyo.Integers if j in case.integers else pyo.Reals,
    )
    for j in case.fixed:
        m.y[j].fix(float(case.anchor[j] * units[j]))
    x = [m.y[j] if units[j] == 1 else m.y[j] / units[j] for j in columns]
    m.c = pyo.ConstraintList()
    for body, low, high in case.limits:
        scaled = case.unit * body(x, pyo)
        m.c.add(scaled == case.unit * low if low == high else (case.unit * low, scaled, case.unit * high))
    if case.holdings is not None:
        m.z = pyo.Var(columns, domain=pyo.Binary)
        for j in columns:
            m.c.add(m.y[j] <= m.y[j].ub * m.z[j])
        m.c.add(sum(m.z.values()) <= case.holdings)
    objective = case.goal(x, pyo)
    if case.definition is not None:
        m.t = pyo.Var(bounds=case.goal_bounds)
        is_equal = case.definition == "equals"
        m.c.add(m.t == objective if is_equal else m.t <= objective if case.sign > 0 else m.t >= objective)
        objective = m.t + case.tilt * x[0] if case.tilt else m.t
    if case.soft_cap is not None:
        m.over = pyo.Var(bounds=(0, None))
        m.c.add(m.y[0] <= case.soft_cap * case.unit + m.over)
        objective = objective - case.sign * case.penalty / case.unit * m.over
    m.obj = pyo.Objective(expr=objective, sense=pyo.maximize if case.sign > 0 else pyo.minimize)
    return m
