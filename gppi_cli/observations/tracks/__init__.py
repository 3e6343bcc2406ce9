"""Tracks as they are measured, and what they show of the drift, the viscosity and the crowd."""
