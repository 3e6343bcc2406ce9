"""Formulas as trees, and what can be told from them."""
