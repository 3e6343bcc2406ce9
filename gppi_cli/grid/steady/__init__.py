"""Stationary problems on one grid."""
