"""The best Sharpe ratio from at most k of 30 real portfolios, each held at 10% or more."""

import pyomo.environ as pyo
from linearmodels.datasets import french

from pyomo_fractional import QuadraticForm

data = french.load().set_index("dates")
excess = data.drop(columns=["MktRF", "SMB", "HML", "Mom", "RF"]).sub(data["RF"], axis=0)
mean, assets = 12 * excess.mean(), list(excess.columns)

m = pyo.ConcreteModel()
m.k = pyo.Param(initialize=1, mutable=True)
m.x = pyo.Var(assets, bounds=(0, 1))
m.held = pyo.Var(assets, domain=pyo.Binary)
m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
m.most = pyo.Constraint(assets, rule=lambda m, i: m.x[i] <= m.held[i])
m.least = pyo.Constraint(assets, rule=lambda m, i: m.x[i] >= 0.1 * m.held[i])
m.few = pyo.Constraint(expr=sum(m.held.values()) <= m.k)
variance = QuadraticForm(m.x, matrix=12 * excess.cov().to_numpy())
m.sharpe = pyo.Objective(expr=sum(mean[i] * m.x[i] for i in assets) / pyo.sqrt(variance), sense=pyo.maximize)

for k in (1, 2, 3, 4):
    m.k = k
    results = pyo.SolverFactory("regioncheck").solve(m)
    weights = ", ".join(f"{i} {m.x[i].value:.0%}" for i in assets if m.held[i].value)
    print(f"k = {k}: {pyo.value(m.sharpe):.4f}, {results.solver.termination_condition}: {weights}")
