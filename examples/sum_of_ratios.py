"""Share a power budget between three radio links that interfere, for the best total signal quality."""

import numpy as np
import pyomo.environ as pyo

from pyomo_fractional import FractionalObjective

gain = np.array([[1.0, 0.3, 0.02], [0.2, 0.9, 0.4], [0.03, 0.3, 0.8]])
noise, price, links = 0.1, 0.5, range(3)

m = pyo.ConcreteModel()
m.power = pyo.Var(links, bounds=(0.05, 1))
m.budget = pyo.Constraint(expr=sum(m.power.values()) <= 1.8)
signals = [gain[k, k] * m.power[k] for k in links]
disturbances = [noise + sum(gain[k, j] * m.power[j] for j in links if j != k) for k in links]
m.quality = FractionalObjective(
    numerator=[*signals, -price * sum(m.power.values())], denominator=[*disturbances, 1], sense=pyo.maximize
)

results = pyo.SolverFactory("regioncheck").solve(m)
print("Powers:", *(f"{m.power[k].value:.3f}" for k in links))
print(f"Total {pyo.value(m.quality):.4f}, {results.solver.termination_condition}")
