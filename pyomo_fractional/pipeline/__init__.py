"""The ordered list of reductions, the loop over it, and the status that a search has earned."""
