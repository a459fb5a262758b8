"""A semidefinite certificate from products of the inequalities."""
