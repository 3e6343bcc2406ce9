"""What an agent chooses, and the searches for its best choice."""
