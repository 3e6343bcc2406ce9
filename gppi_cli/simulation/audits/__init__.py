"""The audit of a solution by simulated agents."""
