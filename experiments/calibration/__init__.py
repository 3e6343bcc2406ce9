"""Seeded inverse problems with known costs, on which the bands and the warnings are measured."""
