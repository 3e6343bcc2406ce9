"""The cells, and what walls, doors, obstacles and formulas make of them."""
