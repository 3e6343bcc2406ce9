"""The scheme of high order for an HJB equation with time and little or no noise."""
