"""Steps that make a problem well scaled, with positive denominators and finite bounds."""
