"""A problem and its parts as NumPy data, the search that keeps its best point and bound, and the clock."""
