"""Sums of ratios, and the least of several ratios."""
