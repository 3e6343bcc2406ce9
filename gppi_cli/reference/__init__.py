"""Grid solvers, for the truth and for the classical baseline. Shares no numerics with the GP code."""
