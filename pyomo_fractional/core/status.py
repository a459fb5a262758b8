"""How a solve can end."""

import enum


class Status(enum.Enum):
    OPTIMAL = "optimal"
    LOCAL = "locally optimal"
    UNPROVED = "feasible"
    NOT_ATTAINED = "supremum not attained"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    TIME_LIMIT = "time limit"
    NODE_LIMIT = "node limit"
    MEMORY_LIMIT = "memory limit"
    INTERRUPTED = "interrupted"
    FAILED = "failed"
