"""Bases, fields and conditioning. Knows nothing of control or games."""
