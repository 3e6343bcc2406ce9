"""The Gaussian process engine: bases, conditioning, the equations' rows, and the paper's strategies."""
