"""The evidence, the posterior and the checks of a fit."""
