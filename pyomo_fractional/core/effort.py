"""Nominal seconds, counted from sizes and never from the clock, so that a solve repeats exactly.

Each is a polynomial in one size, fitted to timings on one core. Only its order of magnitude matters.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    constant: float = 0.0
    linear: float = 0.0
    square: float = 0.0
    cube: float = 0.0

    def __call__(self, size: float) -> float:
        return self.constant + size * (self.linear + size * (self.square + size * self.cube))


BETWEEN_CHECKS = 5e-4  # the uncounted work from one look at the clock to the next
GRAPH_NODE = 2e-5  # one node of the expression graph, in any pass over it
READING = Effort(2e-3, 5e-5)  # of a model with this many constraints
WRITING_OUT = Effort(linear=5e-6)  # a matrix of this many entries, as nodes of the graph
CHOLESKY = Effort(square=1e-8, cube=8e-12)  # of a matrix of this order, with the copies around it
NEWTON_STEP = Effort(square=1e-7, cube=1e-10)  # on this many free variables
PIVOT = Effort(1.5e-4, square=5e-9, cube=1.5e-11)  # one round of block pivoting on this many
DAQP_SETUP = Effort(cube=2.3e-9)  # it factorises without BLAS
DAQP_WARM = Effort(square=3e-8)  # a solve with the factors kept
DAQP_STEP = Effort(3e-6, 4e-10)  # one change of the active set, by the entries of the rows
CLARABEL = Effort(2e-3, 2e-6)  # by the Hessian's nonzeros
CLARABEL_SETUP = Effort(linear=1e-6)  # by all nonzeros; nothing else can run meanwhile
GUROBI_SETUP = Effort(square=2e-7)  # to pass it the matrices
BOX_NODE = Effort(7e-5, 1.6e-7)  # the work around a node's convex program
SEMIDEFINITE_STEP = Effort(1e-4, square=6e-8, cube=1.5e-10)  # an eigendecomposition, by the rows in use
LOW_RANK_STEP = Effort(5e-4, 2.5e-8)  # one eigenvalue of a factor model, by its weights and factors
FACTOR_EIGENVALUES = Effort(square=2e-7, cube=3e-10)  # what that many factors add to it
INTERIOR_STEP = Effort(5e-4, square=3e-8, cube=2e-11)  # of a semidefinite program with this many terms
TRIANGLE_STEP = Effort(2e-4, square=1e-7, cube=5e-10)  # an eigendecomposition and a pass over the triangles
TRACKED_STEP = Effort(1e-3, square=2e-8)  # such a step from the last eigenvectors
FACTOR_PASS = Effort(1e-4, 2e-9)  # a Newton step on factors and rows with this many entries
DUAL_NEWTON_STEP = Effort(6e-4, 3e-8)  # the work around its linear system, by the pieces of a batch
ROW_PIVOTS = Effort(square=1e-7, cube=2e-10)  # to find which of this many rows are active in such a step
CELL_TEST = Effort(3e-4, 6e-8)  # a batch of tests of copositivity, by its eliminations
INDICATOR_NODE = Effort(1e-4, 2e-7)  # the work around its relaxation, by the indicators
REPAIR = Effort(4e-3, 1e-6)  # of the multipliers of a cone program with this many entries
COLD_LP = Effort(linear=5e-7)  # by the entries of its matrix
WARM_LP = Effort(2e-4, 5e-8)  # a solve from the last basis, by the entries of its matrix
RATIO_NODE = Effort(2e-3, 2e-5)  # to set up a node's problem, its ascent and its provers, by the variables
TAPE_PASS = Effort(4e-5, 1e-8)  # the values of a tape, by its entries
SPARSE_STEP = Effort(8e-3, 1.5e-5)  # what sparse matrices add to a local step on this many variables
LOCAL_STEP = Effort(4e-4, 5e-10)  # the Python and the derivatives of a local step, by entries times columns
