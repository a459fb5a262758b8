"""One quadratic over another. Each prover tests whether N - level * D <= 0 on the set."""
