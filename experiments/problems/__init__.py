"""The field's standard problems, and their answers."""
