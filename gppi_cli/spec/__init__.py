"""YAML, formulas and data tables in; validated, frozen values out. Nothing here imports JAX."""
