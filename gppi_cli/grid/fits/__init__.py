"""The grid engine's response to the unknowns of a fit."""
