"""Gaussian priors on functions, in the eigenbases of their kernels."""
