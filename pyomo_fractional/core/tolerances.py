"""The tolerances that modules share, by their meaning. The proof checker keeps its own."""

import numpy as np

# Rounding, as a share of the terms that were added up. A smaller result counts as 0.
LAST_DIGITS = 4e-16  # of a sum of two products
FEW_ROUNDINGS = 1e-15  # of a short sum
BOUND_ROUNDING = 2e-15  # of the terms of a dual bound, to which it is added
PRODUCT_ROUNDING = 1e-14  # of a matrix times a vector
SUM_ROUNDING = 1e-13  # of a long sum, or of a product of matrices
NEGLIGIBLE = 1e-12  # of a factorisation or a chain of such steps; two values this close are the same
DATA_ROUNDING = 1e-9  # of a user's limit that was itself computed, as in 0.1 * 30

# The noise of the backends, on data scaled to 1.
QP_TOLERANCE = 1e-11  # to which DAQP, Clarabel and our active-set methods solve
BACKEND_TOLERANCE = 1e-9  # the finest that HiGHS and Gurobi both take
INTERIOR_NOISE = 1e-8  # what an interior-point solver leaves of a slack or a reduced cost that is 0
NOISE_FLOOR = 1e-3  # is added to a variable's size, so that a value of 0 may be noisy too

# What a point is held to.
FEASIBILITY = 1e-8  # a row may be missed by this share of its terms: ten times what the backends aim at
TYPED_TOLERANCE = 1e-7  # of a variable's size, in the last check: ten times what the search allows
INTEGRALITY = 1e-6  # a value further than this from a whole number is fractional, and no mere noise
POINT_GAIN = 1e-6  # of its value: how far a point that just misses its constraints may pass a valid bound
FINEST_GAP = 1e-9  # a finer relative gap is met only as far as the provers can

# Sizes of scaled points and limits.
TINY = 1e-300  # keeps a divisor from 0 without changing any other value
NEARBY = 10.0  # times a point's size: a box that holds its neighbourhood, and keeps a subproblem bounded
FAR_OUT = 1e5  # a point this large may only be on its way to a supremum at infinity
RUNAWAY = 1e12  # a variable this large is on its way along a ray, and its square has no digits left
DISTANCES = 10.0 ** np.arange(1, 13)  # tried along a ray, up to there
INFINITE = 1e20  # from here on a limit means "none", as in HiGHS, Gurobi and SCIP
