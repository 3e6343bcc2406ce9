"""Figures and tables, from stored results alone. Nothing here imports JAX."""
