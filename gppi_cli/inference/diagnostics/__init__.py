"""What a finished fit says of itself: its misfit, its scores, and what its data cannot fix."""
