"""The GP engine's response to the unknowns of a fit."""
