"""How the grid engine estimates its error and refines."""
