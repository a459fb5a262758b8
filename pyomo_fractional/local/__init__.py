"""Local solves, which find good points and prove nothing."""
