"""Seeded nonlinear problems of 4 to 12 axes, checked by Pontryagin's equations."""
