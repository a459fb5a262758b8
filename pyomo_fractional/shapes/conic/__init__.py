"""Concave over convex ratios as cone programs, and a tree on them for sums, integers and nonconvex limits."""
