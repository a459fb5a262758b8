"""A proof in the space of the numerator's few directions."""
