"""Tables in; observations and their noise out."""
