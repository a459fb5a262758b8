"""Data envelopment analysis as it is defined: each branch picks the weights that favour it most."""

import numpy as np
import pyomo.environ as pyo

import pyomo_fractional  # noqa: F401

# Made data for 40 branches: staff and rent go in, and loans and deposits come out.
random = np.random.default_rng(0)
used, made = (
    random.lognormal(0, 0.5, (40, 1)) * random.uniform(0.6, 1.4, (2, 40, 2)) * [[[12, 9e4]], [[300, 5e6]]]
)

m = pyo.ConcreteModel()
m.cost, m.worth = pyo.Var(range(2), bounds=(0, None)), pyo.Var(range(2), bounds=(0, None))
m.score = pyo.Expression(
    range(40),
    rule=lambda m, j: (
        sum(made[j, k] * m.worth[k] for k in m.worth) / sum(used[j, k] * m.cost[k] for k in m.cost)
    ),
)
m.at_most_one = pyo.Constraint(range(40), rule=lambda m, j: m.score[j] <= 1)
m.efficiency = pyo.Objective(expr=m.score[0], sense=pyo.maximize)
solver = pyo.SolverFactory("regioncheck")

for branch in m.score:
    m.efficiency.expr = m.score[branch]
    results = solver.solve(m)
    print(f"branch {branch:2}  {pyo.value(m.efficiency):.4f}  {results.solver.termination_condition}")
