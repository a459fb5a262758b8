"""Proof files: `record` writes them, and `check` verifies them without trusting the search."""
