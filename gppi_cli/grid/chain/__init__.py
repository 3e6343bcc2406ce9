"""The Markov chain on the cells: its scheme, its rates and its generator."""
