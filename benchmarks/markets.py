"""Large made markets as factor models, and large sparse models, typed as users type them."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from pyomo_fractional import FractionalObjective, QuadraticForm

_WEEKS = 400


@dataclass(frozen=True)
class Market:
    """The covariance is F'F + diag(d), and |Wx|^2 is the part of it that can be forecast."""

    mean: np.ndarray
    F: np.ndarray
    d: np.ndarray
    W: np.ndarray
    bounds: tuple[float, float]

    def portfolio(self) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(len(self.d)), bounds=self.bounds)
        m.budget = pyo.Constraint(expr=pyo.quicksum(m.x.values()) == 1)
        return m

    def sharpe(self) -> pyo.ConcreteModel:
        m = self.portfolio()
        risk = pyo.sqrt(QuadraticForm(m.x, factors=self.F, diagonal=self.d))
        m.obj = pyo.Objective(expr=dot(self.mean, m.x.values()) / risk, sense=pyo.maximize)
        return m

    def predictability(self) -> pyo.ConcreteModel:
        m = self.portfolio()
        m.obj = FractionalObjective(
            numerator=QuadraticForm(m.x, factors=self.W),
            denominator=QuadraticForm(m.x, factors=np.vstack([self.W, self.F]), diagonal=self.d),
            sense=pyo.maximize,
        )
        return m


def dot(numbers: np.ndarray, variables: object) -> object:
    return pyo.quicksum(a * x for a, x in zip(numbers.tolist(), variables, strict=True))


def at_most(m: pyo.ConcreteModel, k: int, least: float, most: float) -> pyo.ConcreteModel:
    """At most k of `m.x` are not 0, and those are between `least` and `most`."""
    m.held = pyo.Var(m.x.index_set(), domain=pyo.Binary)
    m.above = pyo.Constraint(m.x.index_set(), rule=lambda m, j: m.x[j] >= least * m.held[j])
    m.below = pyo.Constraint(m.x.index_set(), rule=lambda m, j: m.x[j] <= most * m.held[j])
    m.few = pyo.Constraint(expr=pyo.quicksum(m.held.values()) <= k)
    return m


def market(size: int, rank: int = 5, short: bool = False, seed: int = 0) -> Market:
    """A market factor and nine styles. Means and forecasts are estimates from 400 weeks, so mostly noise."""
    random = np.random.default_rng([size, seed])
    F = 0.006 * random.standard_normal((10, size))
    F[0] += 0.022
    d = random.uniform(0.02, 0.07, size) ** 2

    def estimates(count: int) -> np.ndarray:
        return (
            random.standard_normal((count, 10)) @ F + np.sqrt(d) * random.standard_normal((count, size))
        ) / _WEEKS**0.5

    return Market(0.0015 + estimates(1)[0], F, d, estimates(rank), (-0.02 * short, 0.05))


def switched_plant(hours: int) -> pyo.ConcreteModel:
    """The least cost for each unit from a plant with a least load, a cost of starting, and hourly prices."""
    random = np.random.default_rng(0)
    price = 50 + 25 * np.sin(np.arange(hours) * np.pi / 12) + 20 * random.standard_normal(hours)
    m, each = pyo.ConcreteModel(), range(hours)
    m.on, m.output, m.start = (
        pyo.Var(each, domain=pyo.Binary),
        pyo.Var(each, bounds=(0, 1)),
        pyo.Var(each, bounds=(0, 1)),
    )
    m.most = pyo.Constraint(each, rule=lambda m, t: m.output[t] <= m.on[t])
    m.least = pyo.Constraint(each, rule=lambda m, t: m.output[t] >= 0.3 * m.on[t])
    m.starts = pyo.Constraint(each, rule=lambda m, t: m.start[t] >= m.on[t] - m.on[(t - 1) % hours])
    cost = 12 * hours + dot(price, m.output.values()) + 30 * pyo.quicksum(m.start.values())
    m.obj = pyo.Objective(expr=cost / pyo.quicksum(m.output.values()))
    return m


def hourly_supply(hours: int = 8760) -> tuple[pyo.ConcreteModel, np.ndarray]:
    """The least cost for each unit of load that two weather-driven sources serve; and their yields."""
    yields = np.random.default_rng(0).beta(1.5, 2.0, (hours, 2))
    m = pyo.ConcreteModel()
    m.size, m.served = pyo.Var(range(2), bounds=(0, 6)), pyo.Var(range(hours), bounds=(0, 1))
    m.supply = pyo.Constraint(range(hours), rule=lambda m, t: m.served[t] <= dot(yields[t], m.size.values()))
    m.obj = pyo.Objective(
        expr=(9 + 4 * m.size[0] + 7 * m.size[1]) / (pyo.quicksum(m.served.values()) / hours)
    )
    return m, yields


def smoothed_production(periods: int = 1000) -> tuple[pyo.ConcreteModel, np.ndarray]:
    """A convex QP with a chain of stock balances; and the demand."""
    demand = np.random.default_rng(0).gamma(9.0, 1.0, periods)
    m = pyo.ConcreteModel()
    m.made, m.stock = pyo.Var(range(periods), bounds=(0, 25)), pyo.Var(range(periods), bounds=(0, 40))
    m.balance = pyo.Constraint(
        range(periods), rule=lambda m, t: m.stock[t] - m.made[t] + demand[t] == (m.stock[t - 1] if t else 0)
    )
    m.obj = pyo.Objective(expr=sum(x**2 for x in m.made.values()) + 0.4 * sum(m.stock.values()))
    return m, demand


def tail_limited_sharpe(scenarios: int = 12_000) -> tuple[pyo.ConcreteModel, np.ndarray]:
    """Twenty assets, with a mean loss of at most 0.02 in the worst 5% of scenarios; and the returns."""
    returns = 0.008 + np.random.default_rng(0).standard_t(5, (scenarios, 20)) * np.linspace(0.025, 0.09, 20)
    m = pyo.ConcreteModel()
    m.x, m.edge, m.loss = (
        pyo.Var(range(20), bounds=(0, 1)),
        pyo.Var(),
        pyo.Var(range(scenarios), bounds=(0, None)),
    )
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.beyond = pyo.Constraint(
        range(scenarios), rule=lambda m, s: m.loss[s] + m.edge + dot(returns[s], m.x.values()) >= 0
    )
    m.tail = pyo.Constraint(expr=m.edge + pyo.quicksum(m.loss.values()) * 20 / scenarios <= 0.02)
    risk = pyo.sqrt(QuadraticForm(m.x, matrix=np.cov(returns.T)))
    m.obj = pyo.Objective(expr=dot(returns.mean(axis=0), m.x.values()) / risk, sense=pyo.maximize)
    return m, returns
