"""A problem at one resolution: its points, its tables and linear rows on them."""
