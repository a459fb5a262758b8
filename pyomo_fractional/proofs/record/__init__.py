"""Proving a bound once more, in steps that the checker can repeat."""
