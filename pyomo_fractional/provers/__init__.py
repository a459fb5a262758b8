"""Provers. Each answers one question: is N(x) - level * D(x) at most 0 on the feasible set?"""
