"""The tolerances that several modules share. Each of the others stands with the code that uses it."""

import numpy as np

LAST_DIGITS = 4e-16  # the relative rounding of a sum of two products
SUM_ROUNDING = 1e-13  # of the terms: the rounding of a long sum, or of a product of matrices
FAR_OUT = 1e5  # a scaled point this large may only be on its way to a supremum at infinity
TINY = 1e-300  # keeps a divisor from 0 without changing any other value
FEASIBILITY = 1e-8  # a row may be missed by this share of its terms: ten times what the backends aim at
TYPED_TOLERANCE = 1e-7  # of a variable's size, in the last check: ten times what the search allows
BACKEND_TOLERANCE = 1e-9  # the finest that HiGHS and Gurobi both take
INTEGRALITY = 1e-6  # a value further than this from a whole number is fractional, and no mere noise
INFINITE = 1e20  # from here on a limit means "none", as in HiGHS, Gurobi and SCIP
RUNAWAY = 1e12  # a scaled variable this large is on its way along a ray, and its square has no digits left
DISTANCES = 10.0 ** np.arange(1, 13)  # tried along a ray, up to there
NEARBY = 10.0  # times a point's size: a box that holds its neighbourhood, and keeps a subproblem bounded
