"""Classes of games that allow a shortcut, and the planner."""
