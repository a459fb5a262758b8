"""A Pyomo model as a `Problem`, and the model's own expressions evaluated at a point."""
