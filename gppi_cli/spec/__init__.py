"""YAML and formulas in; a checked model out. Nothing here imports JAX."""
