"""Each file reads some keys of a spec."""
