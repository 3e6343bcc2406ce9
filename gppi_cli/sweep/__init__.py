"""Studies of many runs, and the workers that perform them."""
