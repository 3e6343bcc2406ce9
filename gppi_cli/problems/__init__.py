"""The control model, and the linear rows that each step of each kind conditions on."""
