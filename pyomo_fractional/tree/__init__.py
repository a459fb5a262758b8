"""The one branch and bound, and the parts that plug into it."""
