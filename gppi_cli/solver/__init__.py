"""One run: the plan, its attempts, equilibria and the reference."""
