"""The expression graph: a Pyomo model walked once, and what can be told from its form."""
