"""One run: the choice of engine, refinement, the verdict and the contents of the result."""
