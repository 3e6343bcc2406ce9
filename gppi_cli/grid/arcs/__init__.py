"""The semi-Lagrangian scheme for a stationary HJB equation without noise."""
