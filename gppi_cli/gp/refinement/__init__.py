"""How the GP engine estimates its error, refines, and judges the result."""
