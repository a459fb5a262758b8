"""Branch and bound on the few directions in which N - level * D is convex."""
