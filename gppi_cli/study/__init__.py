"""One run from spec to result, and sweeps of runs."""
