"""The monotone grid engine: finite volumes, with the best control at each cell taken from the model."""
