"""The options that the search reads, free of Pyomo."""

from concurrent.futures import Executor
from dataclasses import dataclass

MEBIBYTE = 2**20  # bytes
METHODS = ("auto", "local", "fast", "exact", "ibaraki")
CERTIFICATES = ("auto", "cells", "branch", "semidefinite", "gurobi")
DECOMPOSITIONS = ("given", "eigen", "ldl")


@dataclass(frozen=True)
class Settings:
    method: str = "auto"
    certificate: str = "auto"
    decomposition: str = "auto"
    rel_gap: float = 1e-4
    abs_gap: float | None = None
    time_limit: float | None = None
    node_limit: int | None = None
    memory_limit: float = 2048.0
    threads: int | None = None
    seed: int = 0
    certificate_file: str | None = None
    executor: Executor | None = None
    use_gurobi: bool = True

    @property
    def memory_bytes(self) -> float:
        return self.memory_limit * MEBIBYTE
