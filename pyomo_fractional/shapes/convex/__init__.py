"""Ratios that a few convex programs solve: linear, Sharpe, and concave over convex."""
