"""Branch and bound on which variables are nonzero, as in "at most k assets"."""
